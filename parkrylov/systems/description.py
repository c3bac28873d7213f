"""What a model says of itself beyond its matrices. Reduction carries it over unchanged."""

from dataclasses import dataclass, replace

import numpy as np

from parkrylov.errors import InputError
from parkrylov.systems.factors.parameters import Box, Parameter, Setting

MOTIONS = ("displacement", "velocity", "acceleration")  # each is s times the one before
ENDLESS_MOTION = "a steady velocity or acceleration moves a support without end"
Ratios = tuple[tuple[float, float], ...]  # of critical damping against hertz, linear between and constant beyond


@dataclass(frozen=True)
class Waveform:
    """One input's course in time: `constant`, `pulse`, `sin`, `exp` or `pwl`, with SPICE's parameters.

    A `repeated pwl` has the time from which it repeats, and then its points.
    """

    kind: str
    parameters: tuple[float, ...]


@dataclass(frozen=True)
class Transient:
    """A netlist's own run. The inputs are departures from the operating point, whose outputs are `offsets`."""

    waveforms: tuple[Waveform, ...]
    offsets: tuple[float, ...]
    step: float
    duration: float


@dataclass(frozen=True)
class Subcircuit:
    """What a replacement for it must look like from outside. Names are as they were written."""

    name: str
    pins: tuple[str, ...]
    ports: tuple[str, ...]  # the node of each, against the reference
    reference: str
    global_nodes: tuple[str, ...] = ()


@dataclass(frozen=True)
class CircuitFacts:
    """Of the netlist that a model came from."""

    elements: int
    has_response: bool  # False where H is infinite at every frequency, as it is for floating leads
    has_other_sources: bool  # constant ones, or any that are no inputs, which H does not show
    subcircuit: Subcircuit | None = None


@dataclass(frozen=True)
class Description:
    input_names: tuple[str, ...] = ()
    output_names: tuple[str, ...] = ()
    immittance: str | None = None  # "impedance", "admittance" or "scattering", where H is known to be one
    notes: tuple[str, ...] = ()  # what was assumed on reading it
    transient: Transient | None = None
    circuit: CircuitFacts | None = None
    z0: float | None = None  # the reference in ohms at which a reduced network's S keeps the tolerance
    parameters: tuple[Parameter, ...] = ()
    # Of a structure, for each port: "force", "reaction", one of MOTIONS, or "" where that is not known.
    input_kinds: tuple[str, ...] = ()
    output_kinds: tuple[str, ...] = ()
    input_units: tuple[str, ...] = ()  # such as "N", or "force" if the model's units are not known
    output_units: tuple[str, ...] = ()
    modal_damping: Ratios = ()  # what a reduced model's modes have been given
    rigid_below: float = 0.0  # slower ones, in hertz, are those of a rigid body and have been given none

    @property
    def mixes_kinds(self) -> bool:
        """Then no norm of H has a meaning: a reaction in newtons would hide a displacement in metres."""
        return len(set(self.input_kinds)) > 1 or len(set(self.output_kinds)) > 1

    @property
    def integrates_inputs(self) -> bool:
        return bool(set(self.input_kinds) & set(MOTIONS[1:]))

    def require_motion(self, frequencies: np.ndarray) -> None:
        if self.integrates_inputs and not frequencies.all():
            raise InputError(f"{ENDLESS_MOTION}, so H has no value at 0 Hz; leave that point out")

    @property
    def box(self) -> Box:
        return Box(self.parameters)

    def pinned(self, setting: Setting) -> "Description":
        return replace(self, parameters=self.box.pinned(setting).parameters)

    @property
    def has_response(self) -> bool:
        return self.circuit is None or self.circuit.has_response

    def require_response(self) -> None:
        if not self.has_response:
            raise InputError(
                "this network has no impedance matrix, as its ports cannot each take a current of their own. Its S "
                "exists: reduce it over a band, sweep it to Touchstone, or export it. Or name ports as NODE,NODE"
            )

    def completed(self, inputs: int, outputs: int) -> "Description":
        counts = [(len(self.input_names) or inputs, len(self.output_names) or outputs)]
        for own_inputs, own_outputs in ((self.input_kinds, self.output_kinds), (self.input_units, self.output_units)):
            counts.append((len(own_inputs) or inputs, len(own_outputs) or outputs))
        if self.transient:
            counts.append((len(self.transient.waveforms), len(self.transient.offsets)))
        if any(count != (inputs, outputs) for count in counts):
            raise InputError(f"the port names or sources do not fit the {inputs} inputs and {outputs} outputs")
        return replace(
            self,
            input_names=self.input_names or tuple(f"in{k + 1}" for k in range(inputs)),
            output_names=self.output_names or tuple(f"out{k + 1}" for k in range(outputs)),
        )

    def noting(self, *notes: str) -> "Description":
        return replace(self, notes=self.notes + notes)


def ratios_text(ratios: Ratios) -> str:
    least, most = (100 * extreme(ratio for _, ratio in ratios) for extreme in (min, max))
    return f"modal damping of {least:.3g}%" + (f" to {most:.3g}%" if most > least else "")
