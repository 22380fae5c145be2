"""An option is declared once, and all its uses follow."""

import json
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from cli.studio import MODEL, invoke, mkrem, reconstructed, record, refused, values
from mkrem_adapters.cli.commands import add_command
from mkrem_adapters.options.declaration import POSITIVE, Group, Option, Options
from mkrem_adapters.runs.settings_file import read_settings_file

OSEM = f"{MODEL} --method osem --iterations 1"


@dataclass(frozen=True, kw_only=True)
class Weighing(Options):
    """Weigh something."""

    gross_weight: Annotated[
        float | None, Option("KG", "With its box.", group=Group.NUMBERS, rule=POSITIVE)
    ] = None


def test_one_field_gives_the_flag_its_help_its_check_and_its_key_in_files(tmp_path):
    app, seen = typer.Typer(rich_markup_mode=None), []

    add_command(app, "weigh", Weighing, lambda options, progress: seen.append(options))
    run = CliRunner().invoke
    assert run(app, ["--gross-weight", "2.5"]).exit_code == 0
    assert [options.to_dict() for options in seen] == [{"gross_weight": 2.5}]
    assert "--gross-weight takes a positive number, not -1." in run(app, ["--gross-weight=-1"]).stderr
    assert "Regional values: --gross-weight KG With its box." in " ".join(run(app, ["--help"]).stdout.split())
    (tmp_path / "mine.json").write_text('{"Gross-Weight": 3}')
    assert read_settings_file(tmp_path / "mine.json", Weighing)[0] == {"gross_weight": 3}


@pytest.mark.parametrize(
    "flag", ["--guide", "--mu-map", "--output", "--fwhm", "--frames", "--settings", "--report"]
)
@pytest.mark.parametrize("text", ["", " "])
def test_an_empty_value_is_refused_by_its_flag(here, flag, text):
    message = refused(here, f"reconstruct {OSEM} -o out.nii", flag, text)
    assert message.startswith(f"Error: {flag} takes")
    assert "empty" in message


def test_an_empty_or_missing_argument_is_named(here):
    assert "INPUT takes a path, but it is empty" in refused(here, "convert", "", "out.nii")
    assert "--output is missing" in refused(here, f"reconstruct {OSEM}")


def test_a_settings_file_alone_can_give_the_whole_run(here):
    by_flags = reconstructed(f"{OSEM} --fwhm 9,9,7 --no-randoms")
    content = {
        "Options": {
            "prompts": "../prompts.hs",
            "LIKE": "../truth.nii",
            "--multiplicative": ["../factors.hs"],
        },
        "Settings": {"Method": "OSEM", "iterations": "1", "momentum": "False"},
        "background": "../background.hs",
        "fwhm": [9, 9, 7],
        "no-randoms": True,
        "output": "mine.nii",
        "quiet": True,
    }
    (here / "plan").mkdir()
    (here / "plan/mine.json").write_text(json.dumps(content))
    assert "Wrote" not in mkrem("reconstruct --settings plan/mine.json").stderr
    assert np.array_equal(values("plan/mine.nii"), by_flags)
    assert record("plan/mine.nii")["options"]["randoms"] is False


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"seed": 1, "SEED": 2}, "seed twice"),
        ({"settings": "other.json"}, "unknown settings settings"),
        ({"fwhm": "wide"}, "mine.json: --fwhm takes a number"),
        ({"format": "mkrem-settings", "version": 3}, "a newer mkrem"),
    ],
)
def test_a_doubtful_settings_file_is_refused(here, content, message):
    (here / "mine.json").write_text(json.dumps(content))
    assert message in refused(here, f"reconstruct {OSEM} --settings mine.json -o out.nii")


def test_the_log_is_kept_in_a_file_with_the_error_that_ends_a_run(here):
    mkrem(f"reconstruct {OSEM} -o out.nii --quiet --log logs/run.log")
    result = invoke("convert lost.nii new.nii --log logs/run.log")
    lines = (here / "logs/run.log").read_text().splitlines()
    assert result.exit_code == 2
    assert any(line.endswith("INFO Wrote out.nii") for line in lines)
    assert "ERROR lost.nii" in lines[-1]
