"""The two kinds of system, their checks and first-order forms, and the reduced model."""
