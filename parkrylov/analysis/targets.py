"""What must keep the tolerance. Each target is the response of some function of a small model.

The loop, the estimate and the compression take a list of targets, and never ask of what kind one is.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from parkrylov.analysis.accuracy import ErrorNorm, promised_norm
from parkrylov.analysis.evaluation.evaluator import Evaluator
from parkrylov.analysis.evaluation.features import Features
from parkrylov.analysis.partition import WHOLE, Partition
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.description import Description
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.network import NetworkResponse, port_load, reflection_sign


@dataclass(frozen=True)
class Target:
    """This target is H itself. Each part of the `partition` is measured by itself."""

    partition: Partition = WHOLE
    setting: Setting = ()  # of the free parameters, which are otherwise at their nominal values
    # It is applied to a model first, as modal damping is.
    prepare: Callable[[DenseModel], DenseModel] | None = None

    name: ClassVar[str] = "H"  # in the report
    # An error that is measured against the response is largest in its dips.
    is_relative: ClassVar[bool] = True
    # Its dual states solve the adjoint of the full equations, so they have residuals there.
    has_dual_residuals: ClassVar[bool] = True

    def of(self, model: DenseModel) -> DenseModel:
        """Return the model whose response is this target."""
        fixed = model.at(self.setting).nominal
        return self.prepare(fixed) if self.prepare else fixed

    def at(self, setting: Setting) -> Self:
        return replace(self, setting=setting)

    def features(self, evaluator: Evaluator, zero_entries: Sequence[int] = ()) -> Features:
        """Find the poles of this target's model, and the zeros at which its relative error can peak. Collective."""
        return evaluator.features(zeros=self.is_relative, by_entry=self.partition.is_by_entry, ignored=zero_entries)

    def norm(self, frequencies: np.ndarray, values: np.ndarray) -> ErrorNorm:
        """Return the measure of errors, given the target's values across the band."""
        return self.norm_from(frequencies, self.partition.norms(values))

    def norm_from(self, frequencies: np.ndarray, norms: np.ndarray) -> ErrorNorm:
        """Return the same from the norms of those values."""
        return ErrorNorm.of_norms(frequencies, norms, self.partition)

    def promised_norm(self, model: DenseModel, frequencies: np.ndarray, values: np.ndarray) -> ErrorNorm:
        """Return the measure in which a finished model has promised its tolerance."""
        return promised_norm(model, frequencies, values)

    def part_of(self, response: NetworkResponse) -> np.ndarray | None:
        return response.H

    @property
    def load(self) -> float:
        """Return what terminates each port in the full equations, in the units of H^-1."""
        return 0.0

    def observed(self, outputs: np.ndarray) -> np.ndarray:
        """Return what these outputs of those equations add to the target."""
        return outputs

    def inputs_for(self, excitations: np.ndarray, responses: np.ndarray) -> np.ndarray:
        """Return the inputs of the bare system, when the target has these responses to these excitations."""
        return excitations


@dataclass(frozen=True, kw_only=True)
class Scattering(Target):
    """This target is a network's S at the reference `z0`. Its errors are measured against 1."""

    z0: float
    immittance: str

    name: ClassVar[str] = "S"
    is_relative: ClassVar[bool] = False
    has_dual_residuals: ClassVar[bool] = False

    def of(self, model: DenseModel) -> DenseModel:
        return super().of(model).scattering_model(self.z0, self.immittance)

    def norm_from(self, frequencies: np.ndarray, norms: np.ndarray) -> ErrorNorm:
        return ErrorNorm(self.partition, np.ones(1))

    def promised_norm(self, model: DenseModel, frequencies: np.ndarray, values: np.ndarray) -> ErrorNorm:
        return self.norm(frequencies, values)

    def part_of(self, response: NetworkResponse) -> np.ndarray | None:
        return response.S

    @property
    def load(self) -> float:
        return float(port_load(self.immittance, self.z0))

    def observed(self, outputs: np.ndarray) -> np.ndarray:
        return 2 * reflection_sign(self.immittance) * self.load * outputs

    def inputs_for(self, excitations: np.ndarray, responses: np.ndarray) -> np.ndarray:
        return (excitations - reflection_sign(self.immittance) * responses) / 2


def promised_targets(description: Description, partition: Partition = WHOLE) -> list[Target]:
    """Return H unless the ports float, and then S if the model is a network."""
    targets = [Target(partition)] if description.has_response else []
    if description.z0 is not None:
        targets.append(Scattering(z0=description.z0, immittance=str(description.immittance)))
    return targets
