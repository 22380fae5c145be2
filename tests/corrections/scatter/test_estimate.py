"""The whole estimate, against photons that were followed one by one by a program with no code in common with ours."""

import shutil
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from mkrem_plugin import (
    EnergyWindow,
    ImageGrid,
    InputError,
    Scanner,
    SinogramLayout,
    SinogramProjector,
    TimeOfFlight,
    estimate_scatter,
    simulate_scatter,
)
from mkrem_plugin.corrections.normalisation import detector_pairs, ring_pair_planes
from mkrem_plugin.corrections.scatter import Body, Lines, Rebinning, estimate_frames
from mkrem_plugin.corrections.scatter.simulation import with_multiple_scatter

SCANNER = Scanner(rings=8, detectors_per_ring=192, radius=300, ring_spacing=15)
LAYOUT = SinogramLayout.from_span(SCANNER, bins=111, tof=TimeOfFlight(bins=15, bin_width=40, sigma=30))
UNTIMED = replace(LAYOUT, tof=None)
GRID = ImageGrid((60, 60, 60), 5)
WINDOW = EnergyWindow(430, 610, 0.145)

x, y, z = np.meshgrid(*map(GRID.centres, range(3)), indexing="ij")
HEAD = (np.hypot((x - 20) / 75, (y + 15) / 95) < 1) & (z > -45)  # it goes on past one end of the scanner
MU, TABLE = 0.0096 * HEAD, 0.012 * (abs(y - 100) < 5) * (abs(x) < 120)
ACTIVITY = HEAD * (1 + 4 * (np.hypot(x - 50, y + 40) < 30))
THROUGH = SinogramProjector(UNTIMED, GRID)(MU) > 0.1


def histogram(events, rng):
    (one, other), lines = events[:, :4].T.reshape(2, 2, -1), np.full((192, 192), -1)
    lines[detector_pairs(LAYOUT)] = np.arange(96 * 111).reshape(96, 111, 1)
    detectors = np.rint(np.array([one[0], other[0]]) / (2 * np.pi) * 192).astype(int) % 192
    rings = (np.array([one[1], other[1]]) / 15 + 4).astype(int).clip(0, 7)
    is_forward = lines[*detectors] >= 0
    line = np.where(is_forward, lines[*detectors], lines[*detectors[::-1]])
    plane = np.where(is_forward, ring_pair_planes(LAYOUT)[*rings], ring_pair_planes(LAYOUT)[*rings[::-1]])
    timing = np.floor(rng.normal(np.where(is_forward, 1, -1) * events[:, 4], 30) / 40 + 7.5).astype(int)
    counts, kept = np.zeros((15, 64, 96 * 111), np.float32), (line >= 0) & (timing >= 0) & (timing < 15)
    np.add.at(counts, (timing[kept], plane[kept], line[kept]), 1)
    return counts.reshape(LAYOUT.shape)


