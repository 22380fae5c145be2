"""Dynamic scans, and time of flight."""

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
    refused,
    save_sinogram,
)
from mkrem_adapters import read_sinogram
from mkrem_adapters.data import Frame
from mkrem_adapters.pipeline.terms import product, total
from mkrem_plugin import TimeOfFlight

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


def test_factors_for_each_frame_that_lack_its_length_are_refused(here):
    save_frames()
    command = f"reconstruct {SERIES} --method osem --iterations 1 -o out.nii"
    assert "do not grow" in refused(here, command + " --multiplicative rates.hs" * 3)
    assert "do not grow" not in mkrem(f"{command} {each('multiplicative', 'm')}").stderr


def test_sinograms_are_taken_in_the_order_of_their_times(here):
    save_frames()
    shuffled = reconstructed("f0.hs f2.hs f1.hs --like truth.nii --method osem --iterations 1")
    np.testing.assert_array_equal(shuffled, reconstructed(f"{SERIES} --method osem --iterations 1"))


@pytest.mark.slow
@pytest.mark.parametrize("guide", ["--guide t1.nii", ""])
def test_time_of_flight_with_frames_to_dynamic_dicom(here, guide):
    from images.made import dcm2niix

    save_frames(TIMED)
    corrections = f"--multiplicative rates.hs {each('background', 'b')}"
    mkrem(f"reconstruct {SERIES} {guide} {corrections} --report report.html -o series")
    series = dcm2niix(here / "series")
    assert uptake(series.get_fdata()) == pytest.approx(UPTAKE, rel=0.05)
    for frame in nibabel.four_to_three(series):
        assert centroid(frame) == pytest.approx(centroid(nibabel.load("truth.nii")), abs=1.5)
    assert 'id="activity"' in (here / "report.html").read_text()


@pytest.mark.parametrize(
    "key",
    [..., 1, (0, slice(1, 3)), (..., slice(1, None, 2), slice(0, 2)), (slice(1, 2), 2), (..., 1), [1, 0]],
)
def test_sinograms_are_combined_as_numpy_would(key):
    timed, untimed = np.random.default_rng(0).random((2, 3, 4, 5)), np.arange(60.0).reshape(3, 4, 5)
    assert total(product(untimed, timed, 2.0, None), untimed)[key] == pytest.approx(
        (2 * timed * untimed + untimed)[key]
    )
