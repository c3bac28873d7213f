"""The two targets of a structure with modal damping. Each is made from its bare model in modes."""

from dataclasses import dataclass

from parkrylov.analysis.targets import Target
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.description import Ratios
from parkrylov.systems.modal import StandIn, with_modal_damping, with_stand_in


@dataclass(frozen=True, kw_only=True)
class ModallyDamped(Target):
    """This target is H with each of the model's modes damped, as it is promised."""

    ratios: Ratios

    def of(self, model: DenseModel) -> DenseModel:
        return with_modal_damping(model, self.ratios)


@dataclass(frozen=True, kw_only=True)
class WithStandIn(Target):
    """This target is H with the damping that true solves can check."""

    stand_in: StandIn

    def of(self, model: DenseModel) -> DenseModel:
        return with_stand_in(model, self.stand_in)
