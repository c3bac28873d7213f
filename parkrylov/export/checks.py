"""What an export asks of a model."""

from typing import Any

import numpy as np

from parkrylov.analysis.nonlinear.time_form import TimeForm, time_form
from parkrylov.analysis.transient.causality import require_causal
from parkrylov.errors import InputError, warn
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.models import Model

IMMITTANCES = ("impedance", "admittance", "scattering")
ONLY_REDUCED = "only a reduced model can be exported; reduce this one first"


def exportable(model: DenseModel, *, is_checked_later: bool = False) -> TimeForm:
    """Return the model as a polynomial. A subcircuit's passivity `is_checked_later`."""
    form = time_form(model)
    if form.has_free_fits and form.model.description.immittance and not is_checked_later:
        warn("the factors have no passive fits, so this network may generate energy outside its band")
    return TimeForm(form.whole, form.error)


def real_only(model: DenseModel, purpose: str) -> DenseModel:
    if not model.is_real:
        require_causal(model)
        raise InputError(f"{purpose} needs a real model, and this one is complex")
    return model


def checked_network(model: Model, immittance: str | None, z0: Any) -> tuple[str, np.ndarray]:
    """What H is, and the reference impedance of each port."""
    outputs, inputs = model.D.shape
    if outputs != inputs:
        raise InputError(f"a network has as many outputs as inputs, and this model has {outputs} and {inputs}")
    known = model.description.immittance
    if (immittance or known) not in IMMITTANCES:
        raise InputError(
            "the model does not say whether H is an impedance (currents in, voltages out) or an admittance; "
            "say which with --immittance"
        )
    if known and immittance not in (None, known):
        raise InputError(f"this model's H is its {known} matrix, not its {immittance} matrix")
    references = np.atleast_1d(z0)
    if (
        references.dtype.kind not in "iuf"
        or references.shape not in ((1,), (inputs,))
        or not (np.isfinite(references) & (references > 0)).all()
    ):
        raise InputError(f"the reference impedance is one positive real number, or {inputs} of them")
    return str(immittance or known), np.broadcast_to(references, inputs).astype(float)
