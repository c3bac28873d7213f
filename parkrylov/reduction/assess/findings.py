"""What the assessment of a basis has found."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parkrylov.analysis.accuracy import ErrorNorm, local_maxima
from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.analysis.evaluation.features import Features
from parkrylov.reduction.assess.estimate import ErrorEstimate
from parkrylov.reduction.form import Form
from parkrylov.reduction.grow.expansion import Failing
from parkrylov.reduction.projection import Reduction
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.frequencies import Band

# So many of the worst points of a failure are watched from then on.
NEWLY_WATCHED = 4


@dataclass(frozen=True)
class Assessment:
    """It holds an estimate for each target, at one setting and the same frequencies, and judges the worst of them."""

    estimates: list[ErrorEstimate]
    errors: np.ndarray
    noise: np.ndarray  # the relative error from rounding
    excess: np.ndarray  # the digits by which each frequency misses the error that is allowed

    @property
    def frequencies(self) -> np.ndarray:
        return self.estimates[0].frequencies

    @property
    def setting(self) -> Setting:
        return self.estimates[0].target.setting

    @property
    def norms(self) -> list[ErrorNorm]:
        return [estimate.norm for estimate in self.estimates]

    def limits(self, allowed_error: float) -> np.ndarray:
        """Return the errors that pass. Nothing can be asked beyond the noise."""
        return np.maximum(allowed_error, self.noise)

    @property
    def fails(self) -> bool:
        return bool(self.excess.any())

    @property
    def failing_frequencies(self) -> np.ndarray:
        return self.frequencies[self.excess > 0]

    @property
    def worst_frequencies(self) -> np.ndarray:
        """Return the worst frequency of each stretch that fails, the worst of all first."""
        return self.frequencies[local_maxima(self.excess)]


@dataclass(frozen=True)
class Examination(Assessment):
    """This is an assessment at every peak and dip of the band."""

    features: Features
    evaluators: list[Evaluator]  # of the targets' models

    @property
    def failing_frequencies(self) -> np.ndarray:
        return self.worst_frequencies


@dataclass(frozen=True)
class Findings:
    """Each list has its worst assessment first. A basis is examined only once its samples pass, or at the last."""

    form: Form
    reduction: Reduction  # the model on the whole basis
    promised_band: Band
    samples: Sequence[Assessment] = ()  # those that count beside the examinations
    examinations: Sequence[Examination] = ()
    # These samples of the box of parameters have kept their values, against which a compression is measured.
    searched: Sequence[Assessment] = ()
    on_peaks: Sequence[Assessment] = ()

    @property
    def assessments(self) -> list[Assessment]:
        return [*self.examinations, *self.samples]

    @property
    def worst(self) -> Assessment:
        return self.assessments[0]

    @property
    def failing(self) -> Failing:
        failing: Failing = {}
        for assessment in self.assessments:
            if assessment.fails:
                known = failing.get(assessment.setting, np.zeros(0))
                failing[assessment.setting] = np.r_[known, assessment.failing_frequencies]
        return failing

    @property
    def digits_left(self) -> float:
        """Return the mean over the samples. An examination is put on their scale by the few points that it adds."""
        excess = np.concatenate([assessment.excess for assessment in self.assessments])
        return float(excess.max() / NEWLY_WATCHED if self.examinations else excess.mean())
