import nibabel
import numpy as np
import pytest

from mkrem_adapters.jobs.study import read_phantom
from mkrem_plugin import InputError


def save_maps(folder, *, scale=1.0, turn=((0, 1), (1, 1), (2, 1)), outside=0.0):
    """Discs that are widest in slice 5. A notch of grey matter marks the right front."""
    x, y, z = np.meshgrid(np.arange(-39.5, 40), np.arange(-49.5, 50), np.arange(8.0), indexing="ij")
    radius = np.hypot(x, y) + np.abs(z - 5)
    white = (radius < 30) & (np.hypot(x - 16, y - 8) > 5)
    grey = (radius < 36) & ~white
    images = {"white": scale * white, "grey": np.where(grey | white, scale * grey, outside), "t1": 100 + x}
    for name, values in images.items():
        image = nibabel.Nifti1Image(values.astype(np.float32), np.diag([1.0, 1, 2, 1]))
        image.as_reoriented(np.array(turn)).to_filename(folder / f"{name}.nii")
    return folder / "grey.nii", folder / "white.nii"


@pytest.mark.parametrize(
    "saved", [{}, {"scale": 255}, {"scale": 100, "outside": np.nan}, {"turn": ((2, -1), (0, -1), (1, -1))}]
)
def test_maps_keep_their_size_and_orientation_however_they_are_saved(tmp_path, saved):
    phantom = read_phantom(*save_maps(tmp_path, **saved), None, tmp_path / "t1.nii", None, 2.0)
    x, y = np.meshgrid(phantom.grid.centres(0), phantom.grid.centres(1), indexing="ij")
    assert 4 * phantom.white.sum() == pytest.approx(np.pi * (30**2 - 5**2), rel=0.02)
    notch = phantom.grey * (np.hypot(x, y) < 26)
    assert (np.average(x, weights=notch), np.average(y, weights=notch)) == pytest.approx((16, 8), abs=0.2)
    assert phantom.guide[np.abs(x) < 35] == pytest.approx(100 + x[np.abs(x) < 35], abs=0.01)


def test_slices_count_from_the_bottom(tmp_path):
    maps = save_maps(tmp_path, turn=((0, 1), (1, 1), (2, -1)))
    white = read_phantom(*maps, None, None, 1, 2.0).white
    assert 4 * white.sum() == pytest.approx(np.pi * (26**2 - 5**2), rel=0.02)


def test_wrong_files_are_refused_by_name(tmp_path):
    grey, white = save_maps(tmp_path)
    with pytest.raises(InputError, match=r"white\.nii: there is no slice 8"):
        read_phantom(grey, white, None, None, 8, 2.0)
    with pytest.raises(InputError, match=r"white\.nii: .*more than 1"):
        read_phantom(white, white, None, None, None, 2.0)
    with pytest.raises(InputError, match=r"t1\.nii: .*not fractions"):
        read_phantom(tmp_path / "t1.nii", white, None, None, None, 2.0)


def test_a_real_segmentation_agrees_with_its_t1(data):
    grey, white, t1 = (data(f"brain-real-t1-pve/{name}.nii.gz") for name in ("pve_1", "pve_2", "bet"))
    phantom = read_phantom(grey, white, None, t1, None, 2.0)
    brain = phantom.grey + phantom.white > 0.9
    assert np.corrcoef(phantom.guide[brain], phantom.white[brain])[0, 1] > 0.85
    assert phantom.white[phantom.lesion].mean() > 0.95
