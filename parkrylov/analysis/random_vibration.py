"""The response to stationary random inputs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from parkrylov.analysis.accuracy import SHARPEST
from parkrylov.analysis.eigen.stability import is_stable
from parkrylov.analysis.evaluation.evaluator import features_of
from parkrylov.analysis.evaluation.features import Features
from parkrylov.errors import InputError, warn
from parkrylov.parallel.runtime import one_blas_thread
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.description import Description
from parkrylov.systems.frequencies import Band, checked_band, hertz_text, steps_apart

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_ACCURACY = 1e-7  # of a mean square
_MOST_HALVINGS, _LEAST_POINTS = 30, 400
_UNDAMPED = 1e-9  # a damping ratio that rounding may give
_ROUNDING = 1e-9  # of a band's ends
# A spectrum from 0 Hz may start below a model's band by this share of its mean square, or of its top.
_SLIVER, _LOWEST = 1e-2, 1e-3
_DOUBTFUL = 1e-3  # of an output's mean square


@dataclass(frozen=True)
class RandomResponse:
    """`psd` is one-sided and per hertz, shaped (frequency, output). `rms` is the root of its integral."""

    frequencies: np.ndarray
    psd: np.ndarray
    rms: np.ndarray


@dataclass(frozen=True)
class Spectrum:
    """Straight between its points on logarithmic axes, as test specifications are, or on linear ones next to a 0."""

    frequencies: np.ndarray
    levels: np.ndarray  # shaped (frequency, input)

    @classmethod
    def of(cls, frequencies: Any, psd: Any, inputs: int) -> "Spectrum":
        try:
            given = np.array(frequencies, float)
            hertz = steps_apart(given)
            levels = np.array(psd, float).reshape(len(hertz), -1)
        except (TypeError, ValueError):
            raise InputError("a spectrum is frequencies, and a real density or a row of them for each") from None
        if (
            hertz.ndim != 1
            or len(hertz) < 2
            or not (np.diff(hertz) > 0).all()
            or not 0 <= given[0] < given[-1] < np.inf
        ):
            raise InputError("a spectrum needs two or more frequencies, which rise from 0 or above")
        if levels.shape[1] not in (1, inputs) or not (np.isfinite(levels) & (levels >= 0)).all():
            raise InputError(f"a spectrum needs one finite density from 0 up at each frequency, or {inputs} of them")
        return cls(hertz, np.broadcast_to(levels, (len(hertz), inputs)))

    def within(self, band: Band | None) -> Band:
        low, high = checked_band(band) if band else (0, np.inf)
        low, high = max(low, self.frequencies[0]), min(high, self.frequencies[-1])
        if not low < high:
            raise InputError("the band and the spectrum have no frequency in common")
        return float(low), float(high)

    def band_to_reduce(self, band: Band | None, description: Description) -> Band:
        """A velocity or an acceleration has no response at 0 Hz, so a band from there starts below the next point."""
        low, high = self.within(band)
        if low or not description.integrates_inputs:
            return low, high
        return min(_LOWEST * high, float(self.frequencies[1])), high

    def rms(self, band: Band | None) -> np.ndarray:
        return np.sqrt(_integral(self, np.unique(np.clip(self.frequencies, *self.within(band)))))

    @np.errstate(all="ignore")
    def __call__(self, frequencies: np.ndarray) -> np.ndarray:
        after = np.clip(np.searchsorted(self.frequencies, frequencies), 1, len(self.frequencies) - 1)
        f, f0, f1 = (own[:, None] for own in (frequencies, self.frequencies[after - 1], self.frequencies[after]))
        first, last = self.levels[after - 1], self.levels[after]
        logarithmic = first * (last / first) ** (np.log(f / f0) / np.log(f1 / f0))
        return np.where(f0 * first * last > 0, logarithmic, first + (last - first) * (f - f0) / (f1 - f0))


def response_to_spectrum(model: DenseModel, frequencies: Any, psd: Any, band: Band | None) -> RandomResponse:
    """Integrate the outputs' densities. The arguments are those of `parkrylov.random_response`."""
    spectrum = Spectrum.of(frequencies, psd, model.D.shape[1])
    low, high = spectrum.within(band)
    sliver = np.zeros(model.D.shape[1])
    if model.band and low == 0 < model.band[0] < high:
        sliver = spectrum.rms((0, model.band[0])) ** 2
        if model.band[0] <= _LOWEST * high * (1 + _ROUNDING) or (sliver <= _SLIVER * spectrum.rms(band) ** 2).all():
            low = model.band[0]
    if model.band and (low < model.band[0] * (1 - _ROUNDING) or high > model.band[1] * (1 + _ROUNDING)):
        raise InputError(
            f"the spectrum runs from {hertz_text(low)} to {hertz_text(high)}, but the model holds from "
            f"{' to '.join(map(hertz_text, model.band))}; reduce it over the spectrum, or give a band to cut that"
        )
    with one_blas_thread():
        features = features_of(model, (low, high))
        _require_damping(model, features)
        corners = spectrum.frequencies[(low < spectrum.frequencies) & (spectrum.frequencies < high)]
        # The plot's axis is logarithmic, even if the spectrum starts at 0.
        slowest = np.abs(features.poles[features.poles != 0]).min(initial=high)
        decades = np.geomspace(slowest / 100, high, _LEAST_POINTS * (low == 0))
        grid = np.unique(np.r_[low, features.resolving_grid(log=low > 0), decades, corners, high])
        respond = model.responder(grid)

        def densities(at: np.ndarray) -> np.ndarray:
            return np.einsum("fij,fj->fi", np.abs(model.D + respond(model.points(at))) ** 2, spectrum(at))

        edges = np.unique(np.r_[low, features.fine_grid(), corners, high])
        squares = _integral(densities, edges)
        if sliver.any():
            squares = squares + _below_the_band(model, sliver, squares)
        return RandomResponse(grid, densities(grid), np.sqrt(squares))


