"""How far a circuit is from the model that it stands for, and how far it may be."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parkrylov.analysis.accuracy import ErrorNorm
from parkrylov.analysis.evaluation.evaluator import features_of
from parkrylov.analysis.evaluation.features import Features
from parkrylov.analysis.realization import Realization
from parkrylov.analysis.targets import Scattering, Target
from parkrylov.errors import SolverError
from parkrylov.export.spice.passivity import as_model, response_of
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.frequencies import lowest_positive
from parkrylov.systems.network import immittance_of, port_load, reflection_sign, renormalized
from parkrylov.systems.small.pencil import EPSILON

_AGREEMENT = 1e-7  # with a model that has no tolerance of its own
_AGREEMENT_AT_DC = 1e-9
# A model that has missed its tolerance, or used nearly all of it, still allows this share of it.
_LEAST_SHARE = 0.1
_VISIBLE_AT_DC = 1e-2  # in S, for a model whose band does not reach there
_POINTS_FOR_ROUNDING = 6  # an RC network has no peaks between them


class _Response(NamedTuple):
    """A target of the model on the judge's grid."""

    values: np.ndarray
    norm: ErrorNorm

    @classmethod
    def of(cls, model: DenseModel, target: Target, grid: np.ndarray) -> "_Response":
        values = target.of(model).response(grid)
        return cls(values, target.norm(grid, values))

    def error_of(self, approximation: np.ndarray) -> float:
        return float(self.norm.errors(self.values, approximation).max())


class Judge:
    """Measures a circuit against the model: in H, in a network's S, and at 0 Hz."""

    def __init__(self, model: DenseModel, kind: str) -> None:
        self._kind = kind
        rate = model.typical_rate() / (2 * np.pi)
        band = model.band or (rate / 100, rate * 10)
        self._band = lowest_positive(band), band[1]
        self.model = (
            model if kind == "signal" else replace(model, description=replace(model.description, immittance=kind))
        )
        self.allowed = _AGREEMENT
        if model.tolerance:
            estimate = model.error_estimate or 0
            self.allowed = max(model.tolerance - estimate, _LEAST_SHARE * max(model.tolerance, estimate))
        self.z0 = None if kind == "signal" else model.description.z0 or self._matched_reference()
        # A netlist's H may span more digits than a simulator could show of it, so its S stands for it.
        self._measures_h = not (model.description.z0 and model.description.circuit)
        self._realised_target = Scattering(z0=self.z0, immittance=kind) if self.z0 else Target()
        self.realised = self._realised_target.of(self.model)

    def _matched_reference(self) -> float:
        """One at which S shows H's digits."""
        size = float(np.median(np.linalg.norm(self.model.response(np.geomspace(*self._band, 8)[1:-1]), 2, axis=(1, 2))))
        return (size or 1.0) ** reflection_sign(self._kind)

    @cached_property
    def _grid(self) -> np.ndarray:
        models = [self.realised, self.model] if self.z0 and self.model.description.has_response else [self.realised]
        return Features.joined([features_of(model, self._band) for model in models]).critical_grid()

    @cached_property
    def _transfer(self) -> _Response:
        return _Response.of(self.model, Target(), self._grid)

    @cached_property
    def _realised_response(self) -> _Response:
        """That is S for a network, and else H."""
        return _Response.of(self.model, self._realised_target, self._grid)

    @property
    def rates(self) -> np.ndarray:
        """The rising rates, in rad/s, at which errors are measured."""
        return 2 * np.pi * self._grid

    @cached_property
    def allowances(self) -> np.ndarray:
        """By how much a network's S may change at each of those rates. That is less where H is sensitive to it."""
        if self.z0 is None or not self._measures_h:
            return np.full(len(self._grid), self.allowed)
        H, norm = self._transfer
        sizes = norm.norms(H)
        load = port_load(self._kind, self.z0)
        return self.allowed * np.minimum(1, 2 * load * norm.scales(sizes) / (1 + load * sizes) ** 2)[:, 0]

    def misses_the_limit(self, form: Realization) -> bool:
        """Whether a network's value at 0 Hz is not the one to which the model's S tends."""
        if self.z0 is None or (limit := self.model.limit_at_dc(self._kind)) is None:
            return False
        S = renormalized(limit.S, limit.z0, np.full(len(form.D), self.z0))
        return bool(np.linalg.norm(response_of(form, np.zeros(1))[0] - S, 2) > max(_VISIBLE_AT_DC, 10 * limit.doubt))

    @property
    def must_be_passive(self) -> bool:
        return self.z0 is not None and not self.is_active

    @cached_property
    def is_active(self) -> bool:
        """Whether it is a network that generates more energy in its band than its tolerance could explain."""
        if self.z0 is None or not self.model.tolerance:
            return False
        slack = 2 * max(self.model.tolerance, self.model.error_estimate or 0) + _AGREEMENT
        if self.model.description.z0:
            return bool(np.linalg.norm(self._realised_response.values, 2, axis=(1, 2)).max() > 1 + slack)
        H, norm = self._transfer
        losses = np.linalg.eigvalsh(H + H.conj().transpose(0, 2, 1))[:, 0] / 2
        return bool((losses < -slack * norm.scales(norm.norms(H))[:, 0]).any())

    def _error_in_band(self, found: DenseModel, *, with_h: bool) -> float:
        """Measure a model of the realised target, and if asked the H that its S stands for."""
        try:
            values = found.response(self._grid)
        except SolverError:
            return np.inf
        error = self._realised_response.error_of(values)
        if not (with_h and self.z0):
            return error
        return max(error, self._transfer.error_of(immittance_of(values, self._kind, self.z0)))

    def _error_at_dc(self, found: DenseModel) -> float:
        """Scaled so that it compares with the error that is allowed in the band."""
        known = self.realised.at_dc
        if known is None or known.H is None:
            return 0.0
        P = found.P.by_power()
        H = found.D + found.L.constant() @ np.linalg.lstsq(P[0], found.B.constant(), rcond=None)[0]
        size = max(float(np.linalg.norm(known.H)), 1.0 if self.z0 else 0.0) or 1.0
        return float(np.linalg.norm(H - known.H) / size * self.allowed / _AGREEMENT_AT_DC)

    def error_of_network(self, network: DenseModel) -> float:
        """Of a nodal circuit. Its H is not measured: no simulator's sums could show more of it than they do of S."""
        assert self.z0 is not None
        found = network.scattering_model(self.z0, self._kind)
        measured = self._error_in_band(found, with_h=False)
        if not np.isfinite(measured):
            return measured
        # Rounding counts twice: it may hide an error from this measurement, and a simulator's may add one.
        return max(measured + 2 * self._rounding_of_nodal_sums(found), self._error_at_dc(found))

    def _rounding_of_nodal_sums(self, terminated: DenseModel) -> float:
        """Bound the change of an RC network's S if each entry of its nodal matrices is off by one rounding.

        That is large where the circuit makes a small capacitance as the difference of large ones.
        """
        assert self.z0 is not None
        changes = []
        for frequency in np.geomspace(*self._band, _POINTS_FOR_ROUNDING):
            voltages = np.abs(terminated.state_at(frequency))
            admittances = terminated.P.bound(2 * np.pi * frequency)
            changes.append(np.linalg.norm(voltages.T @ admittances @ voltages, 2))
        return float(EPSILON * max(changes) * 2 / self.z0)

    def error_of_form(self, form: Realization) -> float:
        found = as_model(form)
        error = self._error_in_band(found, with_h=self._measures_h)
        return error if form.E is None else max(error, self._error_at_dc(found))
