import json
import subprocess
import sys

import numpy as np
import pytest

from mkrem_plugin import InputError, Settings, enhance, reconstruct, reconstruct_frames
from mkrem_plugin.reconstruction.revisions import NEWEST_REVISION

COUNTS = np.arange(1.0, 17.0)
CALLS = {
    "static": lambda **more: reconstruct(np.eye(16), COUNTS, np.eye(4), method="mlem", **more),
    "frames": lambda **more: reconstruct_frames(
        np.eye(16), [COUNTS] * 2, np.eye(4), durations=[1, 1], method="mlem", **more
    ),
    "enhance": lambda **more: enhance(np.zeros((4, 4)), np.eye(4), voxel_size=2, **more),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_result_names_its_revision(call):
    assert call().settings.revision == NEWEST_REVISION
    assert call(revision=1).settings.revision == 1
    assert call(settings=Settings(revision=1)).settings.revision == 1
    with pytest.raises(InputError, match="Upgrade mkrem"):
        call(revision=NEWEST_REVISION + 1)


@pytest.mark.parametrize("revision", [0, 1.5, "1"])
def test_a_revision_is_a_whole_number(revision):
    with pytest.raises(InputError, match="revision must be a whole number"):
        Settings(revision=revision)


def test_stored_settings_without_a_revision_are_of_the_first():
    assert Settings.from_dict({"method": "kem"}) == Settings(method="kem", revision=1)


def test_an_open_revision_stays_open_when_it_is_stored():
    assert Settings.from_dict(json.loads(json.dumps(Settings(window=5).to_dict()))) == Settings(window=5)


def test_settings_can_be_checked_without_heavy_imports():
    code = "import sys, mkrem_plugin.reconstruction.settings; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
