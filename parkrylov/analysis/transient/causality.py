"""Complex models that hold for positive frequencies only, and so have no response in time."""

import numpy as np

from parkrylov.analysis.eigen.stability import grows_at_negative_frequencies_only
from parkrylov.errors import InputError
from parkrylov.parallel.collectives import anywhere
from parkrylov.parallel.sparse import SparseMatrix
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.models import Model

_ROUNDING = 1e-12  # of an entry on the diagonal
REMEDY = (
    "Give the full model --viscous-at HZ, which turns a loss factor or structural damping into the viscous damping "
    "that equals it there. A dielectric needs a causal law, such as wideband_debye"
)


def require_causal(model: Model) -> None:
    """Refuse a loss that does not vanish at 0 Hz. Collective for a full model."""
    if model.is_real:
        return
    has_loss = _has_constant_loss(model)
    # A complex basis hides the loss, and a Padé model is complex by its shift alone.
    if isinstance(model, DenseModel) and model.method == "galerkin":
        has_loss = has_loss or grows_at_negative_frequencies_only(model)
    if has_loss:
        raise InputError(
            "this model has a loss factor or another constant loss, which is not causal and has no meaning in time. "
            + REMEDY
        )


def _has_constant_loss(model: Model) -> bool:
    """A rotor in complex coordinates is causal. It differs in having complex gyroscopic terms."""
    P = model.P.powers()
    is_projected = not isinstance(model, DenseModel) or model.method == "galerkin"
    if not is_projected or model.order != 2 or (1 in P and not _is_real(P[1])):
        return False
    found = False
    for power, sign in ((0, 1), (2, -1)):
        if isinstance(matrix := P.get(power), np.ndarray | SparseMatrix):
            diagonal = matrix.diagonal()
            found |= bool((sign * diagonal.imag > _ROUNDING * np.abs(diagonal)).any())
    return found if isinstance(model, DenseModel) else anywhere(model.comm, found)


def _is_real(matrix: object) -> bool:
    return not np.any(np.imag(matrix)) if isinstance(matrix, np.ndarray) else bool(getattr(matrix, "is_real", True))
