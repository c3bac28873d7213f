"""Systems that cannot resonate, whose estimate needs a smaller margin."""

import numpy as np
import pytest
import random_systems
import scipy.linalg as la
from dense import Dense, promised_error
from hypothesis import given, settings
from hypothesis import strategies as st

import parkrylov
from parkrylov.interface.models import unwrap
from parkrylov.reduction.assess import gauge
from parkrylov.reduction.assess.resonances import has_only_real_poles

LADDER = np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
# These are two capacitors that an inductor joins, in the symmetric form of nodal analysis.
RESONATOR = [np.array([[0.1, 0, 1], [0, 0, -1], [1, -1, 0]]), np.diag([1.0, 1, -1])]


def is_proved(P):
    with parkrylov.higher_order(P, B=np.ones((len(P[0]), 1))) as system:
        return has_only_real_poles(unwrap(system))


@pytest.mark.distributed
@pytest.mark.parametrize(
    ("P", "expected"),
    [
        ([LADDER, np.diag([1.0, 0, 2])], True),
        ([LADDER, np.ones((3, 3))], True),
        (RESONATOR, False),
        ([LADDER + np.eye(3, k=1), np.eye(3)], False),
        ([(1 + 1j) * LADDER, np.eye(3)], False),
        ([LADDER, LADDER, np.eye(3)], False),
    ],
)
def test_which_matrices_prove_it(P, expected):
    assert is_proved(P) == expected


@settings(max_examples=30)
@given(seed=st.integers(0, 10**6), diagonal=st.floats(0, 8))
def test_where_it_is_proved_the_poles_are_real(seed, diagonal):
    G, C = (A + A.T for A in np.random.default_rng(seed).uniform(-1, 1, (2, 4, 4)))
    C += diagonal * np.eye(4)
    if is_proved([G, C]):
        assert np.abs(la.eigvals(G, C).imag).max() < 1e-9


@pytest.mark.parametrize("seed", [3, 5])
def test_a_grid_with_weak_links_keeps_its_tolerance_with_a_smaller_basis(seed, monkeypatch):
    case = random_systems.diffusion(np.random.default_rng(seed))
    full = Dense([A.toarray() for A in case.P.values()], case.B, [case.L[0]], np.zeros((len(case.L[0]), len(case.B.T))))
    low, high = case.band
    frequencies = np.geomspace(low or 1e-9 * high, high, 40)
    with full.system() as system:
        model = parkrylov.reduce(system, band=case.band, tol=1e-4)
        monkeypatch.setattr(gauge, "has_only_real_poles", lambda system: False)
        cautious = parkrylov.reduce(system, band=case.band, tol=1e-4)
    assert promised_error(full.response(frequencies), model.sweep(frequencies)) < 1e-4
    assert model.report["basis_size"] < cautious.report["basis_size"]
