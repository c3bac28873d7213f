"""A small model's peaks and dips, and the grids of frequencies that stand on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from mpi4py import MPI

from parkrylov.analysis.accuracy import SHARPEST, even_grid
from parkrylov.analysis.eigen.spectrum import mixture, rough_poles, rough_zeros
from parkrylov.analysis.evaluation.dips import zeros_of_entries
from parkrylov.analysis.nonlinear.resonances import poles_beside
from parkrylov.parallel.collectives import on_root, shared_long_tasks
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.folding import factors_in
from parkrylov.systems.factors.survey import bends
from parkrylov.systems.frequencies import Band, central_rate, lowest_positive
from parkrylov.systems.small.modes import Modes

# A pole or zero with a damping ratio under this makes a peak or dip that an even grid can miss.
_NARROW = 0.1
_EVEN_POINTS, _POINTS_PER_DECADE = 33, 6
_POINTS_OF_A_PLOT = 401
# An H with this many entries has no zeros worth seeking, as they would all have to vanish together.
_TOO_MANY_ENTRIES_TO_VANISH = 64
_MOST_ENTRIES_TO_SAMPLE = 4  # the same, where seeking them costs a factorisation at each frequency
_UNDAMPED = 1e-11  # a damping ratio that a computed pole may have from rounding alone


def independent_entries(model: DenseModel) -> int:
    """The number of conditions for all of H to vanish. Ports that are sums of others add none."""
    sides = np.vstack(list(model.L.values())), np.hstack(list(model.B.values()))
    return math.prod(
        min(int(np.linalg.matrix_rank(side)), ports) for side, ports in zip(sides, model.D.shape, strict=True)
    )


@dataclass(frozen=True)
class PolesAndZeros:
    """A model's poles and zeros, divided by 2 pi so that they compare with frequencies in Hz."""

    band: Band
    poles: np.ndarray
    zeros: np.ndarray
    modes: Modes | None = None  # the decomposition that gave the poles, if one was asked for
    bends: np.ndarray = field(default_factory=lambda: np.zeros(0))  # the frequencies at which its factors do

    @classmethod
    def of(
        cls, model: DenseModel, band: Band, comm: MPI.Comm = MPI.COMM_SELF, zeros: bool = True, modes: bool = False
    ) -> "PolesAndZeros":
        """The two eigenvalue problems go to two ranks. Without `zeros`, none are sought. Collective."""
        model, rate = model.nominal, central_rate(band)
        are_wanted = zeros and model.D.size < _TOO_MANY_ENTRIES_TO_VANISH
        if model.factors:
            sampled = cls._of_factors(model, band, comm)
            are_wanted &= on_root(comm, lambda: independent_entries(model)) <= _MOST_ENTRIES_TO_SAMPLE
            return sampled.with_sampled_zeros(model, comm) if are_wanted else sampled

        def find_poles() -> tuple[np.ndarray, Modes | None]:
            found = Modes.of(model.P, model.B, model.L, rate) if modes else None
            return (found.poles, found) if found else (rough_poles(model.pencil(rate)), None)

        def find_zeros() -> np.ndarray:
            return rough_zeros(model.pencil(rate), model.D) if are_wanted else np.zeros(0, complex)

        (found_poles, found_modes), found_zeros = shared_long_tasks(comm, [find_poles, find_zeros])
        return cls(band, found_poles / (2 * np.pi), found_zeros / (2 * np.pi), found_modes)

    @classmethod
    def _of_factors(cls, model: DenseModel, band: Band, comm: MPI.Comm) -> "PolesAndZeros":
        """Without zeros. Unless P is a polynomial, the poles are only those beside the band."""
        if model.P.is_polynomial:
            poles = cls.of(model.without_ports, band, comm, zeros=False).poles
        else:
            poles = poles_beside(model.P, band, on_root(comm, lambda: bends(factors_in(model.P), band)), comm)
        return cls(band, poles, np.zeros(0, complex), bends=on_root(comm, lambda: bends(model.factors, band)))

    @classmethod
    def joined(cls, parts: Sequence["PolesAndZeros"]) -> "PolesAndZeros":
        poles, zeros = np.concatenate([part.poles for part in parts]), np.concatenate([part.zeros for part in parts])
        return cls(parts[0].band, poles, zeros, bends=parts[0].bends)

    def with_sampled_zeros(self, model: DenseModel, comm: MPI.Comm) -> "PolesAndZeros":
        """Those of one mixture of the entries. The dips of several entries together are wide, and need fewer points."""
        outputs, inputs = map(mixture, model.D.shape)
        grid = self.fine_grid() if model.D.size == 1 else self.critical_grid()
        respond = model.responder(grid)
        zeros = zeros_of_entries(
            grid, lambda at: outputs @ (model.D + respond(model.points(at), comm)) @ inputs, len(grid)
        )
        return replace(self, zeros=1j * comm.bcast(zeros))

    def with_zeros_of_entries(self, model: DenseModel, comm: MPI.Comm) -> "PolesAndZeros":
        """In place of those of H. Collective."""
        grid = self.fine_grid()
        respond = model.responder(grid)
        zeros = zeros_of_entries(grid, lambda at: model.D + respond(model.points(at), comm), len(grid))
        return replace(self, zeros=1j * zeros)

    def _inside(self, frequencies: np.ndarray) -> np.ndarray:
        return frequencies[(frequencies >= self.band[0]) & (frequencies <= self.band[1])]

    @property
    def _sharp(self) -> np.ndarray:
        return self.poles.imag[np.abs(self.poles.real) < SHARPEST * self.poles.imag]

    def sharp_resonances(self) -> np.ndarray:
        """Return the rising frequencies in the band whose peaks the tolerance does not cover."""
        return np.sort(self._inside(self._sharp[self._sharp >= lowest_positive(self.band)]))

    def allowed(self, frequencies: np.ndarray) -> np.ndarray:
        """The frequencies, sorted, less those that are outside the band or too close to a sharp pole."""
        frequencies = self._inside(np.unique(frequencies))
        # Less a hundredth, so that rounding keeps the points that lie at just the allowed distance.
        return frequencies[~self.is_near_a_sharp_pole(frequencies, 0.99 * SHARPEST)]

    def is_near_a_sharp_pole(self, frequencies: np.ndarray, share: float) -> np.ndarray:
        return np.asarray((np.abs(frequencies[:, None] - self._sharp) < share * self._sharp).any(axis=1))

    def peaks(self) -> np.ndarray:
        resonant = self.poles.imag[np.abs(self.poles.real) < self.poles.imag]
        return self.allowed(np.concatenate([resonant, self._sharp * (1 - SHARPEST), self._sharp * (1 + SHARPEST)]))

    def critical_grid(self) -> np.ndarray:
        """Where a relative error can be largest: peaks, dips, corners, and an even grid between them."""
        dips = self.zeros.imag[np.abs(self.zeros.real) < _NARROW * self.zeros.imag]
        corners = np.abs(self.poles)[np.abs(self.poles) < lowest_positive(self.band)]
        peaks = self.peaks()
        between = ((peaks[1:] + peaks[:-1]) / 2)[np.diff(peaks) > 3 * SHARPEST * peaks[1:]]
        even = even_grid(self.band, _EVEN_POINTS, _POINTS_PER_DECADE)
        grid = self.allowed(np.concatenate([even, self.bends, peaks, dips, corners, between]))
        return grid if len(grid) > 1 else np.array(self.band)

    def fine_grid(self) -> np.ndarray:
        """The critical grid with each gap cut in three, and the flanks of every peak and dip."""
        grid = self.critical_grid()
        thirds = grid[:-1, None] + np.diff(grid)[:, None] * (0, 1 / 3, 2 / 3)
        return np.union1d(grid, self.allowed(np.concatenate([thirds.ravel(), self._flanks((1, 4))])))

    def _flanks(self, offsets: tuple[float, ...]) -> np.ndarray:
        """Points at these multiples of their half-widths, on both sides of the peaks and dips."""
        features = np.concatenate([self.poles, self.zeros])
        features = features[np.abs(features.real) < _NARROW * features.imag]
        widths = np.maximum(np.abs(features.real), SHARPEST * features.imag)
        return (features.imag[:, None] + widths[:, None] * np.r_[offsets, np.negative(offsets)]).ravel()

    def resolving_grid(self, log: bool) -> np.ndarray:
        """Enough points to draw every peak and dip."""
        low, high = self.band
        even = (
            np.geomspace(lowest_positive(self.band), high, _POINTS_OF_A_PLOT)
            if log
            else np.linspace(low, high, _POINTS_OF_A_PLOT)
        )
        offsets = (0, 0.25, 0.5, 1, 2, 4, 8, 20)
        grid = self.allowed(np.concatenate([even, self.bends, self._flanks(offsets)]))
        # The tolerance keeps away from a sharp peak, but a picture without its top would mislead.
        widths = np.abs(self.poles.real)
        is_damped_and_sharp = (widths > _UNDAMPED * self.poles.imag) & (widths < SHARPEST * self.poles.imag)
        tops = (
            self.poles.imag[is_damped_and_sharp, None]
            + widths[is_damped_and_sharp, None] * np.r_[offsets, np.negative(offsets)]
        )
        grid = np.union1d(grid, self._inside(tops.ravel()))
        return grid[np.r_[True, np.diff(grid) > _UNDAMPED / 10 * grid[1:]]] if len(grid) else even
