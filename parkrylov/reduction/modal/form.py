"""The form of a small model that is to get modal damping: bare, and in its modes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from parkrylov.analysis.eigen.rigid import full_modes
from parkrylov.parallel.collectives import largest, on_root
from parkrylov.parallel.sharing import shared_long_tasks
from parkrylov.parallel.sparse import SparseMatrix
from parkrylov.reduction.assess.precision import Entrywise, Precision
from parkrylov.reduction.compress.families import Family, Recipe
from parkrylov.reduction.form import Form
from parkrylov.reduction.projection import Projection, Reduction
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.laurent import by_exponent
from parkrylov.systems.frequencies import Band
from parkrylov.systems.full import FullSystem
from parkrylov.systems.modal import in_modes, least_masses, static_states, with_modal_damping
from parkrylov.systems.small.singular import ROUNDING_OF_A_PART, orthonormal_span, unit_columns
from parkrylov.systems.terms import ONE, Coefficient, Power

Weights = Mapping[Coefficient, complex]  # of the bare system's terms, in a matrix that is their sum

_HIGHEST_MODE = 10  # guards the promise: its eigenvalue is within this multiple of the largest K[i, i] / M[i, i]
_MOST_RIGID_MODES = 60
_BELOW_THE_FIRST_ELASTIC_MODE = 5  # by this factor, a mode counts as rigid


@dataclass(frozen=True)
class InModes(Family):
    """Each of its models is in its modes."""

    is_nested: ClassVar[bool] = False

    def projected(self, model: DenseModel, basis: np.ndarray) -> Reduction:
        modal, modes = in_modes(model.projected(basis))
        return Reduction(modal, basis @ modes)


class ModalForm(Form):
    """It projects the `bare` system on the basis that has grown, in the `plain` form, with the stand-in."""

    def __init__(self, plain: Form, bare: FullSystem) -> None:
        super().__init__(plain.expansion, plain.problem)
        W = self.space.W
        self.bare = bare
        self._projection = Projection(bare, W, W, precise=plain.precision.is_extended)
        self._description = replace(bare.description, rigid_below=self._rigid_below())
        stiffnesses, masses = _diagonals(bare)
        has_mass = masses != 0
        self._highest_eigenvalue = _HIGHEST_MODE * largest(self.comm, stiffnesses[has_mass] / masses[has_mass])
        self._stiffnesses_of_the_massless = np.where(~has_mass & (stiffnesses > 0), stiffnesses, np.inf)

    def _rigid_below(self) -> float:
        """Return a frequency in hertz. Rounding gives a rigid body one, and a ratio of that would be a real drag."""
        band = self.problem.basis_band
        model = replace(self._projection.model(self.space.W.size), band=band)
        slowest = on_root(self.comm, lambda: in_modes(model)[1][:, :_MOST_RIGID_MODES])
        modes = full_modes(self.bare, self.space.W @ slowest)
        elastic = modes.rates[~modes.is_rigid].min(initial=2 * np.pi * band[1])
        return float(elastic / (2 * np.pi * _BELOW_THE_FIRST_ELASTIC_MODE)) if modes.is_rigid.any() else 0.0

    @property
    def precision(self) -> Precision:
        return Entrywise()

    def on_leading(self, sizes: list[int], band: Band) -> list[Reduction]:
        """Return the models on so many leading columns of the basis. They are dealt out to the ranks."""
        model = replace(self._projection.model(max(sizes)), band=band, description=self._description)
        found = shared_long_tasks(self.comm, [partial(in_modes, model.truncated(size)) for size in sizes])
        return [Reduction(*pair) for pair in found]

    def residuals(self, forces: np.ndarray, weights: Weights, size: int | None = None) -> np.ndarray:
        """Return what is left of the forces by their solution in the basis, or in so many of its leading columns."""
        W = self.space.W
        size = size or W.size
        P = self._projection.model(size).P
        projected = W.adjoint_times(forces, size)
        states = W @ on_root(self.comm, lambda: np.linalg.solve(sum(P[f] * weights[f] for f in weights), projected))
        return forces - self.bare.combine({f: weight * states for f, weight in weights.items()})

    def separate_the_massless(self, forces: np.ndarray) -> None:
        """Add how the forces move the rows without mass. A support must be a mode by itself to stay undamped."""
        self.space.W.absorb(forces / self._stiffnesses_of_the_massless[:, None])

    def hidden_masses(self, whole: Reduction) -> np.ndarray:
        """Return what rounding may have taken from each mode that has no mass.

        That is nothing unless some row of the full model is stiff enough, for its mass, to have such a mode.
        """
        modal, to_w = whole
        least = least_masses(replace(self._projection.model(len(to_w)), band=modal.band), to_w)
        may_hide = (modal.P[Power(2)].diagonal() == 0) & (self._highest_eigenvalue * least > modal.P[ONE].diagonal())
        return np.asarray(self.comm.bcast(np.where(may_hide, least, 0)))

    def recipe(self, model: DenseModel) -> Recipe:
        """Hold the static deflections, against which the motion is small.

        What has no mass is a field by itself, as it would be damped if it were mixed with other modes.
        """
        has_mass = model.P[Power(2)].diagonal() > 0
        outputs = [matrix.conj().T for matrix in by_exponent(model.L).values()]
        ports = np.hstack([*by_exponent(model.B).values(), *outputs])
        static = np.hstack([ports[:, :0], *(states for side in static_states(model) for states in side.values())])
        held = np.hstack([_span_within(ports, ~has_mass), _span_within(static, has_mass)])
        strategy = self.expansion.strategy
        return Recipe([InModes(strategy.has_distinct_duals)], has_mass, strategy.is_real, held)

    def delivered(self, reduction: Reduction) -> Reduction:
        bare, to_w = reduction
        model = with_modal_damping(bare, self.bare.modal_damping)
        return Reduction(model, np.pad(to_w, ((0, 0), (0, model.size - bare.size))))


def _diagonals(system: FullSystem) -> tuple[np.ndarray, np.ndarray]:
    """Return this rank's part of those of K and M."""
    K = system.P[ONE]
    M = system.P[Power(2)]
    assert isinstance(K, SparseMatrix)
    assert isinstance(M, SparseMatrix)
    return K.diagonal(), M.diagonal()


def _span_within(columns: np.ndarray, is_chosen: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span the chosen rows of the given ones."""
    parts = unit_columns(columns) * is_chosen[:, None]
    return orthonormal_span(parts, ROUNDING_OF_A_PART, of=1.0) * is_chosen[:, None]
