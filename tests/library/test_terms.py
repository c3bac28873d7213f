"""The general form of a model, with coefficients that are no powers of s, against dense linear algebra."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from dense import COMM, Dense, distance, whole

import parkrylov
from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.analysis.targets import Target
from parkrylov.interface.models import unwrap, wrap
from parkrylov.krylov.space import KrylovSpace
from parkrylov.krylov.tall import TallBasis
from parkrylov.reduction.assess.estimate import Estimator
from parkrylov.reduction.assess.precision import Normwise
from parkrylov.reduction.grow.audit import add_residual_directions
from parkrylov.reduction.projection import Projection
from parkrylov.systems.terms import ONE, Power, Terms

F = np.array([0.02, 0.05, 0.11])
FULL = Dense.random(2, size=40, inputs=1, outputs=1)


@dataclass(frozen=True)
class Delay:
    time: float

    def __call__(self, s):
        return np.exp(-self.time * s)

    def slope(self, s):
        return -self.time * s * self(s)

    def size(self, rate):
        return np.ones_like(rate)


@pytest.fixture
def delayed():
    """P = P0 + exp(-2 s) P1 + s^2 P2, B = exp(-s) B, and L = L0 + exp(-3 s) L1."""
    with FULL.system() as public:
        system = unwrap(public)
        P, LH = system.P.by_power(), system.LH.by_power()
        yield replace(
            system,
            P=Terms({ONE: P[0], Delay(2): P[1], Power(2): P[2]}),
            B=Terms({Delay(1): system.B.constant()}),
            LH=Terms({ONE: LH[0], Delay(3): LH[1]}),
        )


def matrices_at(frequency):
    s = 2j * np.pi * frequency
    P = FULL.P[0] + np.exp(-2 * s) * FULL.P[1] + s**2 * FULL.P[2]
    return P, np.exp(-s) * FULL.B, FULL.L[0] + np.exp(-3 * s) * FULL.L[1]


def galerkin_response(W):
    return np.array([FULL.D + L @ W @ np.linalg.solve(W.T @ P @ W, W.T @ B) for P, B, L in map(matrices_at, F)])


def random_basis(system):
    W = TallBasis(system.layout, is_real=True)
    W.absorb(system.layout.random(6))
    return W


def test_a_full_sweep(delayed):
    assert distance(delayed.sweep(F), galerkin_response(np.eye(40))) < 1e-13


def test_projection_and_the_estimate(delayed):
    W = random_basis(delayed)
    model, columns = Projection(delayed, W, W).model(6), whole(W.columns(0, 6))
    larger, smaller = galerkin_response(columns), galerkin_response(columns[:, :4])
    assert distance(model.sweep(np.tile(F, 100), comm=COMM)[:3], larger) < 1e-13
    assert distance(model.projected(np.eye(6, 4)).sweep(F), smaller) < 1e-13
    estimate = Estimator(Target(), Evaluator(model, (0, F[-1]), COMM), Normwise(1.0), 4).at(F)
    assert estimate.difference == pytest.approx(np.abs(smaller / larger - 1).ravel())


def test_residuals_correct_the_basis(delayed):
    with delayed.solver() as solver:
        solver.move_to(2j * np.pi * F[0])
        space = KrylovSpace(delayed, solver, [])
        space.bases.append(TallBasis(delayed.layout, is_real=False))
        space.W.absorb(delayed.layout.random(3))
        model = Projection(delayed, space.W, space.W).model(3)
        evaluator = Evaluator(model, (0, F[-1]), COMM)
        estimate = Estimator(Target(), evaluator, Normwise(1.0), 2).at(F[:1])
        # With a complex system the residual is taken whole, and one solve at its own point makes the state exact.
        space.system = replace(delayed, D=delayed.D + 0j)
        add_residual_directions(space, np.eye(3), evaluator, estimate, primal_only=False, rough=False)
    W, (P, B, L) = whole(space.W.columns(0, 5)), matrices_at(F[0])
    for state in (np.linalg.solve(P, B), np.linalg.solve(P.conj().T, L.conj().T)):
        assert distance(W @ (W.conj().T @ state), state) < 1e-12


def test_what_needs_powers_of_s_says_so(delayed):
    with pytest.raises(parkrylov.InputError, match="polynomials in s"):
        parkrylov.moments(wrap(delayed), 0.5, 2)
