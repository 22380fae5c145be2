import numpy as np
import pytest

from images.made import affine
from mkrem_adapters.data import Frame, Volume
from mkrem_adapters.report import write_report
from mkrem_adapters.runs.quantification import finding_rows, region_rows
from mkrem_plugin.quantification import Regions

pytestmark = pytest.mark.slow

TURNED = affine((2, -2, 2), (-20, 20, 20), (90, 0, 0))
NAMES = {1: "=1+1", 2: "<b>", 3: "</script><script>alert(1)</script>"}


def slabs():
    """Regions 1, 2 and 3 are slabs of 7 planes."""
    return np.broadcast_to(np.repeat([1, 2, 3], 7)[:, None, None], (21, 21, 21))


def cells(page, section):
    return [row.locator("td").all_inner_texts() for row in page.locator(f"#{section} tbody tr").all()]


def test_a_click_on_a_finding_moves_all_three_planes_there(tmp_path, visit):
    component = np.zeros((21, 21, 21), np.float32)
    component[3, 5, 16], component[10, 18, 2] = 2, -1
    image = Volume(4 + component, TURNED)
    findings = finding_rows(image, component, 6 * component, Regions(slabs(), TURNED), NAMES)
    write_report(tmp_path / "r.html", image, pet_only=component, findings=findings)
    page = visit(tmp_path / "r.html")
    assert cells(page, "findings") == [
        ["1", "-14.0, -12.0, 10.0", "=1+1", "0.008", "+50%", "+12.0"],
        ["2", "0.0, 16.0, -16.0", "<b>", "0.008", "-25%", "-6.0"],
    ]
    page.get_by_text("<b>").click()
    assert page.inner_text("#status") == "Crosshair at RAS 0.0, 16.0, -16.0 mm"
    assert page.locator(".heading output").all_inner_texts() == ["3", "-1"]
    page.get_by_role("button", name="Show finding 1").press("Enter")
    assert [page.input_value(f"#slice-{axis}") for axis in range(3)] == ["3", "4", "15"]
    assert page.locator(".heading output").all_inner_texts() == ["6", "2"]


def test_no_finding_is_told_from_no_search(tmp_path):
    for findings in ([], None):
        write_report(tmp_path / "r.html", Volume(np.ones((3, 3, 3)), TURNED), findings=findings)
        assert ("stands out from the noise" in (tmp_path / "r.html").read_text()) == (findings is not None)


def test_regions_follow_the_frame_and_have_curves(tmp_path, visit):
    frames = (Frame(0, 60), Frame(60, 60), Frame(120, 240))
    image = Volume(np.multiply.outer([10, 40, 20], slabs()), TURNED, units="Bq/ml", frames=frames)
    rows = region_rows(image, Regions(slabs(), TURNED), NAMES, [2], [k * image.data for k in (0.9, 1, 1.1)])
    write_report(tmp_path / "r.html", image, regions=rows, uncertainty=0.1 * image.data)
    page = visit(tmp_path / "r.html")
    *first, peak, ratio, _ = cells(page, "regions")[0]
    assert [*first, ratio] == ["", "1", "=1+1", "24.7", "20", "2", "20", "0.5"]
    assert float(peak) == pytest.approx(20 + 0.38 * 20, rel=0.01)  # the sphere's cap in the next slab
    page.fill("#frame", "1")
    assert [row[2:5:2] for row in cells(page, "regions")] == [[NAMES[n], str(40 * n)] for n in NAMES]
    page.get_by_label("Curve of =1+1").uncheck()
    assert page.locator("#curves text").all_text_contents()[-2:] == [NAMES[2], NAMES[3]]
    points = page.locator("#curves polyline").first.get_attribute("points")
    x, y = np.array([point.split(",") for point in points.split()], float).T
    np.testing.assert_allclose([(x[2] - x[0]) / (x[1] - x[0]), (y[2] - y[0]) / (y[1] - y[0])], [3.5, 1 / 3])
    assert page.locator("#regions b").count() == 0
