from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

OTHERS_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def others_file():
    """Find another author's file, such as "outside/lynx_hare.csv", or skip the test."""

    def find(name):
        path = OTHERS_DATA / name
        if not path.exists():
            pytest.skip(f"{name} belongs to its authors and is not distributed with epibayes")
        return path

    return find
