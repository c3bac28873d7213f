"""How to make a model from files, as the command line, `load` or a manifest says it."""

from dataclasses import dataclass, field
from typing import Any

from parkrylov.storage.manifest import StatedTerm


@dataclass(frozen=True)
class ModelSpec:
    model: str | None = None
    matrices: dict[str, str] = field(default_factory=dict)
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    dof_map: str | None = None
    rayleigh: tuple[Any, ...] | None = None
    loss_factor: float | None = None
    form: str | None = None
    subcircuit: str | None = None
    terms: tuple[StatedTerm, ...] = ()
    fix: tuple[str, ...] = ()
    move: tuple[str, ...] = ()
    damping_ratio: Any = None
    units: str | None = None
    viscous_at: float | None = None
    folded_supports: bool | None = None
