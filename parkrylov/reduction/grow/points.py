"""Where a step of residuals samples the small model. The points move at random, and include those that fail."""

from typing import NamedTuple

import numpy as np

from parkrylov.analysis.accuracy import even_grid
from parkrylov.reduction.grow.expansion import Failing
from parkrylov.reduction.grow.states import Mixing
from parkrylov.systems.factors.parameters import Box, Setting
from parkrylov.systems.frequencies import Band

Points = dict[Setting, np.ndarray]  # frequencies, for each setting of the parameters

_FEWEST_POINTS = 12
_CANDIDATES_FOR_EACH_COLUMN = 3
# With parameters a step samples so many settings at random, and as many that fail. Each gets its share of the grid.
_SETTINGS = 4
_LOW_FREQUENCIES = 0.01  # one more lies above this share of the band's top, drawn evenly in its logarithm


class Draw(NamedTuple):
    """It draws enough points for a block of this `width`, for a basis of this `size`."""

    band: Band
    ports: int
    width: int
    size: int

    def points(self, box: Box, failing: Failing) -> Points:
        generator = np.random.default_rng(self.size)
        if not box.free:
            return {(): self._frequencies(failing.get((), np.zeros(0)), generator)}
        points = {}
        for setting in [*list(failing)[:_SETTINGS], *box.sample(_SETTINGS, self.size)]:
            known = failing.get(setting, np.zeros(0))
            grid = self._frequencies(known, generator)
            share = max(2, round(len(grid) / _SETTINGS))
            # The lowest resonances move too, and an even grid seldom meets them.
            low = max(self.band[0], self.band[1] * _LOW_FREQUENCIES ** generator.random())
            of_the_failing = generator.permutation(known)[: share // 2 + 1]
            points[setting] = np.union1d(of_the_failing, [low, *generator.permutation(grid)[: share - 1]])
        return points

    def _frequencies(self, failing: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """Each gives two real candidates for each direction."""
        directions = min(self.ports, Mixing.for_a_block(self.size).directions)
        fewest = _FEWEST_POINTS if directions == self.ports else _FEWEST_POINTS // 2
        points = max(fewest, _CANDIDATES_FOR_EACH_COLUMN * self.width // (2 * directions or 1))
        low, high = self.band
        grid = low + (high - low) * (np.arange(points) + generator.random(points)) / points
        # The even grid has nothing in the lower decades of a wide band.
        doubtful = failing if len(failing) else even_grid(self.band, 2, 1)
        below = generator.permutation(doubtful[doubtful < grid[0]])
        within = generator.permutation(failing[failing >= grid[0]])
        return np.unique([*below[: points // 2], *within[: points // 3], *grid, high])
