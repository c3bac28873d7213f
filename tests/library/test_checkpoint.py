import gc
import itertools

import numpy as np
import pytest
from dense import COMM, Dense, chain, distance, once, promised_error
from mpi4py import MPI

import parkrylov
from parkrylov import InputError, Interrupted

pytestmark = [pytest.mark.distributed, pytest.mark.filterwarnings("ignore:this .* model is unstable")]
BAND = (0.002, 0.03)


def after(steps):
    """Asked for on the last rank only."""
    counter = itertools.count(1)
    return lambda: next(counter) >= steps and COMM.rank == COMM.size - 1


def contents(folder):
    return once(lambda: {path.name: path.read_bytes() for path in folder.iterdir()})


@pytest.mark.parametrize("method", ["galerkin", "two-sided", "pade"])
def test_a_run_resumes_on_another_number_of_ranks(folder, method):
    full, options = Dense.random(2, size=40), {"shifts": [0.6, 0.3j], "size": 12, "method": method}
    expected = parkrylov.reduce(full.system(), **options)
    with pytest.raises(Interrupted, match="resume from"):
        parkrylov.reduce(full.system(), checkpoint=folder, should_stop=after(4), **options)
    resumed = once(lambda: parkrylov.reduce(full.system(MPI.COMM_SELF), checkpoint=folder, **options))
    assert resumed.report["counts"]["block steps"] == expected.report["counts"]["block steps"] - 4
    assert distance(resumed.sweep([0.1]), expected.sweep([0.1])) < 1e-9


@pytest.mark.long
def test_a_finished_run_goes_on_to_more_without_repeating_solves(folder):
    full, grid = chain(300), np.linspace(0.002, 0.02, 12)
    first = once(lambda: parkrylov.reduce(full.system(MPI.COMM_SELF), band=(0.002, 0.015), tol=1e-2, checkpoint=folder))
    further = parkrylov.reduce(full.system(), band=(0.002, 0.02), tol=1e-8, checkpoint=folder)
    afresh = parkrylov.reduce(full.system(), band=(0.002, 0.02), tol=1e-8)
    steps = [model.report["counts"]["block steps"] for model in (first, further, afresh)]
    assert steps[1] < steps[2] - steps[0] / 2
    assert promised_error(full.response(grid), further.sweep(grid)) < 1e-8


def test_the_time_limit_stops_after_one_step(folder):
    with pytest.raises(Interrupted, match="time limit"):
        parkrylov.reduce(chain().system(), band=BAND, checkpoint=folder, time_limit=0)
    assert len(contents(folder)["basis-0.bin"]) == 8 * 120 * 2


def flip(path, offset):
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: flip(folder / "basis-0.bin", 1000), "basis-0.bin does not match"),
        (lambda folder: flip(folder / "scale.bin", 9), "scale.bin does not match"),
        (lambda folder: flip(folder / "state.npz", 400), "state.npz cannot be read"),
        (lambda folder: (folder / "basis-0.bin").write_bytes(b"short"), "cut short"),
        (lambda folder: (folder / "scale.bin").unlink(), "scale.bin: cannot read"),
        (None, "checkpoint of another model"),
    ],
)
def test_a_damaged_or_foreign_checkpoint_is_named_and_left_alone(folder, damage, message):
    full = chain()
    parkrylov.reduce(full.system(), shifts=0.1, size=6, checkpoint=folder)
    if damage:
        once(lambda: damage(folder))
    else:
        full.P[2][77, 77] *= 1 + 1e-15
    before = contents(folder)
    with pytest.raises(InputError, match=message):
        parkrylov.reduce(full.system(), shifts=0.1, size=6, checkpoint=folder)
    assert contents(folder) == before


def test_two_jobs_cannot_share_a_checkpoint(folder):
    def start_another():
        parkrylov.reduce(chain().system(MPI.COMM_SELF), band=BAND, checkpoint=folder)

    with pytest.raises(InputError, match="another job"):
        parkrylov.reduce(chain().system(), band=BAND, checkpoint=folder, should_stop=start_another)


def test_a_reduction_leaves_no_petsc_object_to_the_garbage_collector():
    from petsc4py import PETSc

    def alive():
        return sum(isinstance(item, PETSc.Object) and bool(item.handle) for item in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before = alive()
        with Dense.random("inverse").system() as system:
            assert alive() > before
            parkrylov.reduce(system, band=(0.01, 0.1), verify=1)
        assert alive() == before
    finally:
        gc.enable()
