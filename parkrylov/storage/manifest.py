"""The TOML manifest, which says how to make a model from files.

Version 2 adds terms, parameters and a scattering H. Version 3 adds checksums, and the keys for a structure's supports,
modal damping and units. Version 4 adds `viscous_at`, and a folder's record of what its matrices include.
"""

import json
import tomllib
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from parkrylov.errors import InputError, placed
from parkrylov.formats.input_file import InputFile
from parkrylov.parallel.folders import MARKER
from parkrylov.phrases import suggestion
from parkrylov.systems.description import CircuitFacts, Description, Subcircuit, Transient, Waveform
from parkrylov.systems.factors.declared import MOST_TERMS, declared_box
from parkrylov.systems.factors.formula import table_names
from parkrylov.systems.factors.parameters import Parameter

MANIFEST_VERSION = 4
MANIFEST_NAME = "model.toml"
IDENTITY = "I"
OF_STRUCTURES = ("input_kinds", "output_kinds", "input_units", "output_units")


class StatedTerm(NamedTuple):
    to: str  # P, B or L
    matrix: str  # FILE[:VARIABLE]
    factor: str
    tables: tuple[tuple[str, str], ...] = ()  # the name that the factor gives each, and its path


@dataclass(frozen=True)
class Manifest:
    """`settings` say how to load the model, under the names of `load`'s arguments; "model" is its path."""

    settings: dict[str, Any]
    description: Description
    checksums: dict[Path, str]
    is_converted: bool = False  # whether parkrylov wrote its folder
    built_in: dict[str, Any] | None = None  # from version 4, what such a folder's matrices include

    @property
    def own_files(self) -> set[str]:
        """The matrices that a converted folder was written with, as against any that a user has added to it."""
        places = [*self.settings["matrices"].values(), *(term.matrix for term in self.settings["terms"])]
        return {place for place in places if place.endswith(".petsc")}


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_pair(value: Any) -> bool:
    return isinstance(value, list) and len(value) == 2 and all(map(_is_number, value))


def _are_pairs(value: Any) -> bool:
    return isinstance(value, list) and all(map(_is_pair, value))


_TEXT = "text in quotes", lambda value: isinstance(value, str)
_SWITCH = "true or false", lambda value: isinstance(value, bool)
_NAMES = (
    "a list of names",
    lambda value: isinstance(value, list) and all(isinstance(item, str) for item in value),
)
_PORTS = (
    "a list of rows and names",
    lambda value: isinstance(value, list) and all(type(item) in (str, int) for item in value),
)
# For each key, what its value must be, in words and as a test.
_SETTINGS = {
    "model": _TEXT,
    "matrices": (
        'a table of NAME = "FILE"',
        lambda value: isinstance(value, dict) and all(map(_TEXT[1], value.values())),
    ),
    "inputs": _PORTS,
    "outputs": _PORTS,
    "dof_map": _TEXT,
    "rayleigh": (
        "[ALPHA, BETA], or [[HZ, RATIO], [HZ, RATIO]]",
        lambda value: _is_pair(value) or (_are_pairs(value) and len(value) == 2),
    ),
    "fix": _PORTS,
    "move": _PORTS,
    "damping_ratio": (
        'a number, [[HZ, RATIO], ...] or "FILE"',
        lambda value: _is_number(value) or _are_pairs(value) or isinstance(value, str),
    ),
    "units": _TEXT,
    "loss_factor": ("a number", _is_number),
    "viscous_at": ("a frequency in hertz", _is_number),
    "form": _TEXT,
    "subcircuit": _TEXT,
    "folded_supports": _SWITCH,
    "terms": (
        "a list of tables, each under its own line [[terms]]",
        lambda value: isinstance(value, list) and all(isinstance(item, dict) for item in value),
    ),
}
_BUILT_IN = {"holds": str, "losses": bool, "mixed_matrices": bool}
_KEYS = _SETTINGS | {
    "format_version": ("a whole number", lambda value: type(value) is int),
    "input_names": _NAMES,
    "output_names": _NAMES,
    **dict.fromkeys(OF_STRUCTURES, _NAMES),
    "immittance": (
        '"impedance", "admittance" or "scattering"',
        lambda value: value in ("impedance", "admittance", "scattering"),
    ),
    "parameters": ("a table of NAME = { range = [LO, HI] }", lambda value: isinstance(value, dict)),
    "checksums": ('a table of "FILE" = "CHECKSUM"', _SETTINGS["matrices"][1]),
    "transient": ("a table", lambda value: isinstance(value, dict)),
    "built_in": (
        "a table as convert writes it",
        lambda value: isinstance(value, dict) and all(type(value[key]) is _BUILT_IN.get(key) for key in value),
    ),
}


