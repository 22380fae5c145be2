import json
from pathlib import Path

import nibabel
import numpy as np
import pytest

from cli.studio import mkrem
from images.made import affine
from mkrem_adapters.data import Frame, Volume
from mkrem_adapters.report import viewer, write_report
from mkrem_plugin import ImageGrid
from mkrem_plugin.evaluation import brain_phantom
from report.pages import PHONE, RAS, SPOT, crosshair_in, go_to, panel, pixels, readouts, spotted

pytestmark = pytest.mark.slow

AT_THE_SPOT = (15, 17, 7)
THREE_DIGITS = 0.006  # the most that rounding to them can change a number


def brightest(picture):
    """As shares of the width and height."""
    light = picture.sum(axis=-1)
    return (np.argwhere(light > 0.95 * light.max()).mean(axis=0)[::-1] + 0.5) / light.shape[::-1]


def number_in(readout):
    return float(readout.split()[0])


@pytest.mark.parametrize(
    "grid", [RAS, affine((-2, -2, 2), (20, 20, -20)), affine((2, 2, 2), (-20, 20, -20), (90, 0, 0))]
)
def test_the_planes_show_a_spot_where_a_radiologist_expects_it(tmp_path, visit, grid):
    guide = spotted(affine((-2, 2, 2), (20, -20, -20)), height=70)
    write_report(tmp_path / "r.html", spotted(grid), reference=spotted(grid, 3).data, guides=[guide])
    page = visit(tmp_path / "r.html")
    page.uncheck("#crosshair")
    page.fill("#top", "2")
    go_to(page, AT_THE_SPOT)
    assert page.inner_text("#status") == "Crosshair at RAS 10.0, 14.0, -6.0 mm"
    assert readouts(page) == {"OSEM": "3", "MKREM": "5", "Guide": "70"}
    right, front, low = 0.5 - np.array(SPOT) / 42  # right and front are at the left or top
    for plane, place in {"axial": (right, front), "coronal": (right, low), "sagittal": (front, low)}.items():
        np.testing.assert_allclose(brightest(pixels(page, f"MKREM, {plane}")), place, atol=0.02)
    np.testing.assert_allclose(brightest(pixels(page, "Fused, axial")), (right, front), atol=0.02)
    assert page.locator(".panel .left").all_inner_texts() == ["R", "R", "A"] * 4
    assert page.locator(".panel .right").all_inner_texts() == ["L", "L", "P"] * 4


def test_clicks_frames_and_fusion(tmp_path, visit):
    image = spotted()
    dynamic = Volume(np.stack([image.data, 1e-9 * image.data]), RAS, frames=(Frame(0, 20), Frame(20, 300)))
    write_report(tmp_path / "r.html", dynamic, guides=[image.data, 0 * image.data], pet_only=-dynamic.data)
    page = visit(tmp_path / "r.html")
    page.fill("#slice-2", "7")
    box = panel(page, "MKREM, axial").bounding_box()
    panel(page, "MKREM, axial").click(position={"x": box["width"] * 5.5 / 21, "y": box["height"] * 3.5 / 21})
    assert list(readouts(page).values()) == ["5e-9", "5", "0", "-5e-9"]
    assert page.inner_text("#frame-value") == "2 of 2, 20 to 320 s"
    page.fill("#frame", "0")
    assert readouts(page)["MKREM"] == "5"
    page.uncheck("#crosshair")
    page.fill("#opacity", "0")
    assert pixels(page, "Fused, axial").mean() > 0.1
    page.select_option("#base", "Guide 2")
    assert pixels(page, "Fused, axial").max() == 0
    assert page.locator("#activity img").count() == 1


