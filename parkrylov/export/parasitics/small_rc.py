"""A small piece of resistors and capacitors, reduced by dense algebra alone, in a few milliseconds.

With its terminals held, the inner nodes have real modes with time constants T, which couple to the ports by R:

    Y(s) = G + s C - s^2 R^T (I + s T)^-1 R.

G and C stay, so the piece is exact at 0 Hz (as in PACT, by Kerns and Yang). The modes are projected on the fewest
combinations that keep the tolerance in H and in S. That is a congruence, so the piece stays passive.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from parkrylov.export.spice.rc_form import RcForm
from parkrylov.formats.spice.elements import Element
from parkrylov.systems.frequencies import Band
from parkrylov.systems.small.pencil import EPSILON

# With more, the dense solves take longer than a sparse reduction does.
MOST_NODES = 250
# Guards the promise: errors are sampled so densely, over at least so many decades, and down to this factor below the
# slowest mode. There they fall with the frequency. An RC network has no peaks between the samples.
_POINTS_PER_DECADE = 4
_FEWEST_DECADES = 2
_BELOW_A_MODE = 30
# Guards the promise: the samples may use this share of the tolerance.
_SHARE_OF_THE_TOLERANCE = 0.8
_AGREEMENT_AT_DC = 1e-9  # of S


class Branches(NamedTuple):
    """These are elements of one kind. A row of the incidence has 1 at an element's first node, and -1 at its second."""

    incidence: np.ndarray
    admittances: np.ndarray

    @classmethod
    def of(cls, elements: Sequence[Element], kind: str, numbers: dict[str, int]) -> "Branches":
        chosen = [element for element in elements if element.kind == kind]
        ends = np.array([[numbers[end] for end in element.ends] for element in chosen], int).reshape(-1, 2)
        nodes = np.eye(len(numbers))
        values = np.array([element.value for element in chosen])
        return cls(nodes[ends[:, 0]] - nodes[ends[:, 1]], 1 / values if kind == "r" else values)

    def nodal(self, states: np.ndarray | None = None) -> np.ndarray:
        """Return the nodal matrix, or its projection on these states. Summed by branches, no large terms cancel."""
        voltages = self.incidence if states is None else self.incidence @ states
        return np.asarray(voltages.T @ (self.admittances[:, None] * voltages))


class Modes(NamedTuple):
    """Each has a conductance of 1, a time constant, and a row of couplings to the ports."""

    time_constants: np.ndarray
    couplings: np.ndarray

    def states(self, s: np.ndarray) -> np.ndarray:
        """Return them for a unit voltage at each port, but for their sign, shaped (point, mode, port)."""
        return np.asarray((s[:, None] / (1 + s[:, None] * self.time_constants))[:, :, None] * self.couplings)

    def admittance(self, s: np.ndarray) -> np.ndarray:
        return np.asarray(-s[:, None, None] * (self.couplings.T @ self.states(s)))

    def projected(self, orthonormal: np.ndarray) -> "Modes":
        time_constants, rotation = np.linalg.eigh(orthonormal.T @ (self.time_constants[:, None] * orthonormal))
        return Modes(time_constants, (orthonormal @ rotation).T @ self.couplings)


