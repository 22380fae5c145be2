"""`open_scan` in Python: the same terms as the command line's, and the same refusals."""

import numpy as np
import pytest

from cli.studio import MODEL, difference, reconstructed, save_sinogram, values
from mkrem_adapters import open_scan, write_image
from mkrem_adapters.jobs.demo import simulate_demo_scan
from mkrem_plugin import InputError, reconstruct

GIVEN = {"like": "truth.nii", "multiplicative": "factors.hs", "background": "background.hs"}


def test_it_gives_the_image_of_the_command_line(here):
    scan = open_scan("prompts.hs", guide="t1.nii", **GIVEN)
    result = reconstruct(scan.projector, scan.prompts, scan.guide, **scan.terms, iterations=3)
    write_image(scan.volume(result.image), "python.nii")
    scan.check_fit(result.image)
    assert difference(values("python.nii"), reconstructed(f"{MODEL} --guide t1.nii --iterations 3")) < 1e-5
    assert scan.corrections["attenuation"].startswith("applied")


def test_the_blur_of_a_bare_sinogram_is_found(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    demo = simulate_demo_scan(1)  # blurred by 4 mm
    for name, sinogram in demo.sinograms.items():
        save_sinogram(f"{name}.hs", sinogram, demo.layout)
    for name, image in demo.images.items():
        write_image(image, f"{name}.nii")
    files = GIVEN | {"multiplicative": "efficiencies.hs", "guide": "t1.nii", "mu_map": "mu.nii"}
    assert open_scan("prompts.hs", **files).projector.fwhm == pytest.approx([4] * 3, abs=0.5)


def test_a_sharp_projection_gets_no_blur(data):
    names = {
        "guide": "t1.nii.gz",
        "like": "osem.hv",
        "multiplicative": "multiplicative.hs",
        "additive": "additive.hs",
    }
    files = {argument: data(f"stir-brain/{name}") for argument, name in names.items()}
    assert open_scan(data("stir-brain/prompts.hs"), **files).corrections["resolution"] == "not applied"


def test_frames_come_one_by_one_with_their_durations(here):
    scan = open_scan(["prompts.hs"] * 2, frames="60,120", multiplicative="factors.hs", motion="off")
    assert scan.terms["durations"] == [60, 120]
    first, second = (np.asarray(each) for each in scan.terms["multiplicative"])
    np.testing.assert_allclose(second, 2 * first, rtol=1e-6)
    assert len(scan.prompts) == 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"additive": "additive.hs"}, "`background` and `additive`"),
        ({"calibration": -1}, "`calibration` takes a positive"),
        ({"coordinates": "lps"}, "isocentre or stir"),
        ({"mu_map": "mu.nii"}, "corrected twice"),
    ],
)
def test_a_refusal_names_the_argument(here, arguments, cause):
    with pytest.raises(InputError, match=cause):
        open_scan("prompts.hs", **GIVEN, **arguments).prepare()


def test_force_turns_a_refusal_into_a_warning(here, caplog):
    open_scan("prompts.hs", **GIVEN, mu_map="mu.nii", force=True).prepare()
    assert "corrected twice" in caplog.text
