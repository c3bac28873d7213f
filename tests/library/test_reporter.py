"""What a run says of its time."""

import itertools
import logging
from types import SimpleNamespace

import numpy as np
from dense import chain
from mpi4py import MPI

import parkrylov
from parkrylov.parallel import ledger
from parkrylov.reduction import reporter


def test_the_time_left_is_told_only_while_forecasts_agree_and_are_near(monkeypatch, caplog):
    monkeypatch.setattr(reporter, "time", SimpleNamespace(monotonic=itertools.count(0, 10).__next__))
    findings = SimpleNamespace(worst=SimpleNamespace(errors=np.ones(1)), digits_left=1.0)
    teller = reporter.Reporter(MPI.COMM_SELF, tol=1e-6)
    with caplog.at_level(logging.INFO, "parkrylov"):
        for seconds_left in (500, 490, 100, 95, 80, np.inf, 60, 300):
            teller.report(10, findings, seconds_left)
    assert ["s left" in message for message in caplog.messages] == [False] * 3 + [True] * 2 + [False] * 3
    assert all("8.0 of 9.0 digits" in message for message in caplog.messages)


def test_all_linear_algebra_of_a_reduction_belongs_to_a_phase(monkeypatch):
    phases = []

    def watch(owner, name):
        work = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, **k: phases.append(list(ledger._phases)) or work(*a, **k))

    with chain(60).system() as system:
        for name in ("solve", "svd", "qr", "eig", "eigh", "eigvals", "norm"):
            watch(np.linalg, name)
        parkrylov.reduce(system, band=(0.001, 0.05), tol=1e-4, verify=1)
    assert len(phases) > 100
    assert all(phases)
