"""What every command does once MPI runs: load the model, guard the outputs, write from rank 0."""

import argparse
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

from parkrylov.cli.console import Console
from parkrylov.errors import InputError, ToleranceError, warn
from parkrylov.export import plots
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.tables.columns import Sheet
from parkrylov.loading.load import Loaded, load_spec
from parkrylov.loading.matrices.finder import MatrixFinder
from parkrylov.loading.spec import ModelSpec
from parkrylov.parallel.collectives import anywhere, on_root
from parkrylov.parallel.files import check_writable
from parkrylov.parallel.folders import check_folder
from parkrylov.parallel.ledger import phase
from parkrylov.parallel.rows import Rows
from parkrylov.parallel.runtime import was_used
from parkrylov.parallel.shared import require_shared_output
from parkrylov.phrases import about
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.parameters import Box, setting_text
from parkrylov.systems.frequencies import Band
from parkrylov.systems.full import FullSystem, summary
from parkrylov.systems.models import Model

T = TypeVar("T")
_TOLERANCE_ON_THE_WAY = 1e-5


class Job:
    """Every method is collective."""

    def __init__(self, arguments: argparse.Namespace, comm: MPI.Comm, console: Console) -> None:
        self._arguments, self.comm, self.console = arguments, comm, console
        self._outputs: list[Path] = []
        self.will_write(getattr(arguments, "plot", None), plots.SUFFIXES)
        if self._outputs:
            on_root(comm, plots.check_available)

    def will_write(
        self, path: Path | None, suffixes: Sequence[str] = (), *, is_folder: bool = False, by_all: bool = False
    ) -> None:
        """Refuse an output now, before the work that would be lost. `by_all` is for one that all ranks write."""
        if path is None:
            return
        if suffixes and path.suffix.lower() not in suffixes:
            raise InputError(f"{path}: this output's name must end in {', '.join(suffixes)}")
        on_root(self.comm, lambda: check_folder(path) if is_folder else check_writable(path))
        if by_all:
            require_shared_output(path, self.comm)
        if on_root(self.comm, lambda: any(_is_same(path, other) for other in self._outputs)):
            raise InputError(f"{path}: it is named for two outputs")
        self._outputs.append(path)
        self.has_read([Path(self._arguments.model)] if getattr(self._arguments, "model", None) else [])

    def has_read(self, inputs: Sequence[Path]) -> None:
        def check() -> None:
            for output in self._outputs:
                if any(_is_same(output, path) or _is_same(output, path.parent) for path in inputs):
                    raise InputError(f"{output}: this output would replace an input")

        on_root(self.comm, check)

    def read(self, spec: ModelSpec | None = None, basis: Path | None = None) -> Loaded:
        loaded = load_spec(spec or self._spec(), self.comm, basis)
        self.has_read(loaded.files)
        if isinstance(loaded.model, DenseModel) and loaded.model.converged is False:
            warn(f"this reduced model missed its tolerance; its error is about {loaded.model.error_estimate:.1e}")
        return loaded

    def whole_model(self, basis: Path | None = None) -> Model:
        """With all of its parameters as they are declared."""
        return self.introduced(self.read(basis=basis).model)

    def introduced(self, model: Model) -> Model:
        self.console.summary(
            "\n".join([f"model: {summary(model)}", *(f"note: {note}" for note in model.description.notes)])
        )
        return model

    def model(self) -> Model:
        return self.pinned(self.whole_model())

    def pinned(self, model: Model) -> Model:
        """With the values of --set."""
        values = {choice.name: choice.values[0] for choice in self._arguments.set}
        if len(values) < len(self._arguments.set):
            raise InputError("--set gives the same name twice")
        return model.at(model.description.box.checked(values)) if values else model

    def fixed(self, model: Model) -> Model:
        """With the values of --set, and the other parameters at their nominal ones."""
        model = self.pinned(model)
        self.tell_of_nominal_values(model.description.box, ())
        return model.at(model.description.box.nominal) if model.description.box.free else model

    def tell_of_nominal_values(self, box: Box, chosen: Sequence[str]) -> None:
        if others := tuple(item for item in box.nominal if item[0] not in chosen):
            self.console.summary(f"note: at the nominal {setting_text(others)}; --set gives others")

    def tell_of_fits(self, error: float | None) -> None:
        if error is not None:
            self.console.summary(f"note: the form in time adds an error of {error:.1e} to H in the band")

    def _spec(self) -> ModelSpec:
        given = self._arguments
        if len(dict(given.matrix)) < len(given.matrix):
            raise InputError("--matrix gives the same name twice")
        ports = tuple(given.input), tuple(given.output)
        return ModelSpec(
            given.model,
            dict(given.matrix),
            *ports,
            given.dof_map,
            given.rayleigh,
            given.loss_factor,
            given.form,
            given.subcircuit,
            fix=tuple(given.fix),
            move=tuple(given.move),
            damping_ratio=given.damping_ratio,
            units=given.units,
            viscous_at=given.viscous_at,
        )

    def vectors(self, places: Sequence[str] | None) -> list[Rows] | None:
        """From FILE[:VARIABLE], with a single row turned into a column."""
        finder = MatrixFinder(self.comm)
        found = [finder.one(place).read() for place in places or ()]
        self.has_read(finder.files)
        return [rows.transpose() if rows.shape[0] == 1 else rows for rows in found] or None

    def sheet(self, path: Path, read: Callable[[Sheet], T]) -> T:
        """What `read` makes of a file of columns, after its notes have been shown."""
        source = InputFile(path, self.comm)
        self.has_read([path])
        found, notes = on_root(self.comm, lambda: (read(sheet := Sheet(source)), sheet.notes))
        for note in dict.fromkeys(notes):
            self.console.summary(f"note: {note}")
        return found

    def reduced(self, system: FullSystem, band: Band, good_enough: float = 0.0) -> DenseModel:
        """For a result that only a small model can give. Each entry keeps the tolerance, as each is a result.

        Where rounding stops the reduction short of that, an error up to `good_enough` is accepted.
        """
        from parkrylov.interface.models import unwrap, wrap
        from parkrylov.interface.reduction import reduce

        try:
            model = reduce(wrap(system), band=band, tol=_TOLERANCE_ON_THE_WAY, each_entry=True)
        except ToleranceError as error:
            model = error.model
            if not (model and model.error_estimate <= good_enough):
                advice = "Make a model with reduce, at another tolerance, and use that"
                raise ToleranceError(f"{error}. {advice}") from None
        self.console.summary(
            f"note: by a reduced model of {model.size} states, whose error is {about(model.error_estimate or 0)}"
        )
        return unwrap(model)

    def write(self, path: Path | None, writer: Callable[..., None], *values: Any) -> None:
        """Call writer(path, *values) on rank 0, if the output was asked for."""
        if path is not None:
            with phase("write"):
                on_root(self.comm, lambda: writer(path, *values))
            self.console.summary(f"wrote {path}")

    def warn_of_unused(self, petsc_words: Sequence[str]) -> None:
        for word in petsc_words:
            is_option = (
                word[:1] == "-"
                and word[1:2].isalpha()
                and not word.startswith(("-log_", "-options_", "-memory_", "-malloc_", "-objects_"))
            )
            if is_option and not anywhere(self.comm, was_used(word)):
                self.console.warning(f"PETSc never used the option {word}; is it misspelt?")


def _is_same(first: Path, second: Path) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)
