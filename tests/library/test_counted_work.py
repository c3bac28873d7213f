"""The choice between going on at a shift and opening another."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import parkrylov
from parkrylov.interface.models import unwrap
from parkrylov.reduction.decide.trend import Move, Trend
from parkrylov.reduction.decide.work import Work
from parkrylov.reduction.grow.shifts import at_the_worst, without_zero
from parkrylov.solvers.protocol import Costs

CHEAP = 5e10
DEAR = 1e14
# These are the digits that are left after every four steps of 16 vectors.
SLOW = (7.0, 6.0, 5.0)
QUICKENING = (9.0, 8.0, 4.0)


def favours(digits, factorization, move=Move.SAMPLES, trend=None, size=0):
    trend = trend or Trend()
    for k, left in enumerate(digits):
        trend.record(4 * k + 1, size + 64 * k + 16, left)
    solver = SimpleNamespace(costs=lambda: Costs(0.0, 5e8))
    basis = SimpleNamespace(size=trend.records[-1].size)
    space = SimpleNamespace(solver=solver, W=basis, system=SimpleNamespace(size=20_000))
    return trend.favours(move, factorization, Work(space, small_models=2))


def test_a_slow_run_takes_samples_only_if_its_factor_is_cheap():
    assert favours(SLOW, CHEAP)
    assert not favours(SLOW, DEAR)


def test_a_run_that_quickens_or_is_nearly_done_goes_on():
    assert not favours(QUICKENING, CHEAP)
    assert not favours((2.5, 1.5, 0.5), CHEAP)


def test_two_assessments_show_no_trend():
    assert not favours(SLOW[:2], CHEAP / 100)


@pytest.mark.parametrize(("digits_after_it", "is_repeated"), [(2.5, True), (4.99, False)])
def test_a_move_is_repeated_if_it_has_paid(digits_after_it, is_repeated):
    trend = Trend()
    assert favours(SLOW, CHEAP, trend=trend)
    trend.start_anew(Move.SAMPLES, 1)
    assert favours([digits_after_it], CHEAP, trend=trend, size=176) == is_repeated


@given(st.lists(st.floats(0.01, 12), min_size=1, max_size=8), st.floats(8, 14), st.sampled_from(Move))
def test_what_is_not_worth_a_cheap_factor_is_not_worth_a_dearer_one(digits, exponent, move):
    assert favours(digits, 3 * 10**exponent, move) <= favours(digits, 10**exponent, move)


@pytest.mark.parametrize(("frequencies", "expected"), [([0.0], 10.0), ([0.0, 2.0], 0.2)])
def test_a_miss_at_0_hz_is_sampled_above_it(frequencies, expected):
    excess = np.eye(len(frequencies))[0]
    shift = at_the_worst(without_zero(np.array(frequencies), top=100.0), excess, used=[])
    assert shift.imag == pytest.approx(2 * np.pi * expected)


def test_the_cost_of_a_complex_factor_is_foreseen_from_a_real_one():
    with parkrylov.example("structure", 3000) as system, unwrap(system).solver() as solver:
        solver.move_to(1e3)
        foreseen = solver.costs(1e3j)
        solver.move_to(1e3j)
        np.testing.assert_allclose(foreseen, solver.costs(), rtol=0.4)
