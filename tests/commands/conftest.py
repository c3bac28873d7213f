import pytest
from running import run


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def plate(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples") / "plate"
    run("example structure --size 900 -o", folder, ranks=2)
    return folder


@pytest.fixture(scope="session")
def rom(plate):
    run("reduce", plate, "--band 10:4kHz -o", plate.with_name("rom.npz"), ranks=2)
    return plate.with_name("rom.npz")