def _below_the_band(model: DenseModel, inputs: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Return what these mean squares of the inputs add to those of the outputs, if H is as at the band's bottom."""
    assert model.band is not None
    low = model.band[0]
    added, further_up = np.abs(model.response(np.array([low, min(2 * low, model.band[1])]))) ** 2 @ inputs
    if (is_rising := added - further_up > _DOUBTFUL * (squares + added)).any():
        warn(
            f"{model.output_names[is_rising.argmax()]} still rises towards 0 Hz at {hertz_text(low)}, as an absolute "
            "motion on a shaker does without bound. Its RMS depends on where the spectrum starts; give a band"
        )
    return np.asarray(added)


def _require_damping(model: DenseModel, features: Features) -> None:
    if not is_stable(model.without_ports if model.P.is_polynomial and model.factors else model):
        raise InputError("the model is unstable, so it has no stationary response")
    poles = features.poles[(features.poles.imag >= features.band[0]) & (features.poles.imag <= features.band[1])]
    ratios = np.abs(poles.real) / np.maximum(np.abs(poles), 1e-300)
    if (ratios < _UNDAMPED).any():
        place = hertz_text(poles[ratios < _UNDAMPED].imag.min())
        raise InputError(f"the resonance at {place} has no damping, so its RMS is infinite; give the model some")
    if (ratios < SHARPEST).any():
        place = hertz_text(poles[ratios.argmin()].imag)
        warn(f"the peak at {place} is sharper than the tolerance covers, so its share of the RMS may be off")


def _integral(function: Any, edges: np.ndarray) -> np.ndarray:
    """By Gauss's rule between the edges, which lie on every peak and its flanks. Pieces are halved until they agree."""

    def rule(starts: np.ndarray, widths: np.ndarray) -> np.ndarray:
        values = function((starts[:, None] + widths[:, None] * (_NODES + 1) / 2).ravel())
        return widths[:, None] / 2 * np.einsum("n,pno->po", _WEIGHTS, values.reshape(len(starts), len(_NODES), -1))

    starts, widths = edges[:-1], np.diff(edges)
    coarse = rule(starts, widths)
    settled = np.zeros(coarse.shape[1])
    for _ in range(_MOST_HALVINGS):
        starts, widths = np.r_[starts, starts + widths / 2], np.r_[widths, widths] / 2
        fine = rule(starts, widths)
        sums = np.add(*np.split(fine, 2))
        allowed = _ACCURACY * (sums + (settled + sums.sum(axis=0)) / len(edges))
        is_done = (np.abs(sums - coarse) <= allowed).all(axis=1)
        settled += sums[is_done].sum(axis=0)
        starts, widths, coarse = (own[~np.tile(is_done, 2)] for own in (starts, widths, fine))
        if not len(starts):
            return settled
        if len(starts) > 8 * len(edges):
            break
    warn("the integral of a spectrum did not settle; an output may be all rounding, or infinite at 0 Hz")
    return settled + coarse.sum(axis=0)
