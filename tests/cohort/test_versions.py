"""A cohort's tables hold one version of mkrem, and tell its methods apart."""

import json

import pytest

from mkrem_adapters.cohort.batch import write_overview
from mkrem_adapters.cohort.rows import read_rows
from mkrem_adapters.cohort.subject import refuse_other_versions, require_one_version
from mkrem_adapters.formats.tables import read_table
from mkrem_adapters.report import Subject
from mkrem_plugin import InputError, __version__


def finished(folder, version=__version__, method="mkrem"):
    folder.mkdir()
    (folder / "image.nii.gz").touch()
    (folder / "image_regions.tsv").write_text("label\tmean\n1\t2.5\n")
    record = {"format": "mkrem-provenance", "version": 1, "versions": {"mkrem": version}}
    (folder / "image.nii.gz.mkrem.json").write_text(json.dumps(record | {"settings": {"method": method}}))
    return folder / "image.nii.gz"


def test_an_earlier_version_may_be_joined_alone_but_not_added_to(tmp_path):
    old, new = [finished(tmp_path / name, "0.1.0") for name in "ab"], finished(tmp_path / "c")
    require_one_version(old)
    refuse_other_versions([new, tmp_path / "waiting.nii.gz"])
    with pytest.raises(InputError, match="must not mix"):
        require_one_version([*old, new])
    with pytest.raises(InputError, match="delete the earlier"):
        refuse_other_versions(old)


@pytest.mark.parametrize(
    ("methods", "named"), [(["kem", "osem"], ["kem", "osem"]), (["kem"] * 2, [None] * 2)]
)
def test_rows_name_their_methods_if_those_differ(tmp_path, methods, named):
    (tmp_path / "cohort.csv").write_text("id,prompts,labels\na,a.hs,a.nii\nb,b.hs,b.nii\n")
    rows = read_rows(tmp_path / "cohort.csv", tmp_path, {})
    subjects = [
        Subject(name, "done", finished(tmp_path / name, method=method))
        for name, method in zip("ab", methods, strict=True)
    ]
    write_overview(tmp_path, rows, subjects)
    assert [row.get("method") for row in read_table(tmp_path / "regions.tsv")] == named
