"""The examples in the manual run as printed. `sh` and `python` blocks are run, in order; others are not."""

import importlib.util
import re
import shutil
import sys
from pathlib import Path

import pytest
from running import COMMAND, ENVIRONMENT, ROOT, run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCKS = {page: re.findall(r"(?ms)^```(sh|python)\n(.*?)^```", page.read_text()) for page in PAGES}
WITH_EXAMPLES = [
    pytest.param(page, marks=[pytest.mark.long] * (page.name != "README.md")) for page in PAGES if BLOCKS[page]
]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_examples(page):
    shell, python = ("".join(code for language, code in BLOCKS[page] if language == kind) for kind in ("sh", "python"))
    if "ccx " in shell and not shutil.which("ccx"):
        pytest.skip("ccx is not installed")
    shutil.copytree(ROOT / "docs/files", "docs/files")
    Path("page.sh").write_text(f'mpirun() {{ "{ROOT}/scripts/mpi" "${{@:2}}"; }}\n{shell}')
    Path("page.py").write_text(python)
    run(program=("bash", "-e", "page.sh"), environment={"PATH": f"{COMMAND.parent}:{ENVIRONMENT['PATH']}"})
    if python:
        run(ranks=2, program=(sys.executable, "-m", "mpi4py", "page.py"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_dolfinx_against_the_closed_form():
    if not importlib.util.find_spec("dolfinx"):
        pytest.skip("DOLFINx is not installed")
    Path("page.py").write_text(re.search(r"(?ms)^```py\n(.*?)^```", (ROOT / "docs/python.md").read_text())[1])
    printed = run(ranks=2, program=(sys.executable, "-m", "mpi4py", "page.py")).stdout.splitlines()[-1]
    # A unit square that is held along one edge, and the integral of x times its deflection under the load x.
    assert [float(word) for word in printed.split()] == pytest.approx([1 / 4, 5**0.5 / 4, 2 / 15], rel=1e-4)
