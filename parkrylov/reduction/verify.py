"""True solves at the frequencies where a reduced model is most in doubt."""

from dataclasses import dataclass, replace

import numpy as np

from parkrylov.analysis.accuracy import PolesAndZeros, even_grid, promised_quantities
from parkrylov.analysis.partition import WHOLE, Partition
from parkrylov.errors import InputError
from parkrylov.interface.models import ReducedModel, System, unwrap, unwrap_model
from parkrylov.parallel.collectives import on_root, tell
from parkrylov.parallel.runtime import one_blas_thread
from parkrylov.systems.dense import DenseModel, as_system
from parkrylov.systems.frequencies import Band, checked_band, hertz_text, lowest_positive
from parkrylov.systems.full import FullSystem
from parkrylov.systems.network import NetworkResponse
from parkrylov.systems.shifted_solver import ShiftedSolver


@dataclass(frozen=True)
class Verification:
    """Errors in the sense of the tolerance, by rising frequency. `estimated` is NaN where there is no estimate."""

    frequencies: np.ndarray
    errors: np.ndarray
    estimated: np.ndarray


def verify(
    system: System | ReducedModel,
    model: ReducedModel,
    *,
    count: int = 5,
    band: Band | None = None,
    options_prefix: str = "",
) -> Verification:
    """Compare a reduced model with the full one, for one factorisation at each frequency. Collective.

    Args:
        system: The full model.
        model: The reduced one.
        count: How many frequencies: those of the largest estimated error.
        band: In Hz. If given, the frequencies are peaks spread across it instead.
        options_prefix: PETSc options that start with it steer the solver.

    Returns:
        The frequencies, with the true and the estimated error at each.

    Raises:
        InputError: The two models' ports differ, or neither the model nor the call has a band.
        SolverError: A factorisation failed.
    """
    if not isinstance(model, ReducedModel) or count < 1:
        raise InputError("verification needs a reduced model, and a count of at least 1")
    with one_blas_thread(), as_system(unwrap_model(system)) as full, full.solver(options_prefix) as solver:
        if full.D.shape != model.D.shape:
            raise InputError(
                f"the full model's H is {full.D.shape[0]} x {full.D.shape[1]}, and the reduced one's is not"
            )
        reduced = unwrap(model)
        if reduced.description.has_response:
            full.description.require_response()
        # The full model may have been loaded without what says that it is a network.
        immittance = full.description.immittance or reduced.description.immittance
        return verify_with(
            solver, replace(full, description=replace(full.description, immittance=immittance)), reduced, count, band
        )


def verify_with(
    solver: ShiftedSolver, system: FullSystem, model: DenseModel, count: int, band: Band | None = None
) -> Verification:
    if band is None and model.band is None:
        raise InputError("the reduced model was made at given shifts and has no band, so name one to verify it in")
    points = np.array(model.doubtful[:count] if band is None else []).reshape(-1, 2)
    band = checked_band(band or model.band)
    if len(points) < count:
        spread = on_root(system.comm, lambda: _spread(model, band, count - len(points)))
        points = np.vstack([points, np.column_stack([spread, np.full(len(spread), np.nan)])])
    frequencies, estimated = points[np.unique(points[:, 0], return_index=True)[1]].T
    z0, truths = model.description.z0, []
    for number, frequency in enumerate(frequencies, 1):
        tell(system.comm, f"verifying at {hertz_text(frequency)}, {number} of {len(frequencies)}", transient=True)
        s = 2j * np.pi * frequency
        truths.append(
            system.network_response(solver, s, z0) if z0 else NetworkResponse(system.transfer(solver, s), None)
        )

    def measure() -> np.ndarray:
        grid, errors = even_grid((lowest_positive(band), band[1]), 101, 20), []
        partition = WHOLE if model.exempt_entries is None else Partition.by_entry(*model.D.shape)
        exempt = [row * model.D.shape[1] + column for row, column in model.exempt_entries or ()]
        for quantity in promised_quantities(model.description, partition):
            reduced = quantity.of(model)
            exact = np.array([truth.H if quantity.z0 is None else truth.S for truth in truths])
            norm = quantity.norm(grid, reduced.response(grid)).exempting(exempt if quantity.z0 is None else [])
            errors.append(norm.errors(exact, reduced.response(frequencies)))
        return np.max(errors, axis=0)

    return Verification(frequencies, on_root(system.comm, measure), estimated)


def _spread(model: DenseModel, band: Band, count: int) -> np.ndarray:
    """From the band's top downwards, at peaks if there are enough."""
    spectrum = PolesAndZeros.of(promised_quantities(model.description)[0].of(model), (lowest_positive(band), band[1]))
    candidates = spectrum.allowed(np.r_[spectrum.peaks(), spectrum.band])
    if len(candidates) < count:
        candidates = spectrum.allowed(np.r_[candidates, even_grid(spectrum.band, count + 1, 1)])
    return candidates[np.linspace(len(candidates) - 1, 0, count).round().astype(int)]
