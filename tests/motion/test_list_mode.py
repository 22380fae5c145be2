"""A head that moves during a list-mode scan, through `mkrem reconstruct`."""

import json
from pathlib import Path

import numpy as np
import pytest

from cli.studio import difference, mkrem, reconstructed, record, refused, stopped, values
from mkrem_plugin.corrections.moved_lines import MovedLines
from motion.heads import WATER, move, save_scan
from motion.runs import POSES, QUICK, SCAN, TIMES, misses, of_motion, read_table, save_table

pytestmark = pytest.mark.slow


def error(image):
    """Against the truth, at the best scale."""
    truth = values("truth.nii")
    return difference(image * truth.sum() / image.sum(), truth)


def test_the_moves_are_found_and_the_image_lands_on_the_mu_map(here, phantom):
    log = mkrem(f"reconstruct {QUICK} --motion auto --motion-output moves.tsv -o out.nii").stderr
    onsets, found = read_table("moves.tsv")
    assert onsets == pytest.approx(TIMES[:-1], abs=1)
    assert max(misses(found, POSES, phantom)) < 0.6
    assert f"reference pose is that from {onsets[1]:g} to {onsets[2]:g} s, which fits the mu-map" in log
    assert json.loads(Path("moves.tsv.json").read_text())["CentreOfRotation"] == [0, 0, 0]
    assert not of_motion(record("out.nii")["warnings"])
    assert record("out.nii")["corrections"]["head motion"].startswith("applied")
    assert "for moving the counts" in record("out.nii")["corrections"]["resolution"]

    corrected = values("out.nii")
    save_scan(here / "still", phantom, [(60, move(), phantom.activity)], 1.5e6)
    still = reconstructed(f"still/{QUICK} --motion auto")
    assert error(corrected) < 1.1 * error(still)
    assert corrected.sum() == pytest.approx(still.sum(), rel=0.02)
    assert np.array_equal(reconstructed(f"still/{QUICK}"), still)
    assert error(reconstructed(f"{QUICK} --motion off")) > 1.3 * error(still)
    assert not of_motion(record("out.nii")["warnings"])


def test_without_a_flag_the_head_is_followed_and_the_report_draws_it(here):
    corrected = reconstructed(f"{QUICK} --report report.html")
    assert not of_motion(record("out.nii")["warnings"])
    assert record("out.nii")["corrections"]["head motion"].startswith("applied")
    assert "The centre and the spread of the counts" in Path("report.html").read_text()
    assert error(corrected) < 0.85 * error(reconstructed(f"{QUICK} --motion off"))


@pytest.mark.parametrize(("shift", "degrees"), [((8, 0, 0), 0), ((0, -14, 0), 12)])
def test_a_mu_map_beside_the_head_is_moved_onto_it(here, phantom, shift, degrees):
    save_scan(here / "still", phantom, [(60, move(), phantom.activity)], 1.5e6)
    phantom.save("off.nii", 10 * WATER * phantom.head, move((0, 0, degrees), shift))
    right, words = reconstructed(f"still/{QUICK}"), f"still/{QUICK.replace('mu.nii', 'off.nii')}"
    assert difference(reconstructed(words), right) < 0.03
    assert "not aligned" in stopped(f"reconstruct {words} --no-register -o out.nii")
    assert difference(reconstructed(f"{words} --no-register --force"), right) > 0.06


def test_tracer_that_flows_in_is_no_motion(here, phantom):
    shares = (np.arange(20) + 0.5) / 20
    save_scan(here / "inflow", phantom, [(6, move(), phantom.uptake(share)) for share in shares], 1.5e6)
    plain = reconstructed(f"inflow/{QUICK}")
    assert not of_motion(record("out.nii")["warnings"])
    assert np.array_equal(reconstructed(f"inflow/{QUICK} --motion auto"), plain)


