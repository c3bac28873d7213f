"""How far a growing basis is from its tolerance. Each check runs only if the one before has passed.

1. Sample the watched frequencies, at the watched settings of the parameters.
2. Let true residuals join the basis.
3. Search the box of parameters.
4. Examine every peak and dip of the band, at the worst settings.
5. Sample the sharp peaks at the other settings of the search.

Whatever fails is watched from then on. Without parameters, steps 3 and 5 have nothing to do.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parkrylov.analysis.accuracy import SHARPEST, ErrorNorm, even_grid
from parkrylov.parallel.collectives import on_root
from parkrylov.parallel.ledger import phase
from parkrylov.parallel.sharing import shared_long_tasks
from parkrylov.reduction.assess.box import BoxSearch
from parkrylov.reduction.assess.climb import deepest_dip, depths
from parkrylov.reduction.assess.findings import NEWLY_WATCHED, Assessment, Examination, Findings
from parkrylov.reduction.assess.gauge import Gauge, Sample
from parkrylov.reduction.assess.resonances import count_upper_resonances, unsettled_resonances
from parkrylov.reduction.form import Form
from parkrylov.systems.factors.parameters import Setting

# These are watched from the start.
_EVEN_POINTS = 9
_POINTS_PER_DECADE = 1.5
_CORNERS = 4
# Examining so many states costs more than many steps, and the worst of so many peaks is far above the watched points.
# So those must pass by a larger margin, and so must this many of the resonances that have settled least.
_LARGE = 600
_MANY_PEAKS = 50
_UNSETTLED_RESONANCES = 6


class Monitor:
    """Every method is collective."""

    def __init__(self, form: Form) -> None:
        self._form = form
        self._gauge = Gauge(form)
        self._search = BoxSearch(self._gauge)
        self._grid = even_grid(form.sampled_band, _EVEN_POINTS, _POINTS_PER_DECADE)
        self._unsettled = np.zeros(0)
        self._has_many_peaks = False
        self._zero_entries: Sequence[int] = ()
        box = form.space.system.description.box
        settings = list(dict.fromkeys([*box.corners(_CORNERS), box.centre]))
        # Several settings take the points of the grid in turn.
        turns = min(len(settings), 2)
        self._watched = {
            setting: Sample(np.union1d(self._grid[k % turns :: turns], form.sampled_band))
            for k, setting in enumerate(settings)
        }

    def watch(self, frequencies: np.ndarray, setting: Setting, norms: Sequence[ErrorNorm] = ()) -> None:
        """Watch these frequencies from now on. A new setting without `norms` gets a grid across the band too."""
        known = self._watched.get(setting) or Sample(frequencies if norms else self._grid, norms)
        self._watched[setting] = Sample(np.union1d(known.frequencies, frequencies), known.norms)

    def assess(self, smaller_size: int, *, is_last: bool = False) -> Findings:
        """Compare with the model of `smaller_size`. The last assessment makes every check, even after a failure."""
        gauge = self._gauge
        gauge.project(smaller_size)
        watched = self._sample_the_watched(smaller_size)
        if watched[0].fails and not is_last:
            return self._findings(watched)
        self._zero_entries = watched[0].norms[0].exempt
        gauge.project(self._audit(watched[0], smaller_size))
        searched = self._search.search(ends_early=not is_last)
        failed = [assessment for assessment in searched if assessment.fails]
        self._watch_the_worst_of(failed)
        if failed and not is_last:
            return self._findings(gauge.ranked(watched + failed))
        findings = self._look_closely(searched, is_last=is_last)
        examined = {examination.setting for examination in findings.examinations}
        missed = [one for one in watched if one.setting not in examined and one.errors.max() > self._form.problem.tol]
        return replace(findings, samples=[*findings.samples, *failed, *missed])

    def _findings(self, samples: Sequence[Assessment], examinations: Sequence[Examination] = ()) -> Findings:
        gauge = self._gauge
        reduction = gauge.reduction._replace(model=replace(gauge.reduction.model, band=gauge.band))
        return Findings(self._form, reduction, gauge.promised_band, samples, examinations)

    def _sample_the_watched(self, smaller_size: int) -> list[Assessment]:
        caution = self._form.problem.caution
        if not self._is_large_with_many_peaks():
            return self._sampled(caution.margin)
        watched = self._sampled(caution.large_margin)
        if not watched[0].fails and self._watch_unsettled_resonances(smaller_size):
            return self._sampled(caution.large_margin)
        return watched

    def _is_large_with_many_peaks(self) -> bool:
        model = self._gauge.reduction.model
        if model.size >= _LARGE and not self._has_many_peaks:
            peaks = on_root(self._form.comm, lambda: count_upper_resonances(model.nominal, self._gauge.band))
            self._has_many_peaks = peaks >= _MANY_PEAKS
        return self._has_many_peaks

    def _sampled(self, margin: float) -> list[Assessment]:
        gauge = self._gauge
        samples = {
            setting: Sample(np.union1d(sample.frequencies, self._unsettled), sample.norms)
            for setting, sample in self._watched.items()
        }
        watched = gauge.sampled(samples, margin=margin)
        for assessment in watched:
            spans_the_band = not samples[assessment.setting].norms
            if spans_the_band and gauge.give_up_the_origin(assessment.frequencies, assessment.noise):
                return self._sampled(margin)
        return gauge.ranked(watched)

    @phase("estimate")
    def _watch_unsettled_resonances(self, smaller_size: int) -> bool:
        """Watch the resonances that moved most in the last step, in place of the last. Return whether there are any."""
        model = self._gauge.reduction.model
        band = self._gauge.band
        [found] = shared_long_tasks(self._form.comm, [lambda: unsettled_resonances(model, smaller_size, band)])
        # An undamped resonance is approached no closer than this.
        self._unsettled = found[:_UNSETTLED_RESONANCES] * (1 - SHARPEST)
        return bool(len(found))

    def _audit(self, assessment: Assessment, smaller_size: int) -> int:
        """Let true residuals join the basis, and return the size to compare with from here on."""
        space = self._form.space
        gauge = self._gauge
        for estimate in assessment.estimates:
            self._form.expansion.audit(gauge.reduction.to_w, gauge.evaluator_of(estimate.target), estimate)
        # A basis that now spans every unknown is exact, however far the one before was from it.
        return space.system.size if space.W.size == space.system.size else smaller_size

    def _look_closely(self, searched: list[Assessment], *, is_last: bool) -> Findings:
        """Examine the whole band at a few settings, and then the sharp peaks at all that were searched."""
        gauge = self._gauge
        examinations = gauge.ranked(self._examine(self._search.settings_to_examine(searched)))
        self._watch_the_worst_of(examinations)
        if examinations[0].fails and not is_last:
            return self._findings([], examinations)
        on_peaks = self._search.on_sharp_peaks(searched, examinations)
        at_dips = [self._with_noise_at_dips(assessment) for assessment in on_peaks]
        if any(one.noise.max() > gauge.allowed_error for one in at_dips) and gauge.extend_precision():
            return self._look_closely(searched, is_last=is_last)
        self._watch_the_worst_of(at_dips)
        doubtful = [one for one in at_dips if one.fails or one.noise.max() > gauge.allowed_error]
        return replace(self._findings(doubtful, examinations), searched=searched, on_peaks=on_peaks)

    def _examine(self, settings: list[Setting]) -> list[Examination]:
        """Examine each setting. If one extends the precision, those before it are examined again."""
        first = self._gauge.examined(settings[0], self._zero_entries)
        precision = self._form.precision
        examinations = [first]
        for setting in settings[1:]:
            examinations.append(self._gauge.examined(setting, self._zero_entries))
            if self._form.precision != precision:
                return self._examine(settings)
        return examinations

    def _with_noise_at_dips(self, on_peaks: Assessment) -> Assessment:
        """Raise the noise to what it is where a zero of H passes the peak, as it does if a residue changes sign."""
        partition = on_peaks.estimates[0].target.partition
        deepest = deepest_dip(self._gauge.reduction.model, partition, self._form.comm, on_a_peak=True)
        gains = np.max([depths(estimate, deepest) for estimate in on_peaks.estimates], axis=0)
        return replace(on_peaks, noise=gains * on_peaks.noise)

    def _watch_the_worst_of(self, ranked: Sequence[Assessment]) -> None:
        for assessment in ranked[:NEWLY_WATCHED]:
            if assessment.fails:
                self.watch(assessment.worst_frequencies[:NEWLY_WATCHED], assessment.setting, assessment.norms)
