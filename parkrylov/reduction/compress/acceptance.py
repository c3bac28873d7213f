"""The checks that a compressed model must pass beyond the points that its size was found at."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parkrylov.analysis.eigen.stability import is_stable
from parkrylov.parallel.collectives import tell
from parkrylov.parallel.sharing import shared_map
from parkrylov.reduction.assess.findings import Findings
from parkrylov.reduction.compress.budget import AddedError, Profile, Spent
from parkrylov.reduction.compress.examination import Examiner
from parkrylov.reduction.compress.probes import Probes
from parkrylov.reduction.compress.reference import ACCURACY
from parkrylov.reduction.projection import Reduction
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.parameters import Setting


class Compression(NamedTuple):
    """It has a model, its basis in the coordinates of the model that it came from, and the errors that this added."""

    model: DenseModel
    basis: np.ndarray
    errors: list[AddedError]

    @property
    def largest_error(self) -> float:
        return max(float(added.profile.errors.max()) for added in self.errors)


class Acceptance:
    """It examines the band at each setting at which the basis was examined, and climbs in the box. It is collective."""

    def __init__(self, findings: Findings, budget: Profile) -> None:
        self._findings = findings
        self._model = findings.reduction.model
        self._comm = findings.form.comm
        self._budget = budget
        self._is_extended = findings.form.precision.is_extended
        self.probes = Probes(findings, budget, Spent.worst_of(findings.examinations, findings.form.problem.tol).noise)
        self._examiners: dict[Setting, list[Examiner]] = {}
        for examination in findings.examinations:
            accuracy = ACCURACY * float(budget.at(examination.frequencies).min())
            for estimate, evaluator in zip(examination.estimates, examination.evaluators, strict=True):
                known = estimate.select(np.isfinite(examination.noise))
                if len(known.frequencies):
                    examiner = Examiner(known, evaluator, examination.features, accuracy, is_extended=self._is_extended)
                    self._examiners.setdefault(examination.setting, []).append(examiner)

    @property
    def examiners(self) -> list[Examiner]:
        return [examiner for examiners in self._examiners.values() for examiner in examiners]

    def accepted(self, candidate: Reduction) -> Compression | None:
        """Return the candidate with its errors, or None at the first that is above the budget."""
        errors = []
        for added in self._added_errors(candidate.model):
            if not added.passes:
                return None
            errors.append(added)
        return Compression(*candidate, errors)

    def measured(self, candidate: Reduction) -> Compression:
        """Return the candidate with its errors, however large they are."""
        return Compression(*candidate, list(self._added_errors(candidate.model)))

    def uncompressed(self) -> Compression:
        """Return the model itself. In extended precision its noise leaves out that of its solves, which is measured."""
        if self._is_extended:
            errors = list(self._examined(self._model))
        else:
            errors = [AddedError.nothing_at(examination) for examination in self._findings.examinations]
        return Compression(self._model, np.eye(self._model.size), errors)

    def _added_errors(self, candidate: DenseModel) -> Iterator[AddedError]:
        tell(self._comm, f"compressing {self._model.size} states: examining {candidate.size}", transient=True)
        yield from self.probes.added_errors(candidate)
        yield from self._examined(candidate)

    def _examined(self, candidate: DenseModel) -> Iterator[AddedError]:
        for setting, examiners in self._examiners.items():
            found = Profile.highest([examiner.errors_of(candidate) for examiner in examiners])
            yield AddedError(setting, found, bool((found.errors <= self._budget.at(found.frequencies)).all()))

    def unstable_settings(self, model: DenseModel) -> set[Setting]:
        """Return the examined settings at which a model has a pole that grows."""
        settings = list(self._examiners)
        verdicts = shared_map(self._comm, lambda setting: is_stable(model.at(setting)), settings)
        return {setting for setting, holds in zip(settings, verdicts, strict=True) if not holds}

    @cached_property
    def unstable_before(self) -> set[Setting]:
        """Return those at which the uncompressed model has one."""
        return self.unstable_settings(self._model)
