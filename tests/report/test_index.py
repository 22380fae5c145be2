import csv

import numpy as np
import pytest

from mkrem_adapters.data import Volume
from mkrem_adapters.report import Subject, write_index, write_report
from mkrem_adapters.report.index import index_above


def table(folder, delimiter=","):
    with (folder / "index.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, delimiter=delimiter))


def test_the_table_lists_every_subject_in_order(tmp_path):
    done = Subject(
        "Zoë", image=tmp_path / "z" / "image.nii.gz", warnings=["a, b", "c"], facts={"shift": -1.5}
    )
    write_index(tmp_path, [done, Subject("02", "failed", error="no file")])
    assert table(tmp_path) == [
        ["id", "status", "image", "report", "warnings", "error", "shift"],
        ["Zoë", "done", "z/image.nii.gz", "", "a, b | c", "", "-1.5"],
        ["02", "failed", "", "", "", "no file", ""],
    ]


@pytest.mark.parametrize(
    "text", ["=1+1", "+1", "-1+1", "@SUM(1)", " \t=1", "\r=1", "a;=1", 'a;"=1', "a\n=1", "a\t=1"]
)
@pytest.mark.parametrize("delimiter", [",", ";", "\t"])
def test_no_cell_is_a_formula_whichever_separator_is_assumed(tmp_path, text, delimiter):
    write_index(tmp_path, [Subject(text, text, tmp_path / text, None, [text], text, {text: text})])
    cells = [cell for row in table(tmp_path, delimiter) for cell in row]
    assert not any(cell.lstrip().startswith(("=", "+", "-", "@")) for cell in cells)
    assert table(tmp_path)[1][0].replace("'", "") == text


@pytest.mark.slow
def test_the_page_puts_trouble_first_and_links_to_reports(tmp_path, visit):
    name, script = "javascript:alert(1) #?%20é", "<script>alert(1)</script>"
    report = tmp_path / name / "report.html"
    write_report(
        report, Volume(np.ones((4, 4, 4)), np.eye(4)), title="The report", index=tmp_path / "index.html"
    )
    subjects = [
        Subject(name, report=report),
        Subject("warned", report=tmp_path / "absent.html", warnings=[script]),
        Subject(script, "failed", error=script, facts={script: script}),
    ]
    write_index(tmp_path, subjects)
    page = visit(tmp_path / "index.html")
    assert page.locator("tbody th").all_inner_texts() == [script, "warned", name]
    assert "3 subjects: 1 failed, 1 with warnings" in page.inner_text("#summary")
    assert page.locator("script").count() == 1
    page.click("tbody img")
    page.wait_for_selector("#viewer[data-ready]")
    assert page.inner_text("h1") == "The report"
    page.click("#back")
    page.get_by_role("button", name="Subject").click()
    assert page.locator("tbody th").all_inner_texts() == [script, name, "warned"]


@pytest.mark.slow
def test_an_interrupted_cohort_does_not_look_finished(tmp_path, visit):
    write_index(tmp_path, [Subject("01"), Subject("02", "waiting"), Subject("03", "waiting")])
    page = visit(tmp_path / "index.html")
    assert page.inner_text("#summary.warned").startswith("Unfinished: 1 of 3 done, 2 waiting, 0 failed")
    assert page.locator(".clear").all_inner_texts() == ["done"]
    assert page.locator("tbody th").all_inner_texts() == ["02", "03", "01"]
    assert page.locator("header time").is_visible()


def test_a_report_is_linked_only_to_an_index_that_mkrem_wrote(tmp_path):
    (tmp_path / "a").mkdir()
    (tmp_path / "a/index.html").write_text("<h1>The laboratory's own page</h1>")
    assert index_above(tmp_path / "a/report.html") is None
    write_index(tmp_path, [])
    assert index_above(tmp_path / "a/report.html") == tmp_path / "index.html"
