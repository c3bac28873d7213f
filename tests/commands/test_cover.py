"""The check that each library test has run wherever it can."""

from cover import Run, find_gaps, write_record

BUILDS = ("real", "complex")


def gaps_after(folder, markers, outcomes):
    """The outcomes are those of one test, by run."""
    for run, outcome in outcomes.items():
        write_record(folder, Run(*run), {"test": markers}, {"test": outcome} if outcome else {})
    return find_gaps(folder, BUILDS)[0].get("test")


def test_three_runs_cover_the_ranks_and_builds(tmp_path):
    assert not gaps_after(tmp_path, [], dict.fromkeys([("real", 1), ("complex", 2), ("real", 3)], "passed"))


def test_a_test_that_a_run_leaves_out_or_skips_has_a_gap(tmp_path):
    outcomes = {("real", 1): "passed", ("complex", 2): None, ("real", 3): "skipped"}
    assert gaps_after(tmp_path, [], outcomes) == ["2 rank(s)", "3 rank(s)", "complex PETSc"]


def test_a_marker_excuses_only_what_it_names(tmp_path):
    outcomes = {("real", 1): "passed", ("complex", 2): "skipped"}
    assert gaps_after(tmp_path, ["one_rank"], outcomes) == ["complex PETSc"]
