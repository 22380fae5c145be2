"""Kinetic models in a cohort: each scan's blood, the runs of one injection, and the group's table of fits."""

from pathlib import Path

import numpy as np
import pytest
from scipy import integrate

from cli.studio import invoke, mkrem, refused
from cohort.test_finished_images import HEAD, SIDECAR, save, table, validator_errors
from mkrem_adapters.formats.bids.dataset import find_scans, runs_of_one_injection

ENDS = np.array([30, 60, 120, 240, 480, 900, 1500, 2400, 3600])
STARTS, SECONDS = np.r_[0, ENDS[:-1]], np.arange(3601.0)
PLASMA = 2000 * SECONDS * np.exp(-SECONDS / 25) + 3000 * (1 - np.exp(-SECONDS / 25)) * np.exp(-SECONDS / 1500)
LABELS = ((HEAD.grey > 0.5) + 2 * (HEAD.white > 0.5))[:, :, 5:11]
VT = (4, 2)
QUICK = "--no-register --motion off --iterations 1 --fwhm 0 --workers 1"


def curve(volume):
    """One tissue compartment with K1 = 0.3/min, as the mean over each frame."""
    rate = lambda c, t: 0.005 * (np.interp(t, SECONDS, PLASMA) - c / volume)  # noqa: E731
    values = integrate.odeint(rate, 0, SECONDS, hmax=5)[:, 0]
    return [
        np.trapezoid(values[start : end + 1]) / (end - start) for start, end in zip(STARTS, ENDS, strict=True)
    ]


def save_run(name, frames=slice(None), zero=0, **fields):
    """Its times count from `zero` seconds after the injection."""
    save(
        f"raw/sub-{name[:2]}/pet/sub-{name}_pet.nii.gz",
        np.array([0 * ENDS, *map(curve, VT)])[LABELS][..., frames],
    )
    times = {
        "TimeZero": f"10:{zero // 60:02}:00",
        "InjectionStart": -zero,
        "ImageDecayCorrectionTime": -zero,
        "FrameTimesStart": (STARTS - zero)[frames].tolist(),
        "FrameDuration": (ENDS - STARTS)[frames].tolist(),
    }
    save(f"raw/sub-{name[:2]}/pet/sub-{name}_pet.json", SIDECAR | times | fields)


@pytest.fixture(autouse=True)
def _dataset(tmp_path, monkeypatch):
    """Subject 01 has one run. Subject 02 left the scanner, and has two."""
    monkeypatch.chdir(tmp_path)
    save("raw/dataset_description.json", {"Name": "Dynamic", "BIDSVersion": "1.10.0"})
    save("raw/blood.json", {"plasma_radioactivity": {"Units": "kBq/mL"}})
    samples = "".join(
        f"{time}\t{PLASMA[time] / 1000}\t1\n" for time in (*range(0, 200, 4), *range(200, 3601, 50))
    )
    for subject in ("sub-01", "sub-02"):
        save(f"raw/{subject}/anat/{subject}_T1w.nii.gz", np.array([0, 60, 100])[LABELS])
        save(f"raw/derivatives/seg/{subject}/anat/{subject}_dseg.nii.gz", LABELS)
        header = "time\tplasma_radioactivity\tmetabolite_parent_fraction\n"
        save(f"raw/{subject}/pet/{subject}_recording-manual_blood.tsv", header + samples)
    save_run("01")
    save_run("02_run-1", slice(7))
    save_run("02_run-2", slice(7, None), zero=1500)


def scans():
    return find_scans(Path("raw").absolute())


def test_runs_are_joined_only_if_they_follow_one_injection():
    assert list(runs_of_one_injection(scans())) == ["sub-02"]
    save_run("02_run-2", slice(7, None), zero=1500, TimeZero="14:25:00")
    assert runs_of_one_injection(scans()) == {}
    save_run("02_run-2")
    assert runs_of_one_injection(scans()) == {}


def test_a_scan_gets_its_own_blood():
    for name in ("run-2_recording-manual", "trc-PIB_recording-manual", "rec-x_recording-autosampler"):
        save(f"raw/sub-02/pet/sub-02_{name}_blood.tsv", "")
    assert [sorted(path.name[7:-10] for path in scan.blood()) for scan in scans()[1:]] == [
        ["rec-x_recording-autosampler", "recording-manual"],
        ["rec-x_recording-autosampler", "run-2_recording-manual"],
    ]
    Path("raw/sub-01/pet/sub-01_recording-manual_blood.tsv").unlink()
    assert "needs blood" in refused(Path.cwd(), "bids raw out --model 1tcm --participant-label 01")


@pytest.mark.slow
def test_a_data_set_gives_one_table_of_fits():
    mkrem(f"bids raw out {QUICK} --model 1tcm --blood-volume 0")
    written = table("out/fits.tsv")
    assert [row["id"] for row in written] == ["sub-01", "sub-01", "sub-02", "sub-02"]
    assert [float(row["VT"]) for row in written] == pytest.approx(VT * 2, rel=0.03)
    assert Path("out/sub-01/pet/sub-01_model-1tcm_meas-VT_desc-mkrem_mimap.nii.gz").exists()
    mkrem("bids raw out group")
    assert table("out/fits.tsv") == written

    mkrem(f"bids raw out {QUICK} --window 15-60 --reference 2 --participant-label 02")
    late = [np.average(curve(volume)[6:], weights=(ENDS - STARTS)[6:]) for volume in VT]
    assert [float(row["suvr"]) for row in table("out/fits.tsv")] == pytest.approx(
        [late[0] / late[1], 1], rel=0.03
    )
    assert [path.name for path in Path("out/sub-02").rglob("*kinpar.tsv")] == [
        "sub-02_model-suvr_desc-mkrem_kinpar.tsv"
    ]
    assert "do not compare" in invoke("bids raw out group").stderr
    assert validator_errors("out") == []


@pytest.mark.slow
def test_a_sheet_gives_one_table_of_fits_and_spares_a_users():
    files = "pet/sub-01_pet.nii.gz", "anat/sub-01_T1w.nii.gz", "pet/sub-01_recording-manual_blood.tsv"
    cells = ",".join(
        [*(f"raw/sub-01/{name}" for name in files), "raw/derivatives/seg/sub-01/anat/sub-01_dseg.nii.gz"]
    )
    save("cohort.csv", f"id,pet,guide,blood,labels\na,{cells}\n")
    command = f"batch cohort.csv --output out {QUICK} --model logan --t-star 8"
    save("out/fits.tsv", "label\tname\tmodel\tstatus\n")  # as `mkrem fit` writes it
    assert "did not write" in refused(Path.cwd(), command)
    Path("out/fits.tsv").unlink()
    mkrem(command)
    assert [float(row["VT"]) for row in table("out/fits.tsv")] == pytest.approx(VT, rel=0.03)
    assert "done already" in mkrem(command).stderr
