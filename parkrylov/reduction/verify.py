"""True solves at the frequencies where a reduced model is most in doubt."""

import itertools
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from parkrylov.analysis.accuracy import even_grid
from parkrylov.analysis.evaluation.evaluator import features_of
from parkrylov.analysis.targets import promised_targets
from parkrylov.errors import InputError
from parkrylov.parallel.collectives import on_root, tell
from parkrylov.parallel.ledger import phase
from parkrylov.parallel.runtime import one_blas_thread
from parkrylov.parallel.stopping import may_stop
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.factors.parameters import Setting
from parkrylov.systems.factors.survey import require_values
from parkrylov.systems.frequencies import Band, checked_band, hertz_text, lowest_positive
from parkrylov.systems.full import FullSystem
from parkrylov.systems.modal import StandIn, require_modes, system_with_stand_in, with_sparse_damping
from parkrylov.systems.models import Model, as_system
from parkrylov.systems.network import NetworkResponse
from parkrylov.systems.shifted_solver import ShiftedSolver

_Point = tuple[float, Setting]  # a frequency, and values of the free parameters


@dataclass(frozen=True)
class Verification:
    """It has errors in the sense of the tolerance, by rising frequency.

    `estimated` is NaN where there is no estimate. `parameters` has the value of each free one at each frequency.
    """

    frequencies: np.ndarray
    errors: np.ndarray
    estimated: np.ndarray
    parameters: dict[str, np.ndarray] = field(default_factory=dict)


def verify_against(
    model: Model, reduced: DenseModel, count: int, band: Band | None, options_prefix: str
) -> Verification:
    """Compare by a new solver. The arguments are those of `parkrylov.verify`. Collective."""
    with one_blas_thread(), as_system(model) as full, ExitStack() as stack:
        if full.D.shape != reduced.D.shape:
            raise InputError(
                f"the full model's H is {full.D.shape[0]} x {full.D.shape[1]}, and the reduced one's is not"
            )
        reduced = _as_fixed_as(reduced.with_unchanged_functions(full.comm), full)
        if full.description.modal_damping:
            # Both are reduced models, which hold their damping themselves.
            reduced = replace(reduced, description=replace(reduced.description, modal_damping=()))
        elif full.modal_damping or reduced.description.modal_damping:
            full = stack.enter_context(_with_stand_in(full, reduced))
        solver = stack.enter_context(full.solver(options_prefix))
        if reduced.description.has_response:
            full.description.require_response()
        # The full model may have been loaded without what says that it is a network.
        immittance = full.description.immittance or reduced.description.immittance
        return verify_with(
            solver, replace(full, description=replace(full.description, immittance=immittance)), reduced, count, band
        )


def _with_stand_in(system: FullSystem, model: DenseModel) -> FullSystem:
    ratios = model.description.modal_damping
    if not model.band or ratios != (system.modal_damping or ratios) or not ratios:
        raise InputError("the reduced model does not have the full one's modal damping")
    require_modes(system)
    return system_with_stand_in(system, StandIn.of(ratios, model.band[1]))


def what_was_checked(model: DenseModel) -> str | None:
    """Say what true solves have checked, if that is not the model as it stands."""
    if not (model.description.modal_damping and model.band):
        return None
    alpha, beta = StandIn.of(model.description.modal_damping, model.band[1])
    return (
        f"no sparse model has modal damping, so both models had a lighter Rayleigh damping of {alpha:.3g},{beta:.3g} "
        "in its place. That checks the modes; the damping of those above the band is estimated from nested models"
    )


def report_rows(checked: Verification) -> list[dict[str, Any]]:
    rows = []
    for k, estimated in enumerate(checked.estimated.tolist()):
        row: dict[str, Any] = {
            "frequency": float(checked.frequencies[k]),
            "error": float(checked.errors[k]),
            "estimated": None if np.isnan(estimated) else estimated,
        }
        if checked.parameters:
            row["parameters"] = {name: float(values[k]) for name, values in checked.parameters.items()}
        rows.append(row)
    return rows


