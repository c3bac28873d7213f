"""Where a response, or one of its entries, comes close to zero. A relative error is largest there."""

from collections.abc import Callable, Sequence

import numpy as np

# A dip between two samples is worth a sample of its own if it lies below this share of both.
_CLEARLY_LOWER = 0.9
_CONSTANT = 1e-6  # an entry that varies less has only the minima of rounding, as a support's own motion does
_STEPS = 4  # each nearly doubles the digits


def dips_between(
    frequencies: np.ndarray, H: np.ndarray, floors: np.ndarray | float = 0.0, *, by_entry: bool = False
) -> np.ndarray:
    """Return where the straight line from one H, or entry, to the next passes clearly closer to zero than its ends.

    Below its floor an error is not relative, so a line that stays there has no dip.
    """
    vectors = H.reshape((len(H), -1, 1) if by_entry else (len(H), 1, -1))
    first = vectors[:-1]
    step = np.diff(vectors, axis=0)
    with np.errstate(all="ignore"):
        sizes = np.sqrt(_real_products(vectors, vectors))
        slopes = _real_products(first, step)
        squares = _real_products(step, step)
        parts = np.clip(-slopes / squares, 0, 1)
        closest = np.sqrt(np.maximum(sizes[:-1] ** 2 + parts * (2 * slopes + parts * squares), 0))
    is_dip = closest < _CLEARLY_LOWER * np.minimum(sizes[:-1], sizes[1:])
    is_dip &= np.maximum(sizes[:-1], sizes[1:]) > floors
    # Mirrored entries dip at one place, but for rounding.
    return np.unique((frequencies[:-1, None] + parts.round(6) * np.diff(frequencies)[:, None])[is_dip])


def _real_products(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the real parts of the inner products along the last axis."""
    halves = (np.ascontiguousarray(vectors, complex).view(float) for vectors in (first, second))
    return np.asarray(np.einsum("...i,...i->...", *halves))


@np.errstate(all="ignore")
def zeros_of_entries(
    grid: np.ndarray, respond: Callable[[np.ndarray], np.ndarray], most: int, ignored: Sequence[int] = ()
) -> np.ndarray:
    """Return the complex frequencies at which entries vanish, sought from their minima. The sharpest are kept.

    The `ignored` entries are counted row by row. One that is only rounding would vanish everywhere.
    """
    H = respond(grid).reshape(len(grid), -1)
    # A dip in the first or last gap shows only as a minimum at the band's end.
    sizes = np.pad(np.abs(H), ((1, 1), (0, 0)), constant_values=np.inf)
    sizes[:, list(ignored)] = np.inf
    is_minimum = (sizes[1:-1] < sizes[:-2]) & (sizes[1:-1] <= sizes[2:]) & (len(grid) > 2)
    varies = np.abs(H - H[0]).max(axis=0) > _CONSTANT * np.abs(H[0])
    places, entries = np.nonzero(is_minimum & varies)
    around = np.clip(places, 1, len(grid) - 2) + np.array([[-1], [1], [0]])
    points = grid[around]
    values = H[around, entries]
    zeros = _zero_through(points, values)
    # Mirrored entries vanish at one place, but for rounding.
    distinct = np.unique((zeros / grid[-1]).round(9), return_index=True)[1]
    distinct = distinct[(zeros[distinct].real > points[0, distinct]) & (zeros[distinct].real < points[1, distinct])]
    kept = distinct[np.argsort(np.abs(zeros.imag / zeros.real)[distinct])][:most]
    zeros = zeros[kept]
    entries = entries[kept]
    points = points[:, kept]
    values = values[:, kept]
    low, high = points[:2]
    for _ in range(_STEPS if len(kept) else 0):
        newest = respond(zeros.real).reshape(len(kept), -1)[np.arange(len(kept)), entries]
        points = np.vstack([points[1:], zeros.real])
        values = np.vstack([values[1:], newest])
        better = _zero_through(points, values)
        zeros = np.where((better.real > low) & (better.real < high), better, zeros)
    return zeros


def _zero_through(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the zero of the function with one pole and one zero that has these values. It keeps cross ratios."""
    a, b, c = points
    A, B, C = values
    ratio = A * (B - C) * (b - a) / (C * (B - A) * (b - c))
    return (a - ratio * c) / (1 - ratio)
