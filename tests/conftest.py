import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings

# All ranks must run the same examples, so there is no randomness, no database and no shrinking.
settings.register_profile(
    "ranks",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=15,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("ranks")


@pytest.fixture
def data():
    """The folder of public models."""
    if not Path(os.environ.get("PARKRYLOV_DATA") or "/nonexistent").is_dir():
        pytest.skip("PARKRYLOV_DATA does not name the folder of public models")
    return Path(os.environ["PARKRYLOV_DATA"])
