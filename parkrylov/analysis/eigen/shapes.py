"""Mode shapes, scaled and with their effective masses."""

import numpy as np

from parkrylov.parallel.collectives import total
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.full import FullSystem

_EQUAL = 1e-6


def turned_real(shapes: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Each column times the phase that makes it most nearly real. `squares` are the sums of x^2 over all ranks."""
    return shapes * np.exp(-0.5j * np.angle(squares))


def normal_modes(system: FullSystem, x: np.ndarray, rates: np.ndarray, count: int) -> np.ndarray:
    """With unit modal mass. Those of one frequency, and the `count` rigid ones, are made real and orthogonal.

    An eigensolver mixes those at will, and their effective masses would not add up. Collective.
    """
    comm, M = system.comm, system.P.powers()[system.order]
    x, rates = x.astype(complex), np.r_[np.zeros(count), rates[count:]]
    for group in np.split(np.arange(len(rates)), np.flatnonzero(np.abs(np.diff(rates)) > _EQUAL * rates[1:]) + 1):
        if len(group) > 1:
            parts = np.hstack([x[:, group].real, x[:, group].imag])
            sizes, mixtures = comm.bcast(np.linalg.eigh(total(comm, parts.T @ (M @ parts)).real))
            if sizes[len(group) - 1] < _EQUAL * sizes[-1]:
                x[:, group] = parts @ mixtures[:, : len(group) - 1 : -1]
    x = turned_real(x, total(comm, np.sum(x * x, axis=0)))
    masses = np.abs(total(comm, np.einsum("ij,ij->j", x.conj(), M @ x)))
    return x / np.sqrt(np.where(masses > 0, masses, 1))


def reduced_shapes(model: DenseModel, x: np.ndarray) -> np.ndarray:
    """This rank's rows of a reduced model's, with unit modal mass. Collective."""
    assert model.basis is not None
    masses = np.abs(np.einsum("ij,ij->j", x.conj(), model.P.powers()[model.order] @ x))
    shapes = model.basis.block @ (x / np.sqrt(np.where(masses > 0, masses, 1)))
    return turned_real(shapes, total(model.basis.layout.comm, np.sum(shapes * shapes, axis=0)))


def effective_masses(system: FullSystem, modes: np.ndarray, translations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of each mode in each direction, and the mass that is free to move in each. Collective."""
    inertia = system.P.powers()[system.order] @ translations
    free_masses = total(system.comm, np.einsum("ij,ij->j", translations, inertia)).real
    return np.abs(total(system.comm, modes.conj().T @ inertia)) ** 2, free_masses
