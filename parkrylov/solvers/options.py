"""How to solve with the large matrices."""

from dataclasses import dataclass

import numpy as np

from parkrylov.parallel.runtime import user_option

FACTORING_PRECONDITIONERS = ("lu", "cholesky")


@dataclass(frozen=True)
class SolverOptions:
    """PETSc options that start with `prefix` override all of these."""

    prefix: str = ""
    iterative: bool = False
    near_null_space: np.ndarray | None = None
    unknowns_per_node: int = 1
    tolerance: float = 1e-11
    preconditioner: str = "gamg"

    @property
    def is_direct(self) -> bool:
        chosen = user_option(self.prefix, "pc_type")
        return not self.iterative if chosen is None else chosen in FACTORING_PRECONDITIONERS
