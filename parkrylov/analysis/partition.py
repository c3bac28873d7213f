"""The parts of H that are each measured by themselves: all of it, groups of its inputs, or its entries."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parkrylov.systems.dense import DenseModel
from parkrylov.systems.description import Description
from parkrylov.systems.small.singular import spectral_norms


@dataclass(frozen=True)
class Partition:
    """It has the first row and the first column of each group. The parts are counted row by row."""

    rows: tuple[int, ...] = (0,)
    columns: tuple[int, ...] = (0,)
    is_by_entry: bool = False
    # If only each output's sum over the inputs counts: a number for each output, which those of one kind share.
    output_kinds: tuple[int, ...] = ()
    input_levels: tuple[float, ...] = ()  # then also, for each output, the largest input of its kind

    @classmethod
    def by_entry(cls, outputs: int, inputs: int) -> "Partition":
        return cls(tuple(range(outputs)), tuple(range(inputs)), is_by_entry=True)

    @classmethod
    def by_output(cls, description: Description, levels: np.ndarray) -> "Partition":
        """Return the parts for inputs of these levels. An output of no known unit is a kind by itself."""
        units = description.output_units or ("",) * len(description.output_names)
        input_units = np.array(description.input_units or ("",) * len(levels))
        return replace(
            cls.by_entry(len(units), len(levels)),
            output_kinds=tuple(units.index(unit) if unit else row for row, unit in enumerate(units)),
            input_levels=tuple(levels[input_units == unit].max(initial=0) if unit else 0.0 for unit in units),
        )

    @classmethod
    def promised_by(cls, model: DenseModel) -> "Partition":
        return cls() if model.exempt_entries is None else cls.by_entry(*model.D.shape)

    def entries(self, parts: Sequence[int]) -> tuple[tuple[int, int], ...] | None:
        """Return the output and input of each of these parts, if parts are entries."""
        return tuple(divmod(part, len(self.columns)) for part in parts) if self.is_by_entry else None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def __len__(self) -> int:
        return len(self.rows) * len(self.columns)

    def norms(self, H: np.ndarray) -> np.ndarray:
        """Return spectral norms, shaped (frequency, part). They are infinite where H is not finite."""
        is_finite = np.isfinite(H).all(axis=(1, 2))
        norms = np.full((len(H), len(self)), np.inf)
        known = H if is_finite.all() else H[is_finite]
        if self.is_by_entry:
            norms[is_finite] = np.abs(known).reshape(len(known), len(self))
        elif is_finite.any():
            parts = (part for rows in np.split(known, self.rows[1:], 1) for part in np.split(rows, self.columns[1:], 2))
            norms[is_finite] = np.transpose([spectral_norms(part) for part in parts])
        return norms

    def largest_entries(self, H: np.ndarray) -> np.ndarray:
        """Return the largest entry of each part, shaped as `norms` is."""
        by_rows = np.maximum.reduceat(np.abs(H), self.rows, axis=1)
        return np.maximum.reduceat(by_rows, self.columns, axis=2).reshape(len(H), len(self))

    def output_lengths(self, duals: np.ndarray) -> np.ndarray:
        """Return the length of each group's states, which are shaped (..., state, port)."""
        return _lengths(duals, self.rows)

    def input_lengths(self, primals: np.ndarray) -> np.ndarray:
        return _lengths(primals, self.columns)

    def products(self, duals: np.ndarray, primals: np.ndarray) -> np.ndarray:
        """Return for each part the length of its outputs' states times that of its inputs'."""
        products = self.output_lengths(duals)[..., :, None] * self.input_lengths(primals)[..., None, :]
        return products.reshape(*products.shape[:-2], len(self))


WHOLE = Partition()


def _lengths(states: np.ndarray, starts: tuple[int, ...]) -> np.ndarray:
    return np.hypot.reduceat(np.linalg.norm(states, axis=-2), starts, axis=-1)
