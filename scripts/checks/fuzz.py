#!/usr/bin/env python
"""Feed a parser mutated files. Anything but a result or an InputError is a fault, and so is a misreading.

Usage: .venv/bin/python scripts/checks/fuzz.py PARSER [SECONDS]
Each faulty input is kept in build/fuzz. Matrix Market results are compared with a strict reading in plain Python.
"""

import random
import re
import resource
import runpy
import signal
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

import numpy as np
import scipy.io
from mpi4py import MPI

import parkrylov
from parkrylov.export.parasitics.pieces import find_pieces
from parkrylov.formats.input_file import InputFile
from parkrylov.formats.matrices.dof_maps import read_dof_map
from parkrylov.formats.matrices.file_matrix import FileMatrix
from parkrylov.formats.meshes.readers import read_mesh
from parkrylov.formats.spice.cards import own_cards
from parkrylov.formats.tables.columns import Sheet
from parkrylov.formats.tables.samples import samples_in_time, values_by_frequency
from parkrylov.loading.matrices.finder import MatrixFinder
from parkrylov.systems.factors.declared import declared_box, declared_factor
from parkrylov.systems.factors.table import Table

ROOT = Path(__file__).resolve().parents[2]
SAMPLES = runpy.run_path(str(ROOT / "tests" / "samples.py"))
TEXTS = SAMPLES["TEXTS"]

FRAGMENTS = [
    *(
        b"0",
        b"1",
        b"-1",
        b"9" * 9,
        b"9" * 25,
        b"1e999",
        b"nan",
        b"inf",
        b"1_0",
        b"0x1",
        b"\xff",
        b"\0",
        b"\r\n",
        "é٣".encode(),
    ),
    *(bytes([character]) for character in b" \t\n\r,.;:+-eEdD%#*$=(){}[]'\"\\/"),
]
NETLIST = """.param a=2k b={sqrt(a)*2^3}
.subckt s p q r=1
R1 p m {r}
L1 m q 1u
L2 q 0 2u m=2
K1 L1 L2 .3
.ends
X1 a b s r=b
V1 a 0 DC 1 AC 1 0 PULSE(0 1 1n 1n
+ 1n 5n 9n)
I1 b 0 pwl(0 1 1n 2)
I2 0 b sin(0 1 1meg)
C1 b 0 1p
.tran 1n 9n
.print tran v(a,b) i(v1)
"""
DIALECTS = """title
.lib typical
.endl
.func half(x) {x/2}
.param n=2 g='n>1 ? 1m : half(4k7)'
.option tnom=25 parhier=local
.temp 50
.global vdd
.model rm res(r=2 tc1=1m dev=1%)
.subckt part a b params: c=500a
C1 a b {c} Rser=1m Lser=1n Rpar=1meg m={n} $ remark
L1 a vdd 1u Rser=.1 Cpar=1p
R1 a b rm 4r7 tc=1m,1u
.connect b vdd
.ends
X1 in out part c=1p
R1 out gnd 1x
E1 e 0 poly(2) in 0 out 0 0 1 2
G1 out 0 e 0 {g}
F1 out 0 V1 .5
H1 h 0 V1 2
B1 out 0 i={g*(v(in,e)-v(h)/2)}
V1 in 0 exp(0 1 1n 1n 5n 2n)
I1 h 0 pwl(0 0 1n 1 2n 0) r=0 td=1n
I2 h 0 pwl repeat for 2 (0 0 1n 1 2n 0) endrepeat
.tran 1n 9n
.probe v(x1:a)
"""


def read_matrices(path: Path) -> None:
    for found in MatrixFinder(MPI.COMM_SELF).contents(path).values():
        if isinstance(found, FileMatrix) and max(found.shape) < 10**5:
            rows = found.read().local
            if (
                found.format == "Matrix Market, real general"
                and b"coordinate" in path.read_bytes()
                and max(rows.shape) < 500
            ):
                assert np.array_equal(rows.toarray(), strict_reading(path.read_bytes())), "misread"


