"""Which way of growing the basis is cheaper for a system."""

from parkrylov.analysis.targets import Target
from parkrylov.krylov.space import KrylovSpace
from parkrylov.parallel.collectives import anywhere
from parkrylov.parallel.sparse import SparseMatrix
from parkrylov.reduction.grow.expansion import Expansion
from parkrylov.reduction.grow.residual_blocks import ResidualExpansion
from parkrylov.reduction.grow.sequences import SequenceExpansion
from parkrylov.reduction.grow.strategy import Strategy, choose_strategy
from parkrylov.systems.frequencies import Band
from parkrylov.systems.full import FullSystem
from parkrylov.systems.models import require_polynomial

EXPANSIONS = ("auto", "krylov", "residual")
# With fewer unknowns, the solves that residuals would save cost less than sampling the small model for them.
_FEWEST_UNKNOWNS = 1000
_FEWEST_UNKNOWNS_FOR_A_DIRECT_SOLVER = 15_000
# A sequence overshoots by two blocks, which matters once they are wider than this.
_WIDEST_SEQUENCE = 32


def choose_expansion(space: KrylovSpace, choice: str, band: Band, targets: list[Target]) -> Expansion:
    """Return the way that was asked for, or the cheaper one. A checkpoint goes on as it began. Collective."""
    strategy = choose_strategy(space.system)
    if choice == "krylov":
        require_polynomial(space.system, "a Krylov sequence", "; leave the expansion to be chosen")
    if space.shifts:
        by_residuals = bool(space.runs)
    else:
        is_needed = choice == "residual" or bool(space.system.factors)
        by_residuals = is_needed or (choice == "auto" and _are_residuals_cheaper(space, strategy))
    return (ResidualExpansion if by_residuals else SequenceExpansion)(space, strategy, band, targets)


def could_round_less(space: KrylovSpace, choice: str) -> bool:
    """Return whether sequences may replace this basis of residuals.

    A sequence starts with the smoothest vectors, which keeps low frequencies apart from the stiff ones.
    """
    return bool(space.runs) and choice == "auto" and not space.system.factors


def _are_residuals_cheaper(space: KrylovSpace, strategy: Strategy) -> bool:
    system = space.system
    if system.size < _FEWEST_UNKNOWNS:
        return False
    # A sequence needs exact solves.
    if strategy.width > _WIDEST_SEQUENCE or not space.solver.traits.is_exact:
        return True
    # A first-order system's residuals span just the next block of its sequence.
    return system.order > 1 and system.size >= _FEWEST_UNKNOWNS_FOR_A_DIRECT_SOLVER and _is_one_field(system)


def _is_one_field(system: FullSystem) -> bool:
    """Return whether stiffness and mass look definite. Residuals leave coupled fields less stable and less exact."""
    K = system.P.by_power().get(0)
    M = system.P.by_power().get(system.order)
    if not (isinstance(K, SparseMatrix) and isinstance(M, SparseMatrix) and K.is_symmetric and M.is_symmetric):
        return False
    stiffnesses = K.diagonal().real
    masses = M.diagonal().real
    return not anywhere(system.comm, (stiffnesses <= 0).any() or (masses < 0).any())
