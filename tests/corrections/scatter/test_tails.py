"""Summing a scan into coarse lines, and the scale that its tails give."""

from dataclasses import replace

import numpy as np
import pytest

from mkrem_plugin import Scanner, SinogramLayout, TimeOfFlight
from mkrem_plugin.corrections.scatter import Lines, Rebinning
from mkrem_plugin.corrections.scatter.estimation import Tails, fit_tails
from mkrem_plugin.corrections.scatter.table import CoarseDetectors

SCANNER = Scanner(rings=12, detectors_per_ring=192, radius=300, ring_spacing=7, view_offset=-0.1)
LAYOUTS = [
    SinogramLayout.from_span(SCANNER, bins=96),
    SinogramLayout.from_span(
        SCANNER, bins=95, span=5, views=24, tof=TimeOfFlight(bins=3, bin_width=99, sigma=50)
    ),
    replace(SinogramLayout.from_span(SCANNER, bins=100, max_ring_difference=0), arc_bin_size=3.0),
]
ONE_RING, FIVE_RINGS = (CoarseDetectors(300, 30 * (rings - 1), rings, 64, 20) for rings in (1, 5))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_events_are_summed_as_their_sinogram_is(layout):
    rng, rebinning = np.random.default_rng(0), Rebinning(layout)
    bins = rng.integers(layout.shape, size=(20_000, len(layout.shape))).T
    sinogram = np.zeros(layout.shape)
    np.add.at(sinogram, tuple(bins), 1)
    ends = np.array(layout.endpoints(*bins[-3:]))
    ends[:, ::2] = ends[::-1, ::2]
    summed = rebinning(sinogram).prompts
    assert summed.sum() == 20_000
    np.testing.assert_array_equal(rebinning(Lines(*ends)).prompts, summed)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_line_goes_to_a_coarse_line_beside_it(layout):
    rebinning = Rebinning(layout)
    for line in np.random.default_rng(0).integers(layout.shape[-3:], size=(20, 3)):
        start, end = layout.endpoints(*line)
        (coarse,) = np.argwhere(rebinning(Lines(start[None], end[None])).prompts)
        middle, direction = (start + end) / 2, (end - start) / np.linalg.norm(end - start)
        start, end = rebinning.coarse.endpoints(*coarse)
        assert np.linalg.norm(middle - (start + end) / 2) < 16
        assert direction @ (end - start) / np.linalg.norm(end - start) > np.cos(0.08)


def test_terms_without_timing_bins_hold_the_value_of_each():
    layout = LAYOUTS[1]
    lines, rebinning = np.prod(layout.shape[1:]), Rebinning(layout)
    for term in (2.0, np.full(layout.shape[1:], 2.0), np.full(layout.shape, 2.0)):
        counts = rebinning(np.ones(layout.shape), term, term)
        assert (counts.efficiencies.sum(), counts.randoms.sum()) == (2 * lines, 6 * lines)


def direct_planes(simulated, scales):
    """Tails in the direct planes of five rings."""
    return Tails(np.multiply(simulated, scales), np.eye(25)[::6] * np.array(simulated, float)[:, None])


def test_one_scale_is_the_weighted_mean_of_the_tails_and_the_prior():
    (fit,) = fit_tails([Tails(np.array([3.0, 5.0]), np.array([[1.0], [3.0]]))], ONE_RING)
    prior = 1 / (0.3**2 + 0.6**2)
    assert fit.scales.item() == pytest.approx((prior * 1 + 4 * 2) / (prior + 4))


def test_a_plane_without_tails_follows_its_neighbours():
    (fit,) = fit_tails([direct_planes([1e6, 1e6, 0, 1e6, 1e6], [1.1, 1.2, 9, 1.4, 1.5])], FIVE_RINGS)
    assert np.diag(fit.scales) == pytest.approx([1.1, 1.2, 1.3, 1.4, 1.5], abs=0.03)
    assert fit.scales == pytest.approx(fit.scales.T)


def test_without_any_tails_the_simulation_stands():
    (fit,) = fit_tails([direct_planes([0] * 5, 1)], FIVE_RINGS)
    assert fit.scales == pytest.approx(1)
    assert fit.error > 0.2


def test_only_a_frame_with_poor_tails_borrows_and_only_as_far_as_it_must():
    frames = [
        direct_planes([counts] * 5, scale) for counts, scale in ((1, 5), (2, 0), (1e4, 1.2), (1e4, 1.5))
    ]
    fits = fit_tails(frames, FIVE_RINGS)
    assert [list(fit.frames) for fit in fits] == [[0, 1, 2], [0, 1, 2], [2], [3]]
    assert [fit.scales[2, 2] for fit in fits] == pytest.approx([1.2, 1.2, 1.2, 1.5], abs=0.01)
