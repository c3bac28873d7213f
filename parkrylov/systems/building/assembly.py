"""Making a system from matrices in their roles: checks of shape, ports, damping and distribution."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from parkrylov.errors import InputError
from parkrylov.parallel.collectives import anywhere
from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import Rows
from parkrylov.parallel.sparse import SparseMatrix
from parkrylov.systems.building.built_in import BuiltIn
from parkrylov.systems.building.damping import Damping, add_damping
from parkrylov.systems.building.given import Given
from parkrylov.systems.building.nullspace import rigid_body_modes
from parkrylov.systems.description import Description
from parkrylov.systems.factored import FactoredMatrix, Operator
from parkrylov.systems.factors.factor import Factor
from parkrylov.systems.factors.folding import folded_operators, folded_ports, powers_of
from parkrylov.systems.full import MOST_FIELDS, FullSystem
from parkrylov.systems.terms import ONE, Coefficient, Power, Terms

_MOST_PORTS = 10_000


def term_role(letter: str, number: int) -> str:
    """That of a term which is added to P, B or L."""
    return f"{letter}:{number}"


def assemble(
    roles: dict[str, Given],
    *,
    order: int,
    form: str | None = None,
    damping: Damping | None = None,
    description: Description | None = None,
    factors: Mapping[str, Factor] | None = None,
    built_in: BuiltIn | None = None,
) -> FullSystem:
    """A system from matrices keyed by P0, L0, Pm1 and so on, or by A for -P0. It empties `roles` as it goes.

    A matrix in a `term_role` has one of the `factors`, and may raise the order.
    """
    factors = dict(factors or {})
    description = description or Description()
    built_in = built_in or BuiltIn()
    powers = {"Pm1": -1, "A": 0} | {f"P{k}": k for k in range(order + 1)}
    is_state_space = "A" in roles
    square_roles = [role for role in roles if role in powers] + [role for role in factors if role[0] == "P"]
    layout = _common_layout([roles[role] for role in square_roles], roles.get("F1"))
    if damping:
        built_in = add_damping(roles, factors, layout, order, damping, built_in, description.box.free)
    square = {powers[role]: roles.pop(role) for role in list(roles) if role in powers}
    added = [(factor, roles.pop(role)) for role, factor in factors.items() if role[0] == "P"]
    if not any(role[0] == "L" for role in roles):
        built_in = replace(built_in, has_default_outputs=True)
    if -1 not in square and "G" not in roles:
        order = max([order, *(k for factor, _ in added for k in powers_of(factor))])
    B, LH, D, description = _ports(roles, factors, layout, order, description)
    near_null_space, unknowns_per_node = _near_null_space(roles, layout)
    fields = _fields(roles["fields"], layout) if "fields" in roles else None
    if form is not None or {"F1", "G", "F2"} & roles.keys():
        if -1 in square:
            raise InputError("give Pm1 or its factors F1, G and F2, but not both")
        factored: dict[int, Operator] = {-1: _factored_term(roles, layout, form)}
    else:
        factored = {}
    matrices = {k: square.pop(k).matrix(layout, layout) for k in sorted(square)}
    if is_state_space:
        matrices[0].negate()
        if 1 not in matrices:
            matrices[1] = SparseMatrix.from_rows(Rows.diagonal_matrix(layout, np.ones(layout.local_size)), layout)
    terms: list[tuple[Coefficient, Operator]] = [(Power(k), term) for k, term in (factored | matrices).items()]
    terms += [(factor, given.matrix(layout, layout)) for factor, given in added]
    stiffnesses = [term for f, term in terms if list(powers_of(f)) == [0] and isinstance(term, SparseMatrix)]
    if near_null_space is None and stiffnesses:
        near_null_space, unknowns_per_node = stiffnesses[0].near_null_space()
    summed = folded_operators(terms, order, description.box.free)
    built_in = built_in.after_summing(Terms.of_powers(matrices), summed)
    for _, term in terms:
        if not any(term is kept for kept in summed.values()):
            term.close()
    P = Terms({f: term for f, term in summed.items() if isinstance(term, FactoredMatrix) or term.norm > 0})
    if not P:
        raise InputError("all of the system's matrices are zero")
    unused = [term for f, term in summed.items() if f not in P]
    return FullSystem(
        layout,
        order,
        P,
        B,
        LH,
        D,
        description,
        near_null_space,
        unknowns_per_node,
        fields,
        unused,
        built_in=built_in,
    )


def _common_layout(square: list[Given], F1: Given | None) -> Layout:
    if not square:
        raise InputError("the system has no square matrix")
    for matrix in square:
        if matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
            raise InputError(f"{matrix.shape_text()}, but must be square and not empty")
        if matrix.shape != square[0].shape:
            raise InputError(f"{matrix.shape_text()}, but {square[0].shape_text()}")
    if F1 is not None and F1.shape[0] != square[0].shape[0]:
        raise InputError(f"{F1.shape_text()}, but {square[0].shape_text()}")
    owned = (layout for matrix in square if (layout := matrix.own_layout()))
    return next(owned, None) or Layout.even(square[0].comm, square[0].shape[0])


def _port_terms(
    roles: dict[str, Given], factors: Mapping[str, Factor], letter: str, layout: Layout, order: int
) -> list[tuple[Coefficient, Rows]]:
    """Those of B, or the adjoints of those of L."""
    chosen = {role: given for role, given in roles.items() if role[0] == letter}
    terms: list[tuple[Coefficient, Rows]] = []
    for role, given in chosen.items():
        if layout.size in given.shape and given.shape[0] * given.shape[1] > _MOST_PORTS * layout.size:
            raise InputError(f"{given.shape_text()}, which is more than the limit of {_MOST_PORTS} ports")
        if role not in factors and int(role[1:] or 0) >= order:
            raise InputError(f"{given.name}: a system of order {order} has outputs up to L{order - 1} only")
        terms.append((factors.get(role) or Power(int(role[1:] or 0)), given.tall(layout, is_output=letter == "L")))
        if terms[-1][1].shape != terms[0][1].shape:
            raise InputError(f"{given.shape_text()}, but {next(iter(chosen.values())).shape_text()}")
    return terms


def _ports(
    roles: dict[str, Given], factors: Mapping[str, Factor], layout: Layout, order: int, description: Description
) -> tuple[Terms[Rows], Terms[Rows], np.ndarray, Description]:
    inputs, outputs = (_port_terms(roles, factors, letter, layout, order) for letter in "BL")
    inputs = inputs or [(ONE, Rows(layout, sp.csr_matrix((layout.local_size, 0))))]
    if not outputs:
        outputs = [(f, rows.with_values(rows.local.data.conj())) for f, rows in inputs]
        if inputs[0][1].shape[1]:
            if len(description.output_names) != inputs[0][1].shape[1]:
                description = replace(description, output_names=description.input_names)
            description = description.noting("no outputs were given, so they are B^T")
    shape = outputs[0][1].shape[1], inputs[0][1].shape[1]
    D = np.zeros(shape)
    if "D" in roles:
        given = roles["D"]
        is_vector = 1 in shape and given.shape[::-1] == shape
        if given.shape == shape or is_vector:
            D = given.rows().gather().toarray().reshape(shape)
        elif given.shape != (1, 1) or given.rows().count_nonzero():  # MATLAB's users write D = 0 for any size
            raise InputError(f"{given.shape_text()}, but there are {shape[0]} outputs and {shape[1]} inputs")
    B, LH = (
        _without_zeros(folded_ports(terms, letter, order, description.box.free))
        for terms, letter in ((inputs, "B"), (outputs, "L"))
    )
    return B, LH, D, description.completed(shape[1], shape[0])


def _without_zeros(terms: Terms[Rows]) -> Terms[Rows]:
    """If all are zero, the first stays."""
    return Terms({f: rows for f, rows in terms.items() if rows.count_nonzero()} or list(terms.items())[:1])


def _near_null_space(roles: dict[str, Given], layout: Layout) -> tuple[np.ndarray | None, int]:
    if "near_null_space" in roles:
        vectors = roles["near_null_space"].tall(layout, is_output=False).block().real
        per_node = {6: 3, 3: 2}.get(vectors.shape[1], 1)
        return vectors, 1 if (layout.offsets % per_node).any() else per_node
    return rigid_body_modes(roles["coordinates"], layout) if "coordinates" in roles else (None, 1)


def _fields(given: Given, layout: Layout) -> np.ndarray:
    if sorted(given.shape) != [1, layout.size]:
        raise InputError(f"{given.shape_text()}, but must hold one number for each of the {layout.size} unknowns")
    numbers = given.tall(layout, is_output=False).block()[:, 0]
    if anywhere(layout.comm, (numbers != np.round(numbers.real)).any()):
        raise InputError(f"{given.name}: a field's number must be whole")
    if len(set().union(*layout.comm.allgather(np.unique(numbers)[: MOST_FIELDS + 1].tolist()))) > MOST_FIELDS:
        raise InputError(f"{given.name}: these are more than the limit of {MOST_FIELDS} fields")
    return numbers.real


def _factored_term(roles: dict[str, Given], layout: Layout, form: str | None) -> FactoredMatrix:
    if not {"F1", "G"} <= roles.keys():
        raise InputError("a factored Pm1 needs F1 and G, and F2 if that differs from F1")
    if form not in ("product", "inverse"):
        found = "is missing" if form is None else f"is {form!r}"
        raise InputError(f"form {found}; say 'product' for Pm1 = F1 G F2^H or 'inverse' for Pm1 = F1 G^-1 F2^H")
    F1, G, F2 = roles["F1"], roles["G"], roles.get("F2", roles["F1"])
    if G.shape != (F1.shape[1],) * 2 or F2.shape != F1.shape or not G.shape[0]:
        raise InputError(f"the factors do not fit: {F1.shape_text()}, {G.shape_text()} and {F2.shape_text()}")
    inner = G.own_layout() or Layout.even(layout.comm, G.shape[0])
    left = F1.matrix(layout, inner)
    right = left if F2 is F1 else F2.matrix(layout, inner)
    return FactoredMatrix(left, G.matrix(inner, inner), right, is_inverse=form == "inverse")
