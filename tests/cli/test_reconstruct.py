"""`mkrem reconstruct` on one sinogram."""

import math

import nibabel
import numpy as np
import pydicom
import pytest

import mkrem_plugin
from cli.studio import (
    GUIDED,
    LAYOUT,
    MODEL,
    PLACEMENT,
    difference,
    mkrem,
    phantom,
    projection,
    reconstructed,
    record,
    refused,
    save_image,
    save_sinogram,
    stopped,
    surprises,
    values,
)
from mkrem_adapters import read_image, read_sinogram
from mkrem_adapters.data import Frame
from mkrem_plugin.corrections import detector_factors

OSEM = "--like truth.nii --method osem --iterations 2 --subsets 8"


def sinogram(name):
    return np.asarray(read_sinogram(f"{name}.hs").data)


def test_the_command_gives_the_image_of_the_python_call(here):
    result = mkrem_plugin.reconstruct(
        mkrem_plugin.SinogramProjector(LAYOUT, PLACEMENT.grid, fwhm=5),
        sinogram("prompts"),
        phantom().guide,
        multiplicative=sinogram("factors"),
        background=sinogram("background"),
    )
    log = mkrem(f"reconstruct {GUIDED} --fwhm 5 --output out.nii --pet-only-output spots.nii").stderr
    assert difference(values("out.nii"), result.image) < 1e-4
    assert np.abs(values("spots.nii") - result.pet_only).max() < 1e-3 * result.image.max()
    assert nibabel.load("out.nii").affine == pytest.approx(nibabel.load("truth.nii").affine)
    assert f"subsets: {result.settings.subsets}" in log
    assert "Warning" not in log


def test_each_way_to_give_the_corrections_gives_one_image(here):
    save_sinogram("normalisation.hs", 1 / sinogram("factors"))
    reference = reconstructed(f"prompts.hs {OSEM} --multiplicative factors.hs --background background.hs")
    assert reference.sum() == pytest.approx(phantom().activity.sum(), rel=0.03)
    for corrections in (
        "--multiplicative factors.hs --additive additive.hs",
        "--multiplicative factors.hs --scatter background.hs",
        "--normalisation normalisation.hs --background background.hs",
        "--multiplicative efficiencies.hs --mu-map mu.nii --background background.hs",
        "--multiplicative efficiencies.hs --mu-map mu.nii --additive additive.hs",
    ):
        assert difference(reconstructed(f"prompts.hs {OSEM} {corrections}"), reference) < 1e-3, corrections


def test_a_mu_map_attenuates_also_outside_the_image(here):
    reference = reconstructed(f"prompts.hs {OSEM} --multiplicative factors.hs")
    nibabel.save(nibabel.load("truth.nii").slicer[10:-10, 10:-10], "small.nii")
    options = OSEM.replace("truth", "small")
    cropped = reconstructed(f"prompts.hs {options} --multiplicative factors.hs")
    assert cropped.shape < reference.shape
    from_map = reconstructed(f"prompts.hs {options} --multiplicative efficiencies.hs --mu-map mu.nii")
    assert difference(from_map, cropped) < 1e-3


def test_an_interfile_mu_map_that_stir_would_centre_elsewhere_gives_a_warning(here):
    mu, command = (
        10 * phantom().attenuation,
        f"reconstruct prompts.hs {OSEM} --quiet --output out.nii --mu-map",
    )
    save_image("same.hv", mu)
    save_image("longer.hv", np.pad(mu, [(0, 0), (0, 0), (0, 4)]))
    assert "STIR" not in mkrem(command, "same.hv").stderr
    assert "14.0 mm along the bore from where STIR" in " ".join(mkrem(command, "longer.hv").stderr.split())


def test_resampling_takes_the_patient_position_of_the_grid(here):
    save_image("prone.nii", phantom().activity, patient_position="FFP")
    mkrem("convert truth.nii out.hv --resample --like prone.nii")
    assert read_image("out.hv").patient_position == "FFP"


def test_a_mu_map_that_is_too_short_is_refused(here):
    nibabel.save(nibabel.load("mu.nii").slicer[:, :, :6], "short.nii")
    command = f"reconstruct prompts.hs {OSEM} --quiet --output out.nii --mu-map"
    assert "short.nii and the body do not overlap" in stopped(command, "short.nii")
    assert "covers only 42 of the image's 77 mm" in mkrem(command, "short.nii", "--force").stderr
    assert not surprises(mkrem(command, "mu.nii"))


def test_randoms_from_delayeds_add_to_the_scatter(here):
    random = np.random.default_rng(1)
    pairs = detector_factors(LAYOUT, sinogram("prompts"), histogrammed=True)
    save_sinogram("delayeds.hs", random.poisson(4 * pairs))
    save_sinogram("more.hs", sinogram("prompts") + random.poisson(4 * pairs))
    save_sinogram("all.hs", sinogram("background") + 4 * pairs)
    common = f"more.hs {OSEM} --multiplicative factors.hs"
    exact = reconstructed(f"{common} --background all.hs")
    assert difference(reconstructed(f"{common} --scatter background.hs"), exact) > 0.2
    assert difference(reconstructed(f"{common} --scatter background.hs --delayeds delayeds.hs"), exact) < 0.02
    assert record("out.nii")["corrections"]["randoms"] == "applied, from the delayeds"


