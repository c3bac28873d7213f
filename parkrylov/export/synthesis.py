"""A reduced model as SPICE elements between given nodes: the sparsest circuit that has the model's response.

An RC network becomes resistors and capacitors. Any other network is realised by its S, which is bounded and exists
even where its leads float: with a = v - b the wave into a port and b = S a the one out, it draws (v - 2 b) / z0.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from parkrylov.analysis.accuracy import PolesAndZeros, Quantity
from parkrylov.analysis.realization import Realization
from parkrylov.analysis.stability import is_stable
from parkrylov.errors import SolverError
from parkrylov.export.passivity import (
    MOST_GAIN,
    as_model,
    peaks_of,
    poles_of,
    response_of,
    with_decaying_poles,
    without_faint_slow_poles,
    without_gain,
)
from parkrylov.export.pole_form import dense_form, pole_forms
from parkrylov.export.rc_form import RcForm, rc_form
from parkrylov.formats.spice.hierarchy import GROUND
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.frequencies import hertz_text, lowest_positive
from parkrylov.systems.network import port_load, reflection_sign, renormalized
from parkrylov.systems.pencil import EPSILON

_AGREEMENT = 1e-7  # with a model that has no tolerance of its own
_AGREEMENT_AT_DC = 1e-9
# A model that has missed its tolerance, or used nearly all of it, still allows this share of it.
_LEAST_SHARE = 0.1
# A row of A below this part of the median is that of a pole at the origin, and is not scaled up further.
_LEAST_ROW = 1e-14
_VISIBLE_AT_DC = 1e-2  # in S, for a model whose band does not reach there
_ROUNDING_OF_A_POLE = 1e-12
_POINTS_FOR_ROUNDING = 6  # an RC network has no peaks between them


@dataclass(frozen=True)
class Terminals:
    """For a network, a node for each port. For signals, one for each input and then one for each output."""

    nodes: Sequence[str]
    reference: str
    prefix: str  # of the names of inner nodes and elements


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
    judge = _Judge(model, kind)
    if kind == "impedance" and (plain := rc_form(judge.model)) is not None and plain.is_passive:
        error = judge.error_of_network(plain.model(len(model.D)))
        if error <= judge.allowed:
            return Synthesis(list(_rc_lines(plain, terminals)), error, is_accurate=True, is_sparse=True)
    error, form = _most_accurate_form(judge)
    for safe in _safe_forms(form, judge):
        if (safe_error := judge.error_of_form(safe)) <= max(judge.allowed, 2 * error):
            error, form = safe_error, safe
            hazard = None
            break
    else:
        hazard = _hazard(form, judge)
    lines = _signal_lines(form, terminals) if judge.z0 is None else _network_lines(form, judge.z0, terminals)
    return Synthesis(
        list(lines),
        error,
        is_accurate=error <= judge.allowed,
        is_sparse=form.E is None,
        hazard=hazard,
        is_active=judge.is_active,
        is_wrong_at_dc=judge.misses_the_limit(form),
    )


def _most_accurate_form(judge: "_Judge") -> tuple[float, Realization]:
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


def _safe_forms(form: Realization, judge: "_Judge") -> Iterator[Realization]:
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


def _hazard(form: Realization, judge: "_Judge") -> str | None:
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


class _Judge:
    """Measures a circuit against the model: in H, in a network's S, and at 0 Hz."""

    def __init__(self, model: DenseModel, kind: str) -> None:
        self._kind = kind
        rate = model.typical_rate() / (2 * np.pi)
        band = model.band or (rate / 100, rate * 10)
        self._band = lowest_positive(band), band[1]
        self.model = (
            model if kind == "signal" else replace(model, description=replace(model.description, immittance=kind))
        )
        self.allowed = _AGREEMENT
        if model.tolerance:
            estimate = model.error_estimate or 0
            self.allowed = max(model.tolerance - estimate, _LEAST_SHARE * max(model.tolerance, estimate))
        self.z0 = None if kind == "signal" else model.description.z0 or self._matched_reference()
        # A netlist's H may span more digits than a simulator could show of it, so its S stands for it.
        self._measures_h = not (model.description.z0 and model.description.circuit)
        self.realised = Quantity(z0=self.z0).of(self.model)

    def _matched_reference(self) -> float:
        """One at which S shows H's digits."""
        size = float(np.median(np.linalg.norm(self.model.response(np.geomspace(*self._band, 8)[1:-1]), 2, axis=(1, 2))))
        return (size or 1.0) ** reflection_sign(self._kind)

    @cached_property
    def _grid(self) -> np.ndarray:
        models = [self.realised, self.model] if self.z0 and self.model.description.has_response else [self.realised]
        return PolesAndZeros.joined([PolesAndZeros.of(model, self._band) for model in models]).critical_grid()

    @property
    def rates(self) -> np.ndarray:
        """The rising rates, in rad/s, at which errors are measured."""
        return 2 * np.pi * self._grid

    @cached_property
    def allowances(self) -> np.ndarray:
        """By how much a network's S may change at each of those rates. That is less where H is sensitive to it."""
        if self.z0 is None or not self._measures_h:
            return np.full(len(self._grid), self.allowed)
        H = self.model.response(self._grid)
        norm = Quantity().norm(self._grid, H)
        sizes = norm.norms(H)
        load = port_load(self._kind, self.z0)
        return self.allowed * np.minimum(1, 2 * load * norm.scales(sizes) / (1 + load * sizes) ** 2)[:, 0]

    def misses_the_limit(self, form: Realization) -> bool:
        """Whether a network's value at 0 Hz is not the one to which the model's S tends."""
        if self.z0 is None or (limit := self.model.limit_at_dc(self._kind)) is None:
            return False
        S = renormalized(limit.S, limit.z0, np.full(len(form.D), self.z0))
        return bool(np.linalg.norm(response_of(form, np.zeros(1))[0] - S, 2) > max(_VISIBLE_AT_DC, 10 * limit.doubt))

    @property
    def must_be_passive(self) -> bool:
        return self.z0 is not None and not self.is_active

    @cached_property
    def is_active(self) -> bool:
        """Whether it is a network that generates more energy in its band than its tolerance could explain."""
        if self.z0 is None or not self.model.tolerance:
            return False
        slack = 2 * max(self.model.tolerance, self.model.error_estimate or 0) + _AGREEMENT
        if self.model.description.z0:
            return bool(np.linalg.norm(self.realised.response(self._grid), 2, axis=(1, 2)).max() > 1 + slack)
        H = self.model.response(self._grid)
        norm = Quantity().norm(self._grid, H)
        losses = np.linalg.eigvalsh(H + H.conj().transpose(0, 2, 1))[:, 0] / 2
        return bool((losses < -slack * norm.scales(norm.norms(H))[:, 0]).any())

    def _error(self, found: DenseModel, quantity: Quantity) -> float:
        true = quantity.of(self.model).response(self._grid)
        try:
            return float(quantity.norm(self._grid, true).errors(true, found.response(self._grid)).max())
        except SolverError:
            return np.inf

    def _error_at_dc(self, found: DenseModel) -> float:
        """Scaled so that it compares with the error that is allowed in the band."""
        known = self.realised.at_dc
        if known is None or known.H is None:
            return 0.0
        P = found.P.by_power()
        H = found.D + found.L.constant() @ np.linalg.lstsq(P[0], found.B.constant(), rcond=None)[0]
        size = max(float(np.linalg.norm(known.H)), 1.0 if self.z0 else 0.0) or 1.0
        return float(np.linalg.norm(H - known.H) / size * self.allowed / _AGREEMENT_AT_DC)

    def error_of_network(self, network: DenseModel) -> float:
        """Of a nodal circuit. Its H is not measured: no simulator's sums could show more of it than they do of S."""
        assert self.z0 is not None
        found = network.scattering_model(self.z0, self._kind)
        measured = self._error(found, Quantity(z0=self.z0))
        if not np.isfinite(measured):
            return measured
        # Rounding counts twice: it may hide an error from this measurement, and a simulator's may add one.
        return max(measured + 2 * self._rounding_of_nodal_sums(found), self._error_at_dc(found))

    def _rounding_of_nodal_sums(self, terminated: DenseModel) -> float:
        """Bound the change of an RC network's S if each entry of its nodal matrices is off by one rounding.

        That is large where the circuit makes a small capacitance as the difference of large ones.
        """
        assert self.z0 is not None
        changes = []
        for frequency in np.geomspace(*self._band, _POINTS_FOR_ROUNDING):
            voltages = np.abs(terminated.state_at(frequency))
            admittances = terminated.P.bound(2 * np.pi * frequency)
            changes.append(np.linalg.norm(voltages.T @ admittances @ voltages, 2))
        return float(EPSILON * max(changes) * 2 / self.z0)

    def error_of_form(self, form: Realization) -> float:
        found = as_model(form)
        errors = [self._error(found, Quantity(z0=self.z0))]
        if form.E is not None:
            errors.append(self._error_at_dc(found))
        if self.z0 and self._measures_h:
            sign, S = reflection_sign(self._kind), found.response(self._grid)
            identity, true = np.eye(len(form.D)), self.model.response(self._grid)
            H = self.z0**sign * np.linalg.solve(identity - sign * S, identity + sign * S)
            errors.append(float(Quantity().norm(self._grid, true).errors(true, H).max()))
        return max(errors)


