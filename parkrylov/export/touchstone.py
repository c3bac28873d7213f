"""Touchstone files, through scikit-rf. Version 2 is written where the ports' reference impedances differ."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from parkrylov.errors import InputError
from parkrylov.export.checks import checked_network
from parkrylov.extras import require
from parkrylov.parallel.collectives import agreed
from parkrylov.parallel.files import atomic
from parkrylov.systems.frequencies import hertz_text
from parkrylov.systems.full import Singular, is_solved
from parkrylov.systems.models import Model
from parkrylov.systems.network import DEFAULT_Z0, Network, distance_from_infinite, immittance_of
from parkrylov.systems.sweeps import swept_to_root

_SUFFIX = re.compile(r"\.(?:s(\d+)p|ts)", re.IGNORECASE)
_LETTERS = {"impedance": "Z", "admittance": "Y", "scattering": "S"}
_SINGULAR = 1e-14


def is_touchstone(path: Path) -> bool:
    return bool(_SUFFIX.fullmatch(path.suffix))


def _is_version_2(path: Path, references: np.ndarray) -> bool:
    return path.suffix.lower() == ".ts" or len(set(references)) > 1


def checked_touchstone(
    path: Path, model: Model, immittance: str | None, z0: Any, parameter: str
) -> tuple[str, np.ndarray]:
    """What H is, and the reference of each port that the file will have."""
    require("skrf", "a Touchstone file")
    immittance, references = checked_network(model, immittance, z0)
    suffix, ports = _SUFFIX.fullmatch(path.suffix), len(references)
    if suffix and suffix[1] and int(suffix[1]) != ports:
        raise InputError(f"{path}: a network of {ports} ports goes in a file that ends in .s{ports}p")
    if immittance == "scattering" and parameter != "S":
        raise InputError(f"this model's H is S between its own waves, which gives no {parameter}; write S")
    if parameter == "Z":
        model.description.require_response()
    # Version 1 scales Y and Z by the reference, and readers disagree on how. With 1 ohm they cannot.
    return immittance, references if parameter == "S" or _is_version_2(path, references) else np.ones(ports)


def network_parameters(
    model: Model,
    frequencies: np.ndarray,
    immittance: str,
    references: np.ndarray,
    parameter: str,
    comm: MPI.Comm,
    singular: Singular,
) -> np.ndarray:
    """Return S, Y or Z, as `swept_to_root` does. Collective."""
    if parameter == _LETTERS[immittance]:
        return swept_to_root(model, frequencies, comm, singular)
    if parameter == "S":
        return swept_to_root(model, frequencies, comm, singular, Network(immittance, references))
    # From S, because H may have no inverse, or not exist.
    z0 = model.description.z0 or DEFAULT_Z0
    inverse = "admittance" if immittance == "impedance" else "impedance"
    S = swept_to_root(model, frequencies, comm, singular, Network(immittance, np.full(len(references), z0)))
    with agreed(comm):
        S[np.flatnonzero(~is_solved(frequencies[: len(S)], singular))] = 0
        is_infinite = distance_from_infinite(S, inverse) < _SINGULAR
        if is_infinite.any():
            place = hertz_text(frequencies[np.argmax(is_infinite)])
            raise InputError(f"{parameter} is infinite at {place}; write S, or leave that frequency out")
        return immittance_of(S, inverse, z0)


def network(model: Model, frequencies: np.ndarray, S: np.ndarray, references: np.ndarray) -> Any:
    """Return scikit-rf's network."""
    skrf = require("skrf", "a network")
    result = skrf.Network(
        frequency=skrf.Frequency.from_f(frequencies, unit="Hz"), s=S, z0=np.tile(references, (len(S), 1))
    )
    result.port_names = list(model.input_names)
    return result


def write_touchstone(
    path: Path, model: Model, frequencies: np.ndarray, values: np.ndarray, references: np.ndarray, parameter: str
) -> None:
    # scikit-rf would take Y and Z through S and lose their digits, so it is given them as if they were S.
    result = network(model, frequencies, values, references)
    # Readers act on words such as "port impedance" even in comments, so names keep no spaces.
    result.port_names = [re.sub(r"[^A-Za-z0-9_:.,()+-]", "_", name) for name in result.port_names]
    options = {"version": "2.0"} if _is_version_2(path, references) else {}
    text = result.write_touchstone(path.name, return_string=True, skrf_comment=False, **options)
    text = re.sub(r"(?m)^# Hz S ", f"# Hz {parameter} ", text, count=1)
    text = re.sub(r"\b(Re|Im)S(?=\d)", rf"\1{parameter}", text)
    with atomic(path) as draft:
        draft.write_text(text, encoding="ascii")
