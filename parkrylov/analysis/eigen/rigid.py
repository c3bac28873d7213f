"""Which modes of a structure are motions of a rigid body.

Rounding in K moves their poles off the origin, by far more than double precision if K was printed to a file. So a mode
counts as rigid if its strain energy is within that rounding, and a wide gap parts it from the elastic modes.
"""

from typing import NamedTuple

import numpy as np

from parkrylov.parallel.collectives import on_root, total
from parkrylov.parallel.rows import Rows
from parkrylov.parallel.sparse import SparseMatrix
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.full import FullSystem
from parkrylov.systems.small.pencil import EPSILON

_GAP = 30  # in frequency; a clamped beam's first two modes are 6.3 times apart
_ASSEMBLY = 1e-13  # the rounding that summing elements leaves in K
_FEWEST_DIGITS = 6  # entries with fewer are round numbers, and exact
_SLOW = 1e-4  # of a reduced model's top frequency
_INDEPENDENT = 1e-6
_SAMPLE = 1000  # entries on each rank


class Modes(NamedTuple):
    """For each pole."""

    rates: np.ndarray  # the undamped angular frequency of its vector
    may_be_rigid: np.ndarray
    is_surely_rigid: np.ndarray
    gram: np.ndarray  # of the vectors, in the inner product of the mass

    @property
    def is_rigid(self) -> np.ndarray:
        rates = np.sort(self.rates)
        candidates = int(np.argmin([*self.may_be_rigid[np.argsort(self.rates)], False]))
        gaps = np.flatnonzero(rates[1:] > _GAP * rates[:-1])
        limit = max(rates[gaps[gaps < candidates]], default=-1.0)
        return self.rates <= max([limit, *self.rates[self.is_surely_rigid]])

    def one_for_each(self, poles: np.ndarray) -> np.ndarray:
        """The first of these poles whose vectors are independent. A mode has two poles, which share a vector."""
        gram = self.gram[np.ix_(poles, poles)]
        sizes, chosen = np.abs(gram.diagonal()), []
        for k in range(len(poles)):
            if abs(gram[k, k]) > _INDEPENDENT * sizes[k]:
                chosen.append(k)
                gram = gram - np.outer(gram[:, k], gram[k]) / gram[k, k]
        return poles[chosen]


def is_structure(model: FullSystem | DenseModel) -> bool:
    return model.order == 2 and model.P.is_polynomial and model.P.powers().keys() >= {0, 2}


def full_modes(system: FullSystem, x: np.ndarray) -> Modes:
    """From this rank's rows of the poles' vectors. Collective."""
    K, M = (system.P.powers()[k] for k in (0, 2))
    assert isinstance(K, SparseMatrix)
    rows, comm = K.rows(), system.comm
    energies = np.abs(total(comm, np.einsum("ij,ij->j", x.conj(), rows.times_precisely(x, system.layout))))
    sizes = SparseMatrix.from_rows(rows.with_values(np.abs(rows.local.data)), system.layout)
    bounds = total(comm, np.einsum("ij,ij->j", np.abs(x), (sizes @ np.abs(x)).real))
    sizes.close()
    gram = total(comm, x.conj().T @ (M @ x))
    return Modes(_rates(energies, gram), energies <= _rounding(rows) * bounds, energies <= EPSILON * bounds, gram)


def reduced_modes(model: DenseModel, x: np.ndarray) -> Modes:
    """Projection has hidden the size of K's rounding, so only slowness and the gap tell."""
    K, M = (model.P.powers()[k] for k in (0, 2))
    gram = x.conj().T @ M @ x
    rates = _rates(np.abs(np.einsum("ij,ij->j", x.conj(), K @ x)), gram)
    top = 2 * np.pi * model.band[1] if model.band else model.typical_rate() / 100
    return Modes(rates, rates < _SLOW * top, rates == 0, gram)


def _rates(energies: np.ndarray, gram: np.ndarray) -> np.ndarray:
    masses = np.abs(gram.diagonal())
    return np.sqrt(np.divide(energies, masses, out=np.full(len(masses), np.inf), where=masses > 0))


def _rounding(stiffness: Rows) -> float:
    """Half a unit in the last digit that its entries have."""
    values = stiffness.local.data.real
    values = values[values != 0]
    sample = np.concatenate(stiffness.layout.comm.allgather(values[:: len(values) // _SAMPLE + 1][:_SAMPLE]))

    def rounding() -> float:
        lengths = [len(f"{value:.14e}".partition("e")[0].strip("-0")) - 1 for value in sample]
        # Printing leaves most entries with all of its digits.
        digits = int(np.quantile(lengths or [0], 0.75, method="higher"))
        if digits < _FEWEST_DIGITS:
            return _ASSEMBLY
        is_single = np.abs(sample).max() < 1e38 and (sample.astype(np.float32) == sample).all()
        return max(5 * 10.0**-digits, 1e-7 * is_single, _ASSEMBLY)

    return on_root(stiffness.layout.comm, rounding)