def _as_fixed_as(model: DenseModel, system: FullSystem) -> DenseModel:
    """Pin the parameters that the system has pinned."""
    of_full = {parameter.name: parameter for parameter in system.description.parameters}
    of_reduced = {parameter.name: parameter for parameter in model.description.parameters}
    for name in of_full.keys() ^ of_reduced.keys():
        if (of_full | of_reduced)[name].is_free:
            raise InputError(f"only the {'full' if name in of_full else 'reduced'} model has the parameter {name}")
    pinned = {
        name: parameter.low for name, parameter in of_full.items() if not parameter.is_free and name in of_reduced
    }
    return model.at(model.description.box.checked(pinned))


@phase("verify")
def verify_with(
    solver: ShiftedSolver, system: FullSystem, model: DenseModel, count: int, band: Band | None = None
) -> Verification:
    if band is None and model.band is None:
        raise InputError("the reduced model was made at given shifts and has no band, so name one to verify it in")
    points = _points(model, count, band, system)
    model = with_sparse_damping(model)
    band = checked_band(band or model.band)
    z0 = model.description.z0
    truths = {}
    pinned = tuple((one.name, one.low) for one in model.description.parameters if not one.is_free)
    on_root(system.comm, lambda: require_values(system.factors, np.array([frequency for frequency, _ in points])))
    for number, (frequency, setting) in enumerate(points, 1):
        may_stop(system.comm, at_once=True)
        tell(system.comm, f"verifying at {hertz_text(frequency)}, {number} of {len(points)}", transient=True)
        s = 2j * np.pi * frequency
        full = system.rebound(pinned + setting)
        solver.use(setting + pinned if system.description.box.free else ())
        with solver.iterating_if_short_of_memory():
            truths[frequency, setting] = (
                full.network_response(solver, s, z0) if z0 else NetworkResponse(full.transfer(solver, s), None)
            )
    return Verification(
        np.array([frequency for frequency, _ in points]),
        on_root(system.comm, lambda: _errors(model, band, truths)),
        np.array(list(points.values())),
        {name: np.array([dict(setting)[name] for _, setting in points]) for name, _ in model.description.box.nominal},
    )


def _points(model: DenseModel, count: int, band: Band | None, system: FullSystem) -> dict[_Point, float]:
    """Return the points by rising frequency, with the estimated error at each."""
    box = model.description.box
    settings = model.doubtful_settings or [box.nominal] * len(model.doubtful)
    points: dict[_Point, float] = {}
    for (frequency, error), setting in zip(model.doubtful, settings, strict=True):
        if band is None and len(points) < count:
            points.setdefault((frequency, setting), error)
    if len(points) < count:
        spread = on_root(system.comm, lambda: _spread(model, checked_band(band or model.band), count - len(points)))
        others = [box.nominal, *box.corners(len(spread))]
        for frequency, setting in zip(spread.tolist(), itertools.cycle(others)):
            points.setdefault((frequency, setting), np.nan)
    return dict(sorted(points.items()))


def _errors(model: DenseModel, band: Band, truths: dict[_Point, NetworkResponse]) -> np.ndarray:
    grid = even_grid((lowest_positive(band), band[1]), 101, 20)
    errors = dict.fromkeys(truths, 0.0)
    settings = {setting for _, setting in truths}
    for setting, target in itertools.product(settings, promised_targets(model.description)):
        reduced = target.at(setting).of(model)
        points = [point for point in truths if point[1] == setting]
        exact = np.array([target.part_of(truths[point]) for point in points])
        norm = target.promised_norm(model, grid, reduced.response(grid))
        found = norm.errors(exact, reduced.response(np.array([frequency for frequency, _ in points])))
        errors |= {point: max(errors[point], error) for point, error in zip(points, found, strict=True)}
    return np.array(list(errors.values()))


def _spread(model: DenseModel, band: Band, count: int) -> np.ndarray:
    """Return frequencies from the band's top downwards, at peaks if there are enough."""
    features = features_of(promised_targets(model.description)[0].of(model), (lowest_positive(band), band[1]))
    candidates = features.allowed(np.r_[features.peaks(), features.band])
    if len(candidates) < count:
        candidates = features.allowed(np.r_[candidates, even_grid(features.band, count + 1, 1)])
    return candidates[np.linspace(len(candidates) - 1, 0, count).round().astype(int)]
