"""Dynamic scans, time of flight and list mode."""

import json
from dataclasses import replace

import nibabel
import numpy as np
import pytest

from cli.studio import (
    LAYOUT,
    centroid,
    difference,
    mkrem,
    phantom,
    projection,
    reconstructed,
    record,
    refused,
    save_image,
    save_sinogram,
    values,
)
from mkrem_adapters import read_sinogram
from mkrem_adapters.formats.volume import Frame
from mkrem_adapters.jobs.scans.terms import product, total
from mkrem_plugin import TimeOfFlight
from raw.samples import address, prompt, save_petlink, tag

FRAMES, UPTAKE = (Frame(0, 30), Frame(30, 60), Frame(90, 180)), np.array([3.0, 2.0, 1.0])
TIMED = replace(LAYOUT, tof=TimeOfFlight(bins=5, bin_width=60.0, sigma=30.0))
SERIES = "f0.hs f1.hs f2.hs --like truth.nii"


def each(flag, name):
    return " ".join(f"--{flag} {name}{number}.hs" for number in range(len(FRAMES)))


def save_frames(layout=LAYOUT, half_life=None):
    rates, random = np.asarray(read_sinogram("factors.hs").data) / 300, np.random.default_rng(0)
    save_sinogram("rates.hs", rates)
    for number, (frame, uptake) in enumerate(zip(FRAMES, UPTAKE, strict=True)):
        left = 0.5 ** ((frame.start + frame.duration / 2) / (half_life or np.inf))
        background = np.full(layout.shape, 0.002 * frame.duration)
        trues = rates * frame.duration * left * projection(uptake * phantom().activity, layout)
        save_sinogram(
            f"f{number}.hs", random.poisson(trues + background), layout, frame=frame, half_life=half_life
        )
        save_sinogram(f"b{number}.hs", background, layout)
        save_sinogram(f"a{number}.hs", background / rates, layout)
        save_sinogram(f"m{number}.hs", rates * frame.duration)


def uptake(series):
    return series.sum(axis=(0, 1, 2)) / phantom().activity.sum()


def test_frames_of_any_length_give_the_decay_corrected_uptake(here):
    save_frames(half_life=400)
    common = f"{SERIES} --method osem --iterations 2 --subsets 8"
    series = reconstructed(f"{common} --multiplicative rates.hs {each('background', 'b')}")
    assert uptake(series) == pytest.approx(UPTAKE, rel=0.04)
    sidecar = json.loads((here / "out.json").read_text())
    assert (sidecar["FrameTimesStart"], sidecar["FrameDuration"]) == ([0, 30, 90], [30, 60, 180])
    assert sidecar["ImageDecayCorrected"]
    for other in (
        f"--multiplicative rates.hs {each('additive', 'a')}",
        f"{each('multiplicative', 'm')} {each('background', 'b')}",
    ):
        assert difference(reconstructed(f"{common} {other}"), series) < 1e-3
    decayed = reconstructed(
        f"{common} --multiplicative rates.hs {each('background', 'b')} --no-decay-correction"
    )
    assert uptake(decayed)[2] == pytest.approx(0.5 ** (180 / 400), rel=0.04)


def test_factors_for_each_frame_that_lack_its_length_give_a_warning(here):
    save_frames()
    command = f"reconstruct {SERIES} --method osem --iterations 1 -o out.nii"
    assert "do not grow" in mkrem(command + " --multiplicative rates.hs" * 3).stderr
    assert "do not grow" not in mkrem(f"{command} {each('multiplicative', 'm')}").stderr
    assert "order of time" in refused(here, "reconstruct f0.hs f2.hs f1.hs --method osem -o other.nii")


@pytest.mark.slow
@pytest.mark.parametrize("guide", ["--guide t1.nii", ""])
def test_time_of_flight_with_frames_to_dynamic_dicom(here, guide):
    from images.made import dcm2niix

    save_frames(TIMED)
    corrections = f"--multiplicative rates.hs {each('background', 'b')}"
    mkrem(f"reconstruct {SERIES} {guide} {corrections} --report report.html -o series")
    assert uptake(dcm2niix(here / "series").get_fdata()) == pytest.approx(UPTAKE, rel=0.05)


