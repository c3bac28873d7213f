"""Which sequences run at each shift, given the system's symmetry and its ports."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from parkrylov.krylov.tall import independent_columns
from parkrylov.parallel.collectives import anywhere, total
from parkrylov.reduction.grow.multipliers import multiplier_rows
from parkrylov.systems.full import FullSystem

# The outputs' sequence squares the error, which is worth a block this many times wider, but no more.
_MOST_OUTPUTS_FOR_EACH_INPUT = 4


@dataclass(frozen=True)
class Strategy:
    sides: dict[str, int]  # as KrylovSpace.open takes them
    width: int  # vectors in a step
    holds_duals: bool  # W approximates the dual states too, which squares the error
    has_distinct_duals: bool  # and they are not simply the primal ones
    is_real: bool  # whether W is
    reads_multipliers: bool = False  # as outputs of reaction forces do


def choose_strategy(system: FullSystem) -> Strategy:
    """Give the outputs a sequence, unless they need none or far outnumber the inputs and can do without. Collective."""
    is_symmetric = all(term.is_symmetric for term in system.P.values())
    B = np.hstack([rows.block() for rows in system.B.values()])
    reads_multipliers = _reads_multipliers(system)
    # So many show whether the outputs far outnumber the inputs, even if all inputs are among them.
    telling = (_MOST_OUTPUTS_FOR_EACH_INPUT + 1) * (B.shape[1] + 1)
    outputs = _output_columns(system, None if reads_multipliers else telling).conj()
    kept = independent_columns(system.layout, np.hstack([B, outputs]) if is_symmetric else B)[0]
    inputs = int((kept < B.shape[1]).sum())
    extra = len(kept) - inputs if is_symmetric else len(independent_columns(system.layout, outputs)[0])
    if extra > _MOST_OUTPUTS_FOR_EACH_INPUT * (inputs + 1) and not reads_multipliers:
        return Strategy({"inputs": 0}, inputs, holds_duals=False, has_distinct_duals=False, is_real=system.is_real)
    # A sum of inputs spans less than its terms do, so only its transpose is sure to need no more.
    has_distinct_duals = extra > 0 or (len(system.B) > 1 and not _is_collocated(system, B, outputs))
    if not has_distinct_duals:
        sides = {"inputs": 0}
    elif is_symmetric:
        sides = {"both": 0}
    else:
        sides = {"inputs": 0, "columns": 0}
    return Strategy(
        sides,
        inputs + extra,
        holds_duals=True,
        has_distinct_duals=has_distinct_duals,
        # A complex symmetric system's duals are conjugates of primal states, so a real W holds both.
        is_real=system.is_real or is_symmetric,
        reads_multipliers=reads_multipliers,
    )


def _output_columns(system: FullSystem, most: int | None) -> np.ndarray:
    """Return the columns of all L^H, or if there are more than `most`, so many random mixtures of them."""
    columns = sp.hstack([LH.local for LH in system.LH.values()], format="csr")
    if most is None or columns.shape[1] <= most:
        return np.asarray(columns.toarray())
    # No output's units may hide another.
    sizes = total(system.comm, np.asarray(abs(columns).sum(axis=0)).ravel())
    weights = np.random.default_rng(0).standard_normal((len(sizes), most))
    return np.asarray(columns @ (weights / np.where(sizes > 0, sizes, 1)[:, None]))


def _is_collocated(system: FullSystem, inputs: np.ndarray, outputs: np.ndarray) -> bool:
    return list(system.B) == list(system.LH) and not anywhere(system.comm, not np.array_equal(inputs, outputs))


def _reads_multipliers(system: FullSystem) -> bool:
    """Return whether an output is a multiplier. States that keep its constraint cannot see it, so it needs duals."""
    rows = multiplier_rows(system)
    return rows is not None and anywhere(system.comm, any(LH.local[rows].data.any() for LH in system.LH.values()))
