"""Check that each library test has run on every number of ranks, and in every build of PETSc, that it can.

Usage: python tests/cover.py FOLDER BUILD...
The folder holds the records that the runs of scripts/test have left.
"""

import json
import sys
import uuid
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

RANKS = (1, 2, 3)


class Run(NamedTuple):
    build: str
    ranks: int

    def unmet(self, markers):
        """Return a marker whose need this run does not meet, if there is one."""
        is_met = {
            "one_rank": self.ranks == 1,
            "several_ranks": self.ranks > 1,
            "real_petsc": self.build != "complex",
            "int32_petsc": self.build != "real64",
            "complex_petsc": self.build == "complex",
        }
        return next((marker for marker in markers if not is_met.get(marker, True)), None)


def write_record(folder, run, markers, outcomes):
    record = {"run": run, "markers": markers, "outcomes": outcomes}
    (folder / f"{uuid.uuid4()}.json").write_text(json.dumps(record))


def find_gaps(folder, builds):
    """Return what each test has not met, and the tests that were skipped wherever they could have run."""
    markers, passed, skipped = {}, defaultdict(set), defaultdict(set)
    for path in folder.glob("*.json"):
        record = json.loads(path.read_text())
        markers |= record["markers"]
        for test, outcome in record["outcomes"].items():
            if outcome != "failed":
                (passed if outcome == "passed" else skipped)[test].add(Run(*record["run"]))
    gaps, lacking = {}, []
    for test, names in markers.items():
        possible = {run for build in builds for ranks in RANKS if not (run := Run(build, ranks)).unmet(names)}
        # A test that passes nowhere and is skipped lacks a program or data. Then each run must still have tried it.
        tried = passed[test] or skipped[test] & possible
        if tried and not passed[test]:
            lacking.append(test)
        missing = {f"{run.build} PETSc" for run in possible if all(run.build != other.build for other in tried)}
        missing |= {f"{run.ranks} rank(s)" for run in possible if all(run.ranks != other.ranks for other in tried)}
        if missing:
            gaps[test] = sorted(missing)
    return gaps, lacking, len(markers)


def main(folder, *builds):
    gaps, lacking, count = find_gaps(Path(folder), builds)
    for test, missing in gaps.items():
        print(f"{test} has not passed with {', '.join(missing)}")
    print(f"== cover: of {count} library tests, {len(gaps)} have gaps and {len(lacking)} lack a program or data")
    return int(bool(gaps) or not count)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
