"""How a system is reduced in a band: as it is, or through a stand-in for its modal damping."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np

from parkrylov.krylov.fields import find_fields
from parkrylov.reduction.adaptive import AdaptiveReduction
from parkrylov.reduction.modal.adaptive import ModalReduction
from parkrylov.systems.circuits.system import CircuitSystem
from parkrylov.systems.frequencies import Band, hertz_text
from parkrylov.systems.full import FullSystem
from parkrylov.systems.modal import StandIn, require_modes, system_with_stand_in


class Route(NamedTuple):
    system: FullSystem  # whose Krylov space is built
    task: str  # a checkpoint resumes only the same one
    fields: np.ndarray | None = None
    reduction: Callable[..., AdaptiveReduction] = AdaptiveReduction


@contextmanager
def route_in_band(system: FullSystem, band: Band) -> Iterator[Route]:
    """Collective."""
    if not system.modal_damping:
        yield Route(system, "a band", None if isinstance(system, CircuitSystem) else find_fields(system))
        return
    require_modes(system)
    with system_with_stand_in(system, StandIn.of(system.modal_damping, band[1])) as damped:
        # The stand-in depends on the band's top.
        task = f"a band up to {hertz_text(band[1])} with modal damping"
        yield Route(damped, task, reduction=partial(ModalReduction, system))