def test_the_log_says_which_corrections_were_made(here):
    log = mkrem(f"reconstruct prompts.hs {OSEM} --mu-map mu.nii --output out.nii").stderr
    assert "attenuation: applied" in log
    for name in ("normalisation", "randoms", "scatter", "decay", "calibration"):
        assert f"{name}: not applied" in log
    assert [line.split()[6] for line in log.splitlines() if line.startswith("Warning")] == [
        "normalisation.",
        "randoms.",
        "scatter.",
    ]
    assert not mkrem(f"reconstruct {MODEL} --method osem --iterations 1 --quiet --output out.nii").stderr


def test_flags_reach_the_settings(here):
    flags = (
        "--method krem --iterations 2 --subsets 3 --prior bowsher:0.2 --prior RDP:1e-2 --no-pet-only --seed 7"
    )
    reconstructed(f"{GUIDED} --guide truth.nii {flags} --post-filter 4")
    settings = record("out.nii")["settings"]
    wanted = {"method": "krem", "subsets": 3, "pet_only": False, "seed": 7, "post_filter": 4}
    assert settings | wanted == settings
    assert settings["priors"] == {"bowsher": 0.2, "rdp": 0.01}
    assert len(settings["sigma"]) == 2


@pytest.mark.parametrize(("start", "duration", "voxel_size"), [(0, 60, "7"), (300, 120, "10,10,14")])
def test_calibration_gives_the_concentration_whatever_the_frame_and_voxels(here, start, duration, voxel_size):
    x, y = np.meshgrid(PLACEMENT.grid.centres(0), PLACEMENT.grid.centres(1), indexing="ij")
    cylinder = 5000.0 * (np.hypot(x, y) < 70)[..., None] * np.ones(PLACEMENT.grid.shape)
    seconds = np.exp(-math.log(2) * np.linspace(start, start + duration, 1001) / 600).mean() * duration
    save_sinogram(
        "scan.hs", projection(cylinder) * seconds / 2e6, frame=Frame(start, duration), half_life=600
    )
    command = f"reconstruct scan.hs --method osem --voxel-size {voxel_size}"
    mkrem(f"{command} --calibration 2e6 --output calibrated")
    slices = [pydicom.dcmread(path) for path in sorted((here / "calibrated").iterdir())]
    middle = slices[len(slices) // 2]
    centre = slice(middle.Rows // 2 - 3, middle.Rows // 2 + 4)
    assert middle.pixel_array[centre, centre].mean() * middle.RescaleSlope == pytest.approx(5000, rel=0.02)
    assert (middle.Units, middle.DecayCorrection) == ("BQML", "START")
    mkrem(f"{command} --output plain")
    assert pydicom.dcmread(next((here / "plain").iterdir())).Units != "BQML"


def test_a_dicom_output_belongs_to_the_patient_of_the_source(here, data):
    source = data("dicom-sts002-pet-t1-ct/pet")
    mkrem(f"reconstruct prompts.hs {OSEM} --output series --source", source)
    written, original = (pydicom.dcmread(next(folder.iterdir())) for folder in (here / "series", source))
    assert (written.PatientID, written.StudyInstanceUID) == (original.PatientID, original.StudyInstanceUID)
    assert written.SeriesInstanceUID != original.SeriesInstanceUID


def test_a_series_is_picked_from_a_folder_of_several(here):
    for name, modality in (("t1", "MR"), ("truth", "PT")):
        save_image(here / "study" / name, values(f"{name}.nii"), modality=modality)
    common = f"{MODEL} --method kem --iterations 1"
    assert "--guide-series" in refused(here, f"reconstruct {common} --guide study --output out.nii")
    picked = reconstructed(f"{common} --guide study --guide-series MR")
    assert difference(picked, reconstructed(f"{common} --guide t1.nii")) < 1e-3


@pytest.mark.slow
def test_the_report_holds_the_settings_and_warnings(here):
    (here / "prompts.hs").write_text((here / "prompts.hs").read_text().replace("patient", "; patient"))
    reconstructed(f"{GUIDED} --iterations 2 --report report.html")
    page = (here / "report.html").read_text()
    for text in ("states no patient position", "Quick OSEM", "Radial bin", "subsets", "background.hs"):
        assert text in page
    assert "states no patient position" in record("out.nii")["warnings"][0]


def test_the_fit_in_the_report_follows_the_counts(here, monkeypatch):
    seen = {}
    monkeypatch.setattr("mkrem_adapters.report.write_report", lambda *_, **parts: seen.update(parts))
    reconstructed(
        f"prompts.hs {OSEM} --multiplicative factors.hs --additive additive.hs --report report.html"
    )
    measured, fitted = seen["fit"]["Radial bin"]
    assert measured == pytest.approx(sinogram("prompts").sum(axis=(0, 1)))
    assert difference(fitted, measured) < 0.03
