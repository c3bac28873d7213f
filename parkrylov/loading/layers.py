"""The layers of a model: a converted folder or plain files, the manifests over them, and the options on top.

All layers are gathered into one spec before anything is built. Supports and terms add up. Any other setting of an
outer layer takes the place of an inner one's.
"""

import os
import re
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import accumulate
from pathlib import Path

from parkrylov.errors import InputError
from parkrylov.loading.boundary.ports import one_for_each_dof, without_kind
from parkrylov.loading.matrices.finder import MatrixFinder
from parkrylov.loading.spec import ModelSpec
from parkrylov.parallel.collectives import on_root
from parkrylov.storage.manifest import MANIFEST_NAME, Manifest, StatedTerm, is_manifest, read_manifest
from parkrylov.systems.description import Description
from parkrylov.systems.factors.declared import MOST_TERMS
from parkrylov.systems.factors.parameters import MOST_PARAMETERS, Parameter


@dataclass(frozen=True)
class Layers:
    """Both tuples have an item for each layer, from the innermost one out."""

    specs: tuple[ModelSpec, ...]
    descriptions: tuple[Description, ...]
    converted: Manifest | None  # the innermost manifest, if parkrylov wrote its folder

    @cached_property
    def gathered(self) -> list[ModelSpec]:
        """For each layer, the spec of the model that ends with it."""
        return list(accumulate(self.specs, _covered))

    @property
    def spec(self) -> ModelSpec:
        return self.gathered[-1]

    @cached_property
    def description(self) -> Description:
        """What the layers say, but for the ports' names and the immittance, which depend on whose ports remain."""
        result = Description()
        for description in self.descriptions:
            result = replace(result, **{name: value for name, value in vars(description).items() if value})
        return replace(result, input_names=(), output_names=(), immittance=None, parameters=self._parameters())

    def _parameters(self) -> tuple[Parameter, ...]:
        by_name = {own.name: own for description in self.descriptions for own in description.parameters}
        for inner in self.converted.description.parameters if self.converted else ():
            if not inner.is_free and by_name[inner.name] != inner:
                raise InputError(f"parameter {inner.name} was fixed at {inner.low:g} when its folder was converted")
        if len(by_name) > MOST_PARAMETERS:
            raise InputError(f"the manifests have {len(by_name)} parameters, and the limit is {MOST_PARAMETERS}")
        return tuple(by_name.values())


def read_layers(finder: MatrixFinder, outermost: ModelSpec) -> Layers:
    """Follow each layer's `model` down to files that have no manifest. Collective."""
    specs = [outermost]
    descriptions = [Description()]
    manifest = None
    seen: set[str] = set()
    while (path := _manifest_path(finder, specs[0].model, seen)) is not None:
        manifest = on_root(finder.comm, partial(read_manifest, finder.source(path)))
        finder.checksums |= manifest.checksums
        specs.insert(0, ModelSpec(**manifest.settings))
        descriptions.insert(0, manifest.description)

    layers = Layers(tuple(specs), tuple(descriptions), manifest if manifest and manifest.is_converted else None)
    if layers.spec.model is None and not (layers.spec.matrices or layers.spec.terms):
        raise InputError(f"{specs[1].model}: it names no model, and has neither a [matrices] table nor [[terms]]")
    if len(layers.spec.terms) > MOST_TERMS:
        raise InputError(f"the manifests have {len(layers.spec.terms)} terms, and the limit is {MOST_TERMS}")
    return layers


def _manifest_path(finder: MatrixFinder, model: str | None, seen: set[str]) -> Path | None:
    """Return the manifest that `model` stands for, if any, and add it to those that were seen."""
    if model is None:
        return None
    is_folder = on_root(finder.comm, Path(model).is_dir)
    path = Path(model) / MANIFEST_NAME if is_folder else Path(model)
    if is_folder and not on_root(finder.comm, path.is_file):
        return None
    if not is_manifest(finder.source(path)):
        return None
    real_path = on_root(finder.comm, lambda: os.path.realpath(path))
    if real_path not in seen:
        seen.add(real_path)
        return path
    # A folder's own manifest may start from the other files in that folder.
    if is_folder:
        return None
    raise InputError(f"{path}: its model leads back to this manifest")


def _covered(inner: ModelSpec, outer: ModelSpec) -> ModelSpec:
    """Return the inner layer's own model, with what the outer one adds and changes."""
    said = {name: value for name, value in vars(outer).items() if value not in (None, (), {})}
    return replace(
        replace(inner, **said),
        model=inner.model,
        matrices=inner.matrices | outer.matrices,
        fix=inner.fix + outer.fix,
        move=_all_moves(inner.move, outer.move),
        terms=inner.terms + _with_distinct_tables(outer.terms, inner.terms),
    )


def _all_moves(inner: tuple[str, ...], outer: tuple[str, ...]) -> tuple[str, ...]:
    """An outer move of the same unknowns takes the place of the inner one."""
    moves = [own for text in inner for own in one_for_each_dof(text)]
    places = {without_kind(text): place for place, text in enumerate(moves)}
    for text in (own for said in outer for own in one_for_each_dof(said)):
        if (place := places.pop(without_kind(text), None)) is None:
            moves.append(text)
        else:
            moves[place] = text
    return tuple(moves)


def _with_distinct_tables(terms: tuple[StatedTerm, ...], others: tuple[StatedTerm, ...]) -> tuple[StatedTerm, ...]:
    """Manifests in two folders may give one name to different tables, and a model knows a table by its name."""
    taken = {name: path for term in others for name, path in term.tables}
    own = {name: path for term in terms for name, path in term.tables}
    names = {}
    for name, path in own.items():
        names[name] = name
        while taken.get(names[name], path) != path or (names[name] != name and names[name] in own):
            names[name] += "+"
        taken[names[name]] = path

    def renamed(term: StatedTerm) -> StatedTerm:
        factor = re.sub(r"""(["'])(.*?)\1""", lambda quoted: quoted[1] + names[quoted[2]] + quoted[1], term.factor)
        return term._replace(factor=factor, tables=tuple((names[name], path) for name, path in term.tables))

    return tuple(map(renamed, terms))
