import csv

import numpy as np
import pytest

from mkrem_adapters.formats.label_names import find_label_names, read_label_names
from mkrem_adapters.formats.tables import read_table, write_table
from mkrem_plugin.errors import InputError

NAMES = {2: "Left-Cerebral-White-Matter", 17: "Hippocampus é 2"}


@pytest.mark.parametrize(
    "content",
    [
        'index\tname\tcolor\n2\t"Left-Cerebral-White-Matter"\t#f5f5f5\n17\tHippocampus é 2\t#dcd814\n'.encode(),
        "Atlas\r\n\r\nName;Index\r\nLeft-Cerebral-White-Matter;2,0\r\n;\r\nHippocampus é 2;17\r\n".encode(
            "utf-16"
        ),
        "label,name\n2, Left-Cerebral-White-Matter\n17,Hippocampus é 2\n9,n/a".encode("latin-1"),
        "2,Left-Cerebral-White-Matter\n17,Hippocampus é 2".encode("utf-8-sig"),
        "#No. Name R G B A\n\n2  Left-Cerebral-White-Matter 245 5 24 0\n17 Hippocampus é 2 220 216 20 0".encode(),
        '# ITK-SnAP\n 2 255 0 0 1 1 1 "Left-Cerebral-White-Matter"\n17 0 255 0 0.5 1 1 "Hippocampus é 2"'.encode(),
        "2 Left-Cerebral-White-Matter\r17\tHippocampus é 2\r".encode(),
        "color\tname\tindex\n#ff0000\tLeft-Cerebral-White-Matter\t2\n#00ff00\tHippocampus\xa0é 2\t17".encode(),
    ],
    ids=["bids", "spreadsheet", "latin-1", "no header", "freesurfer", "itk-snap", "plain", "colours first"],
)
def test_names_are_read_as_each_program_writes_them(tmp_path, content):
    (tmp_path / "names").write_bytes(content)
    assert read_label_names(tmp_path / "names") == NAMES


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("index\tname\n1\ta\n1\tb\n", "line 3: the region 1 has a second name"),
        ("index\tname\n1.5\ta\n", "line 2: '1.5' is not"),
        ("Dear reader,\nthis is a letter.", "line 2: 'this' is not"),
        ("", "names no region"),
    ],
)
def test_a_faulty_table_of_names_is_refused(tmp_path, content, cause):
    (tmp_path / "names.tsv").write_text(content)
    with pytest.raises(InputError, match=f"names.tsv: .*{cause}"):
        read_label_names(tmp_path / "names.tsv")


def test_names_are_inherited_as_in_bids(tmp_path):
    labels = tmp_path / "sub-01/anat/sub-01_desc-lobes_dseg.nii.gz"
    labels.parent.mkdir(parents=True)
    for name in ("dataset_description.json", "desc-other_dseg.tsv", "sub-01/sub-02_dseg.tsv"):
        (tmp_path / name).touch()
    assert find_label_names(labels) is None
    for name in ("dseg.tsv", "desc-lobes_dseg.tsv", "sub-01/anat/sub-01_desc-lobes_dseg.tsv"):
        (tmp_path / name).touch()
        assert find_label_names(labels) == tmp_path / name


def test_only_freesurfers_segmentations_take_its_names(tmp_path, monkeypatch):
    monkeypatch.setenv("FREESURFER_HOME", str(tmp_path))
    (tmp_path / "FreeSurferColorLUT.txt").touch()
    assert find_label_names(tmp_path / "a/b/c/d/aparc+aseg.mgz") == tmp_path / "FreeSurferColorLUT.txt"
    assert find_label_names(tmp_path / "a/b/c/d/hammers.nii") is None


@pytest.mark.parametrize(("name", "separator", "missing"), [("t.tsv", "\t", "n/a"), ("t.CSV", ",", "")])
def test_text_stays_text_and_numbers_stay_numbers(tmp_path, name, separator, missing):
    texts = ["=1+1", "<b>", "a,@b", 'two\n"lines"\there']
    rows = [
        {"name": text, "mean": mean} for text, mean in zip(texts, (-1.5e-9, np.nan, None, -3), strict=True)
    ]
    write_table(tmp_path / name, rows)
    written = (tmp_path / name).read_text()
    assert list(csv.reader(written.splitlines(), delimiter=separator)) == [
        ["name", "mean"],
        ["'=1+1", "-1.5e-09"],
        ["<b>", missing],
        ["a,'@b", missing],
        ['two "lines" here', "-3"],
    ]
    write_table(tmp_path / name, read_table(tmp_path / name))
    assert (tmp_path / name).read_text() == written
