"""From the findings on a basis to the compressed model, with the record of its accuracy."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from parkrylov.analysis.accuracy import local_maxima
from parkrylov.errors import SolverError, warn
from parkrylov.parallel.ledger import phase
from parkrylov.phrases import about, counted
from parkrylov.reduction.assess.entries import cause_of_rounding, worst_entry
from parkrylov.reduction.assess.findings import Findings
from parkrylov.reduction.compress.acceptance import Compression
from parkrylov.reduction.compress.budget import HUGE, AddedError, Spent
from parkrylov.reduction.compress.search import Compressor
from parkrylov.reduction.confirmation.points import place_text
from parkrylov.reduction.projection import Reduction
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.frequencies import hertz_text

_DOUBTFUL_POINTS = 50  # are kept with the model, for verification
_MUCH_OF_AN_ERROR = 0.1


class _Peak(NamedTuple):
    """This is a local maximum of the whole error."""

    error: float
    frequency: float
    setting: Setting


class Result:
    """It compresses the model of some findings. `shortfall` says why it misses the tolerance, if it does.

    Every method is collective.
    """

    def __init__(self, findings: Findings, why_stopped: str) -> None:
        """The basis has converged, unless there is a reason why it has stopped growing."""
        _require_a_response(findings)
        self._findings = _with_initial_state(findings)
        self._form = findings.form
        self._tol = findings.form.problem.tol
        whole = self._findings.reduction
        spent = Spent.worst_of(findings.assessments, self._tol)
        # The form may add states to a model as it delivers it.
        added_states = self._form.delivered(whole).model.size - whole.model.size
        max_size = self._form.problem.max_size
        most = max(max_size - added_states, 1) if max_size else whole.model.size
        compression = Compressor(self._findings, spent.budget(self._tol)).smallest(most)
        peaks = self._peaks(compression)
        is_cut_short = bool(max_size) and compression.model.size == most and spent.errors.max() < self._tol
        cause = f"it needs more than the {counted(max_size or 0, 'state')} allowed" if is_cut_short else why_stopped
        # A basis cannot settle within its own rounding errors, so those are then the cause.
        if spent.noise.at(np.array([peaks[0].frequency]))[0] >= max(self._tol, _MUCH_OF_AN_ERROR * peaks[0].error):
            cause = ""
        self.shortfall = self._explained(peaks[0], cause)
        self._compressed = self._recorded(compression.model, peaks).as_on_root(self._form.comm)
        self.reduction = self._form.delivered(Reduction(self._compressed, whole.to_w @ compression.basis))
        self._warn_if_cut(self.reduction.model)

    def _peaks(self, compression: Compression) -> list[_Peak]:
        """Return the highest ones, the worst first."""
        assessments = self._findings.assessments
        peaks = []
        # The samples that fail must show too, as the examinations may all have passed.
        for setting, added, _ in (*compression.errors, *map(AddedError.nothing_at, self._findings.samples)):
            # A setting that was assessed answers for its errors, and any other gets the worst of all.
            known = [assessment for assessment in assessments if assessment.setting == setting] or assessments
            frequencies, errors = Spent.worst_of(known, self._tol).with_added(added)
            peaks += [_Peak(float(errors[k]), float(frequencies[k]), setting) for k in local_maxima(errors + 1 / HUGE)]
        return sorted(peaks, key=lambda peak: -peak.error)[:_DOUBTFUL_POINTS]

    def _explained(self, worst: _Peak, cause: str) -> str:
        """Describe the miss, if there is one. Without another `cause` it comes from rounding."""
        if worst.error < self._tol:
            return ""
        examination = self._findings.examinations[0]
        excess = worst.error / self._tol
        cause = cause or cause_of_rounding(examination.evaluators[0], examination.norms[0], worst.frequency, excess)
        place = place_text(worst.frequency, worst.setting)
        return f"the error is {about(worst.error)} at {place}, above {self._tol:g}: {cause}"

    def _recorded(self, model: DenseModel, peaks: list[_Peak]) -> DenseModel:
        low, high = self._findings.promised_band
        norms = [assessment.norms[0] for assessment in self._findings.assessments]
        exempt = sorted(set.intersection(*(set(norm.exempt) for norm in norms)))
        return replace(
            model,
            shifts=tuple(self._form.space.shifts),
            band=(float(low), float(high)),
            tolerance=self._tol,
            error_estimate=peaks[0].error,
            converged=not self.shortfall,
            doubtful=tuple((peak.frequency, peak.error) for peak in peaks),
            doubtful_settings=tuple(peak.setting for peak in peaks if peak.setting),
            exempt_entries=self._form.problem.targets[0].partition.entries(exempt),
        )

    def _warn_if_cut(self, model: DenseModel) -> None:
        low = self._findings.promised_band[0]
        if low <= self._form.problem.band[0]:
            return
        if model.is_integro and model.at_dc is None:
            cause = "an integro-DAE has no matrix at 0 Hz"
        else:
            cause = "the model has a pole at or near 0 Hz, or a response that vanishes there"
        warn(f"{cause}, so the tolerance holds from {hertz_text(low)}")

    @phase("estimate")
    def worst_entry(self, inputs: int) -> dict[str, Any] | None:
        """Report the worst entry of the leading inputs, unless the tolerance was on each or there is only one."""
        examination = self._findings.examinations[0]
        estimate = examination.estimates[0].select(np.isfinite(examination.noise))
        target = estimate.target
        if target.partition.is_by_entry or not target.is_relative or len(self._compressed.D) * inputs == 1:
            return None
        compressed = target.of(self._compressed)
        return worst_entry(estimate, examination.evaluators[0], compressed, inputs, self._form.precision)


def _require_a_response(findings: Findings) -> None:
    if np.isfinite(findings.worst.noise).any():
        return
    if not any(estimate.norms.any() for estimate in findings.worst.estimates):
        raise SolverError("the response is zero throughout the band, as no input reaches an output")
    raise SolverError("the projected matrix is singular throughout the band; does every unknown have an equation?")


def _with_initial_state(findings: Findings) -> Findings:
    model, to_w = findings.reduction
    coefficients = findings.form.space.initial_coefficients(len(to_w))
    if coefficients is None:
        return findings
    model = replace(model, initial_state=np.linalg.solve(to_w, coefficients.T).T)
    return replace(findings, reduction=Reduction(model, to_w))