class SmallRc:
    """The nodes are the ports, the reference, and then the inner ones. `reduced` raises LinAlgError if those float."""

    def __init__(self, elements: Sequence[Element], nodes: Sequence[str], ports: int, band: Band, z0: float) -> None:
        numbers = {node: k for k, node in enumerate(nodes)}
        self._resistors = Branches.of(elements, "r", numbers)
        self._capacitors = Branches.of(elements, "c", numbers)
        self._ports = ports
        self._band = band
        self._z0 = z0

    def reduced(self, tol: float) -> RcForm | None:
        """Return the circuit with the fewest modes, or None if it is not confirmed."""
        conductances, capacitances, modes = self._decomposed()
        top = 2 * np.pi * self._band[1]
        s = 1j * self._rates(modes)
        static = RcForm.nodal_matrix(conductances) + s[:, None, None] * capacitances
        for fewer, error in self._approximations(static, modes, s):
            if error <= _SHARE_OF_THE_TOLERANCE * tol:
                form = RcForm.of_modes(conductances, capacitances, *fewer, top)
                return form if self._is_confirmed(form, s, tol) else None
        return None

    def _decomposed(self) -> tuple[np.ndarray, np.ndarray, Modes]:
        """Return the conductances between the ports at 0 Hz, their nodal matrix of capacitances, and the modes."""
        ports = self._ports
        terminals = slice(ports + 1)
        inner = slice(ports + 1, None)
        G = self._resistors.nodal()
        factor = la.cho_factor(G[inner, inner], check_finite=False)
        at_rest = -la.cho_solve(factor, G[inner, terminals], check_finite=False)
        # These are sums of terms of one sign, so that a weak conductance keeps its digits beside strong ones.
        between = -G[terminals, terminals] - G[terminals, inner] @ at_rest
        conductances = (between[:ports, :ports] + between[:ports, :ports].T) / 2
        np.fill_diagonal(conductances, between[:ports, ports])

        time_constants, shapes = la.eigh(self._capacitors.nodal()[inner, inner], G[inner, inner], check_finite=False)
        states = np.eye(len(G), ports + len(shapes))
        states[ports:] = 0
        states[inner] = np.hstack([at_rest[:, :ports], shapes])
        C = self._capacitors.nodal(states)
        return conductances, C[:ports, :ports], Modes(np.maximum(time_constants, 0), C[ports:, :ports])

    def _rates(self, modes: Modes) -> np.ndarray:
        low, high = 2 * np.pi * np.array(self._band)
        span = max(10.0**_FEWEST_DECADES, _BELOW_A_MODE * high * modes.time_constants.max(initial=0))
        low = max(low, high / span)
        return np.geomspace(low, high, 2 + int(_POINTS_PER_DECADE * np.log10(high / low)))

    def _approximations(self, static: np.ndarray, modes: Modes, s: np.ndarray) -> Iterator[tuple[Modes, float]]:
        """Yield ever more modes, each time with the largest error in H and S."""
        dynamic = modes.admittance(s)
        voltages = self._port_voltages(static + dynamic)
        scales = np.array([np.linalg.norm(voltages[0], 2, axis=(1, 2)), np.full(len(s), self._z0 / 2)])
        snapshots = modes.states(s) @ (voltages / np.sqrt(scales)[:, :, None, None])
        basis = _by_importance(snapshots, np.sqrt(1 + abs(s[-1]) * modes.time_constants))
        for size in range(len(basis) + 1):
            fewer = modes.projected(basis[:, :size])
            kept = fewer.admittance(s)
            # The difference of two inverses, as a product that suffers no cancellation.
            differences = voltages @ (dynamic - kept) @ self._port_voltages(static + kept)
            yield fewer, float((np.linalg.norm(differences, 2, axis=(2, 3)) / scales).max())

    def _port_voltages(self, Y: np.ndarray) -> np.ndarray:
        """Return those for unit currents, with the ports open and with z0 across each."""
        return np.linalg.inv(np.array([Y, Y + np.eye(self._ports) / self._z0]))

    def _is_confirmed(self, form: RcForm, s: np.ndarray, tol: float) -> bool:
        """Compare S of the elements that are to be written with that of the original ones, by direct solves."""
        is_free = np.arange(self._resistors.incidence.shape[1]) != self._ports
        original = [branches.nodal()[is_free][:, is_free] for branches in (self._resistors, self._capacitors)]
        points = np.r_[0, s]
        expected, _ = self._terminated(original, points)
        found, rounding = self._terminated(form.nodal_matrices, points)
        errors = np.linalg.norm(found - expected, 2, axis=(1, 2))
        # Rounding counts twice: it may hide an error from this measurement, and a simulator's may add one.
        return bool(errors[0] <= _AGREEMENT_AT_DC and (errors + 2 * rounding).max() <= tol and form.is_passive)

    def _terminated(self, nodal_matrices: list[np.ndarray], s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return S + I, and a bound on its change if each entry of the matrices is off by one rounding."""
        G, C = nodal_matrices
        currents = np.eye(len(G), self._ports)
        Y = G + currents @ currents.T / self._z0 + s[:, None, None] * C
        voltages = np.linalg.solve(Y, currents[None])
        sizes = np.abs(voltages)
        rounding = EPSILON * (sizes.transpose(0, 2, 1) @ np.abs(Y) @ sizes).sum(axis=2).max(axis=1)
        return 2 / self._z0 * voltages[:, : self._ports], 2 / self._z0 * rounding


def _by_importance(snapshots: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """Return orthonormal columns whose leading ones hold most of the snapshots' energy."""
    weighted = energies[:, None] * snapshots
    gram = np.tensordot(weighted, weighted.conj(), ((0, 1, 3), (0, 1, 3))).real
    directions = np.linalg.eigh(gram)[1][:, ::-1]
    return np.asarray(np.linalg.qr(directions / energies[:, None])[0])
