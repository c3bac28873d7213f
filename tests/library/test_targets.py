"""A kind of target that the engine has never heard of keeps its tolerance."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
from dense import chain, promised_error

import parkrylov
from parkrylov.analysis.targets import Target

BAND = (0.002, 0.03)
GRID = np.linspace(*BAND, 400)


@dataclass(frozen=True)
class Difference(Target):
    """This target is the first output less the second."""

    name = "difference"
    has_dual_residuals = False

    def observed(self, outputs):
        return outputs[:1] - outputs[1:2]

    def of(self, model):
        model = super().of(model)
        return replace(model, L=model.L.map(self.observed), D=self.observed(model.D))


def error_of_the_difference(full, model):
    true, found = (H[:, :1] - H[:, 1:] for H in (full.response(GRID), model.sweep(GRID)))
    return promised_error(true, found)


@pytest.mark.parametrize("expansion", ["krylov", "residual"])
@pytest.mark.distributed
def test_a_new_target_is_estimated_confirmed_and_kept_by_compression(monkeypatch, expansion):
    full = chain(100, ports=(0, 60), damping=0.5)
    # The second output is the first, but for a small part of a far one.
    full.L[0] = np.array([[1, 0], [1, 1e-4]]) @ full.L[0]
    full = replace(full, B=full.B[:, :1], D=full.D[:, :1])
    options = {"band": BAND, "tol": 1e-3, "expansion": expansion}
    assert error_of_the_difference(full, parkrylov.reduce(full.system(), **options)) > 1e-2
    monkeypatch.setattr("parkrylov.reduction.route.promised_targets", lambda *_: [Target(), Difference()])
    model = parkrylov.reduce(full.system(), **options)
    assert error_of_the_difference(full, model) < 1e-3
    assert {point["quantity"] for point in model.report["confirmation"]["points"]} == {"H", "difference"}
