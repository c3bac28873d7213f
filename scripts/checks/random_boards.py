"""Seeded random passive boards, whose dielectrics and conductors follow formulas or measured tables."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import skfem
from random_systems import unit_vectors
from random_terms import Case, Term, power
from scipy.constants import epsilon_0, mu_0
from skfem.helpers import cross, curl, dot


class Law(NamedTuple):
    formula: str
    function: Callable[[np.ndarray], np.ndarray]


def _permittivity(rng: np.random.Generator, top: float) -> Law:
    base = rng.uniform(2, 6)
    strength = base * 10 ** rng.uniform(-3, -1.7)
    rate = 2 * np.pi * top * 10 ** rng.uniform(-2, 0.3)
    spread = rng.uniform(0.3, 0.95)
    leak = rate * 10 ** rng.uniform(-5, -2)
    laws = [
        Law(
            f"{base} + {strength} * log((6e12 + s) / (6e3 + s))",
            lambda s: base + strength * np.log((6e12 + s) / (6e3 + s)),
        ),
        Law(
            f"{base} + {20 * strength} / (1 + (s / {rate})**{spread})",
            lambda s: base + 20 * strength / (1 + (s / rate) ** spread),
        ),
        Law(
            f"{base} + {10 * strength} / (1 + s / {rate}) + {leak} / s",
            lambda s: base + 10 * strength / (1 + s / rate) + leak / s,
        ),
        Law(
            f"{base} + {5 * strength} / (1 + {spread} * s / {rate} + (s / {rate})**2)",
            lambda s: base + 5 * strength / (1 + spread * s / rate + (s / rate) ** 2),
        ),
    ]
    return laws[rng.choice(4, p=[0.4, 0.3, 0.15, 0.15])]


def _surface_impedance(rng: np.random.Generator, top: float) -> Law:
    """Return that of a thick conductor, of a foil, or of a rough one by a causal form of Huray's model."""
    conductivity = 10 ** rng.uniform(6.5, 7.8)
    ratio = mu_0 / conductivity
    delay = mu_0 * conductivity * rng.uniform(5e-6, 4e-5) ** 2
    corner = 2 * np.pi * top * rng.uniform(0.1, 1)
    laws = [
        Law(f"sqrt({ratio} * s)", lambda s: np.sqrt(ratio * s)),
        Law(
            f"sqrt({ratio} * s) / tanh(sqrt({delay} * s))",
            lambda s: np.sqrt(ratio * s) / np.tanh(np.sqrt(delay * s)),
        ),
        Law(
            f"sqrt({ratio} * s) * (1 + 1 / (1 + sqrt({corner} / s)))",
            lambda s: np.sqrt(ratio * s) * (1 + 1 / (1 + np.sqrt(corner / s))),
        ),
    ]
    return laws[rng.integers(3)]


def _maybe_measured(rng: np.random.Generator, law: Law, name: str, case: Case) -> Law:
    """Turn a third of the laws into tables of 30 to 1,000 rows, with 4 to 8 digits."""
    if rng.random() > 1 / 3:
        return law
    hertz = np.geomspace(case.band[0] / 2, 2 * case.band[1], int(10 ** rng.uniform(1.5, 3)))
    digits = rng.integers(3, 8)
    values = np.array([complex(f"{value:.{digits}e}") for value in law.function(2j * np.pi * hertz)])
    case.tables[name] = hertz, values
    return Law(f'table("{name}")', lambda s: np.interp(s.imag / (2 * np.pi), hertz, values))


def _materials(rng: np.random.Generator, case: Case) -> tuple[Law, Law]:
    top = case.band[1]
    permittivity = _maybe_measured(rng, _permittivity(rng, top), "permittivity", case)
    return permittivity, _maybe_measured(rng, _surface_impedance(rng, top), "impedance", case)


def _band(rng: np.random.Generator, top: float) -> tuple[float, float]:
    return top * rng.choice([1e-5, 1e-3, 1e-3, 1e-2, 0.1, 0.5]), top


