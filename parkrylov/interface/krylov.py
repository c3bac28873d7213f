"""The public function that makes the paper's compact basis."""

import numpy as np

from parkrylov.errors import InputError
from parkrylov.interface.models import System, unwrap
from parkrylov.krylov.cases import CaseI, CaseII, recurrence_of
from parkrylov.krylov.compact import KrylovBasis, basis_of_recurrence, basis_of_system
from parkrylov.krylov.orthogonalize import DEFLATION_TOLERANCE
from parkrylov.parallel.runtime import one_blas_thread


def block_krylov(
    pair: CaseI | CaseII | System,
    *,
    blocks: int,
    shift: complex | None = None,
    deflation_tol: float = DEFLATION_TOLERANCE,
    real_basis: bool = False,
    balance: bool = True,
    options_prefix: str = "",
) -> KrylovBasis:
    """Run the compact Arnoldi process. Collective.

    Args:
        pair: The matrices M and R. A system stands for M = (shift E - A)^-1 E and R = (shift E - A)^-1 B of its first-
            order form.
        blocks: How many blocks to make, unless the subspace is invariant sooner.
        shift: For a system, a point of the s-plane in rad/s.
        deflation_tol: A column is deflated if less than this part of it is new.
        real_basis: Whether W takes the real and imaginary parts of complex vectors, and so stays real.
        balance: Whether a system's W and V are orthonormal after a scaling that removes units, or as they are.
        options_prefix: PETSc options that start with it steer the solver.

    Returns:
        W and the U(i), with the sizes and deflations of the blocks.

    Raises:
        InputError: An argument is out of range, or a shift is given without a system or is missing.
        SolverError: The shift is a pole, or an operator overflows.
    """
    if not isinstance(blocks, int | np.integer) or blocks < 1 or not 0 < deflation_tol < 1:
        raise InputError("blocks must be a whole number from 1, and deflation_tol between 0 and 1")
    if not isinstance(pair, CaseI | CaseII | System) or isinstance(pair, System) == (shift is None):
        raise InputError("give a CaseI or a CaseII, or a System and a shift")
    with one_blas_thread():
        if isinstance(pair, System):
            system = unwrap(pair)
            return basis_of_system(
                system, shift, blocks, deflation_tol, options_prefix, is_real=real_basis, balance=balance
            )
        return basis_of_recurrence(recurrence_of(pair), blocks, deflation_tol, is_real=real_basis)
