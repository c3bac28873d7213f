"""Writing named dense arrays as .npz or .mat."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy  # which imports scipy.io once that is used

from parkrylov.parallel.files import atomic


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with atomic(path) as draft, draft.open("wb") as file:
        if path.suffix.lower() == ".mat":
            scipy.io.savemat(file, arrays)
        else:
            np.savez(file, **arrays)