def test_a_table_is_followed_and_one_with_wrong_signs_is_doubted(here):
    right = reconstructed(f"{QUICK} --motion {save_table('right.tsv', TIMES, POSES)}")
    assert not of_motion(record("out.nii")["warnings"])
    save_table("first.tsv", TIMES, [pose @ np.linalg.inv(POSES[0]) for pose in POSES])
    assert difference(reconstructed(f"{QUICK} --motion first.tsv"), right) < 0.01
    save_table("wrong.tsv", TIMES, map(np.linalg.inv, POSES))
    assert error(reconstructed(f"{QUICK} --motion wrong.tsv --force")) > 1.5 * error(right)
    assert "does not fit the scan" in stopped(f"reconstruct {QUICK} --motion wrong.tsv -o out.nii")


def test_frames_follow_the_head_within_and_between_them(here):
    words = f"{QUICK} --frames 30,30 --no-decay-correction --motion"
    moved, unmoved = (np.moveaxis(reconstructed(f"{words} {how}"), -1, 0) for how in ("auto", "off"))
    assert all(error(one) < 0.85 * error(other) for one, other in zip(moved, unmoved, strict=True))
    assert moved[0].sum() == pytest.approx(moved[1].sum(), rel=0.02)


def test_sinograms_of_time_frames_are_aligned(here, phantom):
    mkrem("histogram scan.l --frames 22,16,22 --span 11 -o p.hs")
    others = QUICK.removeprefix("scan.l --span 11")
    frames = reconstructed(f"p_f01.hs p_f02.hs p_f03.hs {others} --motion-output moves.tsv")
    assert max(misses(read_table("moves.tsv")[1], POSES, phantom)) < 0.6
    assert error(frames[..., 0]) < 1.1 * error(frames[..., 1])
    assert "no times within it" in refused(here, f"reconstruct p_f01.hs {others} --motion auto -o no.nii")


def test_a_run_resumes_and_repeats_with_its_poses_and_gives_error_bars(here, monkeypatch):
    words = f"{SCAN} --guide t1.nii --method kem --iterations 1 --motion auto --checkpoint state"
    first = reconstructed(f"{words} --motion-output moves.tsv")
    assert difference(reconstructed("--settings out.nii.mkrem.json", output="again.nii"), first) < 1e-5
    with monkeypatch.context() as patch:
        patch.setattr("mkrem_adapters.pipeline.corrections.search_events", None)
        assert difference(reconstructed(f"{words} --motion-output resumed.tsv"), first) < 1e-5
    assert Path("resumed.tsv").read_text() == Path("moves.tsv").read_text()
    reconstructed(f"{QUICK} --motion moves.tsv --uncertainty 3")
    bright = values("truth.nii") > 2
    assert 0.02 < np.median(values("out_sd.nii")[bright] / values("out.nii")[bright]) < 0.5


def test_the_table_attenuates_a_moving_head_as_it_does_a_still_one(here, phantom):
    bed = np.zeros(phantom.head.shape)
    bed[:, :12] = 0.096
    phantom.save("bed.nii", bed, move(shift=(0, -30, 0)))
    gains = [
        reconstructed(f"{QUICK} --motion {how} --hardware-mu-map bed.nii").sum()
        / reconstructed(f"{QUICK} --motion {how}").sum()
        for how in ("off", save_table("moves.tsv", TIMES, POSES))
    ]
    assert gains[0] > 1.05
    assert gains[1] == pytest.approx(gains[0], rel=0.02)


def test_a_pose_weighs_as_its_trues_in_the_factors_and_as_its_delayeds_in_the_randoms(here, monkeypatch):
    words = np.fromfile("scan.l", "<u4")
    poses = np.split(words, [np.flatnonzero(words == 2**31 + 1000 * time)[0] for time in TIMES[1:-1]])
    poses[0][poses[0] < 2**30] += 2**30  # the first pose's delayeds become prompts
    delayeds, prompts = (np.array([np.sum(each >> 30 == kind) for each in poses]) for kind in (0, 1))
    words.tofile("scan.l")
    seen, average = [], MovedLines.sinogram
    monkeypatch.setattr(MovedLines, "sinogram", lambda *given: seen.append(given[-1]) or average(*given))
    reconstructed(f"{QUICK} --motion {save_table('moves.tsv', TIMES, POSES)}")
    expected = [np.sort(each) / each.sum() for each in (delayeds, prompts - delayeds)]
    np.testing.assert_allclose(sorted(map(sorted, seen)), expected, atol=0.01)
