"""List mode, through `histogram` and `reconstruct`."""

import re

import numpy as np
import pytest

from cli.balls import RATES, assert_is_the_ball, save_petlink_ball, save_petsird_ball
from cli.studio import difference, mkrem, reconstructed, record, refused, stopped
from mkrem_adapters import read_sinogram
from mkrem_adapters.data import Frame
from raw.samples import address, prompt, save_petlink, tag

OSEM = "--like ball.nii --method osem --iterations 3 --subsets 4"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=[save_petlink_ball, save_petsird_ball], ids=["petlink", "petsird"])
def scan(request, tmp_path):
    return request.param(tmp_path)


def test_each_event_lands_in_one_frame(tmp_path):
    event, delayed = prompt(address(3, 7, 4)), address(5, 8, 2)
    save_petlink(
        tmp_path, [tag(0), *[event] * 12, delayed, tag(2000), *[event] * 8, delayed, delayed, tag(2999)]
    )
    mkrem("histogram scan.l --frames 3x1 --span 3 -o prompts.hs --delayeds delayeds.npy")
    prompts = [read_sinogram(f"prompts_f0{number}.hs") for number in (1, 2, 3)]
    assert [np.sum(sinogram.data[...]) for sinogram in prompts] == [12, 0, 8]
    assert [sinogram.frame for sinogram in prompts] == [Frame(0, 1), Frame(1, 1), Frame(2, 1)]
    assert [np.load(f"delayeds_f0{number}.npy").sum() for number in (1, 2, 3)] == [1, 0, 2]


def test_petlink_gives_the_images_of_its_histograms(tmp_path):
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


@pytest.mark.slow
def test_tuning_gives_the_ball(scan):
    reconstructed(f"{scan} --like ball.nii --guide ball.nii --tune")
    assert len(record("out.nii")["tuning"]) > 1
    assert_is_the_ball("out.nii")


@pytest.mark.slow
@pytest.mark.parametrize("guide", ["--guide ball.nii", ""])
def test_frames_are_rates_and_the_report_fits_their_counts(scan, guide, tmp_path):
    reconstructed(f"{scan} --like ball.nii {guide} --frames 2x1 --no-decay-correction --report report.html")
    assert_is_the_ball("out.nii", RATES)
    shares = re.findall(r"<figcaption>[^<]*counts are ([\d.]+)%", (tmp_path / "report.html").read_text())
    assert len(shares) >= 3
    assert np.array(shares, float) == pytest.approx(100, abs=2)


@pytest.mark.slow
@pytest.mark.parametrize("words", ["", "--span 1", "--no-tof"])
def test_petsird_events_and_their_histogram_give_the_ball(tmp_path, words):
    reconstructed(f"{save_petsird_ball(tmp_path)} {OSEM} {words}")
    assert_is_the_ball("out.nii")


@pytest.mark.slow
def test_the_efficiencies_of_a_histogram_serve_as_its_factors(tmp_path):
    scan = save_petsird_ball(tmp_path)
    mkrem(f"histogram {scan} -o prompts.hs --efficiencies factors.hs")
    stored = reconstructed(f"prompts.hs {OSEM} --multiplicative factors.hs")
    assert_is_the_ball("out.nii")
    assert difference(reconstructed(f"{scan} {OSEM} --multiplicative factors.hs"), stored) < 1e-4
    mkrem(f"histogram {scan} --frames 2x1 -o prompts.hs")
    reconstructed(f"prompts_f01.hs prompts_f02.hs {OSEM} --multiplicative factors.hs")
    assert_is_the_ball("out.nii", RATES)


def test_petlink_has_no_efficiencies(tmp_path):
    save_petlink(tmp_path, [tag(0), prompt(address(3, 7, 4)), tag(999)])
    assert "no efficiencies" in refused(tmp_path, "histogram scan.l -o prompts.hs --efficiencies factors.hs")


def test_events_get_no_bq_per_ml_without_a_mu_map(tmp_path):
    command = f"reconstruct {save_petsird_ball(tmp_path)} {OSEM} --calibration 2 --half-life 6586 -o out.nii"
    assert "no mu-map" in stopped(command)
