import os
from pathlib import Path

import pytest

DEFAULT_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    """`data("stir-brain/prompts.hs")` is the path of a test file. Without it a test skips, or fails in CI."""
    root = Path(os.environ.get("MKREM_TEST_DATA", DEFAULT_DATA))

    def find(name):
        path = root / name
        if not path.exists():
            stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
            stop(f"test data {name} not found in {root}; set MKREM_TEST_DATA")
        return path

    return find
