"""Meshes as programs write them, and unknowns matched to their nodes."""

import meshio
import numpy as np
import pytest
from dense import COMM, once
from layouts import write

from parkrylov import InputError
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.meshes.readers import read_mesh

CUBE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]]) * 0.25
NUMBERS = [70, 10, 30, 20, 41, 42, 43, 900]
POINTS = dict(sorted(zip(NUMBERS, CUBE.tolist(), strict=True)))


def lines(pattern):
    return "".join(pattern.format(number, *point) + "\n" for number, point in POINTS.items())


MESHES = {
    "abaqus": {
        "a.inp": "** a cube\r\n*Heading\n*Node\n" + lines("  {}, {}, {}, {}") + "*Element, type=C3D8R\n"
        "1, 70, 10, 30, 20,\n41, 42, 43, 900\n*Nset, nset=A\n10\n*NODE PRINT, NSET=A\nU\n"
    },
    "included": {
        "a.inp": "*INCLUDE, INPUT=mesh/all.msh\n*ELEMENT,TYPE=C3D8I,ELSET=E\n1,70,10,30,20,41,42,43,900\n",
        "mesh/all.msh": "*NODE, NSET=Nall\n" + lines("{},{:.5e},{:.5e},{:.5e}"),
    },
    "small fields": {
        "a.bdf": "SOL 103\nCEND\nBEGIN BULK\n$ a cube\n"
        + lines("GRID    {:8}        {:8}{:8}{:8}").replace("    0.25", "   2.5-1")
        + "CHEXA          1       1      70      10      30      20      41      42+A\n"
        + "+A            43     900\nENDDATA\n"
    },
    "large and free fields": {
        "a.dat": lines("GRID*   {:16}                {:16}{:16}\n*       {:16}")
        + "CHEXA,1,1,70,10,30,20,41,42,\n,43,900\n"
    },
    "gmsh 2": {
        "a.msh": "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n8\n"
        + lines("{} {} {} {}")
        + "$EndNodes\n$Elements\n2\n"
        "1 3 2 0 1 70 10 30 20\n2 5 2 0 1 70 10 30 20 41 42 43 900\n$EndElements\n"
    },
    "gmsh 4": {
        "a.msh": "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 8 10 900\n3 1 0 8\n"
        + lines("{}")
        + lines("{1} {2} {3}")
        + "$EndNodes\n$Elements\n1 1 1 1\n3 1 5 1\n1 70 10 30 20 41 42 43 900\n$EndElements\n"
    },
}


def read(folder, files):
    return read_mesh(InputFile(write(folder, files), COMM))


@pytest.mark.parametrize("name", MESHES)
def test_a_cube_keeps_its_numbers(folder, name):
    mesh = read(folder, MESHES[name])
    [(kind, [cell])] = mesh.cells.items()
    assert (kind, mesh.nodes[cell].tolist()) == ("hexahedron", NUMBERS)
    assert np.array_equal(mesh.points[cell], CUBE)


@pytest.mark.parametrize(("kind", "count"), [("tetra10", 10), ("hexahedron20", 20), ("triangle6", 6), ("quad8", 8)])
@pytest.mark.parametrize("suffix", [".inp", ".bdf"])
def test_the_order_of_mid_side_nodes_is_meshios(folder, kind, count, suffix):
    points, path = np.random.default_rng(0).integers(1, 99, (count, 3)) / 8, folder / f"a{suffix}"
    once(lambda: meshio.Mesh(points, {kind: [list(range(count))]}).write(path))
    text = path.read_text().replace("C3D10MH", "C3D10").replace("CPE6", "S6").replace("CHEXA_", "CHEXA ")
    mesh = read(folder, {f"b{suffix}": text.replace("CTETRA_", "CTETRA ")})
    assert np.array_equal(mesh.points[mesh.cells[kind][0]], points)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("*NODE\n1,0,0,0\n1,1,0,0\n", "node 1 is defined twice"),
        ("*NODE\n1,0,0,0\n*ELEMENT,TYPE=B31\n1,1,2\n", "node 2, which is not defined"),
        ("*NODE\n1,0,zero,0\n", "line 2: expected numbers"),
        ("*NODE,SYSTEM=C\n1,1,90,0\n", "in x, y and z"),
        ("GRID,1,5,0.,0.,0.\n", "a coordinate system of its own"),
        ("*INCLUDE,INPUT=a.inp\n", "include each other"),
        ("INCLUDE 'a.inp'\n", "include each other"),
        (MESHES["gmsh 2"]["a.msh"].replace("\n20 ", " 20 "), "not one to a line"),
        (MESHES["gmsh 2"]["a.msh"].replace("$Nodes\n8\n", f"$Nodes\n9\n{10**25} 1 1 1\n"), "numbered from 1"),
        ("1 2 3\n", "this is none"),
    ],
)
def test_a_mesh_that_would_be_drawn_wrong_is_refused(folder, text, message):
    with pytest.raises(InputError, match=message):
        read(folder, {"a.inp": text})
