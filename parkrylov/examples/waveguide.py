"""A band-pass filter for 10 GHz: three cavities between four irises in a WR-90 waveguide, fed by wave ports.

The electric field is parallel to the narrow wall and constant along it, so finite volumes on a plane grid suffice.
The ports absorb the TE10 and TE30 modes exactly, and the walls lose power in their skin depth. H is S.
"""

import itertools

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI

from parkrylov.parallel.layout import Layout
from parkrylov.parallel.rows import Rows
from parkrylov.systems.building.assembly import assemble, term_role
from parkrylov.systems.building.given import Given
from parkrylov.systems.description import Description
from parkrylov.systems.factors.declared import declared_box, declared_factor
from parkrylov.systems.full import FullSystem

_WIDTH, _HEIGHT, _FEED, _IRIS = 22.86e-3, 10.16e-3, 15e-3, 2e-3
_APERTURES, _CAVITIES = (12.5e-3, 8.81e-3), (15.3e-3, 17.1e-3)  # the outer ones, and the inner
_COPPER = 1.72e-8  # ohm metres
_WAVENUMBER = "(s / 299792458)"  # times i
_SKIN = "sqrt(resistivity / (4e-7 * pi * s))"  # how far the field seems to reach into a wall


def _lines(lengths: np.ndarray, step: float) -> np.ndarray:
    """Grid lines that include the ends of these stretches."""
    ends = np.r_[0, np.cumsum(lengths)]
    inner = [np.linspace(a, b, max(round((b - a) / step), 1), endpoint=False) for a, b in itertools.pairwise(ends)]
    return np.concatenate([*inner, ends[-1:]])


def _widths(lines: np.ndarray) -> np.ndarray:
    """Of the volume round each line."""
    return np.convolve(np.diff(lines), (0.5, 0.5))


def _propagation(mode: int) -> str:
    return f"sqrt({_WAVENUMBER}**2 + ({mode} * pi / {_WIDTH})**2)"


def waveguide(size: int, comm: MPI.Comm) -> FullSystem:
    (outer, inner), (first, middle) = _APERTURES, _CAVITIES
    along = np.array([_FEED, _IRIS, first, _IRIS, middle, _IRIS, first, _IRIS, _FEED])
    across = np.array([_WIDTH - outer, outer - inner, 2 * inner, outer - inner, _WIDTH - outer]) / 2
    step = np.sqrt(along.sum() * _WIDTH / size)
    z, x = _lines(along, step), _lines(across, step)
    layout = Layout.even(comm, len(z) * (len(x) - 2))

    def is_metal(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        irises = zip(np.cumsum(along)[:-1:2] + _IRIS / 2, (outer, inner, inner, outer), strict=True)
        inside = [(abs(z[i] - at) < _IRIS / 2 + 1e-9) & (abs(x[j] - _WIDTH / 2) > gap / 2 - 1e-9) for at, gap in irises]
        return np.any([*inside, j == 0, j == len(x) - 1], axis=0)

    own = np.arange(layout.start, layout.stop)
    i, j = own // (len(x) - 2), own % (len(x) - 2) + 1
    is_open, dz, dx = ~is_metal(i, j), _widths(z)[i], _widths(x)[j]
    # The field in the metal has the equation E = 0.
    rows, columns, values, walls = [own], [own], [1.0 * ~is_open], np.zeros(len(own))
    for di, dj in ((1, 0), (-1, 0), (0, 1), (0, -1)):
        other = np.clip(i + di, 0, len(z) - 1)
        distance = np.where(other == i + di, abs(z[other] - z[i] + x[j + dj] - x[j]), np.inf)
        conductance, meets_metal = is_open * (dx if di else dz) / distance, is_metal(other, j + dj)
        is_link = (conductance > 0) & ~meets_metal
        rows += [own, own[is_link]]
        columns += [own, own[is_link] + di * (len(x) - 2) + dj]
        values += [conductance, -conductance[is_link]]
        walls += meets_metal * conductance / distance
    areas = Rows.diagonal_matrix(layout, is_open * dz * dx)
    terms = [
        ("P", "1", Rows.from_entries(layout, layout.size, *map(np.concatenate, (rows, columns, values)))),
        ("P", f"{_WAVENUMBER}**2", areas),
        ("P", f"-{_SKIN}", Rows.diagonal_matrix(layout, walls)),
        ("P", f"2 / {_HEIGHT} * {_SKIN} * {_WAVENUMBER}**2", areas),
    ]
    for mode in (3, 1):
        shape = np.sqrt(2 / _WIDTH) * np.sin(mode * np.pi * x[1:-1] / _WIDTH) * _widths(x)[1:-1]
        ports = sp.kron(sp.csr_matrix(([1, 1], ([0, len(z) - 1], [0, 1]))), shape[:, None], "csr")
        terms.append(("P", _propagation(mode), Rows(layout, (ports[layout.owned] @ ports.T).tocsr())))
    waves = Rows(layout, ports[layout.owned])
    terms += [("B", f"2 * {_propagation(1)}", waves), ("L", "1", waves)]
    box, names = declared_box({"resistivity": {"range": (0, 1e-7), "nominal": _COPPER}}), ("port 1", "port 2")
    roles = {term_role(letter, k): Given(letter, matrix, comm) for k, (letter, _, matrix) in enumerate(terms)}
    factors = {role: declared_factor(formula, box, {}) for role, (_, formula, _) in zip(roles, terms, strict=True)}
    description = Description(names, names, "scattering", parameters=box.parameters)
    return assemble(roles | {"D": Given("D", -np.eye(2), comm)}, order=2, description=description, factors=factors)
