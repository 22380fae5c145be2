import csv
import re

import numpy as np
import pypdfium2
import pytest

from images.made import affine
from mkrem_adapters.data import Frame, Volume
from mkrem_adapters.report import write_index, write_report
from report.pages import PHONE, RAS, cells, crosshair_in, panel, pixels, readouts, spotted

pytestmark = pytest.mark.slow

TURNED = affine((2, -2, 2), (-20, 20, 20), (90, 0, 0))
NAMES = {1: "=1+1", 2: "<b>", 3: "</script><script>alert(1)</script>"}


def slabs():
    """Regions 1, 2 and 3 are slabs of 7 planes."""
    return np.broadcast_to(np.repeat([1, 2, 3], 7)[:, None, None], (21, 21, 21))


def dynamic_report(path, **sections):
    frames = (Frame(0, 60), Frame(60, 60), Frame(120, 240))
    image = Volume(np.multiply.outer([10, 40, 20], slabs()), TURNED, units="Bq/ml", frames=frames)
    rows = [
        {"label": n, "name": name, "frame_start": frame.start, "frame_duration": frame.duration}
        | {"volume_ml": 24.696, "mean": n * level, "sd": 0.1 * n * level, "suvr": n / 2, "units": "Bq/ml"}
        for n, name in NAMES.items()
        for frame, level in zip(frames, (10.0, 40.0, 20.0), strict=True)
    ]
    write_report(path, image, regions=rows, labels=Volume(slabs(), TURNED), **sections)


def points_of(line):
    return np.array([point.split(",") for point in line.get_attribute("points").split()], float).T


@pytest.mark.parametrize("screen", [None, PHONE])
def test_a_click_on_a_finding_brings_all_three_planes_there_and_into_view(tmp_path, visit, screen):
    component = np.zeros((21, 21, 21), np.float32)
    component[3, 5, 16], component[10, 18, 2] = 2, -1
    image = Volume(4 + component, TURNED)
    columns = ("x_mm", "y_mm", "z_mm", "name", "volume_ml", "contrast", "significance")
    found = [(-14, -12, 10, NAMES[1], 0.008, 0.5, 12), (0, 16, -16, NAMES[2], 0.008, -0.25, -6)]
    findings = [dict(zip(columns, row, strict=True)) for row in found]
    write_report(
        tmp_path / "r.html",
        image,
        pet_only=component,
        findings=findings,
        versions=dict.fromkeys(map(str, range(50)), "1"),
    )
    page = visit(tmp_path / "r.html", screen)
    assert cells(page, "findings") == [
        ["1", "=1+1", "-14.0, -12.0, 10.0", "0.008", "+50%", "+12.0"],
        ["2", "<b>", "0.0, 16.0, -16.0", "0.008", "-25%", "-6.0"],
    ]
    page.locator("#findings").evaluate("section => section.scrollIntoView()")
    page.get_by_text("<b>").click()
    assert 0 < panel(page, "MKREM, axial").bounding_box()["y"] < 300
    assert page.inner_text("#status") == "Crosshair at RAS 0.0, 16.0, -16.0 mm"
    assert list(readouts(page).values()) == ["3", "-1"]
    page.get_by_role("button", name="Show finding 1").press("Enter")
    assert [page.input_value(f"#slice-{axis}") for axis in range(3)] == ["3", "4", "15"]
    assert list(readouts(page).values()) == ["6", "2"]


def test_no_finding_is_told_from_no_search(tmp_path):
    for findings in ([], None):
        write_report(tmp_path / "r.html", Volume(np.ones((3, 3, 3)), TURNED), findings=findings)
        assert ("stands out from the noise" in (tmp_path / "r.html").read_text()) == (findings is not None)


def test_regions_follow_the_frame_and_have_curves(tmp_path, visit):
    dynamic_report(tmp_path / "r.html")
    page = visit(tmp_path / "r.html")
    assert cells(page, "regions")[0] == ["1", "=1+1", "24.7", "20", "2", "0.5"]
    page.fill("#frame", "1")
    assert [row[1:4:2] for row in cells(page, "regions")] == [[NAMES[n], str(40 * n)] for n in NAMES]
    page.get_by_label("Curve of =1+1").uncheck()
    assert page.locator("#legend li").all_inner_texts() == [NAMES[2], NAMES[3]]
    x, y = points_of(page.locator("#curves polyline").first)
    np.testing.assert_allclose([(x[2] - x[0]) / (x[1] - x[0]), (y[2] - y[0]) / (y[1] - y[0])], [3.5, 1 / 3])
    assert page.locator("#regions b").count() == 0


def test_the_table_and_the_viewer_show_one_frame_also_after_back(tmp_path, visit):
    write_index(tmp_path, [])
    dynamic_report(tmp_path / "r.html", index=tmp_path / "index.html")
    page = visit(tmp_path / "r.html")
    page.fill("#regions-frame", "0")
    assert (readouts(page)["MKREM"], cells(page, "regions")[1][3]) == ("20 Bq/ml", "20")
    page.click("#back")
    page.go_back()
    page.wait_for_selector("#viewer[data-ready]")
    page.fill("#slice-0", "9")
    mean = 2 * [10, 40, 20][int(page.input_value("#frame"))]
    assert (readouts(page)["MKREM"], cells(page, "regions")[1][3]) == (f"{mean} Bq/ml", str(mean))
    assert page.input_value("#regions-frame") == page.input_value("#frame")


