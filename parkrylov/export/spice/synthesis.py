"""A reduced model as SPICE elements between given nodes: the sparsest circuit that has the model's response.

An RC network becomes resistors and capacitors. Any other network is realised by its S, which is bounded and exists
even where its leads float: with a = v - b the wave into a port and b = S a the one out, it draws (v - 2 b) / z0.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from parkrylov.analysis.eigen.stability import is_stable
from parkrylov.analysis.realization import Realization
from parkrylov.export.spice.circuit_lines import Terminals, network_lines, rc_lines, signal_lines
from parkrylov.export.spice.judge import Judge
from parkrylov.export.spice.passivity import (
    MOST_GAIN,
    peaks_of,
    poles_of,
    with_decaying_poles,
    without_faint_slow_poles,
    without_gain,
)
from parkrylov.export.spice.pole_form import dense_form, pole_forms
from parkrylov.export.spice.rc_form import rc_form
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.frequencies import hertz_text

_ROUNDING_OF_A_POLE = 1e-12


@dataclass(frozen=True)
class Synthesis:
    lines: list[str]
    error: float  # against the model, in the sense of the tolerance
    is_accurate: bool
    is_sparse: bool
    hazard: str | None = None  # that it is unstable or has gain, where the model is not known to be so
    is_active: bool = False
    is_wrong_at_dc: bool = False


def synthesize(model: DenseModel, kind: str, terminals: Terminals) -> Synthesis:
    """`kind` is "impedance", "admittance" or "signal"."""
    judge = Judge(model, kind)
    if kind == "impedance" and (plain := rc_form(judge.model)) is not None and plain.is_passive:
        error = judge.error_of_network(plain.model(len(model.D)))
        if error <= judge.allowed:
            return Synthesis(list(rc_lines(plain, terminals)), error, is_accurate=True, is_sparse=True)
    error, form = _most_accurate_form(judge)
    for safe in _safe_forms(form, judge):
        if (safe_error := judge.error_of_form(safe)) <= max(judge.allowed, 2 * error):
            error, form = safe_error, safe
            hazard = None
            break
    else:
        hazard = _hazard(form, judge)
    lines = signal_lines(form, terminals) if judge.z0 is None else network_lines(form, judge.z0, terminals)
    return Synthesis(
        list(lines),
        error,
        is_accurate=error <= judge.allowed,
        is_sparse=form.E is None,
        hazard=hazard,
        is_active=judge.is_active,
        is_wrong_at_dc=judge.misses_the_limit(form),
    )


def _most_accurate_form(judge: Judge) -> tuple[float, Realization]:
    """Return the first that is accurate enough, or else the best, with its error."""
    tried: list[tuple[float, Realization]] = []
    for form in pole_forms(judge.realised):
        tried.append((judge.error_of_form(form), form))
        if tried[-1][0] <= judge.allowed:
            return tried[-1]
    form = dense_form(judge.realised)
    # A dense form is far slower to simulate, so it has to be clearly better.
    if (error := judge.error_of_form(form)) < 0.1 * min((error for error, _ in tried), default=np.inf) or not tried:
        tried.append((error, form))
    return min(tried, key=lambda pair: pair[0])


def _safe_forms(form: Realization, judge: Judge) -> Iterator[Realization]:
    """Yield stable forms near this one, which are passive too if they should be."""
    if form.E is not None:
        return
    starts = [form]
    if judge.z0 and judge.model.vanishes_at_dc:
        starts.insert(0, without_faint_slow_poles(form, judge.rates[0], judge.allowances[0]))
    for start in starts:
        if judge.must_be_passive:
            keeps_dc = judge.realised.at_dc is not None
            if passive := without_gain(with_decaying_poles(start), judge.rates, judge.allowances, keeps_dc=keeps_dc):
                yield passive
        elif poles_of(start).real.max(initial=0) <= 0:
            yield start
        elif is_stable(judge.realised):
            yield with_decaying_poles(start)


def _hazard(form: Realization, judge: Judge) -> str | None:
    """Say what is wrong with a form that could not be made safe, unless the model itself is active or unstable."""
    poles = poles_of(form)
    growing = poles[poles.real > _ROUNDING_OF_A_POLE * np.abs(poles)]
    if len(growing) and (judge.must_be_passive or is_stable(judge.realised)):
        return f"is unstable: a response grows by a factor of e in {1 / growing.real.max():.2g} s"
    if not judge.must_be_passive or (peaks := peaks_of(form)).gains[0] <= MOST_GAIN:
        return None
    return (
        f"is not passive: between {judge.z0:.3g} ohms it has a gain of {peaks.gains[0]:.8g} "
        f"at {hertz_text(peaks.rates[0] / (2 * np.pi))}, so a circuit with it may be unstable"
    )
