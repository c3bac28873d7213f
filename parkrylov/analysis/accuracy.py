"""The error that a tolerance bounds.

    |H(f) - Hr(f)| <= tol * max(|H(f)|, FLOOR * median over the band of |H|)      in spectral norms

If each entry is to keep the tolerance, that holds for each by itself, with its own median.
For a network, also |S(f) - Sr(f)| <= tol * max(|S(f)|, 1), where the maximum is 1 unless the network is active.
A pole with a damping ratio under SHARPEST is approached no closer than that part of its frequency.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parkrylov.analysis.partition import WHOLE, Partition
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.frequencies import Band, lowest_positive

FLOOR = 1e-3
SHARPEST = 1e-4
# An entry is zero but for rounding only if it is also this far below another of its row or column.
_NEGLIGIBLE_ENTRY = 1e-6


def even_grid(band: Band, linear: int, per_decade: float) -> np.ndarray:
    """Return points spaced evenly, joined by ones spaced evenly in their logarithm where those lie closer."""
    low = lowest_positive(band)
    high = band[1]
    logarithmic = np.geomspace(low, high, 2 + int(per_decade * np.log10(high / low)))[:-1]
    spacing = (high - band[0]) / (linear - 1)
    return np.union1d(np.linspace(*band, linear), logarithmic[logarithmic * (10 ** (1 / per_decade) - 1) < spacing])


@dataclass(frozen=True)
class ErrorNorm:
    """It measures errors against H. Each part of it is measured by itself, and the worst one counts."""

    partition: Partition
    floors: np.ndarray
    exempt: tuple[int, ...] = ()  # the parts that are measured against the largest one instead

    @classmethod
    def of(cls, frequencies: np.ndarray, H: np.ndarray, partition: Partition = WHOLE) -> "ErrorNorm":
        return cls.of_norms(frequencies, partition.norms(H), partition)

    @classmethod
    def of_norms(cls, frequencies: np.ndarray, norms: np.ndarray, partition: Partition) -> "ErrorNorm":
        """The median is taken over f and over log f, and the smaller is used."""
        known = np.isfinite(norms).all(axis=1) & (frequencies > 0)
        if known.sum() < 2:
            return cls(partition, np.zeros(len(partition)))
        axes = frequencies[known], np.log(frequencies[known])
        return cls(
            partition, FLOOR * np.minimum(*(_weighted_medians(norms[known], np.gradient(axis)) for axis in axes))
        )

    def exempting(self, parts: Sequence[int]) -> "ErrorNorm":
        floors = self.floors.copy()
        floors[list(parts)] = self.floors.max() / FLOOR
        return replace(self, floors=floors, exempt=tuple(parts))

    def exempting_zeros(self, norms: np.ndarray, rounding: np.ndarray) -> "ErrorNorm":
        """Entries are exempt if at every frequency they are within what rounding can make of zero."""
        if not self.partition.is_by_entry:
            return self
        floors = self.floors.reshape(self.partition.shape)
        beside = np.maximum(floors.max(axis=0), floors.max(axis=1, keepdims=True))
        is_zero = (norms <= rounding).all(axis=0) & (floors <= _NEGLIGIBLE_ENTRY * beside).ravel()
        return self.exempting(np.flatnonzero(is_zero).tolist())

    def norms(self, H: np.ndarray) -> np.ndarray:
        return self.partition.norms(H)

    def least_scale(self, H: np.ndarray) -> np.ndarray:
        """Return for each frequency a cheap lower bound on what any part's error is measured against."""
        return np.maximum(self.partition.largest_entries(H), self.floors).min(axis=1)

    def scales(self, norms: np.ndarray) -> np.ndarray:
        """Return what each part's error is measured against. The last axis counts the parts.

        Where only outputs count, that is the largest entry of the row, down to a thousandth of any port of its kind.
        """
        scales = np.maximum(norms, self.floors)
        if not self.partition.output_kinds:
            return scales
        rows = scales.reshape(*scales.shape[:-1], *self.partition.shape).max(axis=-1)
        kinds = np.array(self.partition.output_kinds)
        for kind in np.unique(kinds):
            alike = rows[..., kinds == kind]
            rows[..., kinds == kind] = np.maximum(alike, FLOOR * alike.max(axis=-1, keepdims=True))
        rows = np.maximum(rows, FLOOR * np.array(self.partition.input_levels))
        return np.repeat(rows, self.partition.shape[1], axis=-1)

    def relative_parts(self, sizes: np.ndarray, norms: np.ndarray) -> np.ndarray:
        """Return the error of each part at each frequency, from the norms of the difference and of H."""
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = np.where(sizes == 0, 0, sizes / self.scales(norms))
        return np.where(np.isnan(ratios), np.inf, ratios)

    def relative(self, sizes: np.ndarray, norms: np.ndarray) -> np.ndarray:
        return self.relative_parts(sizes, norms).max(axis=1)

    def errors(self, H: np.ndarray, approximation: np.ndarray) -> np.ndarray:
        return self.relative(self.norms(H - approximation), self.norms(H))


def promised_norm(model: DenseModel, frequencies: np.ndarray, H: np.ndarray) -> ErrorNorm:
    """Return the measure in which a reduced model's H keeps its tolerance."""
    exempt = [row * model.D.shape[1] + column for row, column in model.exempt_entries or ()]
    return ErrorNorm.of(frequencies, H, Partition.promised_by(model)).exempting(exempt)


def _weighted_medians(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the median of each column."""
    order = np.argsort(values, axis=0)
    columns = np.arange(values.shape[1])
    halfway = (np.cumsum(weights[order], axis=0) < weights.sum() / 2).sum(axis=0)
    return values[order[halfway, columns], columns]


def local_maxima(values: np.ndarray) -> np.ndarray:
    """Return the places of the positive local maxima, the highest first."""
    padded = np.r_[-np.inf, values, -np.inf]
    places = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]) & (values > 0))
    return places[np.argsort(-values[places], kind="stable")]
