"""Each page's Python runs, in order, beside the files of a scan."""

import csv
import re
import runpy
import shlex
from pathlib import Path

import pytest
from typer.testing import CliRunner

from mkrem_adapters.cli import app

ROOT = Path(__file__).resolve().parents[1]
PAGES = {
    path.name: blocks
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if (blocks := re.findall(r"^```python\n(.*?)^```", path.read_text(), re.DOTALL | re.MULTILINE))
}


def commands(page):
    blocks = re.findall(r"^```sh\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)
    lines = "".join(blocks).replace("\\\n", "").replace(" && ", "\n").splitlines()
    return [shlex.split(line) for line in lines]


def test_the_readmes_commands_are_among_the_first_steps():
    """Those are run below, so the README's need nothing that its reader lacks."""
    own = [words for words in commands("README.md") if words[0] in ("mkrem", "cd")]
    assert len(own) >= 3
    assert own == [words for words in commands("docs/index.md") if words in own]


def test_the_page_of_options_is_up_to_date():
    script = runpy.run_path(str(ROOT / "docs/write_options.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"](), "run docs/write_options.py"


@pytest.mark.slow
def test_the_first_steps_lead_to_a_table_of_regions(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for program, *words in commands("docs/index.md"):
        if program == "cd":
            monkeypatch.chdir(*words)
        elif program == "mkrem":
            result = CliRunner().invoke(app, words)
            assert (result.exit_code, "Warning" in result.stderr) == (0, False), result.stderr

    def means(name):
        with Path(name).open(newline="") as file:
            return {row["name"]: float(row["mean"]) for row in csv.DictReader(file, delimiter="\t")}

    ours, truth = means("brain_regions.tsv"), means("truth.tsv")
    assert ours.pop("Lesion") > 0.6 * truth.pop("Lesion")
    assert ours == pytest.approx(truth, rel=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_the_code_of_a_page_runs(page, data, tmp_path, monkeypatch):
    for path in data("stir-brain").iterdir():
        (tmp_path / path.name).symlink_to(path)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "manual"}
    for number, block in enumerate(PAGES[page], 1):
        exec(compile(block, f"{page}, block {number}", "exec"), namespace)
