"""The names and the immittance that manifests state, which hold as long as the ports that they describe remain."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from parkrylov.errors import warn
from parkrylov.loading.boundary.ports import one_for_each_dof
from parkrylov.loading.layers import Layers
from parkrylov.phrases import counted
from parkrylov.systems.description import Description


class OwnPorts(NamedTuple):
    """The numbers of ports that a model's files give it."""

    inputs: int = 0
    outputs: int = 0
    moves: int = 0  # further inputs, which named ones do not replace


class _Step(NamedTuple):
    """One side's ports as they stand after a layer, and the names which that layer states."""

    named: list[str]
    moves: int
    names: tuple[str, ...]


def with_stated_names(
    description: Description, layers: Layers, own: OwnPorts, expand: Callable[[str], list[str]] = one_for_each_dof
) -> Description:
    """Return the description with those names in place of the ports' own. `expand` parts a text into its ports."""

    def each(texts: Sequence[str]) -> list[str]:
        return [port for text in texts for port in expand(text)]

    pairs = list(zip(layers.gathered, layers.descriptions, strict=True))
    inputs = [_Step(each(spec.inputs), own.moves + len(each(spec.move)), said.input_names) for spec, said in pairs]
    outputs = [_Step(each(spec.outputs), 0, said.output_names) for spec, said in pairs]
    return replace(
        description,
        input_names=_names("input", inputs, own.inputs, description.input_names),
        output_names=_names("output", outputs, own.outputs, description.output_names),
    )


def _names(side: str, steps: list[_Step], own: int, defaults: tuple[str, ...]) -> tuple[str, ...]:
    """Names go to the first ports that are as many, in their own layer or an outer one, and leave with those."""
    named: list[str] = []
    ports: list[str | None] = [None] * own
    moves: list[str | None] = []
    waiting: tuple[str, ...] = ()
    for step in steps:
        if step.named != named:
            named = step.named
            ports = [None] * len(named)
        moves += [None] * (step.moves - len(moves))
        waiting = step.names or waiting
        if len(waiting) == len(ports) + len(moves):
            moves = list(waiting[len(ports) :])
        if waiting and len(waiting) in (len(ports), len(ports) + len(moves)):
            ports = list(waiting[: len(ports)])
            waiting = ()

    stated = ports + moves
    if waiting and not stated:
        return waiting
    if waiting:
        warn(f"{side}_names has {counted(len(waiting), 'name')} for {counted(len(stated), side)}, so it is not used")
    if not any(stated):
        return defaults
    defaults = defaults or tuple(f"{side.removesuffix('put')}{k + 1}" for k in range(len(stated)))
    return tuple(name or default for name, default in zip(stated, defaults, strict=True))


def stated_immittance(layers: Layers, own: OwnPorts) -> str | None:
    """It lapses when an outer layer replaces a port or moves a support."""
    immittance = None
    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    for spec, said in zip(layers.gathered, layers.descriptions, strict=True):
        has_inputs = bool(inputs or own.inputs)
        has_outputs = bool(outputs or own.outputs)
        if has_inputs and spec.inputs != inputs:
            immittance = None
        # Without outputs of its own a model has B^T, which named ones replace unless they are the inputs.
        if spec.outputs != outputs and (has_outputs or (has_inputs and spec.outputs != spec.inputs)):
            immittance = None
        immittance = said.immittance or immittance
        inputs = spec.inputs
        outputs = spec.outputs
    return None if layers.spec.move else immittance