def test_the_unguided_image_the_mu_map_and_a_parametric_map_fuse_with_the_guide(tmp_path, visit):
    spots = {"OSEM": (3, 3), "Mu-map": (17, 3), "BPnd": (3, 17)}
    images = {name: np.zeros((21, 21, 21), np.float32) for name in spots}
    for name, spot in spots.items():
        images[name][(*spot, 10)] = 1
    images["BPnd"][10, 10, 10] = np.nan
    write_report(
        tmp_path / "r.html",
        spotted(),
        guides=[np.ones((21, 21, 21))],
        reference=2 * images["OSEM"],
        mu_map=Volume(images["Mu-map"], RAS, units="1/mm"),
        parametric_maps={"BPnd": Volume(images["BPnd"], RAS)},
    )
    page = visit(tmp_path / "r.html")
    page.uncheck("#crosshair")
    assert readouts(page) == {"OSEM": "0", "MKREM": "1", "Guide": "1", "BPnd": "no value", "Mu-map": "0 1/mm"}
    for name, spot in spots.items():
        page.select_option("#overlay", name)
        place = 1 - (np.array(spot) + 0.5) / 21
        np.testing.assert_allclose(brightest(pixels(page, "Fused, axial")), place, atol=0.02)
    assert panel(page, "BPnd, axial").is_visible()
    assert not panel(page, "Mu-map, axial").is_visible()
    page.locator("#shown").get_by_label("Mu-map").check()
    assert pixels(page, "Mu-map, axial").max() > 0.9


def test_the_wheel_the_zoom_and_a_typed_window(tmp_path, visit):
    write_report(tmp_path / "r.html", spotted(), reference=spotted().data)
    page = visit(tmp_path / "r.html")
    page.uncheck("#crosshair")
    page.uncheck("#smooth")
    go_to(page, (15, 17, 6))
    panel(page, "MKREM, axial").hover()
    page.mouse.wheel(0, -100)
    page.locator(".heading output", has_text="5").first.wait_for()
    assert page.input_value("#slice-2") == "7"

    page.get_by_label("Top of the window, MKREM").fill("5")
    page.get_by_label("Bottom of the window, MKREM").fill("1")
    assert page.get_by_label("Top of the window, OSEM").input_value() == "5"
    light = pixels(page, "OSEM, axial").sum(axis=-1)
    assert np.median(light) < 0.05
    assert (light > 2.5).mean() == pytest.approx(1 / 21**2, rel=0.1)

    page.fill("#zoom", "2")
    picture = pixels(page, "MKREM, axial")
    assert (picture.sum(axis=-1) > 2.5).mean() == pytest.approx(16 / 21**2, rel=0.05)
    np.testing.assert_allclose(brightest(picture), 0.5, atol=0.01)
    box = panel(page, "MKREM, axial").bounding_box()
    panel(page, "MKREM, axial").click(position={"x": 0.7 * box["width"], "y": 0.5 * box["height"]})
    assert crosshair_in(page, RAS) == (14, 17, 7)


def test_with_suv_the_viewer_reads_what_the_files_hold(tmp_path, monkeypatch, visit):
    monkeypatch.chdir(tmp_path)
    head, grid = brain_phantom(ImageGrid((32, 38, 28), 6.0)), affine((6, 6, 6), (-93, -111, -81))
    for name, values in {"pet": 3000 * head.activity + 10, "t1": head.guide}.items():
        nibabel.save(nibabel.Nifti1Image(values, grid), f"{name}.nii")
    facts = {"Units": "Bq/mL", "FrameTimesStart": [0], "FrameDuration": [600], "BodyWeight": 70}
    facts |= {"InjectedRadioactivity": 140, "InjectedRadioactivityUnits": "MBq", "InjectionStart": 0}
    facts |= {"TracerRadionuclide": "F18", "ImageDecayCorrected": True, "ImageDecayCorrectionTime": 0}
    Path("pet.json").write_text(json.dumps(facts))
    mkrem(
        "enhance pet.nii --guide t1.nii --no-register --iterations 1 --fwhm 8 --suv",
        *["-o", "out.nii", "--pet-only-output", "only.nii", "--report", "r.html"],
    )
    page = visit(tmp_path / "r.html")
    files = {
        "Enhanced": ("out.nii", 1),
        "PET-only component": ("only.nii", 1),
        "Input": ("pet.nii", 70 / 140e3),
    }
    for voxel in [(8, 18, 14), (16, 26, 16)]:
        go_to(page, voxel)
        for name, (file, factor) in files.items():
            held = factor * nibabel.load(file).get_fdata()[crosshair_in(page, grid)]
            assert readouts(page)[name].endswith(" g/ml")
            assert number_in(readouts(page)[name]) == pytest.approx(held.item(), rel=THREE_DIGITS, abs=1e-6)
        assert number_in(readouts(page)["Enhanced"]) > 0.5


