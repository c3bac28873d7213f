"""Telling the command from a program that imports the library."""

import os
import sys


def is_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":
        # Python is still looking for the module, whose name stands just before its own arguments.
        return sys.orig_argv[len(sys.orig_argv) - len(sys.argv)].removeprefix("-m") == "parkrylov"
    return os.path.basename(program) == "parkrylov" and os.path.isfile(program)
