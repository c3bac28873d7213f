"""Making systems from matrices. Every function here is collective.

A matrix may be a PETSc one, which is used in place with its row layout and communicator, or a SciPy or
NumPy one that is the same on all ranks of `comm` (MPI.COMM_WORLD by default). Inputs or outputs may also be a list of
PETSc vectors, one for each port.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parkrylov.errors import InputError
from parkrylov.interface.models import System, wrap
from parkrylov.systems.building.assembly import assemble, term_role
from parkrylov.systems.building.damping import Damping
from parkrylov.systems.building.given import Given, are_vectors, communicator
from parkrylov.systems.description import Description
from parkrylov.systems.factors.declared import MOST_TERMS, declared_box, declared_factor, require_use
from parkrylov.systems.factors.table import Table


def higher_order(
    P: Sequence[Any], *, B: Any = None, L: Any = None, D: Any = None, comm: Any = None, fields: Any = None
) -> System:
    """H(s) = D + (sum of s^j L[j]) (sum of s^k P[k])^-1 B. Collective.

    Args:
        P: The square matrices P0 ... Pl, where None stands for zero.
        B: A column for each input.
        L: The matrices L0 ... L(l-1) with a row for each output, or L0 alone; B^T by default.
        D: The feedthrough; zero by default.
        comm: The communicator for SciPy and NumPy matrices; MPI.COMM_WORLD by default. PETSc matrices bring their own.
        fields: For each unknown of a coupled model, its field's number. By default the matrices tell.

    Returns:
        The system, distributed by rows. Close it, or use it in a `with` block.

    Raises:
        InputError: A matrix has the wrong shape, is not finite, or differs between ranks.
    """
    if not isinstance(P, list | tuple) or len(P) < 2:
        raise InputError("P must be a list of the matrices P0 ... Pl, with l at least 1")
    outputs = L if isinstance(L, list | tuple) and all(Lj is None or _is_matrix(Lj) for Lj in L) else [L]
    roles = {f"P{k}": Pk for k, Pk in enumerate(P)} | {f"L{j}": Lj for j, Lj in enumerate(outputs)}
    return wrap(assemble(_given(roles | {"B": B, "D": D, "fields": fields}, comm), order=len(P) - 1))


def second_order(
    *,
    M: Any,
    K: Any,
    damping: Any = None,
    B: Any = None,
    Cp: Any = None,
    Cv: Any = None,
    D: Any = None,
    rayleigh: tuple[float, float] | None = None,
    loss_factor: float = 0.0,
    coordinates: Any = None,
    near_null_space: Any = None,
    comm: Any = None,
    fields: Any = None,
    viscous_at: float | None = None,
) -> System:
    """H(s) = D + (Cp + s Cv) (s^2 M + s damping + K)^-1 B. Collective.

    Args:
        M, K, damping: The square matrices; the damping is zero by default.
        B: A column for each input.
        Cp, Cv: A row for each output, of displacements and of velocities. Without either the outputs are B^T.
        D: The feedthrough; zero by default.
        rayleigh: (alpha, beta) adds alpha M + beta K to the damping.
        loss_factor: eta turns K into (1 + i eta) K.
        coordinates: A row for each node of a solid, from which the iterative solver gets its rigid motions.
        near_null_space: Those motions as columns, for any other mesh.
        comm: The communicator for SciPy and NumPy matrices; MPI.COMM_WORLD by default. PETSc matrices bring their own.
        fields: For each unknown of a coupled model, its field's number. By default the matrices tell.
        viscous_at: In Hz. The loss factor, or K's imaginary part, becomes the viscous damping that equals it there.

    Returns:
        The system, distributed by rows. Close it, or use it in a `with` block.

    Raises:
        InputError: A matrix has the wrong shape, is not finite, or differs between ranks.
    """
    if M is None or K is None:
        raise InputError("a second-order system needs both M and K")
    roles = {"P0": K, "P1": damping, "P2": M, "B": B, "L0": Cp, "L1": Cv, "D": D}
    roles |= {"coordinates": coordinates, "near_null_space": near_null_space, "fields": fields}
    names = {"P0": "K", "P1": "damping", "P2": "M", "L0": "Cp", "L1": "Cv"}
    added = Damping(rayleigh, loss_factor, viscous_at=viscous_at)
    return wrap(assemble(_given(roles, comm, names), order=2, damping=added))


def state_space(*, A: Any, B: Any = None, C: Any = None, D: Any = None, E: Any = None, comm: Any = None) -> System:
    """H(s) = D + C (s E - A)^-1 B. Collective.

    Args:
        A, E: The square matrices; E is the identity by default, and may be singular.
        B: A column for each input.
        C: A row for each output; B^T by default.
        D: The feedthrough; zero by default.
        comm: The communicator for SciPy and NumPy matrices; MPI.COMM_WORLD by default. PETSc matrices bring their own.

    Returns:
        The system, distributed by rows. Close it, or use it in a `with` block.

    Raises:
        InputError: A matrix has the wrong shape, is not finite, or differs between ranks.
    """
    return wrap(assemble(_given({"A": A, "P1": E, "B": B, "L0": C, "D": D}, comm, {"P1": "E", "L0": "C"}), order=1))


def integro_dae(
    *,
    P0: Any = None,
    P1: Any = None,
    Pm1: Any = None,
    F1: Any = None,
    G: Any = None,
    F2: Any = None,
    form: str | None = None,
    B: Any = None,
    L: Any = None,
    D: Any = None,
    comm: Any = None,
) -> System:
    """H(s) = D + L (s P1 + P0 + Pm1 / s)^-1 B. Collective.

    Args:
        P0, P1: Square matrices, of which one may be left out.
        Pm1: The matrix of the integral term, unless its factors are given.
        F1, G, F2: Its factors. F2 is F1 by default.
        form: "product" for Pm1 = F1 G F2^H, or "inverse" for Pm1 = F1 G^-1 F2^H.
        B: A column for each input.
        L: A row for each output; B^T by default.
        D: The feedthrough; zero by default.
        comm: The communicator for SciPy and NumPy matrices; MPI.COMM_WORLD by default. PETSc matrices bring their own.

    Returns:
        The system, distributed by rows. Close it, or use it in a `with` block.

    Raises:
        InputError: A matrix has the wrong shape, is not finite, or differs between ranks. Or the factors lack their
            form.
    """
    if Pm1 is None and G is None and F1 is None:
        raise InputError("an integro-DAE needs Pm1, or F1, G and form")
    roles = {"P0": P0, "P1": P1, "Pm1": Pm1, "F1": F1, "G": G, "F2": F2, "B": B, "L0": L, "D": D}
    return wrap(assemble(_given(roles, comm, {"L0": "L"}), order=1, form=form))


def from_terms(
    *,
    P: Sequence[tuple[Any, Any]],
    B: Any = None,
    L: Any = None,
    D: Any = None,
    parameters: Mapping[str, Any] | None = None,
    tables: Mapping[str, Any] | None = None,
    comm: Any = None,
) -> System:
    """H(s) = D + L(s) P(s)^-1 B(s), where each of the three is a sum of factors times matrices. Collective.

    A factor is a number, a formula such as "damping * s**0.6", or a function of s and of parameters by their names,
    such as `lambda s, damping: damping * s**0.6`. A model that has a function cannot be saved.

    Args:
        P: Pairs of a factor and a square matrix.
        B: Such pairs with a column for each input, or one matrix.
        L: Such pairs with a row for each output, or one matrix; B^T by default.
        D: The feedthrough; zero by default.
        parameters: For each name (LO, HI), or {"range": (LO, HI), "nominal": VALUE, "log": True}.
        tables: For each table("NAME") in a formula, a pair of frequencies in Hz and complex values.
        comm: The communicator for SciPy and NumPy matrices; MPI.COMM_WORLD by default. PETSc matrices bring their own.

    Returns:
        The system, distributed by rows. Close it, or use it in a `with` block.

    Raises:
        InputError: A factor, parameter or table is faulty, or a matrix has the wrong shape or is not finite.
    """
    if not _are_terms(P):
        raise InputError('P must be a list of pairs of a factor and a matrix, such as [(1, K), ("s**2", M)]')
    box = declared_box(parameters or {})
    known = {name: Table.of(name, columns) for name, columns in (tables or {}).items()}
    roles, names, factors = {"D": D}, {}, {}
    for letter, terms in (("P", P), ("B", B), ("L", L)):
        pairs = terms if _are_terms(terms) else [] if terms is None else [(1, terms)]
        for number, (factor, matrix) in enumerate(pairs):
            role = term_role(letter, number)
            roles[role], names[role] = matrix, f"{letter}[{number}]" if pairs is terms else letter
            factors[role] = declared_factor(factor, box, known)
    if len(factors) > MOST_TERMS:
        raise InputError(f"these are {len(factors)} terms, and the limit is {MOST_TERMS}")
    require_use(box, list(factors.values()))
    description = Description(parameters=box.parameters)
    return wrap(assemble(_given(roles, comm, names), order=1, description=description, factors=factors))


def _are_terms(value: Any) -> bool:
    def is_pair(item: Any) -> bool:
        return isinstance(item, list | tuple) and len(item) == 2 and not (item[1] is None or np.isscalar(item[1]))

    return isinstance(value, list | tuple) and len(value) > 0 and all(map(is_pair, value))


def _is_matrix(value: Any) -> bool:
    return are_vectors(value) or not isinstance(value, list | tuple | int | float | complex)


def _given(roles: Mapping[str, Any], comm: Any, names: Mapping[str, str] | None = None) -> dict[str, Given]:
    chosen = communicator(comm, *roles.values())
    present = {role: value for role, value in roles.items() if value is not None}
    if len(set(chosen.allgather(tuple(present)))) > 1:
        raise InputError("every rank must pass the same matrices, and some passed None where others did not")
    return {role: Given((names or {}).get(role, role), value, chosen) for role, value in present.items()}