def is_manifest(source: InputFile) -> bool:
    lines = (line.strip().replace(b" ", b"").lower() for line in source.head.split(b"\n"))
    return source.is_text and (".toml" in source.path.name.lower() or bool({b"[matrices]", b"[[terms]]"} & set(lines)))


def read_manifest(source: InputFile) -> Manifest:
    """On rank 0. Paths are taken from the manifest's folder."""
    try:
        table = tomllib.loads(source.text())
    except (ValueError, RecursionError) as error:
        hint = "; write paths with /, or in 'single quotes'" if "\\" in source.text() else ""
        raise InputError(f"{source}: {error}{hint}") from None
    if type(table.get("format_version")) is int and table["format_version"] > MANIFEST_VERSION:
        raise InputError(f"{source}: a later parkrylov wrote this manifest; upgrade to read it")
    for key, value in table.items():
        if key not in _KEYS:
            hint = "; a matrix's file belongs under [matrices]" if isinstance(value, str) else ""
            raise InputError(f"{source}: unknown key {key!r}{suggestion(key, _KEYS) or hint}")
        if key == "matrices" and isinstance(value, dict) and (misplaced := value.keys() & _KEYS.keys()):
            raise InputError(f"{source}: {min(misplaced)} belongs above the [matrices] table")
        if not _KEYS[key][1](value):
            raise InputError(f"{source}: {key} must be {_KEYS[key][0]}")

    def located(path: str) -> str:
        if not path.strip():
            raise InputError(f"{source}: a file's name is empty")
        if any(ord(character) < 32 for character in path):
            raise InputError(f"{source}: {path!r} holds a control character; write paths with /, or in 'single quotes'")
        return path if path == IDENTITY else str(source.path.parent / path.replace("\\", "/"))

    said = {key: value for key, value in table.items() if key in _SETTINGS}
    said |= {key: located(said[key]) for key in ("model", "dof_map") if key in said}
    for key in said.keys() & {"inputs", "outputs", "fix", "move"}:
        said[key] = tuple(f"@{located(port[1:])}" if str(port).startswith("@") else str(port) for port in said[key])
    if isinstance(said.get("damping_ratio"), str):
        said["damping_ratio"] = located(said["damping_ratio"].removeprefix("@"))
    said["matrices"] = {name: located(path) for name, path in table.get("matrices", {}).items()}
    stated, terms = table.get("terms", []), []
    if len(stated) > MOST_TERMS:
        raise InputError(f"{source}: these are {len(stated)} terms, and the limit is {MOST_TERMS}")
    for number, term in enumerate(stated, 1):
        with placed(f"{source}, term {number}"):
            terms.append(_term(term, located))
    with placed(str(source)):
        parameters = _parameters(table.pop("parameters", {}))
    built_in = table.get("built_in")
    if built_in and "holds" in built_in:
        built_in["holds"] = located(built_in["holds"])
    # Folders of the versions before 3 have only their marker to show for it.
    is_ours = built_in is not None or "checksums" in table or source.path.with_name(MARKER).exists()
    return Manifest(
        said | {"terms": tuple(terms)},
        replace(description_from(table, str(source)), parameters=parameters),
        {Path(located(file)).absolute(): checksum for file, checksum in table.get("checksums", {}).items()},
        is_ours and "model" not in table,
        built_in,
    )


def _parameters(table: dict[str, Any]) -> tuple[Parameter, ...]:
    for name, value in table.items():
        if name in _KEYS and not isinstance(value, dict):
            raise InputError(f"{name} belongs above the [parameters] table")
    return declared_box(table).parameters


