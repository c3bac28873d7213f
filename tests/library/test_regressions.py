"""Systems that once went wrong. Their matrices are stored, as a seed gives other ones with another NumPy or BLAS."""

from pathlib import Path

import campaign
import numpy as np
import pytest
import scipy.io
from attempts import best_model
from dense import COMM, promised_error
from random_systems import Case
from true_answers import true_response

import parkrylov

FOLDER = Path(__file__).parent.parent / "regressions"


def stored(name):
    """Return the system and its tolerance."""
    found = scipy.io.loadmat(FOLDER / f"{name}.mat")
    P = {int(key[1:]): matrix.tocsr() for key, matrix in found.items() if key[0] == "P"}
    L = {int(key[1:]): matrix.toarray() for key, matrix in found.items() if key[0] == "L"}
    options = {"each_entry": bool(found["each_entry"].item())}
    return Case(P, found["B"].toarray(), L, tuple(found["band"][0]), options=options), found["tol"].item()


@pytest.mark.long
def test_a_false_sharp_pole_excuses_no_error_at_its_top():
    # On the way to convergence, a mixture of this system's null space and a mode passes through the band.
    case, tol = stored("false-sharp-pole")
    error, model, _, _ = campaign.try_case(case, tol, COMM, "auto")
    assert model.converged
    assert error <= tol


@pytest.mark.long
def test_an_entry_far_below_the_rounding_of_its_neighbour_is_named():
    _, model, _, _ = campaign.try_case(*stored("entry-below-rounding"), COMM, "auto")
    assert not model.converged
    assert "out2 from in1 is about" in model.report["shortfall"]


def test_a_multiplier_without_an_equation_makes_no_growing_pole():
    case, tol = stored("idle-multiplier")
    error, _, lost_stability, _ = campaign.try_case(case, tol, COMM, "auto")
    assert error <= tol
    assert not lost_stability


@pytest.mark.parametrize("number", [1, 2])
def test_a_null_space_that_rounding_moves_into_the_band_spoils_only_its_bottom(number):
    case, tol = stored(f"null-space-in-band-{number}")
    grid = np.geomspace(1e-7, 1e-3, 9)
    with campaign.build(case, COMM) as system:
        model = best_model(system, band=case.band, tol=tol)
    assert promised_error(true_response(case, grid), model.sweep(grid)) < tol
    # At the band's bottom, the last bits of the matrices change the response by about the tolerance.
    assert model.converged or "rounding" in model.report["shortfall"]


def test_a_band_that_starts_well_above_such_a_null_space_gets_a_static_model():
    case, tol = stored("null-space-in-band-1")
    grid = np.geomspace(1e-6, 1e-3, 9)
    with campaign.build(case, COMM) as system:
        model = parkrylov.reduce(system, band=(1e-6, 1e-3), tol=tol)
    assert model.size == case.B.shape[1]
    assert promised_error(true_response(case, grid), model.sweep(grid)) < tol
