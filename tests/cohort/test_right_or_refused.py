"""What a cohort must not lose, mix or take for granted."""

import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest

from cli.studio import invoke, mkrem, refused, save_scan
from cohort.test_finished_images import HEAD, SIDECAR, dataset, save, table  # noqa: F401
from mkrem_adapters.cohort.batch import check_overview, write_overview
from mkrem_adapters.cohort.rows import read_rows
from mkrem_adapters.cohort.subject import finish
from mkrem_adapters.formats.bids.dataset import find_scans
from mkrem_adapters.refusals import strict_checks
from mkrem_adapters.report import Subject, write_index
from mkrem_plugin import InputError

pytestmark = pytest.mark.usefixtures("dataset")
BIDS = "bids raw out --no-register --iterations 1 --workers 1"


def rows_of(text):
    save("cohort.csv", text)
    return read_rows(Path("cohort.csv"), Path.cwd(), {})


def first_scan():
    return find_scans(Path("raw").absolute())[0]


def freesurfer(run, *names):
    (folder := Path("raw/derivatives/freesurfer", run, "mri")).mkdir(parents=True, exist_ok=True)
    for name in names:
        nibabel.MGHImage(np.ones((2, 2, 2), "f4"), np.eye(4)).to_filename(folder / name)


def test_no_file_of_the_users_is_overwritten():
    with pytest.raises(InputError, match="would overwrite the input"):
        check_overview(Path.cwd(), rows_of("id,pet\na,b/image.nii.gz\nb,other.nii\n"))
    save("regions.tsv", "index\tname\n1\trim\n")
    with pytest.raises(InputError, match="did not write"):
        check_overview(Path.cwd(), rows_of("id,pet,labels\na,pet.nii,dseg.nii\n"))


def test_a_mark_that_may_be_of_thousands_is_refused():
    rows = rows_of('id,pet,body-weight,injected-dose\na,p,70.5,"1,110"\nb,p,70.5,1.110\n')
    assert "1110" in rows[0].error
    assert rows[1].options.injected_dose == 1.11
    rows = rows_of("id;pet;body-weight;injected-dose\na;p;70,5;1,110\nb;p;70,5;1.110\n")
    assert (rows[0].options.injected_dose, rows[1].options) == (1.11, None)


def test_a_column_status_does_not_hide_the_outcome():
    write_index(".", [Subject("a", "failed", facts={"status": "control"})])
    assert [(row["status"], row["subject_status"]) for row in table("index.csv")] == [("failed", "control")]


def test_an_export_that_gained_its_mu_map_is_redone():
    Path("export").mkdir()
    save_scan(Path.cwd())
    for name in ("prompts.hs", "prompts.s"):
        shutil.copy(name, "export")
    (row,) = rows_of("id,prompts,like,method,iterations\na,export,truth.nii,osem,1\n")
    finish(row.options)
    assert finish(row.options)["was_finished"]
    shutil.copy("mu.nii", "export")
    assert "was_finished" not in finish(row.options)


def test_the_t1_is_the_nearest_in_time_or_the_scan_is_refused():
    save("raw/sub-01/ses-c/anat/sub-01_ses-c_T1w.nii.gz", HEAD.guide)
    assert "acq_time" in first_scan().error
    for session, name, day in [("a", "anat/{}_T1w", "1901-01-01"), ("b", "pet/{}_pet", "1909-05-02")]:
        stem = f"sub-01_ses-{session}"
        save(
            f"raw/sub-01/ses-{session}/{stem}_scans.tsv",
            f"filename\tacq_time\n{name.format(stem)}.nii.gz\t{day}\n",
        )
    save("raw/sub-01/sub-01_sessions.tsv", "session_id\tacq_time\nses-c\t1910-01-01T09:00:00\n")
    assert first_scan().guide.name == "sub-01_ses-c_T1w.nii.gz"


def test_numbered_sessions_need_no_dates():
    shutil.rmtree("raw/sub-01")
    for session, name in [("M00", "anat/{}_T1w"), ("M47", "anat/{}_T1w"), ("M48", "pet/{}_pet")]:
        save(f"raw/sub-01/ses-{session}/{name.format(f'sub-01_ses-{session}')}.nii", HEAD.guide)
    shutil.rmtree("raw/derivatives")
    assert first_scan().guide.name == "sub-01_ses-M47_T1w.nii"


@pytest.mark.parametrize(
    ("content", "weight"),
    [
        ("participant_id\tsession_id\tweight\nsub-01\tses-b\t61\nsub-01\tses-c\t90\n", 61),
        ("participant_id\tsession_id\tweight\nsub-01\tses-c\t90\n", None),
        ("Our study\n\nparticipant_id,Weight\nsub-01,61\n", 61),
        ("participant_id;weight\n01;61,5\n", 61.5),
    ],
)
def test_the_weight_is_the_sessions_own(content, weight):
    save("raw/participants.tsv", content)
    assert first_scan().weight == weight


def test_the_scans_own_weight_comes_before_the_subjects():
    save("raw/sub-01/ses-b/pet/sub-01_ses-b_pet.json", {"BodyWeight": 90})
    assert first_scan().weight is None


def test_longitudinal_labels_follow_their_own_t1():
    freesurfer("sub-01_ses-a.long.sub-01", "aparc+aseg.mgz")
    assert "longitudinal" in first_scan().error
    freesurfer("sub-01_ses-a.long.sub-01", "orig.mgz")
    assert first_scan().segmentation.drawn_on.name == "orig.mgz"


