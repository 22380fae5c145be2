"""Tables of moves, and motion between frames that are already reconstructed."""

import nibabel
import numpy as np
import pytest
from scipy import ndimage

from cli.studio import difference, mkrem, values
from mkrem_adapters import Volume
from mkrem_adapters.formats.moves import read_motion_table, write_motion_table
from mkrem_adapters.motion.correction import FrameAlignment
from mkrem_adapters.motion.poses import MotionRequest
from mkrem_plugin import GaussianBlur, ImageGrid, InputError
from mkrem_plugin.evaluation import brain_phantom

HEADER = "onset\ttrans_x\ttrans_y\ttrans_z\trot_x\trot_y\trot_z"
TABLE = f"{HEADER}\n0\t0\t0\t0\t0\t0\t0\n30\t1.5\t0\t-2\t0.01\t0\t0\n"


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode(),
        TABLE.upper().replace("\n", "\r\n").encode("utf-16"),
        TABLE.replace("\t", ",").encode("utf-8-sig"),
    ],
)
def test_a_table_as_people_save_it(tmp_path, content):
    (tmp_path / "moves.tsv").write_bytes(content)
    onsets, parameters = read_motion_table(tmp_path / "moves.tsv")
    assert (onsets.tolist(), parameters[1].tolist()) == ([0, 30], [1.5, 0, -2, 0.01, 0, 0])


@pytest.mark.parametrize(("change", "cause"), [(("0.01", "3"), "radians"), (("rot_z", "other"), "rot_z")])
def test_a_faulty_table_is_refused(tmp_path, change, cause):
    (tmp_path / "moves.tsv").write_text(TABLE.replace(*change))
    with pytest.raises(InputError, match=cause):
        read_motion_table(tmp_path / "moves.tsv")


def test_the_frames_of_a_trunk_are_not_taken_for_a_heads():
    x, y, z = np.indices((90, 70, 30)) - np.reshape([45, 35, 15], (3, 1, 1, 1))
    texture = 1 + 10 * ndimage.gaussian_filter(np.random.default_rng(0).random(x.shape) - 0.5, 1.5)
    for half_axes, is_head in [((19, 24), True), ((42, 30), False)]:
        body = np.float32(texture * (np.hypot(x / half_axes[0], y / half_axes[1]) < 1) * (z < 12) + 0.01)
        frames = Volume(np.stack([body, np.roll(body, 1, 0)]), np.diag([4.0, 4, 4, 1]))
        found = FrameAlignment(frames, MotionRequest(), None).aligned([])[1]
        assert not found.motion.is_still
        assert found.is_corrected == is_head


def test_framewise_displacement_takes_turns_at_50_mm(tmp_path):
    write_motion_table(
        tmp_path / "moves.tsv", np.array([0, 30, 45]), np.array([[0] * 6, [1.5, 0, -2, 0.01, 0, 0]])
    )
    header, first, second = (line.split("\t") for line in (tmp_path / "moves.tsv").read_text().splitlines())
    assert (header[-1], first[-1], float(second[-1]), float(second[1])) == (
        "framewise_displacement",
        "n/a",
        4,
        15,
    )


@pytest.mark.slow
def test_enhance_aligns_the_frames_first(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    grid = ImageGrid((52, 60, 30), 4.0)
    head, affine = brain_phantom(grid), np.diag([4.0, 4, 4, 1])
    still = GaussianBlur(grid.shape, 4.0, 7)(head.activity)
    frames = [still, 0.8 * still, ndimage.shift(0.6 * still, (1, -1, 0), order=0)]
    nibabel.Nifti1Image(np.stack(frames, axis=-1), affine).to_filename("pet.nii")
    nibabel.Nifti1Image(head.guide, affine).to_filename("t1.nii")
    mkrem("enhance pet.nii --guide t1.nii --fwhm 7 --motion-output moves.tsv -o out.nii")
    np.testing.assert_allclose(
        read_motion_table(tmp_path / "moves.tsv").parameters[-1, :3], [4, -4, 0], atol=0.4
    )
    assert difference(values("out.nii")[..., 2] / 0.6, values("out.nii")[..., 0]) < 0.1
