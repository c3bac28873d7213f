"""The small model of an RC network as resistors and capacitors again (as in PACT, by Kerns and Yang).

A congruence makes the port voltages the first states, and each other state a mode with the ports grounded:

    G = [Gp, 0; 0, diagonal],      C = [Cp, Cpm; Cpm^T, diagonal].

Gp is the conductance at 0 Hz. Read backwards as nodal matrices, these are a circuit, some of whose capacitors are
negative. It is passive all the same.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from parkrylov.systems.dense import DenseModel
from parkrylov.systems.small.pencil import balancing

# A mode with less than this share of its energy in resistors has none, and likewise in capacitors.
_NO_SHARE = 1e-13
# An element below this part of those beside it is a rounding error, and would be lost in a simulator's sums too.
_NEGLIGIBLE = 1e-14


class RcForm(NamedTuple):
    """The admittance between each two nodes, ports first. The diagonal holds that to the reference."""

    conductances: np.ndarray
    capacitances: np.ndarray

    @classmethod
    def of_modes(
        cls, conductances: np.ndarray, Cp: np.ndarray, time_constants: np.ndarray, couplings: np.ndarray, rate: float
    ) -> "RcForm":
        """Add modes of unit conductance to the ports' conductances and their nodal matrix Cp.

        A mode is left out if it stores nothing where |s| is the `rate`, or if no port reaches it.
        """
        strengths = np.abs(couplings).sum(axis=1)
        kept = (rate * time_constants > _NO_SHARE) & (strengths > 0)
        # Scaled so that a mode's own capacitance is about that of its couplings, as a real node's would be.
        scales = strengths[kept] / time_constants[kept]
        scaled = scales[:, None] * couplings[kept]
        C = np.block([[Cp, scaled.T], [scaled, np.diag(scales * strengths[kept])]])
        G = np.diag(np.r_[np.zeros(len(Cp)), scales**2])
        G[: len(Cp), : len(Cp)] = conductances
        return cls(G, _elements(C))

    @staticmethod
    def nodal_matrix(elements: np.ndarray) -> np.ndarray:
        return np.diag(elements.sum(axis=1)) - elements + np.diag(elements.diagonal())

    @property
    def nodal_matrices(self) -> list[np.ndarray]:
        return [self.nodal_matrix(elements) for elements in self]

    @property
    def is_passive(self) -> bool:
        """Whether both nodal matrices are semidefinite, but for the rounding of the sums of their elements."""
        for elements, nodal in zip(self, self.nodal_matrices, strict=True):
            roots = np.sqrt(np.abs(elements).sum(axis=1))
            roots[roots == 0] = 1
            if np.linalg.eigvalsh(nodal / roots / roots[:, None])[0] < -_NEGLIGIBLE * len(nodal):
                return False
        return True

    def model(self, ports: int) -> DenseModel:
        G, C = self.nodal_matrices
        B = np.eye(len(G), ports)
        return DenseModel.polynomial({0: G, 1: C}, B, {0: B.T}, np.zeros((ports, ports)))


def rc_form(model: DenseModel) -> RcForm | None:
    """None unless the model is the impedance of an RC network. The caller must judge its accuracy."""
    P, B, L = model.P.by_power(), model.B.constant(), model.L.by_power()
    is_symmetric = all(np.array_equal(A, A.T) for A in P.values())
    if list(P) != [0, 1] or not is_symmetric or model.D.any() or model.description.immittance != "impedance":
        return None
    rate, ports = 2 * np.pi * model.band[1] if model.band else model.typical_rate(), B.shape[1]
    if model.size < ports or la.norm(L[0] - B.T) > 1e-12 * la.norm(B):
        return None
    scale = balancing(model.P, rate)[:, None]
    G, C, B = scale * P[0] * scale.T, scale * P[1] * scale.T, scale * B
    try:
        Q, R = la.qr(B)
        X, inner = Q[:, :ports] @ np.linalg.inv(R[:ports]).T, Q[:, ports:]
        modes = inner @ la.eigh(inner.T @ G @ inner, inner.T @ (G + rate * C) @ inner)[1] if inner.size else inner
    except la.LinAlgError:
        return None
    conductances, capacitances = ((modes * (A @ modes)).sum(axis=0) for A in (G, C))
    conducts = conductances > _NO_SHARE
    # The ports' states take on each mode's value at 0 Hz. A mode without a resistor follows them at all frequencies.
    X = X - modes[:, conducts] @ (modes[:, conducts].T @ G @ X / conductances[conducts, None])
    X = X - modes[:, ~conducts] @ (modes[:, ~conducts].T @ C @ X / capacitances[~conducts, None])
    unit_modes = modes[:, conducts] / np.sqrt(conductances[conducts])
    time_constants = capacitances[conducts] / conductances[conducts]
    return RcForm.of_modes(_elements(X.T @ G @ X), X.T @ C @ X, time_constants, unit_modes.T @ C @ X, rate)


def _elements(nodal: np.ndarray) -> np.ndarray:
    nodal, roots = (nodal + nodal.T) / 2, np.sqrt(np.abs(nodal.diagonal()))
    elements = np.diag(nodal.sum(axis=1) + nodal.diagonal()) - nodal
    return np.where(np.abs(elements) > _NEGLIGIBLE * np.sqrt(len(nodal)) * roots * roots[:, None], elements, 0)