@pytest.mark.parametrize(
    "key",
    [..., 1, (0, slice(1, 3)), (..., slice(1, None, 2), slice(0, 2)), (slice(1, 2), 2), (..., 1), [1, 0]],
)
def test_sinograms_are_combined_as_numpy_would(key):
    timed, untimed = np.random.default_rng(0).random((2, 3, 4, 5)), np.arange(60.0).reshape(3, 4, 5)
    assert total(product(untimed, timed, 2.0, None), untimed)[key] == pytest.approx(
        (2 * timed * untimed + untimed)[key]
    )


def test_each_event_lands_in_one_frame(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    event, delayed = prompt(address(3, 7, 4)), address(5, 8, 2)
    save_petlink(
        tmp_path, [tag(0), *[event] * 12, delayed, tag(2000), *[event] * 8, delayed, delayed, tag(2999)]
    )
    mkrem("histogram scan.l --frames 3x1 --span 3 -o prompts.hs --delayeds delayeds.npy")
    prompts = [read_sinogram(f"prompts_f0{number}.hs") for number in (1, 2, 3)]
    assert [np.sum(sinogram.data[...]) for sinogram in prompts] == [12, 0, 8]
    assert [sinogram.frame for sinogram in prompts] == [Frame(0, 1), Frame(1, 1), Frame(2, 1)]
    assert [np.load(f"delayeds_f0{number}.npy").sum() for number in (1, 2, 3)] == [1, 0, 2]


def test_petlink_gives_the_images_of_its_histograms(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(0)

    def places(count):
        return address(*random.integers((314, 252, 10), size=(count, 3)).T)

    save_petlink(
        tmp_path,
        [
            tag(0),
            *prompt(places(9000)),
            *places(900),
            tag(1000),
            *prompt(places(9000)),
            *places(500),
            tag(2999),
        ],
    )
    common = "--method osem --iterations 1 --voxel-size 4,4,20"
    direct = reconstructed(f"scan.l --frames 1,2,5 {common}")
    assert any("1 of the 3 frames" in warning for warning in record("out.nii")["warnings"])
    mkrem("histogram scan.l --frames 1,2 -o p.hs --delayeds d.hs")
    stored = reconstructed(f"p_f01.hs p_f02.hs --delayeds d_f01.hs --delayeds d_f02.hs {common}")
    assert difference(stored, direct) < 1e-5
    assert difference(reconstructed(f"scan.l --frames 1,2 --no-randoms {common}"), direct) > 0.02


@pytest.fixture
def petsird_source(tmp_path, monkeypatch):
    """Writes two seconds of a point source, the second twice as active. Gives its place in RAS."""
    from raw.test_petsird import SOURCE, block, point_events, polygon, write

    monkeypatch.chdir(tmp_path)
    header, centres = polygon(z=6.0)
    events = point_events(centres)
    write(
        tmp_path / "scan.petsird", header, [block(0, 1000, [*events] * 4), block(1000, 2000, [*events] * 8)]
    )
    return SOURCE * (-1, -1, 1)


@pytest.mark.slow
def test_petsird_events_and_their_histogram_agree_on_the_place(petsird_source):
    for words in ("", "--span 1", "--no-tof --report report.html"):
        reconstructed(f"scan.petsird --method osem --iterations 3 --subsets 4 {words}")
        assert centroid(nibabel.load("out.nii")) == pytest.approx(petsird_source, abs=2), words


def test_petsird_frames_are_rates(petsird_source):
    series = reconstructed("scan.petsird --method osem --iterations 2 --frames 2x1 --report report.html")
    assert series[..., 1].sum() == pytest.approx(2 * series[..., 0].sum(), rel=0.02)


@pytest.mark.slow
def test_list_mode_with_tuning(petsird_source):
    reconstructed(
        "scan.petsird --method osem --iterations 1 --voxel-size 6 --post-filter 20", output="quick.nii"
    )
    save_image("guide.nii", values("quick.nii"), nibabel.load("quick.nii").affine)
    reconstructed("scan.petsird --like quick.nii --guide guide.nii --tune")
    assert len(record("out.nii")["tuning"]) > 1
    assert centroid(nibabel.load("out.nii")) == pytest.approx(petsird_source, abs=2)
