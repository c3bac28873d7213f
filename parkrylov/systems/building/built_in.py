"""What building a system has put into its matrices, which decides what can still be added to it once it is saved."""

from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import numpy as np

from parkrylov.systems.terms import Power, Terms


class Hold(IntEnum):
    """Why an unknown is cut loose from the others. Model folders store these numbers."""

    FREE = 0
    FIXED = 1
    ABSENT = 2  # no matrix mentioned it
    MOVED = 3
    UNKNOWN = 4  # it is cut loose in a folder that does not say why


@dataclass(frozen=True)
class BuiltIn:
    holds: np.ndarray | None = None  # a Hold for each of this rank's rows, if any unknown is held
    has_folded_supports: bool = False  # their rows or columns of P are now part of B or L, so P must stay as it is
    has_losses: bool = False  # the real part of P0 is K, and its imaginary part is damping
    has_mixed_matrices: bool = False  # K or M is summed with something that cannot be taken out again
    has_default_outputs: bool = False  # L is B^T because no outputs were given
    units: str | None = None  # those of a structure's matrices

    def after_summing(self, before: Terms[Any], after: Terms[Any]) -> "BuiltIn":
        """Return the record of a system whose polynomial terms of P have joined its plain matrices."""
        plain = (Power(0), Power(2))
        if all(f in before for f in plain) and any(after.get(f) is not before[f] for f in plain):
            return replace(self, has_mixed_matrices=True)
        return self
