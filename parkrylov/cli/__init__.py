"""The command line: a file for each command, which parses, calls the library and prints.

A command's `run` imports the library itself, so that --help and usage errors start neither MPI nor PETSc.
"""