def strict_reading(data: bytes) -> np.ndarray:
    lines = (line.replace(b"\x1a", b" ").split() for line in data.split(b"\n" if b"\n" in data else b"\r"))
    (height, width, count), *entries = (
        words for words in lines if words and not words[0].startswith((b"%", b"#", b"**"))
    )
    matrix = np.zeros((int(height), int(width)))
    assert len(entries) == int(count)
    for words in entries:
        i, j, value = (
            float(re.sub(rb"(\.\d*)([+-]\d{3})$", rb"\1e\2", word.lower().replace(b"d", b"e"))) for word in words
        )
        assert min(i, j) >= 1
        assert i % 1 == j % 1 == 0
        matrix[int(i) - 1, int(j) - 1] += value
    return matrix


def load(path: Path) -> None:
    model = parkrylov.load(path, comm=MPI.COMM_SELF)
    if isinstance(model, parkrylov.System):
        model.close()


def find_parasitics(path: Path) -> None:
    pieces = find_pieces(list(own_cards(InputFile(path, MPI.COMM_SELF), has_title=True)), None).pieces
    cards = [id(card) for piece in pieces for card in piece.cards]
    assert len(set(cards)) == len(cards), "a card is in two pieces"


def texts(*names: str) -> list[bytes]:
    return [text.encode() for name, text in TEXTS.items() if name.startswith(names)]


PETSC = np.array([1211216, 2, 2, 3, 2, 1, 0, 1, 1], ">i4").tobytes() + np.array([1, 2, 3], ">f8").tobytes()
MANIFEST = """format_version = 1
inputs = [1, "2"]
rayleigh = [0.1, 2]
loss_factor = 0.1
input_names = ["a", "b"]
[matrices]
K = "a.mat:K"
M = 'I'
"""


def evaluate_factor(path: Path) -> None:
    tables = {"t": Table.of("t", ([0, 1], [1, 2j]))}
    factor = declared_factor(path.read_text("latin-1"), declared_box({"k": (0, 1)}), tables)
    factor.powers()
    factor([0, 1j, -1 + 2j])


PARSERS = {
    "matrix-market": (read_matrices, texts("general", "symmetric", "fortran", "array") + texts("general") * 4),
    "tables": (read_matrices, texts("no banner", "calculix", "abaqus", "dense", "from zero", "by element")),
    "harwell-boeing": (read_matrices, texts("harwell")),
    "dmig": (read_matrices, texts("dmig")),
    "octave": (read_matrices, texts("octave")),
    "abaqus": (
        read_matrices,
        [*texts("substructure"), b"** Assembled nodal loads\n*CLOAD, REAL\n2,3, 1.5\n*CLOAD, IMAG\n4,1, 2.\n"],
    ),
    "petsc": (read_matrices, [PETSC]),
    "netlist": (load, [f"title\n{NETLIST}".encode()]),
    "dialects": (load, [DIALECTS.encode()]),
    "extracted": (load, [SAMPLES["SPEF"].encode(), SAMPLES["DSPF"].encode()]),
    "parasitics": (find_parasitics, [f"title\n{NETLIST}".encode(), DIALECTS.encode(), SAMPLES["DSPF"].encode()]),
    "manifest": (load, [MANIFEST.encode()]),
    "dof-map": (
        lambda path: read_dof_map(InputFile(path, MPI.COMM_SELF), 2),
        [b"Eqn Node DOF\n1 5 UX\n2 5 TEMP\n", b"1.1\n1.2\n"],
    ),
    "samples": (
        lambda path: samples_in_time(Sheet(InputFile(path, MPI.COMM_SELF)), ["in1"], ["mm/s²"]),
        [
            b"t,a ((m/s^2) rms)\n0,1\n1,2\n",
            b"t,u\n0,1\n1e-3,2.5\n",
            b"0;1;2\n1;3;4\n",
            b'Unit: g\n"Time\n(ms)","in1\n<g>",Abort\nms,g,g\nclock,table,\n0,1,2\n1,2,3\n',
            b"sep=;\nShaker\nt;F;\nms;N;\n0;1,5;a\n1;2,5;\n",
        ],
    ),
    "factor-table": (
        lambda path: Table.of("t", values_by_frequency(Sheet(InputFile(path, MPI.COMM_SELF)))),
        [b"# f re im\n1 2 3\n4 5 6\n", b",Frequency (kHz),E',tan d\n0,1,2,0.1\n1,2,3,0.2\n"],
    ),
    "mesh": (
        lambda path: read_mesh(InputFile(path, MPI.COMM_SELF)),
        [
            b"*NODE\n1,0,0,0\n2,1.,0,0\n3,0,1e0\n*ELEMENT,TYPE=S3\n1,1,2,\n3\n",
            b"BEGIN BULK\nGRID    1               0.      1.-3    0.\nGRID,2,,1.,0.,0.\nCBAR,1,1,1,2\n",
            b"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n2\n1 0 0 0\n2 1 0 0\n$EndNodes\n"
            b"$Elements\n1\n1 1 2 0 1 1 2\n$EndElements\n",
        ],
    ),
    "factor": (
        evaluate_factor,
        [b"k * (1 + 2e-3j) * s**2 / 4 - omega", b'sqrt(f**2 - 4) * table("t") + exp(-k * s) ^ 0.5'],
    ),
}


