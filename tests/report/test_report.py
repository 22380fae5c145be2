import io

import numpy as np
import pytest
from matplotlib.image import imread
from nibabel.affines import apply_affine

from images.made import affine
from mkrem_adapters.data import Frame, Volume
from mkrem_adapters.report import viewer, write_report
from mkrem_plugin.errors import InputError

HOSTILE = "</script></title><script>alert(1)</script><img src=x onerror=alert(2)> {{ 7*7 }} $\\frac$ \"'&amp;"
SPOT = (10, 14, -6)  # right, anterior, inferior
RAS = affine((2, 2, 2), (-20, -20, -20))


def spotted(grid=RAS, height=5.0):
    """A cube of 1 around the origin, with one hot voxel."""
    values = np.ones((21, 21, 21), np.float32)
    values[tuple(np.rint(apply_affine(np.linalg.inv(grid), SPOT)).astype(int))] = height
    return Volume(values, grid)


def brightest(picture):
    """As shares of the width and height."""
    light = picture[..., :3].sum(axis=-1)
    return (np.argwhere(light > 0.95 * light.max()).mean(axis=0)[::-1] + 0.5) / light.shape[::-1]


def panel(page, name):
    return page.get_by_role("img", name=name, exact=True)


def pixels(page, name):
    return imread(io.BytesIO(panel(page, name).screenshot()))


def readouts(page):
    return page.locator(".heading output").all_inner_texts()


@pytest.mark.slow
@pytest.mark.parametrize(
    "grid", [RAS, affine((-2, -2, 2), (20, 20, -20)), affine((2, 2, 2), (-20, 20, -20), (90, 0, 0))]
)
def test_the_planes_show_a_spot_where_a_radiologist_expects_it(tmp_path, visit, grid):
    guide = spotted(affine((-2, 2, 2), (20, -20, -20)), height=70)
    write_report(tmp_path / "r.html", spotted(grid), reference=spotted(grid, 3).data, guides=[guide])
    page = visit(tmp_path / "r.html")
    page.uncheck("#crosshair")
    page.fill("#top", "2")
    for axis, index in enumerate((15, 17, 7)):
        page.fill(f"#slice-{axis}", str(index))
    assert page.inner_text("#status") == "Crosshair at RAS 10.0, 14.0, -6.0 mm"
    assert readouts(page) == ["3", "5", "70", ""]
    right, front, low = 0.5 - np.array(SPOT) / 42  # right and front are at the left or top
    for plane, place in {"axial": (right, front), "coronal": (right, low), "sagittal": (front, low)}.items():
        np.testing.assert_allclose(brightest(pixels(page, f"MKREM, {plane}")), place, atol=0.02)
    np.testing.assert_allclose(brightest(pixels(page, "Fused, axial")), (right, front), atol=0.02)


@pytest.mark.slow
def test_clicks_frames_and_fusion(tmp_path, visit):
    image = spotted()
    dynamic = Volume(np.stack([image.data, 1e-9 * image.data]), RAS, frames=(Frame(0, 20), Frame(20, 300)))
    write_report(tmp_path / "r.html", dynamic, guides=[image.data, 0 * image.data], pet_only=-dynamic.data)
    page = visit(tmp_path / "r.html")
    page.fill("#slice-2", "7")
    box = panel(page, "MKREM, axial").bounding_box()
    panel(page, "MKREM, axial").click(position={"x": box["width"] * 5.5 / 21, "y": box["height"] * 3.5 / 21})
    assert readouts(page) == ["5e-9", "5", "0", "", "-5e-9"]
    assert page.inner_text("#frame-value") == "2 of 2, 20 to 320 s"
    page.fill("#frame", "0")
    assert readouts(page)[0] == "5"
    page.uncheck("#crosshair")
    page.fill("#opacity", "0")
    assert pixels(page, "Fused, axial")[..., :3].mean() > 0.1
    page.select_option("#guide", "Guide 2")
    assert pixels(page, "Fused, axial")[..., :3].max() == 0
    assert page.locator("#activity img").count() == 1


@pytest.mark.slow
def test_every_section_is_there_and_text_stays_text(tmp_path, visit):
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
    )
    page = visit(tmp_path / "r.html")
    for part in (
        "h1",
        "#warnings",
        "#panels",
        "#top-value",
        "#convergence",
        "#fit",
        "#tuning",
        "#settings",
        "#versions",
    ):
        assert HOSTILE in page.inner_text(part)
    assert page.locator("script").count() == 2
    assert "3\t1.5\t-1.5\nnext\t1\t1.25" in page.inner_text("#convergence")
    assert "99.00% of those measured" in page.inner_text("#fit")
    assert page.inner_text(".chosen").split() == ["2", "(chosen)", "2"]
    assert "kernel / sigma\t0.5, 2" in page.inner_text("#settings")
    assert (
        page.eval_on_selector_all("img", "images => images.map(image => image.naturalWidth > 0)")
        == [True] * 5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "panels"),
    [
        (np.zeros((4, 5, 6)), 3),
        (np.full((4, 5, 6), np.nan), 3),
        (np.eye(9)[..., None], 1),
        (np.ones((1, 1, 1)), 1),
    ],
    ids=["empty", "nan", "slice", "voxel"],
)
def test_an_odd_image_still_gives_a_page(tmp_path, visit, values, panels):
    write_report(tmp_path / "r.html", Volume(values, RAS))
    page = visit(tmp_path / "r.html")
    assert page.locator(".panel").count() == panels
    assert ("120 voxels are NaN" in page.inner_text("#warnings")) == (np.isnan(values).any())


def test_a_large_image_is_averaged_down_to_bound_the_page(tmp_path, monkeypatch):
    monkeypatch.setattr(viewer, "MOST_VOXELS", 2 * 20**3)
    write_report(tmp_path / "r.html", Volume(np.random.default_rng(0).random((2, 40, 40, 40)), RAS))
    assert "voxels are 4 x 4 x 4 mm" in (tmp_path / "r.html").read_text()
    assert (tmp_path / "r.html").stat().st_size < 150_000


def test_a_guide_that_misses_the_image_is_a_warning(tmp_path):
    write_report(
        tmp_path / "r.html", spotted(), guides=[Volume(np.ones((3, 3, 3)), affine(origin=(900, 0, 0)))]
    )
    assert "Guide lies outside the image" in (tmp_path / "r.html").read_text()


def test_an_array_on_another_grid_is_refused_and_nothing_is_written(tmp_path):
    with pytest.raises(InputError, match="OSEM has shape"):
        write_report(tmp_path / "r.html", spotted(), reference=np.ones((21, 21, 20)))
    assert not list(tmp_path.iterdir())