def microstrip(rng: np.random.Generator) -> Case:
    """Return a strip over a ground plane in a box, in edge elements, with a port at each end."""
    length = rng.uniform(8e-3, 25e-3)
    axes = np.linspace(-0.2, 1.2, 8) * length, np.linspace(-1.5e-3, 1.5e-3, 7), np.array([0, 5e-4, 1e-3, 2e-3])
    mesh = skfem.MeshTet.init_tensor(*axes)
    basis = skfem.Basis(mesh, skfem.ElementTetN0())
    is_substrate = mesh.p[2, mesh.t].mean(axis=0)[:, None] < 5e-4
    K = skfem.BilinearForm(lambda u, v, _: dot(curl(u), curl(v)) / mu_0).assemble(basis)
    air = skfem.BilinearForm(lambda u, v, _: epsilon_0 * ~is_substrate * dot(u, v)).assemble(basis)
    substrate = skfem.BilinearForm(lambda u, v, _: epsilon_0 * is_substrate * dot(u, v)).assemble(basis)
    strip = mesh.facets_satisfying(
        lambda p: np.isclose(p[2], 5e-4) & (np.abs(p[0] / length - 0.5) < 0.5) & (np.abs(p[1]) < 5e-4)
    )
    middles = mesh.p[:, mesh.edges].mean(axis=1).T
    rises = np.sign(np.diff(mesh.p[2, mesh.edges], axis=0))[0]
    B = np.column_stack([rises * (np.abs(middles - (end, 0, 2.5e-4)).sum(axis=1) < 1e-9) for end in (0, length)])

    case = Case([], [], [], _band(rng, rng.uniform(0.1, 0.3) * 1e9 / length))
    permittivity, impedance = _materials(rng, case)
    terms = [power(0, K), power(2, air)]
    terms.append(Term(f"s**2 * ({permittivity.formula})", lambda s: s**2 * permittivity.function(s), substrate))
    perfect = np.r_[mesh.boundary_facets(), strip]
    if rng.random() < 0.7:
        perfect = mesh.boundary_facets()
        surface = skfem.FacetBasis(mesh, basis.elem, facets=strip)
        sheet = skfem.BilinearForm(lambda u, v, w: dot(cross(w.n, u), cross(w.n, v))).assemble(surface)
        terms.append(Term(f"s / ({impedance.formula})", lambda s: s / impedance.function(s), sheet))
    else:
        case.tables.pop("impedance", None)
    free = basis.complement_dofs(basis.get_dofs(perfect))
    case.P = [term._replace(matrix=term.matrix.tocsr()[free][:, free]) for term in terms]
    case.B = [power(0, B[free])]
    case.L = [power(1, B[free].T)]
    return case


def plane_pair(rng: np.random.Generator) -> Case:
    """Return two planes as a grid of nodes, with decoupling capacitors and up to four ports."""
    rows, columns = rng.integers(8, 20, 2)
    cell = rng.uniform(2e-3, 5e-3)
    gap = rng.uniform(5e-5, 3e-4)
    lines = [sp.diags([1.0, -1.0], [0, 1], (count - 1, count)) for count in (rows, columns)]
    links = sp.vstack([sp.kron(lines[0], sp.identity(columns)), sp.kron(sp.identity(rows), lines[1])])
    size = rows * columns
    case = Case([], [], [], _band(rng, rng.uniform(0.05, 0.2) * 1e9 / (cell * max(rows, columns))))
    permittivity, impedance = _materials(rng, case)
    capacitors = sp.diags(unit_vectors(rng, size, 3).sum(axis=1) * 10 ** rng.uniform(-12, -9))
    case.P = [
        power(1, capacitors.tocsr()),
        Term(
            f"s * ({permittivity.formula})",
            lambda s: s * permittivity.function(s),
            sp.identity(size, format="csr") * epsilon_0 * cell**2 / gap,
        ),
        Term(
            f"1 / ({mu_0 * gap} * s + 2 * {impedance.formula})",
            lambda s: 1 / (mu_0 * gap * s + 2 * impedance.function(s)),
            (links.T @ links).tocsr(),
        ),
    ]
    ports = unit_vectors(rng, size, int(rng.integers(1, 5)))
    case.B = [power(0, ports)]
    case.L = [power(0, ports.T)]
    return case


KINDS = (microstrip, plane_pair)