@pytest.fixture(scope="module")
def scan(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("photons")  # Numba writes beside the program
    shutil.copy(data("../patients/photons.py"), folder)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        from photons import coincidences
    events = coincidences(
        ACTIVITY * 1.6e7 / ACTIVITY.sum(), MU + TABLE, (-150,) * 3, 5, radius=300, length=120
    )
    rng = np.random.default_rng(0)
    efficiencies = rng.uniform(0.6, 1, UNTIMED.shape)
    trues, scatter = (
        rng.binomial(histogram(events[kind], rng).astype(int), efficiencies)
        for kind in (events[:, 5] == 0, events[:, 5] > 0)
    )
    randoms = np.full(UNTIMED.shape, 0.3 * trues.mean())
    prompts = trues + scatter + rng.poisson(randoms, LAYOUT.shape)
    return SimpleNamespace(
        prompts=prompts, trues=trues, scatter=scatter, randoms=randoms, efficiencies=efficiencies
    )


def untimed_estimate(scan, prompts=None, mu=MU, **changes):
    terms = {
        "efficiencies": scan.efficiencies,
        "randoms": 15 * scan.randoms,
        "hardware": [(TABLE, GRID)],
    } | changes
    prompts = scan.prompts if prompts is None else prompts
    return estimate_scatter(UNTIMED, prompts.sum(axis=0), mu, GRID, energy=WINDOW, **terms)


def share_found(estimate, scan):
    return np.asarray(estimate)[THROUGH].sum() / scan.scatter[:, THROUGH].sum()


@pytest.fixture(scope="module")
def timed(scan):
    terms = {"efficiencies": scan.efficiencies, "randoms": scan.randoms, "hardware": [(TABLE, GRID)]}
    return estimate_scatter(LAYOUT, scan.prompts, MU, GRID, energy=WINDOW, **terms)


def test_the_estimate_has_the_amount_and_the_profiles_of_the_scattered_photons(scan, timed):
    found = np.asarray(timed)
    # The tails hold some 6,000 scattered counts among as many randoms, so chance alone moves the scale by 2%.
    assert share_found(found.sum(axis=0), scan) == pytest.approx(1, abs=0.07)
    assert timed.scale == pytest.approx(1, abs=0.1)
    # Over the timing bins and over the tangential bins, in each of three sectors; and along the bore.
    for views in np.split(np.arange(96), 3):
        for axes in ((1, 2, 3), (0, 1, 2)):
            ours, theirs = (each[:, :, views].sum(axis=axes) for each in (found, scan.scatter))
            assert np.linalg.norm(ours - theirs) < 0.08 * np.linalg.norm(theirs) + np.sqrt(theirs.sum())
    for planes in (LAYOUT.plane_positions() < -20, LAYOUT.plane_positions() > 20):
        assert found[:, planes].sum() == pytest.approx(scan.scatter[:, planes].sum(), rel=0.12)


def test_for_the_true_activity_the_simulation_has_the_amount_with_no_free_scale(scan):
    projector = SinogramProjector(UNTIMED, GRID)
    depths = projector(MU + TABLE)
    trues = scan.efficiencies * np.exp(-depths) * projector(ACTIVITY)
    single = simulate_scatter(
        UNTIMED, ACTIVITY * scan.trues.sum() / trues.sum(), MU + TABLE, GRID, energy=WINDOW
    )
    table = with_multiple_scatter(single, np.average(depths, weights=trues), WINDOW)
    found = np.asarray(table.sinogram(UNTIMED, scan.efficiencies))
    for lines in (THROUGH, ~THROUGH):
        assert found[lines].sum() == pytest.approx(scan.scatter[:, lines].sum(), rel=0.03)


def test_events_give_the_estimate_that_their_sinogram_gives(scan, timed):
    bins = np.repeat(np.argwhere(scan.prompts), scan.prompts[scan.prompts > 0], axis=0).T
    start, end = LAYOUT.endpoints(*bins[1:])
    every_line = Lines(
        *LAYOUT.endpoints(*np.indices(UNTIMED.shape).reshape(3, -1)), scan.efficiencies.ravel()
    )
    terms = {"efficiencies": every_line, "randoms": scan.randoms, "hardware": [(TABLE, GRID)]}
    table = estimate_scatter(LAYOUT, Lines(start, end), MU, GRID, energy=WINDOW, **terms).table
    found = table.at(start, end, 40 * (bins[0] - 7)) * scan.efficiencies[*bins[1:]]
    np.testing.assert_allclose(found, np.asarray(timed)[*bins], atol=1e-3 * found.max())


def test_the_unit_of_the_efficiencies_does_not_matter(scan, timed):
    found = untimed_estimate(scan, efficiencies=1e-7 * scan.efficiencies)
    assert np.sum(found) == pytest.approx(np.sum(timed), rel=1e-3)


def test_randoms_that_are_not_known_are_not_taken_for_scatter(scan):
    assert share_found(untimed_estimate(scan, randoms=None), scan) == pytest.approx(1, abs=0.1)


def test_activity_that_the_mu_map_cuts_off_is_not_taken_for_scatter(scan):
    assert share_found(untimed_estimate(scan, mu=MU * (z < 15)), scan) < 1.25


def test_counts_without_scatter_get_next_to_none_and_a_warning(scan, caplog):
    assert share_found(untimed_estimate(scan, scan.trues, randoms=0), scan) < 0.03
    assert "times the scatter that the mu-map predicts" in caplog.text


def test_without_tails_the_simulation_alone_is_near_and_the_user_is_told(scan, caplog):
    found = untimed_estimate(scan, scan.prompts * THROUGH, efficiencies=scan.efficiencies * THROUGH)
    assert share_found(found, scan) == pytest.approx(1, abs=0.1)
    assert "leans on the simulation" in caplog.text


def test_short_and_empty_frames_borrow_from_their_neighbours(scan, caplog):
    rebinning, prompts, shares = Rebinning(UNTIMED), scan.prompts.sum(axis=0), (0, 0.03, 1)
    thinned = [np.random.default_rng(1).binomial(prompts, share) for share in shares]
    counts = [rebinning(thinned[i], scan.efficiencies, 15 * scan.randoms * shares[i]) for i in range(3)]
    empty, short, long = estimate_frames(counts, [Body(rebinning, (MU, GRID), [(TABLE, GRID)])] * 3, WINDOW)
    assert "The tails of frames 1, 2 are too thin or too noisy" in caplog.text
    assert not np.any(empty)
    assert np.sum(short) == pytest.approx(0.03 * np.sum(long), rel=0.08)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"mu": 100 * MU}, "in 1/mm"),
        ({"mu": 10 * MU}, "in 1/mm"),
        ({"mu": 0 * MU}, "no tissue inside the scanner"),
        ({"mu": MU[1:]}, "the mu-map has shape"),
        ({"mu": MU[..., 0], "grid": ImageGrid((60, 60), 5)}, "three dimensions"),
        ({"prompts": np.ones((3, 4, 5))}, "the prompts have shape"),
        ({"prompts": np.full(UNTIMED.shape, np.nan)}, "NaN"),
        ({"prompts": Lines(np.ones((5, 2)), np.ones((5, 2)))}, r"need \(events, 3\)"),
        ({"randoms": np.ones(7)}, "the randoms have shape"),
        ({"efficiencies": -1.0}, "negative"),
    ],
)
def test_bad_input_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        estimate_scatter(
            **{"layout": UNTIMED, "prompts": np.ones(UNTIMED.shape), "mu": MU, "grid": GRID} | changes
        )
