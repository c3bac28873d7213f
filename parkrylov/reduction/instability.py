"""The warning that a reduced model is unstable, and whether the full one is too."""

from contextlib import nullcontext

import numpy as np

from parkrylov.analysis.eigen.eigensolver import rough_nearest_poles
from parkrylov.analysis.eigen.stability import unstable_poles
from parkrylov.errors import SolverError, warn
from parkrylov.parallel.collectives import tell
from parkrylov.parallel.ledger import phase
from parkrylov.parallel.sharing import shared_map
from parkrylov.phrases import counted
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.parameters import setting_text
from parkrylov.systems.frequencies import hertz_text
from parkrylov.systems.full import FullSystem

_CORNERS = 8  # of the parameters' box, which are judged beside the nominal values
_BESIDE = 1e-3  # the shift lies this part of its size right of the pole, which may be exact
_ROUNDING = 1e-9  # of a pole's size


@phase("stability")
def warn_of_instability(system: FullSystem, model: DenseModel, prefix: str | None) -> None:
    """Unless `prefix` is None, the full model is searched near one such pole, for a factorisation. Collective."""
    box = model.description.box
    settings = list(dict.fromkeys([box.nominal, *box.corners(_CORNERS)]))
    found = shared_map(system.comm, lambda setting: unstable_poles(model.at(setting)), settings)
    setting, poles = next((pair for pair in zip(settings, found, strict=True) if len(pair[1])), ((), found[0]))
    if not len(poles):
        return
    if model.method != "galerkin":
        warn(f"this {model.method} model is unstable; if the full one is stable, try the galerkin method")
        return
    # The slowest has converged best, unless it lies below the band.
    pole = min(poles, key=lambda pole: (abs(pole) < 2 * np.pi * (model.band or (0,))[0], abs(pole)))
    growing = counted(len(poles), "pole grows", "poles grow")
    with system.at(setting) if setting else nullcontext(system) as fixed:
        verdict = _verdict(fixed, model, pole, prefix)
    values = f" with {setting_text(setting)}" if setting else ""
    warn(f"the reduced model is unstable{values}: {growing}, as one {_place(pole)}. {verdict}")


def _verdict(system: FullSystem, model: DenseModel, pole: complex, prefix: str | None) -> str:
    unknown = "Whether the full model is unstable too was not checked"
    if prefix is None:
        return f"{unknown}, as that needs the direct solver"
    if not system.description.has_response:
        return f"{unknown}, as its ports float"
    tell(system.comm, "the reduced model is unstable, so the full one's poles are sought")
    try:
        found, errors = rough_nearest_poles(system, pole + _BESIDE * abs(pole), prefix)
    except SolverError as error:
        return f"{unknown}: {error}"
    grows = (found.real > _ROUNDING * np.abs(found)) & (np.abs(found - pole) < abs(pole) / 2)
    if (is_sure := grows & (found.real > errors)).any():
        return f"The full model is unstable too, with a pole {_place(found[is_sure][0])}"
    if grows[:1].any():
        return "The full model may be unstable too; its own poles near that frequency will tell"
    return (
        "The full model has no such pole, so the reduction made it. The frequency response is not harmed; for a time "
        "response try another tolerance or band"
        + (", or name the fields if it is a coupled model" if model.report["fields"] == 1 else "")
    )


def _place(pole: complex) -> str:
    rate = abs(pole.imag) if abs(pole.imag) > _ROUNDING * abs(pole) else 0.0
    return f"at {hertz_text(rate / (2 * np.pi))} with a real part of {pole.real:.3g}/s"
