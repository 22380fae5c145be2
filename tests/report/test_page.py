import re
from datetime import UTC, datetime, timedelta
from pathlib import Path

import nibabel
import numpy as np
import pytest
from scipy import ndimage

from cli.studio import mkrem
from images.made import affine
from mkrem_adapters.data import Volume
from mkrem_adapters.motion.poses import HeadMotion, Motion
from mkrem_adapters.report import write_index, write_report
from mkrem_plugin import ImageGrid, InputError, RigidMove
from mkrem_plugin.evaluation import brain_phantom
from report.pages import RAS, spotted

HOSTILE = "</script></title><script>alert(1)</script><img src=x onerror=alert(2)> {{ 7*7 }} $\\frac$ \"'&amp;"


def checks(path):
    """By its name, the value of each figure at the top, and whether it is marked."""
    found = re.findall(r'<div class="(\w*)"><dt>(.*?)</dt><dd>(.*?)</dd>', path.read_text())
    return {name: (value, bool(mark)) for mark, name, value in found}


@pytest.mark.slow
def test_the_first_screen_says_whether_to_trust_the_run(tmp_path, visit):
    nod = Motion.of_pieces([0, 10, 20], [RigidMove(), RigidMove(translation=(0, 0, 6))])
    write_report(
        tmp_path / "r.html",
        spotted(),
        corrections={"attenuation": "applied, from --mu-map", "scatter": "not applied"},
        moves={"Guide 1": 25.04, "Guide 2": 0.0, "Mu-map": None},
        motion=HeadMotion(motion=nod, centre=np.zeros(3), is_corrected=False, extent=6.0),
        fit={"View": ([1e6, 1e6], [1e6, 1e6])},
    )
    assert checks(tmp_path / "r.html") == {
        "Guide 1": ("moved 25.0 mm", True),
        "Guide 2": ("not moved", False),
        "Mu-map": ("not checked", False),
        "Head": ("moved 6.0 mm", True),
        "Misfit to the counts": ("within the noise", False),
        "Fitted counts": ("100.0%", False),
    }
    page = visit(tmp_path / "r.html")
    assert page.inner_text("#warnings.warned").endswith("Guide 1, Head")
    assert page.inner_text(".made") == "Attenuation applied, from --mu-map"
    assert page.inner_text(".omitted") == "Scatter not applied"
    box = page.locator("#checks").bounding_box()
    assert box["y"] + box["height"] < 400
    written = datetime.fromisoformat(page.get_attribute("header time", "datetime"))
    assert timedelta(0) <= datetime.now(UTC) - written < timedelta(minutes=10)
    assert f"{written:%Y-%m-%d}" in page.inner_text("header")


@pytest.mark.parametrize(("counts", "error"), [(30, 0), (1e6, 0), (1e4, 0.02), (1e5, 0.08)])
def test_the_misfit_is_the_error_of_the_model_without_the_noise(tmp_path, counts, error):
    fitted = np.full(2000, counts)
    measured = np.random.default_rng(0).poisson(fitted * (1 + error * np.resize([1, -1], 2000)))
    write_report(tmp_path / "r.html", spotted(), fit={"View": (measured, fitted)})
    shown = f"{error:.1%}" if error else "within the noise"
    assert checks(tmp_path / "r.html")["Misfit to the counts"] == (shown, error > 0.05)


def test_a_header_that_is_silent_on_a_correction_is_not_taken_to_deny_it(tmp_path):
    image = Volume(spotted().data, RAS, corrections=("ATTN",), decay_correction="NONE")
    write_report(tmp_path / "r.html", image)
    marks = re.findall(
        r'<li class="(\w+)"><strong>(Attenuation|Scatter|Decay)<', (tmp_path / "r.html").read_text()
    )
    assert marks == [("made", "Attenuation"), ("unknown", "Scatter"), ("omitted", "Decay")]


