"""Systems with parameters that once went wrong, at settings that no examination had stood on."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
from dense import promised_error
from random_systems import Case
from scipy.optimize import brentq
from true_answers import true_response

import parkrylov

FOLDER = Path(__file__).parent.parent / "regressions"


class Structure:
    """A stored one. `powers` gives the power of s of each matrix, and those named p0, p1 and so on are scaled."""

    def __init__(self, name, powers, logarithmic=()):
        self._found = scipy.io.loadmat(FOLDER / f"{name}.mat")
        self._powers = powers
        ranges = {f"p{k}": tuple(ends) for k, ends in enumerate(self._found["ranges"])}
        self._parameters = {name: {"range": ends, "log": name in logarithmic} for name, ends in ranges.items()}
        self._B = self._found["B"].toarray()
        self._L = self._found["L"].toarray()
        self.band = tuple(self._found["band"][0])

    def reduced(self, **options):
        factors = {name: name if name in self._parameters else 1 for name in self._powers}
        P = [(f"{factors[name]} * s**{k}", self._found[name]) for name, k in self._powers.items()]
        with parkrylov.from_terms(P=P, B=self._B, L=self._L, parameters=self._parameters) as system:
            return parkrylov.reduce(system, band=self.band, **options)

    def _matrices(self, values):
        P = dict.fromkeys(range(3), 0 * self._found["K"])
        for name, k in self._powers.items():
            P[k] = P[k] + values.get(name, 1) * self._found[name]
        return P

    def response(self, frequencies, values):
        return true_response(Case(self._matrices(values), self._B, {0: self._L}, self.band), np.asarray(frequencies))

    def resonances(self, values):
        P = self._matrices(values)
        frequencies = np.sqrt(la.eigvalsh(P[0].toarray(), P[2].toarray())) / (2 * np.pi)
        return frequencies[(frequencies > self.band[0]) & (frequencies < self.band[1])]


@pytest.mark.long
def test_an_entrys_dip_beside_a_sharp_peak_keeps_the_tolerance_inside_the_box():
    powers = {"K": 0, "C": 1, "M": 2, "p0": 0, "p1": 1, "p2": 1, "p3": 2}
    structure = Structure("dip-beside-a-peak", powers, logarithmic=["p3"])
    model = structure.reduced(tol=1e-3, each_entry=True)
    # Here a zero of the second entry lies 2e-4 above a pole that is hardly damped.
    values = {"p0": 2.294257949665574, "p1": 2.94e-05, "p2": 0.0453865746, "p3": 1.351421120579391}
    frequency = 0.1044525849059301
    entry = structure.response([frequency], values)[0, 0, 1]
    floor = 5.9e-5
    assert abs(entry) < 2 * floor
    assert abs(model.at(**values).sweep([frequency])[0, 0, 1] - entry) < 1e-3 * floor


@pytest.mark.long
def test_the_flanks_of_a_weak_undamped_peak_keep_the_tolerance_at_a_corner():
    powers = {"K": 0, "M": 2, "p0": 2, "p1": 2, "p2": 0, "p3": 2}
    structure = Structure("weak-pole-at-a-corner", powers, logarithmic=["p1"])
    model = structure.reduced(tol=1e-6)
    values = {"p0": 0.1708, "p1": 0.17, "p2": 0.0, "p3": 0.1416}
    flanks = np.outer(structure.resonances(values), [1 - 1e-4, 1 + 1e-4]).ravel()
    H = structure.response(flanks, values)
    gaps = np.linalg.norm(model.at(**values).sweep(flanks) - H, 2, axis=(1, 2))
    assert (gaps < 1e-6 * np.linalg.norm(H, 2, axis=(1, 2))).all()


@pytest.mark.long
def test_rounding_where_an_entry_vanishes_on_the_flank_of_an_undamped_peak_is_in_the_estimate():
    structure = Structure("rounding-where-a-dip-meets-a-peak", {"K": 0, "M": 2, "p0": 0, "p1": 0})
    with pytest.raises(parkrylov.ToleranceError, match="rounding") as raised:
        structure.reduced(tol=1e-7, each_entry=True)
    model = raised.value.model
    floor = 5e-6
    gaps = []

    def entry(frequency, values):
        return structure.response([frequency], values)[0, 0, 1].real

    for stiffening in np.linspace(1.2, 1.22, 12):
        values = {"p0": 0.10576, "p1": stiffening}
        resonances = structure.resonances(values)
        peak = resonances[np.abs(resonances - 0.02965).argmin()]
        dip = brentq(entry, peak * (1 + 0.9e-4), peak * (1 + 1e-3), args=(values,), xtol=1e-13)
        gaps.append(abs(model.at(**values).sweep([dip])[0, 0, 1] - entry(dip, values)))
    assert max(gaps) < model.error_estimate * floor


@pytest.mark.long
def test_rounding_does_not_count_a_dip_that_the_parameters_cannot_bring_to_a_peak():
    # Two parameters cannot cancel all three entries at the frequency of a peak.
    structure = Structure("rounding-where-a-dip-meets-a-peak", {"K": 0, "M": 2, "p0": 0, "p1": 0})
    model = structure.reduced(tol=1e-7)
    values = {"p0": 0.10576, "p1": 1.21}
    flanks = np.outer(structure.resonances(values), [1 - 1e-4, 1 + 1e-4]).ravel()
    H = structure.response(flanks, values)
    gaps = np.linalg.norm(model.at(**values).sweep(flanks) - H, 2, axis=(1, 2))
    assert (gaps < 1e-7 * np.linalg.norm(H, 2, axis=(1, 2))).all()


@pytest.mark.long
def test_an_entry_that_is_lost_in_rounding_at_one_corner_of_the_box_is_named():
    found = scipy.io.loadmat(FOLDER / "rounding-at-a-corner.mat")
    films = {f"h{k}": {"range": (1e-3, 10), "log": True} for k in range(4)}
    P = [(1, found["G"]), ("s", found["C"]), *((name, found[name]) for name in films)]
    with (
        parkrylov.from_terms(P=P, B=found["B"].toarray(), L=found["L"].toarray(), parameters=films) as system,
        pytest.raises(parkrylov.ToleranceError, match=r"out2 from in2 is about .* times smaller"),
    ):
        parkrylov.reduce(system, band=tuple(found["band"][0]), tol=1e-4, each_entry=True)


@pytest.mark.long
def test_a_basis_that_the_audit_completes_is_not_given_up():
    rotor = Structure("audit-fills-the-space", {"K": 0, "C": 1, "M": 2, "p0": 1, "p1": 1})
    model = rotor.reduced(tol=1e-6)
    values = {"p0": 0.0, "p1": 2.0}
    frequencies = rotor.resonances(values)
    assert promised_error(rotor.response(frequencies, values), model.at(**values).sweep(frequencies)) < 1e-6
