"""Structure-preserving Krylov reduction of large linear dynamical systems under MPI.

    fom = parkrylov.second_order(M=M, K=K, damping=C, B=B)
    rom = parkrylov.reduce(fom, band=(10, 1e4), tol=1e-6)
    H = rom.sweep(frequencies)

The names in `__all__` are the public interface; the subpackages are private. Importing this package
starts MPI and PETSc, so all ranks must do it, and after any call of petsc4py.init.
"""

from parkrylov._startup import is_command as _is_command
from parkrylov._version import __version__
from parkrylov.errors import Error, InputError, Interrupted, ModelWarning, SolverError, ToleranceError

# The command starts PETSc itself, with the user's options, and not at all for --help.
if not _is_command():
    from parkrylov.interface.analysis import moments, poles, properties, random_response, reconstruct, simulate
    from parkrylov.interface.bridges import from_pymor, to_control, to_pymor, to_scipy, to_skrf
    from parkrylov.interface.constructors import from_terms, higher_order, integro_dae, second_order, state_space
    from parkrylov.interface.files import example, load, save
    from parkrylov.interface.first_order import first_order
    from parkrylov.interface.krylov import block_krylov
    from parkrylov.interface.models import ReducedModel, System
    from parkrylov.interface.reduction import reduce, verify
    from parkrylov.krylov.cases import CaseI, CaseII

__all__ = [
    "CaseI",
    "CaseII",
    "Error",
    "InputError",
    "Interrupted",
    "ModelWarning",
    "ReducedModel",
    "SolverError",
    "System",
    "ToleranceError",
    "__version__",
    "block_krylov",
    "example",
    "first_order",
    "from_pymor",
    "from_terms",
    "higher_order",
    "integro_dae",
    "load",
    "moments",
    "poles",
    "properties",
    "random_response",
    "reconstruct",
    "reduce",
    "save",
    "second_order",
    "simulate",
    "state_space",
    "to_control",
    "to_pymor",
    "to_scipy",
    "to_skrf",
    "verify",
]
