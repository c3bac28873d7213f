"""What is done alike to a full model and to a reduced one."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from parkrylov.errors import InputError
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.full import FullSystem

Model = FullSystem | DenseModel


@contextmanager
def as_system(model: Model, comm: MPI.Comm = MPI.COMM_SELF) -> Iterator[FullSystem]:
    """Yield a full model as it is, or a reduced one distributed over `comm` for the while."""
    if isinstance(model, FullSystem):
        yield model
    else:
        with model.distributed(comm) as system:
            yield system


@contextmanager
def fixed_at(model: Model, setting: Setting = ()) -> Iterator[Model]:
    """Yield the model with these values, and the other parameters at their nominal ones. Collective if it is full."""
    whole = tuple((dict(model.description.box.nominal) | dict(setting)).items())
    if isinstance(model, FullSystem) and whole:
        with model.at(whole) as system:
            yield system
    else:
        yield model.at(whole) if whole else model


def require_polynomial(model: Model, purpose: str, remedy: str = "") -> None:
    if isinstance(model, FullSystem):
        model.require_sparse_damping(purpose)
    if not model.factors:
        return
    if all(factor.powers() and factor.depends_on(model.description.box.free) for factor in model.factors):
        raise InputError(f"{purpose} needs fixed matrices; give the parameters values, with --set or with at()")
    other = next((factor for factor in model.factors if not factor.powers()), model.factors[0])
    raise InputError(
        f"{purpose} needs matrices that are polynomials in s, with constant inputs and proper outputs, and this "
        f"model has the factor {other}{remedy}"
    )
