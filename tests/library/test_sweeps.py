"""Sweeps that only rank 0 keeps."""

import numpy as np
import pytest
from dense import COMM, Dense

import parkrylov
from parkrylov.interface.models import unwrap
from parkrylov.systems.network import Network
from parkrylov.systems.sweeps import swept_to_root

pytestmark = pytest.mark.distributed


@pytest.mark.parametrize("is_reduced", [False, True])
@pytest.mark.parametrize("points", [1, 7])
def test_only_rank_0_holds_h_and_s(is_reduced, points):
    dense = Dense.random(2, inputs=3, outputs=3)
    frequencies = np.linspace(0.01, 0.1, points)
    H = dense.response(frequencies)
    S = np.linalg.solve(H + 2 * np.eye(3), H - 2 * np.eye(3))
    with dense.system() as system:
        reduced = parkrylov.ReducedModel(dict(enumerate(dense.P)), dense.B, dict(enumerate(dense.L)), dense.D)
        model = unwrap(reduced if is_reduced else system)
        for network, expected in ((None, H), (Network("impedance", np.full(3, 2.0)), S)):
            found = swept_to_root(model, frequencies, COMM, {}, network)
            np.testing.assert_allclose(found, expected[:0] if COMM.rank else expected, rtol=1e-9)


def test_a_warning_about_one_ranks_frequency_reaches_all():
    with Dense.random(1).system() as system:
        model = unwrap(parkrylov.reduce(system, band=(0.01, 0.1), tol=1e-3))
    with pytest.warns(parkrylov.ModelWarning, match="outside that its error is unknown"):
        swept_to_root(model, np.array([0.05, 0.2, 0.06]), COMM, {})
