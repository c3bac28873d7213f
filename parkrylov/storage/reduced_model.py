"""A reduced model as .npz or .mat: dense matrices under their usual names, and what is known of it.

Version 2 adds what a netlist's model or a network has: H and S at 0 Hz, and the keys `circuit` and `z0` of the
description. Any other model is still written as version 1, which every release reads.

In either version, `exempt_entries` is there only if each entry keeps the tolerance. A reader may ignore it.
"""

import json
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from parkrylov.errors import InputError
from parkrylov.formats.arrays import write_arrays
from parkrylov.formats.file_matrix import Contents, FileMatrix
from parkrylov.storage.manifest import description_from
from parkrylov.systems.dense import DenseModel
from parkrylov.systems.network import NetworkResponse

FORMAT_VERSION = 2
SUFFIXES = (".npz", ".mat")


def write_reduced(path: Path, model: DenseModel) -> None:
    def known(value: Any) -> Any:
        return np.nan if value is None else value

    description = asdict(model.description)
    needs_version_2 = model.description.circuit or model.description.z0
    if not needs_version_2:
        del description["circuit"], description["z0"]
    facts = {
        "format_version": FORMAT_VERSION if needs_version_2 else 1,
        "method": model.method,
        "shifts": np.array(model.shifts, complex),
        "band": np.array(model.band or (np.nan, np.nan)),
        "tolerance": known(model.tolerance),
        "error_estimate": known(model.error_estimate),
        "converged": known(model.converged),
        "input_names": np.array(model.input_names),
        "output_names": np.array(model.output_names),
        "doubtful": np.reshape(model.doubtful, (-1, 2)),
        "description": json.dumps(description),
    }
    if model.initial_state is not None:
        facts["initial_state"] = model.initial_state
    if model.at_dc is not None:
        facts |= {"dc_H": known(model.at_dc.H), "dc_S": known(model.at_dc.S)}
    if model.exempt_entries is not None:
        facts["exempt_entries"] = json.dumps(model.exempt_entries)
    write_arrays(path, model.matrices() | facts)


def is_reduced(contents: Contents) -> bool:
    return {"format_version", "method", "description"} <= contents.keys()


def read_reduced(place: str, contents: Contents) -> DenseModel:
    """Collective."""
    arrays = {
        name: value.read().gather().toarray() for name, value in contents.items() if isinstance(value, FileMatrix)
    }
    try:
        if arrays["format_version"].item() > FORMAT_VERSION:
            raise InputError(f"{place}: a later parkrylov wrote this model; upgrade to read it")
        P = {int(name[1:].replace("m", "-")): arrays[name] for name in arrays if re.fullmatch(r"P(\d+|m1)", name)}
        L = {int(name[1:]): arrays[name] for name in arrays if re.fullmatch(r"L\d+", name)}
        band, tolerance, estimate, converged = (
            None if np.isnan(arrays[name]).any() else arrays[name].ravel().tolist()
            for name in ("band", "tolerance", "error_estimate", "converged")
        )
        return DenseModel.polynomial(
            dict(sorted(P.items())),
            arrays["B"],
            dict(sorted(L.items())),
            arrays["D"],
            method=str(contents["method"]),
            shifts=tuple(map(complex, arrays["shifts"].ravel())),
            band=band and (band[0], band[1]),
            tolerance=tolerance and tolerance[0],
            error_estimate=estimate and estimate[0],
            converged=converged and bool(converged[0]),
            initial_state=arrays.get("initial_state"),
            description=description_from(json.loads(str(contents["description"])), place),
            doubtful=tuple(map(tuple, arrays["doubtful"].reshape(-1, 2).tolist())),
            at_dc=_at_dc(arrays),
            exempt_entries=_entries(str(contents["exempt_entries"])) if "exempt_entries" in contents else None,
        ).checked()
    except (KeyError, IndexError, TypeError, AttributeError, ValueError) as error:
        if isinstance(error, InputError) and str(error).startswith(place):
            raise
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise InputError(f"{place}: this reduced model is damaged: {cause}") from None


def _entries(text: str) -> tuple[tuple[int, int], ...]:
    return tuple((int(row), int(column)) for row, column in json.loads(text))


def _at_dc(arrays: dict[str, np.ndarray]) -> NetworkResponse | None:
    if "dc_H" not in arrays:
        return None
    H, S = (
        None if np.isnan(arrays[name]).any() else arrays[name].reshape(arrays["D"].shape) for name in ("dc_H", "dc_S")
    )
    return NetworkResponse(H, S)