def _rc_lines(form: RcForm, terminals: Terminals) -> Iterator[str]:
    prefix, ports = terminals.prefix, len(terminals.nodes)
    nodes = [*terminals.nodes, *(f"{prefix}z{k + 1}" for k in range(len(form.conductances) - ports))]
    for letter, admittances in (("R", form.conductances), ("C", form.capacitances)):
        for a, b in np.argwhere(np.triu(admittances)):
            value = 1 / admittances[a, b] if letter == "R" else admittances[a, b]
            other = terminals.reference if a == b else nodes[b]
            yield f"{letter}{prefix}{a + 1}_{b + 1} {nodes[a]} {other} {value:.17g}"


def _network_lines(form: Realization, z0: float, terminals: Terminals) -> Iterator[str]:
    prefix, ground = terminals.prefix, terminals.reference
    waves = [f"{prefix}b{k + 1}" for k in range(len(terminals.nodes))]
    for k, (node, wave) in enumerate(zip(terminals.nodes, waves, strict=True), 1):
        yield f"R{prefix}p{k} {node} {ground} {z0:.17g}"
        yield f"G{prefix}p{k} {ground} {node} {wave} {ground} {2 / z0:.17g}"
    incident = [f"{node} {wave}" for node, wave in zip(terminals.nodes, waves, strict=True)]
    yield from _state_lines(form, incident, waves, terminals)