def test_a_large_image_keeps_the_value_of_every_voxel(tmp_path, visit):
    """With its guide it has 33 million voxels, and one of them is 20,000 times as hot as others."""
    values, grid = np.ones((256, 256, 256), np.float32), affine((1, 1, 1), (-128, -128, -128))
    values[128:] = 2
    values[101, 77, 203], values[102, 77, 203] = 24_600, 1.234
    write_report(tmp_path / "r.html", Volume(values, grid, units="Bq/ml"), guides=[values])
    page = visit(tmp_path / "r.html")
    go_to(page, (101, 77, 203))
    assert readouts(page) == {"MKREM": "24600 Bq/ml", "Guide": "≈ 1"}
    page.fill("#slice-0", "102")
    assert readouts(page)["MKREM"] == "1.23 Bq/ml"
    assert "only some voxels are held of Guide" in page.inner_text("#images")
    assert page.locator("#thinned").count() == 0


def test_a_still_larger_image_is_thinned_but_not_averaged_and_says_so(tmp_path, monkeypatch, visit):
    monkeypatch.setattr(viewer, "MOST_VOXELS", 2 * 21**3)
    values = np.random.default_rng(0).uniform(1, 9, (2, 41, 40, 39))
    grid = affine((2, -2, 2), (-20, 20, 20), (90, 0, 0))
    write_report(tmp_path / "r.html", Volume(values, grid), reference=Volume(2 * values, grid))
    page = visit(tmp_path / "r.html")
    assert "holds 1 of every 8 voxels, 4 x 4 x 4 mm apart" in page.inner_text("#thinned")
    for voxel in [(0, 0, 0), (20, 19, 19), (3, 8, 11)]:
        go_to(page, voxel)
        held = values[1][crosshair_in(page, grid)]
        assert list(map(number_in, readouts(page).values())) == pytest.approx(
            [2 * held, held], rel=THREE_DIGITS
        )
    assert (tmp_path / "r.html").stat().st_size < 200_000


def test_on_a_phone_every_panel_and_control_lies_within_the_screen(tmp_path, visit):
    image = Volume(np.stack([spotted().data] * 2), RAS)
    write_report(
        tmp_path / "r.html",
        image,
        title="sub-01_ses-baseline_trc-florbetaben_rec-psf_desc-mkrem_pet.nii.gz",
        reference=image,
        reference_name="Quick OSEM, 4 mm filter",
        guides=[spotted()] * 2,
        pet_only=image,
        uncertainty=image,
        labels=spotted(),
        regions=[{"label": 1, "name": "x" * 70, "mean": mean, "peak": 123} for mean in (1, 2)],
        settings={"guide": "x" * 200},
    )
    page = visit(tmp_path / "r.html", PHONE)
    assert page.evaluate("document.documentElement.scrollWidth") == PHONE["width"]
    parts = page.locator("#viewer :is(.panel, input, select):visible")
    boxes = parts.evaluate_all("parts => parts.map(part => part.getBoundingClientRect().toJSON())")
    assert all(box["left"] >= 0 and box["right"] <= PHONE["width"] for box in boxes)
    assert page.locator(".panel:visible").count() == 7 * 3
    first = panel(page, "Quick OSEM, 4 mm filter, axial")
    width = first.bounding_box()["width"]
    assert width > 150
    first.tap(position={"x": width * 0.5 / 21, "y": width * 0.5 / 21})
    assert crosshair_in(page, RAS) == (20, 20, 10)
    last = page.locator("#regions .value").last
    last.scroll_into_view_if_needed()
    assert last.bounding_box()["x"] + last.bounding_box()["width"] <= PHONE["width"]


@pytest.mark.parametrize(
    ("values", "panels"),
    [
        (np.zeros((4, 5, 6)), 3),
        (np.full((4, 5, 6), np.nan), 3),
        (np.eye(9)[..., None], 1),
        (np.ones((1, 1, 1)), 1),
        (np.ones((2, 3, 3, 3), bool), 3),
    ],
    ids=["empty", "nan", "slice", "voxel", "mask"],
)
def test_an_odd_image_still_gives_a_page(tmp_path, visit, values, panels):
    write_report(tmp_path / "r.html", Volume(values, RAS))
    page = visit(tmp_path / "r.html")
    assert page.locator(".panel").count() == panels
    assert ("120 voxels are NaN" in page.inner_text("#warnings")) == (np.isnan(values).any())
