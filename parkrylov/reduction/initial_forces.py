"""An initial state as further inputs, so that the Krylov space holds the motion that it starts."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from parkrylov.parallel.rows import Rows
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.full import FullSystem
from parkrylov.systems.terms import Terms


def with_initial_forces(system: FullSystem, derivatives: list[np.ndarray]) -> FullSystem:
    """Return the system with an input for each power of s that the initial state adds to its Laplace transform."""
    if not derivatives:
        return system
    order = system.order
    forces = [system.combine_powers({k: derivatives[k - 1 - q] for k in range(q + 1, order + 1)}) for q in range(order)]
    B = Rows(system.layout, sp.hstack([system.B.constant().local, sp.csr_matrix(np.hstack(forces))], format="csr"))
    if any(map(np.iscomplexobj, derivatives)):
        B = B.with_values(B.local.data.astype(complex))
    return replace(system, B=Terms.of_constant(B), D=np.pad(system.D, ((0, 0), (0, order))))


def without_initial_forces(model: DenseModel, system: FullSystem) -> DenseModel:
    inputs = system.D.shape[1]
    exempt = model.exempt_entries and tuple(entry for entry in model.exempt_entries if entry[1] < inputs)
    return replace(model, B=model.B.map(lambda B: B[:, :inputs]), D=model.D[:, :inputs], exempt_entries=exempt)