def _signal_lines(form: Realization, terminals: Terminals) -> Iterator[str]:
    prefix, ground, inputs = terminals.prefix, terminals.reference, form.D.shape[1]
    sums = [f"{prefix}y{k + 1}" for k in range(len(form.D))]
    # The sums are scaled to volts, whatever the units of the outputs.
    gains = np.abs(np.hstack([form.D, _balanced(form).C])).max(axis=1)
    gains = np.where(gains > 0, gains, 1.0)
    for k, (node, total, gain) in enumerate(zip(terminals.nodes[inputs:], sums, gains, strict=True), 1):
        yield f"E{prefix}q{k} {node} {ground} {total} {ground} {gain:.17g}"
    scaled = replace(form, C=form.C / gains[:, None], D=form.D / gains[:, None])
    yield from _state_lines(scaled, [f"{node} {ground}" for node in terminals.nodes[:inputs]], sums, terminals)


def _state_lines(form: Realization, inputs: list[str], outputs: list[str], terminals: Terminals) -> Iterator[str]:
    """Each state and output is the voltage of a node, at which its equation is Kirchhoff's current law.

    States are against node 0. On a reference pin, the rounding of a slow state's large capacitor would swamp
    the pin's own current.
    """
    form, prefix = _balanced(form), terminals.prefix
    assert form.E is not None
    states = [f"{prefix}z{k + 1}" for k in range(len(form.A))]
    controls = [*inputs, *(f"{state} {GROUND}" for state in states)]

    def currents_into(node: str, ground: str, weights: np.ndarray) -> Iterator[str]:
        for k in np.flatnonzero(weights):
            yield f"G{node}_{k + 1} {ground} {node} {controls[k]} {weights[k]:.17g}"

    for k, node in enumerate(states):
        # The resistor gives the node a path to ground. Unless it is the state's own loss, a source makes up for it.
        row = np.r_[form.B[k], form.A[k]]
        conductance = -form.A[k, k] if form.A[k, k] < 0 else 1.0
        row[len(inputs) + k] += conductance
        yield f"R{node} {node} {GROUND} {1 / conductance:.17g}"
        if form.E[k, k]:
            yield f"C{node} {node} {GROUND} {form.E[k, k]:.17g}"
        yield from currents_into(node, GROUND, row)
    for node, row in zip(outputs, np.hstack([form.D, form.C]), strict=True):
        yield f"R{node} {node} {terminals.reference} 1"
        yield from currents_into(node, terminals.reference, row)


def _balanced(form: Realization) -> Realization:
    """Conductances near 1 S and states near 1 V, far above a simulator's gmin and its absolute tolerances."""
    E = np.eye(len(form.A)) if form.E is None else form.E
    if not len(E):
        return replace(form, E=E)
    sizes = np.abs(form.A).max(axis=1)
    rows = 1 / np.maximum(sizes, _LEAST_ROW * np.median(sizes) or 1.0)[:, None]
    B = rows * form.B
    # States that A couples share a scale, so that A stays as it is.
    gains = ((form.A != 0) | np.eye(len(E), dtype=bool)) * np.abs(B).max(axis=1)
    gains = gains.max(axis=1) if form.E is None else np.full(len(E), gains.max())
    gains = np.where(gains > 0, gains, 1.0)
    return Realization(rows * form.A, B / gains[:, None], form.C * gains, form.D, rows * E)
