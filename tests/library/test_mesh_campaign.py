"""Graded 3D meshes, and the reference that judges them."""

import mesh_campaign
import numpy as np
import pytest
from dense import COMM, promised_error
from scipy.sparse.linalg import spsolve

# The reference counts modes by inertia, which a complex factor does not give.
pytestmark = pytest.mark.real_petsc
SEEDS = {"cavity": 0, "solid": 1}


@pytest.mark.parametrize("kind", SEEDS)
def test_the_reference_agrees_with_direct_solves_on_its_peaks(kind):
    case, _ = mesh_campaign.draw(SEEDS[kind], 1200, 2000)
    reference = mesh_campaign.reference_for(case, tol=1e-6)
    poles = reference.poles()
    peaks = np.sort(poles.imag[(poles.imag > case.band[0]) & (poles.imag < case.band[1])])
    frequencies = np.r_[peaks[-2:] * 1.0001, case.band[1]]
    exact = []
    for s in 2j * np.pi * frequencies:
        states = spsolve((case.K + s * case.C + s**2 * case.M).tocsc(), case.B).reshape(case.B.shape)
        exact.append(s**case.output_power * case.B.T @ states)
    assert case.kind == kind
    assert promised_error(np.array(exact), reference.response(frequencies)) < 1e-8


@pytest.mark.long
@pytest.mark.parametrize("kind", SEEDS)
def test_a_slice_of_the_campaign(kind):
    case, tol = mesh_campaign.draw(SEEDS[kind], 15_000, 17_000)
    model = mesh_campaign.reduced(case, tol, COMM)
    assert model.converged
    assert model.report["expansion"] == "residual"
    if COMM.rank == 0:
        error, _ = mesh_campaign.true_error(mesh_campaign.reference_for(case, tol), model)
        assert tol / 100 < error < tol
    COMM.Barrier()
