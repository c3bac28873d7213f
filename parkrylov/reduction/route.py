"""How each kind of system is reduced in a band. Only this file asks for the kind."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from parkrylov.analysis.partition import Partition
from parkrylov.analysis.targets import promised_targets
from parkrylov.krylov.fields import find_fields
from parkrylov.reduction.circuits.form import GradedForm
from parkrylov.reduction.form import Form
from parkrylov.reduction.modal.stage import TailStage
from parkrylov.reduction.problem import Caution, Problem
from parkrylov.reduction.request import Request
from parkrylov.systems.circuits.system import CircuitSystem
from parkrylov.systems.frequencies import hertz_text
from parkrylov.systems.full import FullSystem
from parkrylov.systems.modal import StandIn, require_modes, system_with_stand_in

_WITHOUT_PARAMETERS = Caution(share=0.25, margin=1.0, large_margin=100.0)
# A family's errors fall slowly and are bounded generously, so its basis may use more of the tolerance.
_WITH_PARAMETERS = Caution(share=0.65, margin=8.0, large_margin=8.0)
# Guards the promise: the modes below the band are damped too, so the basis resolves them down to this part of its top.
_LOWEST_MODE = 1e-3
_POINTS_IN_THE_ASKED_BAND = 12  # for the true solves, as it may be a small part of the basis's band


class Route(NamedTuple):
    system: FullSystem  # whose Krylov space is built
    task: str  # a checkpoint resumes only the same one
    fields: np.ndarray | None
    problem: Problem


@contextmanager
def route_in_band(system: FullSystem, request: Request, partition: Partition) -> Iterator[Route]:
    """Pose the problem, and hold the system that is to be solved for the while. Collective."""
    assert request.band is not None
    assert request.tol is not None
    problem = Problem(
        targets=promised_targets(system.description, partition),
        band=request.band,
        tol=request.tol,
        max_size=request.max_size,
        expansion=request.expansion,
        form=Form,
        caution=_WITH_PARAMETERS if system.description.box.free else _WITHOUT_PARAMETERS,
        basis_band=request.band,
    )
    if system.modal_damping:
        with _with_modal_damping(system, problem) as route:
            yield route
    elif isinstance(system, CircuitSystem):
        yield Route(system, "a band", None, replace(problem, form=GradedForm))
    else:
        yield Route(system, "a band", find_fields(system), problem)


@contextmanager
def _with_modal_damping(system: FullSystem, problem: Problem) -> Iterator[Route]:
    """Let the basis converge for the stand-in, which depends on the band's top."""
    require_modes(system)
    low, high = problem.band
    problem = replace(
        problem,
        basis_band=(min(low, _LOWEST_MODE * high), high),
        also_examined=np.linspace(low, high, _POINTS_IN_THE_ASKED_BAND),
        further_stages=[partial(TailStage, system)],
    )
    with system_with_stand_in(system, StandIn.of(system.modal_damping, high)) as damped:
        yield Route(damped, f"a band up to {hertz_text(high)} with modal damping", None, problem)
