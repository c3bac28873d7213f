"""Networks: models whose H is an impedance or an admittance, and their scattering matrix S.

A resistance z0 at each port, across an impedance or in series with an admittance, turns H into the terminated
response (H^-1 + load)^-1. That exists where H does not, and S is a multiple of it less the identity.
"""

from typing import Any, NamedTuple

import numpy as np

DEFAULT_Z0 = 50.0


class Network(NamedTuple):
    """It says what H is, and against how many ohms at each port S is wanted."""

    immittance: str
    references: np.ndarray


class NetworkResponse(NamedTuple):
    """At one frequency. H is None where it is infinite, and S for a model that is no network."""

    H: np.ndarray | None
    S: np.ndarray | None


def port_load(immittance: str, z0: Any) -> Any:
    """The termination, in the units of H^-1."""
    return 1 / z0 if immittance == "impedance" else z0


def reflection_sign(immittance: str) -> int:
    """That of S where H is infinite."""
    return 1 if immittance == "impedance" else -1


def scattering_of_terminated(terminated: np.ndarray, immittance: str, z0: float) -> np.ndarray:
    return reflection_sign(immittance) * (2 * port_load(immittance, z0) * terminated - np.eye(terminated.shape[-1]))


def scattering_of(H: np.ndarray, immittance: str, references: Any) -> np.ndarray:
    """At one reference, or one for each port. H needs no inverse."""
    if immittance == "scattering":
        return H
    identity = np.eye(H.shape[-1])
    roots = np.sqrt(port_load(immittance, np.broadcast_to(references, len(identity))))
    normalized = H * roots * roots[:, None]
    return reflection_sign(immittance) * np.linalg.solve(normalized + identity, normalized - identity)


def immittance_of(S: np.ndarray, immittance: str, z0: float) -> np.ndarray:
    """Return the impedance or the admittance of a network that has this S. It must be finite."""
    signed = reflection_sign(immittance) * S
    identity = np.eye(S.shape[-1])
    return np.asarray(np.linalg.solve(identity - signed, identity + signed) / port_load(immittance, z0))


def distance_from_infinite(S: np.ndarray, immittance: str) -> np.ndarray:
    """Return the least change of S that would make that impedance or admittance infinite."""
    return np.linalg.svd(np.eye(S.shape[-1]) - reflection_sign(immittance) * S, compute_uv=False)[..., -1]


def renormalized(S: np.ndarray, z0: float, references: np.ndarray) -> np.ndarray:
    """S at other references, one for each port."""
    mismatch = (references - z0) / (references + z0)
    passed = np.sqrt(1 - mismatch**2)
    waves = (S - np.diag(mismatch)) @ np.linalg.inv(np.eye(len(mismatch)) - mismatch[:, None] * S)
    return waves * passed / passed[:, None]
