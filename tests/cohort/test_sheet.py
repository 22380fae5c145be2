import json
from pathlib import Path

import pytest

from mkrem_adapters.cohort.rows import read_rows
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.repeat import repeated
from mkrem_plugin.errors import InputError

CLEAN = "id,prompts,guide,mu-map,fwhm,register\nZoë,a b/p.hs,t1.nii,mu.nii,4.5,yes\n007,q.hs,t2.nii,,,\n"
SAVED_AS = {
    "semicolons and a decimal comma": CLEAN.replace(",", ";").replace("4.5", "4,5").encode(),
    "tabs in UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "a BOM": CLEAN.encode("utf-8-sig"),
    "Latin-1": CLEAN.encode("latin-1"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "other letter case": CLEAN.replace("id,prompts,guide,mu-map", "ID, Prompts ,GUIDE,Mu Map")
    .replace("yes", "TRUE")
    .encode(),
    "flags as names": CLEAN.replace("guide,mu-map", "--guide,mu_map").encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,,,,,\n , \n").encode(),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()).encode(),
    "no trailing cells": CLEAN.replace(",,,\n", "").encode(),
    "a title": f'Study "A, id; prompts of 2024,,,\n\n{CLEAN}'.encode(),
    "a separator line": ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
    "quotes": "".join('"' + line.replace(",", '", "') + '"\n' for line in CLEAN.splitlines()).encode(),
    "backslashes": CLEAN.replace("/", "\\").encode(),
    "a repeated header": CLEAN.replace("007", CLEAN.splitlines()[0] + "\n007").encode(),
}


@pytest.fixture
def rows_of(tmp_path):
    def read(content, **defaults):
        (tmp_path / "cohort.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_rows(tmp_path / "cohort.csv", Path("/results"), defaults)

    return read


def test_cells_become_options(rows_of, tmp_path):
    first, second = rows_of(CLEAN, method="kem")
    assert (first.id, second.id) == ("Zoë", "007")
    assert (first.options.prompts, first.options.mu_map) == ((tmp_path / "a b/p.hs",), tmp_path / "mu.nii")
    assert (first.options.fwhm, first.options.register, first.options.method) == ((4.5,), True, "kem")
    assert (second.options.mu_map, second.options.register) == (None, None)
    assert second.options.output == Path("/results/007/image.nii.gz")


@pytest.mark.parametrize("content", SAVED_AS.values(), ids=SAVED_AS)
def test_a_sheet_as_people_save_it_equals_a_clean_one(rows_of, content):
    assert rows_of(content) == rows_of(CLEAN)


def test_no_in_a_cell_overrides_the_settings_file(rows_of, tmp_path):
    record = {
        "format": "mkrem-provenance",
        "version": 2,
        "command": "reconstruct",
        "settings": {},
        "inputs": {},
    }
    (tmp_path / "first.json").write_text(json.dumps(record | {"options": {"register": True}}))
    rows = rows_of("id,prompts,register\na,p.hs,no\nb,q.hs,\n", settings=tmp_path / "first.json")
    sent = [ReconstructOptions.parse(row.options.as_given()) for row in rows]
    assert [repeated(each, Inputs())[0].register for each in sent] == [False, True]


def test_several_files_and_other_columns(rows_of, tmp_path):
    for name in ("f02.hs", "f01.hs"):
        (tmp_path / name).touch()
    header = "id,prompts,guide,guide 2,prior,no-pet-only,iterations,method,Age,output"
    (row,) = rows_of(
        f"{header}\na,f*.hs,t1|t2,t3,rdp:1 | graph:2,yes,3.0,KREM,61,/elsewhere.nii", method="kem"
    )
    assert [path.name for path in (*row.options.prompts, *row.options.guide)] == [
        "f01.hs",
        "f02.hs",
        "t1",
        "t2",
        "t3",
    ]
    assert (row.options.prior, row.options.pet_only) == (("rdp:1", "graph:2"), False)
    assert (row.options.iterations, row.options.method) == (3, "krem")
    assert (row.facts, row.options.output) == ({"Age": "61"}, Path("/results/a/image.nii.gz"))


@pytest.mark.parametrize(
    "name",
    [
        "../x",
        "/x",
        "..",
        ".",
        "a/b",
        "a\\b",
        "=1+1",
        "-a",
        "<script>",
        "",
        "Index.html",
        "NUL",
        "x" * 300,
        "GOOD",
    ],
)
def test_an_id_that_cannot_be_a_folder_of_its_own_fails_its_row_alone(rows_of, name):
    good, bad = rows_of(f"id,prompts\ngood,p.hs\n{name},p.hs\n")
    assert good.options
    assert bad.options is None
    assert "line 3: the id" in bad.error


@pytest.mark.parametrize(
    ("cells", "words"),
    [("p.hs,many", "whole number"), (",2", "`prompts` is empty"), ("p.hs,2,5", "has no column")],
)
def test_a_bad_cell_fails_its_row(rows_of, cells, words):
    assert words in rows_of(f"id,prompts,iterations\na,{cells}\n")[0].error


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "no row names"),
        ("name,prompts\na,p.hs", "no row names"),
        ("id,prompts\n\n", "0 subjects"),
        ("id,prompts,aditive\na,p.hs,a.hs", "close to `additive`"),
        ("PK\x03\x04...", "Save its sheet as CSV"),
    ],
)
def test_a_sheet_that_cannot_be_read_is_refused(rows_of, content, words):
    with pytest.raises(InputError, match=words):
        rows_of(content)