@pytest.mark.slow
def test_a_run_states_how_far_its_guide_was_moved_and_links_to_its_index(tmp_path, monkeypatch, visit):
    monkeypatch.chdir(tmp_path)
    head, origin = brain_phantom(ImageGrid((48, 56, 42), 4.0)), np.array([-94, -110, -82])
    pet = nibabel.Nifti1Image(ndimage.gaussian_filter(head.activity, 0.7), affine((4, 4, 4), origin))
    nibabel.save(pet, "pet.nii")
    nibabel.save(
        nibabel.Nifti1Image(head.guide, affine((4, 4, 4), origin + np.array([15, -20, 0]))), "t1.nii"
    )
    write_index("cohort", [])
    report = Path("cohort/sub-1/ses-1/pet/r.html")
    mkrem("enhance pet.nii --guide t1.nii --iterations 1 --fwhm 7 -o out.nii --report", report)
    value, is_marked = checks(report)["Guide"]
    assert (float(value.split()[1]), is_marked) == (pytest.approx(25, abs=1), True)
    page = visit(report.absolute())
    page.click("#back")
    assert page.inner_text("#summary").startswith("0 subjects")


@pytest.mark.slow
def test_every_section_is_there_and_text_stays_text(tmp_path, visit):
    curve = {"times": [30, 90], "measured": [1, 2], "fitted": None}
    write_report(
        tmp_path / "r.html",
        Volume(np.stack([spotted().data] * 2), RAS, units=HOSTILE, patient_position=HOSTILE),
        title=HOSTILE,
        method=HOSTILE,
        convergence={HOSTILE: [np.nan, 3, 1.5], "next": [1.25]},
        fit={HOSTILE: ([100, 200, 100], [100, 196, 100])},
        tuning=[{HOSTILE: HOSTILE, "score": 1.0}, {"score": np.float32(2), "chosen": True}],
        settings={"kernel": {"sigma": np.array([0.5, 2]), HOSTILE: HOSTILE}, "file": "caf\udce9"},
        warnings=[HOSTILE],
        versions={HOSTILE: HOSTILE},
        corrections={HOSTILE: HOSTILE},
        moves={HOSTILE: 1.0},
        labels=spotted(),
        regions=[{"label": 1, "name": HOSTILE, "mean": mean} for mean in (1.0, 2.0)],
        reference_regions=[HOSTILE],
        kinetics=[{"name": HOSTILE, "status": HOSTILE, HOSTILE: 1.0, **curve}],
        parametric_maps={HOSTILE: spotted()},
    )
    page = visit(tmp_path / "r.html")
    parts = (
        "h1 #warnings #corrections #alignment #shown #region #panels #regions #legend #kinetics #small-curves"
    )
    for part in f"{parts} #convergence #fit #tuning #settings #versions".split():
        assert HOSTILE in page.inner_text(part), part
    assert page.locator("script").count() == 3
    assert "3\t1.5\t-1.5\nnext\t1\t1.25" in page.inner_text("#convergence")
    assert "99.00% of those measured" in page.inner_text("#fit")
    assert page.inner_text(".chosen").split() == ["2", "(chosen)", "2"]
    assert "kernel / sigma\t0.5, 2" in page.inner_text("#settings")
    assert page.locator("img").evaluate_all("all => all.map(image => image.naturalWidth > 0)") == [True] * 5


def test_a_guide_that_misses_the_image_is_a_warning(tmp_path):
    write_report(
        tmp_path / "r.html", spotted(), guides=[Volume(np.ones((3, 3, 3)), affine(origin=(900, 0, 0)))]
    )
    assert "Guide lies outside the image" in (tmp_path / "r.html").read_text()


@pytest.mark.parametrize("shape", [(21, 21, 20), (2, 21, 21, 21)])
def test_an_array_on_another_grid_is_refused_and_nothing_is_written(tmp_path, shape):
    with pytest.raises(InputError, match=r"OSEM has (shape|2 frames)"):
        write_report(tmp_path / "r.html", spotted(), reference=np.ones(shape))
    assert not list(tmp_path.iterdir())
