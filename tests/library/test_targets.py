"""A kind of target that the engine has never heard of keeps its tolerance."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import scipy.linalg as la
from dense import chain, promised_error
from layouts import write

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


def error_of_the_difference(H, model):
    true, found = (values[:, :1] - values[:, 1:] for values in (H, model.sweep(GRID)))
    return promised_error(true, found)


def promise_the_difference(monkeypatch):
    def targets(description, partition):
        return [Target(partition), Difference(replace(partition, rows=(0,)))]

    monkeypatch.setattr("parkrylov.reduction.route.promised_targets", targets)


@pytest.mark.parametrize("expansion", ["krylov", "residual"])
@pytest.mark.distributed
def test_a_new_target_is_estimated_confirmed_and_kept_by_compression(monkeypatch, expansion):
    full = chain(100, ports=(0, 60), damping=0.5)
    # The second output is the first, but for a small part of a far one.
    full.L[0] = np.array([[1, 0], [1, 1e-4]]) @ full.L[0]
    full = replace(full, B=full.B[:, :1], D=full.D[:, :1])
    options = {"band": BAND, "tol": 1e-3, "expansion": expansion}
    assert error_of_the_difference(full.response(GRID), parkrylov.reduce(full.system(), **options)) > 1e-2
    promise_the_difference(monkeypatch)
    model = parkrylov.reduce(full.system(), **options)
    assert error_of_the_difference(full.response(GRID), model) < 1e-3
    assert {point["quantity"] for point in model.report["confirmation"]["points"]} == {"H", "difference"}


@pytest.mark.parametrize("each_entry", [False, True])
def test_a_new_target_holds_with_modal_damping_too(folder, monkeypatch, each_entry):
    K, _, M = chain(100).P
    B = np.eye(100, 1)
    L = np.array([[1, 0], [1, 1e-4]]) @ np.eye(100)[[0, 90]]
    squares, shapes = la.eigh(K, M)
    s = 2j * np.pi * GRID[:, None, None]
    H = (L @ shapes / (squares + 0.6 * np.sqrt(squares) * s + s**2)) @ shapes.T @ B
    path = write(folder, {"chain.mat": {"K": K, "M": M, "B": B, "Cp": L}})
    options = {"band": BAND, "tol": 1e-3, "each_entry": each_entry}
    with parkrylov.load(path, damping_ratio=0.3) as system:
        assert error_of_the_difference(H, parkrylov.reduce(system, **options)) > 2e-3
        promise_the_difference(monkeypatch)
        assert error_of_the_difference(H, parkrylov.reduce(system, **options)) < 1e-3