def test_the_crosshair_names_its_region_and_a_click_on_a_region_leads_into_it(tmp_path, visit):
    fine = affine((1, 1, 1), (-20, -20, -20))
    radii = np.linalg.norm(np.indices((41, 41, 41)) - 20, axis=0)
    labels = np.select([radii < 5, (radii > 11) & (radii < 16)], [70_001, 3])  # a shell's centre is not in it
    regions = [
        {"label": 3, "name": "Shell"},
        {"label": 70_001, "name": "Core"},
        {"label": -1, "name": "Pool"},
    ]
    write_report(tmp_path / "r.html", spotted(), labels=Volume(labels, fine), regions=regions)
    page = visit(tmp_path / "r.html")
    assert page.inner_text("#region") == "Core"
    page.get_by_role("button", name="Show region Shell").click()
    assert (page.inner_text("#region"), labels[crosshair_in(page, fine)]) == ("Shell", 3)
    assert page.get_by_role("button", name="Show region Pool").count() == 0
    plain = pixels(page, "MKREM, axial")
    page.check("#outlines")
    assert 0.01 < (pixels(page, "MKREM, axial") != plain).any(axis=-1).mean() < 0.1


def test_a_table_sorts_counts_names_its_reference_and_downloads(tmp_path, visit):
    means = {"=b": 9.87654321, "a10": np.nan, "a9": 100.0, "Zoë": -2e-5}
    regions = [{"label": n, "name": name, "mean": mean} for n, (name, mean) in enumerate(means.items(), 1)]
    write_report(tmp_path / "r.html", spotted(), regions=regions, reference_regions=["a9", "a10"])
    page = visit(tmp_path / "r.html")
    assert page.inner_text(".about").startswith("4 regions\nReference region: a9, a10")
    for heading, order in [("Mean", "4132"), ("Mean", "3142"), ("Region", "1324")]:
        page.get_by_role("button", name=heading).click()
        assert "".join(row[0] for row in cells(page, "regions")) == order
    with page.expect_download() as download:
        page.get_by_text("Download regions.csv").click()
    with download.value.path().open(encoding="utf-8-sig") as file:
        rows = [(row["name"], row["mean"]) for row in csv.DictReader(file)]
    assert rows == [("'=b", "9.876543"), ("a10", ""), ("a9", "100"), ("Zoë", "-2e-05")]


def test_each_fit_is_drawn_on_its_curve_and_a_failed_one_has_no_value(tmp_path, visit):
    common = {"model": "logan", "times": np.array([30, 90, 240]), "measured": np.array([10, 40, 20])}
    kinetics = [
        {"name": NAMES[1], "status": "ok", "BPnd": 1.234, "fitted": [np.nan, 40, 25], **common},
        {"name": NAMES[2], "status": "at a bound", "BPnd": np.nan, "fitted": None, **common},
    ]
    dynamic_report(tmp_path / "r.html", kinetics=kinetics)
    page = visit(tmp_path / "r.html")
    assert cells(page, "kinetics") == [[NAMES[1], "ok", "1.23"], [NAMES[2], "at a bound", ""]]
    assert "Model: logan" in page.inner_text("#kinetics .about")
    assert page.locator("#small-curves figcaption span").all_inner_texts() == ["BPnd 1.23", "at a bound"]
    for chart in (page.locator("#small-curves svg").first, page.locator("#curves")):
        x, y = np.array(
            [[float(dot.get_attribute(c)) for c in ("cx", "cy")] for dot in chart.locator("circle").all()]
        ).T
        line = points_of(chart.locator("polyline").first)
        np.testing.assert_allclose(line, [x[1:3], [y[1], (y[0] + y[1]) / 2]])
    assert page.locator("#small-curves polyline").last.get_attribute("points") == ""


def test_printing_loses_no_row_and_no_column(tmp_path, visit):
    columns = ["volume_ml", "mean", "sd", "max", "peak", "suv", "suv_sd", "suv_max", "suv_peak", "suvr"]
    names = {n: f"ctx-lh-rostralmiddlefrontal{n}" for n in range(1001, 1085)}
    regions = [
        {"label": n, "name": name, **dict.fromkeys(columns, 12345.0), "suvr_sd": n / 1e5}
        for n, name in names.items()
        for _ in range(2)
    ]
    curve = {"times": [30, 90], "measured": [1, 2], "fitted": [1, 2]}
    kinetics = [{"name": f"fit{n}", "BPnd": 1.5, **curve} for n in names]
    place = {"x_mm": 0, "y_mm": 0, "z_mm": 0, "volume_ml": 1, "contrast": 1, "significance": 7}
    findings = [{"name": f"lesion{n}", **place} for n in range(30)]
    image = Volume(np.stack([spotted().data] * 2), RAS)
    write_report(tmp_path / "r.html", image, regions=regions, kinetics=kinetics, findings=findings)
    sheets = pypdfium2.PdfDocument(visit(tmp_path / "r.html").pdf(format="A4"))
    texts = [sheet.get_textpage().get_text_bounded() for sheet in sheets]
    text = "\n".join(texts)
    printed = re.findall(r"(\d+) (ctx\S+)(?: 12345){10} (0\.\d+)", text)
    assert printed == [(str(n), name, f"{n / 1e5:.4g}") for n, name in names.items()]
    assert all("SUVR" in each for each in texts if " 12345" in each)
    assert len(re.findall(r"lesion\d+ .* \+7\.0", text)) == 30
    assert len(re.findall(r"fit\d+ 1\.5", text)) == text.count("BPnd 1.5") == 84
    assert "Frame 2 of 2" in text
