"""The few combinations of many residuals that hold most of a model's error."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from parkrylov.analysis.partition import WHOLE
from parkrylov.analysis.targets import Target
from parkrylov.reduction.grow.sketch import Sketch
from parkrylov.reduction.grow.states import Side, States
from parkrylov.systems.factors.parameters import Setting

# A residual counts for no more than this times the upper quartile, so that rounding at one point cannot fill a block.
_LARGEST_RESIDUAL = 30
_NO_DIRECTION = 1e-7  # a singular value below this share of the largest is lost in the rounding of its square


class Candidates(NamedTuple):
    """These are the residuals of one side of one target, with a weight for each point and direction."""

    side: Side
    weights: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["Candidates"]) -> "Candidates":
        """Join those at several values of the parameters."""
        return cls(Side.joined([part.side for part in parts]), np.concatenate([part.weights for part in parts]))

    @property
    def shape(self) -> tuple[int, int]:
        """Return the numbers of points and of directions."""
        return self.side.ports.shape[0], self.side.ports.shape[2]

    def sketched(self, sketch: Sketch) -> np.ndarray:
        """Return the sketches of the weighted residuals, with a column for each point and direction."""
        residuals = sketch.residuals(self.side) * self.weights
        return np.asarray(residuals.reshape(len(residuals), -1))


def weighted(states: States, target: Target, *, holds_duals: bool) -> tuple[Candidates, Candidates]:
    """Weigh the residuals of both sides by what they do to the relative error.

    An error is about the product of the two sides' residuals, or of one with the other's state, over |H|.
    Where each entry counts, all states are to be equally accurate.
    """
    norms = WHOLE.norms(states.H)
    scales = np.maximum(norms, replace(target, partition=WHOLE).norm_from(states.frequencies, norms).floors)
    axes = (1,) if target.partition.is_by_entry else (1, 2)
    y, z = (np.linalg.norm(side.states, axis=axes).reshape(len(scales), -1) for side in (states.primal, states.dual))
    with np.errstate(all="ignore"):
        if target.partition.is_by_entry:
            weights = 1 / y, 1 / z
        elif holds_duals:
            weights = np.sqrt(z / y / scales), np.sqrt(y / z / scales)
        else:
            weights = z / scales, y / scales
    primal, dual = (np.where(np.isfinite(side) & (side > 0), side, 1.0) for side in weights)
    return Candidates(states.primal, primal), Candidates(states.dual, dual)


def leading_mixes(
    sketch: Sketch, sides: list[list[Candidates]], widths: tuple[int, int], least_share: float, *, is_real: bool
) -> list[list[np.ndarray]]:
    """Return a mix for each of the candidates, as `Side.residuals` takes it.

    The columns of all sides number between the two `widths`. Beyond the first, singular values below the `least_share`
    of the largest are left out.
    """
    narrowest, widest = widths
    decompositions = [_decomposed(sketch, parts, is_real) for parts in sides]
    leading = np.sort(np.concatenate([squares for squares, _ in decompositions]))[::-1][:widest]
    wanted = min(least_share**2 * leading[0], leading[:narrowest][-1])
    least = max(leading[-1], wanted, _NO_DIRECTION**2 * leading[0], np.finfo(float).tiny)
    mixes = []
    for parts, (squares, vectors) in zip(sides, decompositions, strict=True):
        chosen = vectors[:, squares >= least]
        pieces = np.split(chosen, np.cumsum([np.prod(part.shape) for part in parts])[:-1])
        pairs = zip(pieces, parts, strict=True)
        mixes.append([piece.reshape(*part.shape, chosen.shape[1]) * part.weights[:, :, None] for piece, part in pairs])
    return mixes


def worst_points(sketch: Sketch, parts: list[Candidates], count: int) -> list[tuple[float, Setting]]:
    """Return the frequencies and settings of the largest residuals, each less what those before it span.

    The residuals of neighbouring points are nearly parallel, so one sample serves them all.
    """
    sizes = []
    points = []
    for part in parts:
        side = part.side
        triangle, order = la.qr(part.sketched(sketch), mode="r", pivoting=True)
        settings = [setting for setting, number in side.settings for _ in range(number)]
        places = order[: len(triangle.diagonal())] // part.shape[1]
        sizes += np.abs(triangle.diagonal()).tolist()
        points += [(float(side.points[place].imag / (2 * np.pi)), settings[place]) for place in places]
    return list(dict.fromkeys(points[k] for k in np.argsort(np.negative(sizes), kind="stable")))[:count]


def _decomposed(sketch: Sketch, parts: list[Candidates], is_real: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the squared singular values of the weighted residuals, falling, and the combinations that have them."""
    residuals = np.hstack([part.sketched(sketch) for part in parts])
    lengths = np.linalg.norm(residuals, axis=0)
    shrinking = 1 / np.maximum(lengths / (_LARGEST_RESIDUAL * np.quantile(lengths, 0.75) or np.inf), 1)
    residuals = residuals * shrinking
    columns = np.hstack([residuals.real, residuals.imag]) if is_real else residuals
    squares, vectors = la.eigh(columns.conj().T @ columns)
    if is_real:
        # Re((a - i b) r) = a Re r + b Im r
        vectors = vectors[: len(lengths)] - 1j * vectors[len(lengths) :]
    return squares[::-1], vectors[:, ::-1] * shrinking[:, None]