def test_all_scans_get_one_kind_of_segmentation():
    save("raw/sub-02/anat/sub-02_T1w.nii.gz", HEAD.guide)
    freesurfer("sub-02", "aparc+aseg.mgz")
    first, second = find_scans(Path("raw").absolute())
    assert (first.segmentation, second.segmentation.labels.name) == (None, "aparc+aseg.mgz")


@pytest.mark.slow
def test_a_group_joins_only_scans_that_are_current_and_alike():
    save("raw/sub-02/anat/sub-02_T1w.nii.gz", HEAD.guide)
    mkrem(f"{BIDS} --fwhm 6 --participant-label 01")
    mkrem(f"{BIDS} --fwhm 9 --participant-label 02")
    assert [row["status"] for row in table("out/index.csv")] == ["waiting", "done"]
    assert "--fwhm" in refused(Path.cwd(), "bids raw out group")
    save("raw/sub-02/pet/sub-02_pet.nii.gz", "cut short")
    mkrem("bids raw out group")
    assert [row["status"] for row in table("out/index.csv")] == ["done", "waiting"]
    assert invoke(f"{BIDS} --fwhm 6").exit_code == 1
    mkrem("bids raw out group")
    assert [row["status"] for row in table("out/index.csv")] == ["done", "failed"]
    place = Path.cwd().name.encode()
    assert [path.name for path in Path("out").rglob("*.*") if place in path.read_bytes()] == []


def test_a_filter_file_chooses_the_pet_and_the_t1():
    for name in (
        "pet/sub-01_ses-b_trc-PIB_run-02_pet",
        "anat/sub-01_ses-b_UNIT1",
        "anat/sub-01_ses-b_acq-fast_T1w",
    ):
        save(f"raw/sub-01/ses-b/{name}.nii", HEAD.guide)

    def chosen(**queries):
        save("filter.json", queries)
        scans = find_scans(Path("raw").absolute(), filter_file=Path("filter.json"))
        return [(scan.name, scan.guide.name[7:].partition(".")[0]) for scan in scans]

    pib = "sub-01_ses-b_trc-PIB_run-02"
    assert chosen(pet={"tracer": "*", "run": 2}, bold={}) == [(pib, "ses-b_acq-fast_T1w")]
    assert chosen(pet={"trc": ["PIB", "FDG"]}, t1w={"acquisition": None}) == [(pib, "ses-b_UNIT1")]
    assert chosen(pet={"tracer": None, "session": "b"}, T1w={"ses": "ses-a"}) == [
        ("sub-01_ses-b", "ses-a_T1w")
    ]
    for queries, words in [
        ({"pet": {"tracr": "PIB"}}, "tracr"),
        ({"tracer": "PIB"}, "must hold"),
        ({"pet": {"trc": "X"}}, "no PET"),
    ]:
        with pytest.raises(InputError, match=words):
            chosen(**queries)


def test_two_files_of_one_name_are_refused():
    save("raw/sub-01/ses-b/pet/sub-01_ses-b_pet.nii", HEAD.guide)
    assert "one scan" in first_scan().error


def test_labels_follow_the_t1_that_their_pipeline_moved():
    save("raw/derivatives/seg/sub-01/ses-a/anat/sub-01_ses-a_desc-preproc_T1w.nii.gz", HEAD.guide)
    assert "preproc" in first_scan().segmentation.drawn_on.name


def test_a_sessions_weight_is_found_however_it_is_stated():
    save("raw/sub-01/ses-b/sub-01_ses-b_pet.json", {"BodyWeight": 90})
    assert first_scan().weight is None
    shutil.rmtree("raw/sub-01/ses-b")
    save("raw/sub-01/ses-02/pet/sub-01_ses-02_pet.nii", HEAD.guide)
    for cell, weight in [(61, 61), (999, None)]:
        save("raw/sub-01/sub-01_sessions.tsv", f"session_id\tweight\n2\t{cell}\n")
        assert first_scan().weight == weight


def test_shifted_dates_are_not_held_against_true_ones():
    save("raw/sub-01/ses-c/anat/sub-01_ses-c_T1w.nii.gz", HEAD.guide)
    save("raw/sub-01/sub-01_sessions.tsv", "session_id\tacq_time\nses-a\t1901-01-01\nses-c\t1910-01-01\n")
    save("raw/sub-01/ses-b/pet/sub-01_ses-b_pet.json", {"ScanDate": "2011-01-02"})
    assert "acq_time" in first_scan().error


def test_a_misspelt_column_that_would_replace_a_value_is_refused():
    save("cohort.csv", "id,pet,BodyWeight\na,p.nii,70\n")
    assert "body_weight" in refused(Path.cwd(), "batch cohort.csv --output out")


@pytest.mark.parametrize(
    ("cells", "numbers", "words"),
    [("l.nii,", (2, 4, 10), "numbers differ"), (",CerebrA", (1, 2, 3), "regions of an atlas")],
)
def test_unlike_regions_without_names_are_not_joined(cells, numbers, words):
    rows = rows_of(f"id,pet,labels,atlas\na,p.nii,l.nii,\nb,p.nii,{cells}\n")
    for name, labels in {"a": (1, 2, 3), "b": numbers}.items():
        save(f"{name}/image_regions.tsv", "label\tname\n" + "".join(f"{n}\t{n}\n" for n in labels))
    with strict_checks(True), pytest.raises(InputError, match=words):
        write_overview(Path.cwd(), rows, [Subject("a"), Subject("b")])
    assert not Path("regions.tsv").exists()


def test_a_table_that_measure_wrote_is_not_deleted():
    save("regions.tsv", "label\tvolume_ml\tmean\tpeak\n")
    write_overview(Path.cwd(), rows_of("id,pet\na,p.nii\n"), [Subject("a")])
    assert Path("regions.tsv").exists()
