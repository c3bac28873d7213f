"""Which role each named matrix has in the system."""

import re

from parkrylov.errors import InputError
from parkrylov.loading.matrices.names import POLYNOMIAL_NAME, SPARE_NAMES
from parkrylov.loading.matrices.search import Found
from parkrylov.loading.second_order import second_order_roles
from parkrylov.loading.spec import ModelSpec


def assign_roles(spec: ModelSpec, found: Found, *, has_terms: bool = False) -> tuple[dict[str, str], int]:
    """For each role (P0, L0, D, A ...) the name that fills it, and the system's order. Terms may stand for all of P."""
    place, stated = spec.model or "the matrices", spec.matrices.keys() & found.named.keys()
    names = found.named.keys() - set(SPARE_NAMES)
    kinds = {
        "second order": names & {"M", "K"},
        "state space": names & {"A"},
        "polynomial": {name for name in names if re.fullmatch(r"P(\d+|m1)", name)},
    }
    present = [kind for kind, members in kinds.items() if members & stated] or [kind for kind in kinds if kinds[kind]]
    present = present or (["polynomial"] if has_terms else [])
    if len(present) != 1:
        listed = ", ".join(sorted(names)) or "none of the known names"
        raise InputError(
            f"{place}: a model is M and K, or A, or P0, P1 ...; this has {listed}. "
            "Say which matrix is which with --matrix NAME=FILE[:VARIABLE]"
        )
    roles = {name: name for name in names & {"B", "coordinates", "near_null_space"}}
    # Users keep much else under this name, so it counts only where they say so.
    roles |= {name: name for name in names & stated & {"fields"}}
    if present == ["second order"]:
        roles.pop("B", None)
        roles, order = roles | second_order_roles(spec, found), 2
    elif present == ["state space"]:
        square = [name for name in "ABC" if name in names and found.named[name].shape == found.named["A"].shape]
        if (
            len(square) == 3
            and found.named["A"].shape[0] > 1
            and not stated & {"A", "B", "C"}
            and not names & {"D", "E"}
        ):
            raise InputError(
                f"{place}: A, B and C are all square, so the shapes do not settle whether they are a state-space "
                "model or mass, damping and stiffness. Name them with --matrix A=FILE:A, or --matrix M=FILE:A and so on"
            )
        roles |= {role: name for role, name in {"A": "A", "P1": "E", "L0": "C", "D": "D"}.items() if name in names}
        order = 1
    else:
        roles |= {name: name for name in names if POLYNOMIAL_NAME.fullmatch(name) or name == "D"}
        order = max([1, *(int(name[1:]) for name in kinds["polynomial"] - {"Pm1"})])
        if order > 1 and roles.keys() & {"Pm1", "F1", "G"}:
            raise InputError(f"{place}: an integro-DAE has Pm1, P0 and P1 only, but this has P{order} too")
        if "C" in names and not any(role[0] == "L" for role in roles):
            roles["L0"] = "C"
    if "feedthrough" in names:
        roles["D"] = "feedthrough"
    if unused := (stated | names & {"Cp", "Cv", "damping"}) - set(roles.values()):
        advice = (
            "; a converted folder takes it as a term with the factor s, or 1j if it is structural"
            if "damping" in min(unused)
            else ""
        )
        raise InputError(f"{place}: {min(unused)} has no role in a {present[0]} model{advice}")
    return roles, order
