import shutil
from itertools import pairwise

import pytest

from motion.heads import WATER, Phantom, save_scan
from motion.runs import POSES, TIMES


@pytest.fixture(scope="session")
def phantom():
    return Phantom()


@pytest.fixture(scope="session")
def saved(tmp_path_factory, phantom):
    """Three poses. The mu-map and the guide show the second, which is neither the first nor the longest."""
    folder = tmp_path_factory.mktemp("moving")
    durations = (later - start for start, later in pairwise(TIMES))
    save_scan(
        folder, phantom, [(*each, phantom.activity) for each in zip(durations, POSES, strict=True)], 1.5e6
    )
    phantom.save(folder / "mu.nii", 10 * WATER * phantom.head)
    phantom.save(folder / "t1.nii", phantom.t1)
    phantom.save_coarsely(folder / "truth.nii", phantom.activity)
    return folder


@pytest.fixture
def here(saved, tmp_path, monkeypatch):
    shutil.copytree(saved, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path
