"""Telling our options from PETSc's, and the options that several commands share."""

import argparse
import difflib
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from parkrylov.cli import values
from parkrylov.errors import InputError

NETLIST_SUFFIXES = (".sp", ".cir", ".spice", ".lib", ".sub", ".subckt")
_PETSC_FAMILIES = re.compile(
    r"-(?:(?:ksp|pc|mat\w*|vec|sub|mg|redundant|fieldsplit|eps|st|bv|ds|g|dc|log|options|malloc|memory|objects|sf"
    r"|on_error|start_in|no_signal|fp|build|use_gpu|display|error_output|skip|mpi)_\w+|info|objects_dump)"
)
_NEGATIVE_NUMBER = re.compile(r"-\.?\d")


def closest(word: str, choices: Iterable[str]) -> str | None:
    choices = list(choices)
    overlapping = [
        choice for choice in choices if len(choice) > 4 and (word.startswith(choice) or choice.startswith(word))
    ]
    close = (
        difflib.get_close_matches(word, choices, cutoff=0.8) + overlapping + difflib.get_close_matches(word, choices)
    )
    return close[0] if close else None


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")

    def split(self, words: Sequence[str]) -> tuple[list[str], list[str]]:
        """Our words and PETSc's. An option that neither knows is an error."""
        ours: list[str] = []
        petscs: list[str] = []
        known, rest = self._option_string_actions, list(words)
        while rest:
            word = rest.pop(0)
            name = word.partition("=")[0]
            has_value = bool(rest) and (not rest[0].startswith("-") or bool(_NEGATIVE_NUMBER.match(rest[0])))
            if word == "--":
                return [*ours, word, *rest], petscs
            if word in known and known[word].nargs != 0 and has_value:
                # Joined, so that argparse does not take -1e3j or -5:1 for an option.
                ours.append(f"{known[word].option_strings[-1]}={rest.pop(0)}")
            elif name in known or not word.startswith("-"):
                ours.append(word)
            elif _PETSC_FAMILIES.fullmatch(word) and f"-{word.replace('_', '-')}" not in known:
                # A switch such as -log_view may stand just before the model.
                takes_it = has_value and not (
                    re.search("view|monitor|reason|left|info", word) and Path(rest[0]).exists()
                )
                petscs += [word, rest.pop(0)] if takes_it else [word]
            else:
                close = closest(f"--{name.lstrip('-').replace('_', '-')}", known)
                hint = f"did you mean {close}?" if close else f"see {self.prog} --help."
                more = "" if word.startswith("--") else " An unusual option for PETSc can go in PETSC_OPTIONS."
                raise InputError(f"unknown option {name}; {hint}{more}")
        return ours, petscs


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model", nargs="?", metavar="MODEL", help="a .mat or .npz file, a folder, a manifest or a netlist"
    )
    add = parser.add_argument_group("in place of MODEL, or on top of it").add_argument
    add(
        "--matrix",
        action="append",
        default=[],
        type=values.assignment,
        metavar="NAME=FILE[:VARIABLE]",
        help="repeated",
    )
    add(
        "--input",
        action="append",
        default=[],
        metavar="WHERE",
        help="repeated: a row from 1, NODE:DOF, or a node or source",
    )
    add(
        "--output",
        action="append",
        default=[],
        metavar="WHERE",
        help="repeated, as --input; the default is B^T. It may end in :velocity, :acceleration or :reaction",
    )
    add("--dof-map", metavar="FILE", help="an ANSYS .mapping or a CalculiX .dof")
    add("--fix", action="append", default=[], metavar="WHERE", help="repeated: hold these, or @FILE[:DOFS], at zero")
    add(
        "--move",
        action="append",
        default=[],
        metavar="WHERE[,WHERE...]",
        help="repeated: an input that is their displacement, or with :velocity or :acceleration that",
    )
    add(
        "--rayleigh",
        type=values.rayleigh,
        metavar="ALPHA,BETA",
        help="adds ALPHA M + BETA K to the damping; or two ratios, as in 0.02@10Hz,0.03@1kHz",
    )
    add("--damping-ratio", type=values.ratio_or_file, metavar="Z", help="of every mode; or a file of hertz and ratios")
    add(
        "--units",
        choices=("SI", "mm", "in"),
        help="a structure's; they label results, and tables of inputs are converted to them",
    )
    add("--loss-factor", type=values.number, metavar="ETA", help="K becomes (1 + i ETA) K")
    add(
        "--viscous-at",
        type=values.frequency,
        metavar="HZ",
        help="a loss factor or structural damping becomes the viscous damping that equals it there",
    )
    add("--form", choices=("product", "inverse"), help="Pm1 is F1 G F2^H, or F1 G^-1 F2^H")
    add("--subcircuit", metavar="NAME", help="a netlist's subcircuit or a SPEF file's net, with its pins as ports")


def add_setting(parser: argparse.ArgumentParser, what: str = "by default its nominal one") -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        type=values.one_value,
        metavar="NAME=VALUE",
        help=f"repeated: a parameter's value; {what}",
    )


def add_family(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("parameters, which are otherwise at their nominal values").add_argument
    add(
        "--set",
        action="append",
        default=[],
        type=values.several_values,
        metavar="NAME=VALUES",
        help="repeated: one value, a list A,B,C, a range LO:HI:N, or just NAME for its whole range",
    )
    add("--settings", type=Path, metavar="FILE.csv", help="a row for each setting, under the parameters' names")


def add_output(parser: argparse.ArgumentParser, metavar: str, what: str, *, required: bool = True) -> None:
    parser.add_argument("-o", "--out", type=Path, required=required, metavar=metavar, help=what)


def add_plot(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("--plot", type=Path, metavar="FILE", help=f"{what}, as .png, .svg or .pdf")