def _term(table: dict[str, Any], located: Callable[[str], str]) -> StatedTerm:
    for key in table:
        if key not in (known := ("to", "matrix", "factor")):
            hint = "; it belongs above the first table" if key in _KEYS else suggestion(key, known)
            raise InputError(f"unknown key {key!r}{hint}")
    to, matrix, factor = table.get("to", "P"), table.get("matrix"), table.get("factor")
    if to not in ("P", "B", "L"):
        raise InputError('to must be "P", "B" or "L"')
    if not isinstance(matrix, str):
        raise InputError('it needs matrix = "FILE[:VARIABLE]"')
    if not (isinstance(factor, str) or _is_number(factor)):
        raise InputError('it needs a factor, such as factor = "s**2" or factor = 1')
    tables = tuple((name, located(name)) for name in table_names(str(factor)))
    return StatedTerm(to, located(matrix), str(factor), tables)


def description_from(table: dict[str, Any], place: str) -> Description:
    """The inverse of dataclasses.asdict."""
    try:
        transient = None
        if stored := table.get("transient"):
            waveforms = tuple(Waveform(w["kind"], tuple(map(float, w["parameters"]))) for w in stored["waveforms"])
            transient = Transient(
                waveforms,
                tuple(map(float, stored["offsets"])),
                float(stored["step"]),
                float(stored["duration"]),
            )
        return Description(
            input_names=_texts(table.get("input_names", ())),
            output_names=_texts(table.get("output_names", ())),
            input_kinds=_texts(table.get("input_kinds", ())),
            output_kinds=_texts(table.get("output_kinds", ())),
            input_units=_texts(table.get("input_units", ())),
            output_units=_texts(table.get("output_units", ())),
            modal_damping=tuple((float(hertz), float(ratio)) for hertz, ratio in table.get("modal_damping", ())),
            rigid_below=float(table.get("rigid_below", 0)),
            immittance=table.get("immittance"),
            notes=_texts(table.get("notes", ())),
            transient=transient,
            circuit=_circuit_from(table["circuit"]) if table.get("circuit") else None,
            z0=float(table["z0"]) if table.get("z0") else None,
            parameters=declared_box({own["name"]: _declaration(own) for own in table.get("parameters", ())}).parameters,
        )
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{place}: its description of the ports and sources is damaged ({error!r})") from None


def _declaration(fields: dict[str, Any]) -> dict[str, Any]:
    """That of a parameter with these fields."""
    return {"range": [fields["low"], fields["high"]], "nominal": fields["nominal"], "log": fields["log"]}


def _texts(values: Any) -> tuple[str, ...]:
    return tuple(map(str, values))


def _circuit_from(table: dict[str, Any]) -> CircuitFacts:
    subcircuit = None
    if stored := table["subcircuit"]:
        subcircuit = Subcircuit(
            str(stored["name"]),
            _texts(stored["pins"]),
            _texts(stored["ports"]),
            str(stored["reference"]),
            _texts(stored["global_nodes"]),
        )
    return CircuitFacts(
        int(table["elements"]), bool(table["has_response"]), bool(table["has_other_sources"]), subcircuit
    )


def write_manifest(
    path: Path,
    files: dict[str, str],
    settings: dict[str, Any],
    description: Description,
    terms: Sequence[StatedTerm],
    checksums: dict[str, str],
    built_in: dict[str, Any],
) -> None:
    table: dict[str, Any] = {"format_version": MANIFEST_VERSION} | settings | asdict(description)
    parameters = table.pop("parameters")
    lines = [f"{key} = {_toml(value)}" for key, value in table.items() if value and key in _KEYS]
    lines += ["", "[built_in]  # what the matrices already include"]
    lines += [f"{key} = {_toml(value)}" for key, value in built_in.items() if value]
    lines += ["", "[checksums]  # remove the line of a file that you replace"]
    lines += [f"{_toml(file)} = {_toml(checksum)}" for file, checksum in checksums.items()]
    lines += ["", "[matrices]", *(f"{name} = {_toml(file)}" for name, file in files.items())]
    if parameters:
        lines += ["", "[parameters]", *(f"{_key(own['name'])} = {_toml(_declaration(own))}" for own in parameters)]
    for term in terms:
        lines += ["", "[[terms]]", *(f"{key} = {_toml(getattr(term, key))}" for key in ("to", "matrix", "factor"))]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")


def _key(name: str) -> str:
    return name if name.isascii() else _toml(name)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
