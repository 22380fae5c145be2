"""Registration with a DICOM guide: each output lies in the frame of reference that it names."""

import nibabel
import numpy as np
import pydicom
import pytest

from cli.studio import MODEL, PLACEMENT, centroid, mkrem, phantom, save_image, stopped
from images.made import dcm2niix
from mkrem_adapters.formats.tables import read_table

pytestmark = pytest.mark.slow

SHIFT = np.array([14.0, -10.0, 0.0])
KEM = "--guide mr --method kem --iterations 2"


@pytest.fixture(autouse=True)
def series(here):
    """The MR is of another session, so it is shifted."""
    affine = PLACEMENT.affine.copy()
    affine[:3, 3] += SHIFT
    save_image(here / "mr", phantom().guide, affine, modality="MR")
    noisy = np.random.default_rng(0).poisson(20 * phantom().activity) / 20
    for name in ("pet", "pet.nii"):
        save_image(here / name, noisy, modality="PT")


def assert_lies_in(folder, series, shift):
    written, truth = dcm2niix(folder), nibabel.load("truth.nii")
    assert centroid(written) == pytest.approx(centroid(truth) + shift, abs=2.5)
    assert written.get_fdata().sum() == pytest.approx(truth.get_fdata().sum(), rel=0.03)
    ours, theirs = (pydicom.dcmread(next(each.iterdir())) for each in (folder, folder.with_name(series)))
    assert ours.FrameOfReferenceUID == theirs.FrameOfReferenceUID


@pytest.mark.parametrize(
    ("command", "frame", "shift"),
    [
        (f"reconstruct {MODEL} {KEM}", "mr", SHIFT),
        (f"reconstruct {MODEL} {KEM} --source mr", "mr", SHIFT),
        (f"reconstruct {MODEL} {KEM} --like pet", "pet", 0),
        (f"reconstruct {MODEL} {KEM} --like pet --source mr", "mr", SHIFT),
        ("enhance pet --guide mr", "pet", 0),
        ("enhance pet.nii --guide mr", "mr", SHIFT),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_dicom_output_fuses_with_the_series_whose_frame_it_takes(here, command, frame, shift):
    assert "Warning" not in mkrem(f"{command} --output series").stderr
    assert_lies_in(here / "series", frame, shift)
    assert (here / "series.guide.tfm").exists()


def test_a_nifti_output_stays_in_the_scanners_coordinates():
    command = f"reconstruct {MODEL} {KEM} --output out.nii"
    assert "looks misaligned" in mkrem(f"{command} --no-register").stderr
    mkrem(command)
    assert centroid(nibabel.load("out.nii")) == pytest.approx(centroid(nibabel.load("truth.nii")), abs=1)


def test_a_source_that_nothing_ties_to_the_grid_is_refused():
    command = "reconstruct prompts.hs --method osem --iterations 1 --like pet --output series --source"
    assert "fuse it wrongly" in stopped(command, "mr")
    assert "fuse" not in mkrem(command, "pet").stderr


@pytest.mark.parametrize("output", ["out.nii", "out"])
def test_labels_follow_the_guide_wherever_the_image_is_written(here, output):
    """Left where they are, they would hold less than three quarters of the activity."""
    grey = phantom().activity > 2.5
    save_image(here / "grey.nii", grey, nibabel.affines.from_matvec(np.eye(3), SHIFT) @ PLACEMENT.affine)
    mkrem(f"enhance pet.nii --guide mr --register --fwhm 5 --labels grey.nii -o {output}")
    mkrem(f"measure {output} --labels grey.nii -o after.tsv")
    mkrem("measure pet.nii --labels grey.nii --labels-mr mr -o input.tsv")
    mkrem("measure pet.nii --labels grey.nii --force -o unmoved.tsv")
    during, after, registered, unmoved = (
        float(read_table(here / f"{name}.tsv")[0]["mean"]) / phantom().activity[grey].mean()
        for name in ("out_regions", "after", "input", "unmoved")
    )
    assert after == pytest.approx(during, rel=1e-3)
    assert unmoved < 0.75 < 0.9 < min(during, registered)