def mutated(data: bytes, rng: random.Random) -> bytes:
    for _ in range(rng.choice((1, 1, 2, 4))):
        at, other = rng.randrange(len(data) + 1), rng.randrange(len(data) + 1)
        inserted = rng.choice(
            (
                rng.choice(FRAGMENTS),
                rng.choice(FRAGMENTS),
                b"",
                data[other : other + rng.randrange(30)],
                rng.randbytes(1),
            )
        )
        data = (
            data[:at]
            + inserted
            + data[at + rng.choice((0, 0, 1, 1, len(inserted), 5, 20, 10**6 * (rng.random() < 0.3))) :]
        )
    return data


def too_slow(number: int, frame: object) -> None:
    raise AssertionError("the parser hangs")


def fuzz(parser: str, seconds: float, most: float = float("inf")) -> tuple[int, dict[str, bytes]]:
    """How many inputs were tried, and one for each place at which something went wrong."""
    (parse, seeds), rng, faults = PARSERS[parser], random.Random(parser), {}
    deadline, tried = time.monotonic() + seconds, 0
    signal.signal(signal.SIGVTALRM, too_slow)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        scipy.io.savemat(Path(folder, "a.mat"), {"K": np.eye(2)})
        path = Path(folder, "input")
        while time.monotonic() < deadline and tried < most:
            path.write_bytes(data := mutated(rng.choice(seeds), rng))
            tried += 1
            signal.setitimer(signal.ITIMER_VIRTUAL, 10)
            try:
                parse(path)
            except (parkrylov.InputError, parkrylov.SolverError):
                pass
            except Exception as error:
                frame = [
                    frame
                    for frame in traceback.extract_tb(error.__traceback__)
                    if str(ROOT) in frame.filename and ".venv" not in frame.filename
                ][-1]
                faults.setdefault(f"{Path(frame.filename).name}:{frame.lineno} {type(error).__name__}", data)
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return tried, faults


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (6 * 2**30, 6 * 2**30))
    tried, faults = fuzz(sys.argv[1], float(sys.argv[2]) if sys.argv[2:] else 600)
    for number, (place, data) in enumerate(faults.items()):
        (kept := ROOT / "build" / "fuzz" / f"{sys.argv[1]}-{number}").parent.mkdir(parents=True, exist_ok=True)
        kept.write_bytes(data)
        print(f"{place}: {kept}")
    print(f"{sys.argv[1]}: {tried} inputs, {len(faults)} faults")
    sys.exit(bool(faults))
