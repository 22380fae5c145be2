from dataclasses import replace

import numpy as np
import pytest

from mkrem_adapters.data import Frame
from mkrem_adapters.formats.listmode import histogram, histogram_layout, open_listmode
from mkrem_adapters.formats.sinograms import read_sinogram
from mkrem_plugin.corrections import detector_factors, estimate_randoms
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import Scanner, SinogramLayout, TimeOfFlight

SCANNER = Scanner(rings=6, detectors_per_ring=48, radius=100, ring_spacing=4, gaps=tuple(range(0, 48, 8)))
FINE = SinogramLayout.from_span(SCANNER, bins=25)
LIVE = np.tile(np.arange(48) % 8 != 0, (6, 1))


def pair_sums(layout, rates):
    """Each bin's sum of products of `rates`, with the crystals found from the end points of unmashed lines."""
    sums = np.zeros(layout.shape[-3:])
    plane, view, tangential = np.indices(FINE.shape)
    ends = FINE.endpoints(plane, view, tangential)
    # An odd bin's crystals lie half a view earlier than its line.
    detectors = [
        np.floor(np.arctan2(end[..., 0], -end[..., 1]) * 24 / np.pi + 0.25).astype(int) % 48 for end in ends
    ]
    rings = [np.rint(end[..., 2] / 4 + 2.5).astype(int) for end in ends]
    products = rates[rings[0], detectors[0]] * rates[rings[1], detectors[1]]
    for number, (drop, middle) in enumerate(zip(FINE.plane_drops() / 4, FINE.plane_positions(), strict=True)):
        for segment, planes in zip(layout.segments, layout.segment_planes(), strict=True):
            if segment.min_ring_difference <= drop <= segment.max_ring_difference:
                target = planes.start + np.abs(layout.plane_positions()[planes] - middle).argmin()
                sums[target] += products[number].reshape(layout.views, -1, 25).sum(axis=1)
    return sums


def error(estimate, truth):
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


LAYOUTS = [
    SinogramLayout.from_span(SCANNER, bins=25, span=span, views=views)
    for span, views in [(1, 24), (2, 24), (3, 24), (5, 12)]
]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_histograms_factors_count_its_pairs_of_crystals(layout):
    pairs = pair_sums(layout, LIVE)
    assert np.array_equal(detector_factors(layout, pairs, histogrammed=True), pairs)


def test_a_projection_has_gaps_only_if_its_counts_do():
    layout = LAYOUTS[2]
    assert detector_factors(layout, np.ones(layout.shape), histogrammed=False) is None
    live = pair_sums(layout, LIVE) > 0
    assert np.array_equal(detector_factors(layout, live, histogrammed=False), live)


def test_gaps_of_an_unknown_scanner_are_found_in_its_counts(data):
    prompts, wanted = (read_sinogram(data(f"stir-brain/{name}.hs")) for name in ("prompts", "multiplicative"))
    factors = detector_factors(prompts.layout, prompts.data, histogrammed=False)
    assert np.array_equal(factors, np.asarray(wanted.data) > 0)


def test_few_counts_show_no_gaps():
    layout = replace(FINE, scanner=replace(SCANNER, gaps=()))
    counts = np.zeros(layout.shape)
    counts[3, ::4, 12] = 1
    assert detector_factors(layout, counts, histogrammed=False) is None


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("mean", [0.05, 2, 1000])
def test_randoms_are_far_nearer_the_truth_than_the_delayeds(layout, mean):
    rng = np.random.default_rng(0)
    rates = (
        LIVE
        * rng.uniform(0.7, 1.3, (6, 48))
        * np.linspace(0.7, 1.3, 6)[:, None]
        * (1 + 0.3 * np.sin(np.arange(48) / 7.6))
    )
    truth = mean * pair_sums(layout, rates)
    delayeds = rng.poisson(truth)
    randoms = estimate_randoms(layout, delayeds)
    fan = 2 * truth.sum() / LIVE.sum()  # a crystal's counts, which tell its rate to 1 / sqrt(fan)
    assert error(randoms, truth) < min(1.5 * np.sqrt(2 / fan) + 0.005, error(delayeds, truth) / 2)
    assert randoms.sum() == pytest.approx(delayeds.sum(), rel=1e-4)
    assert np.array_equal(randoms > 0, truth > 0)


@pytest.mark.parametrize("changes", [{}, {"arc_bin_size": 3.0}, {"views": 7}])
def test_timing_bins_share_the_randoms_in_any_layout(changes):
    layout = replace(FINE, tof=TimeOfFlight(bins=5, bin_width=30, sigma=20), **changes)
    randoms = estimate_randoms(layout, np.full(layout.shape[1:], 10))
    assert randoms == pytest.approx(np.full(layout.shape[1:], 2), rel=1e-3)


def test_no_delayeds_one_delayed_and_bad_ones():
    delayeds = np.zeros(FINE.shape)
    assert not estimate_randoms(FINE, delayeds).any()
    delayeds[3, 2, 12] = 1
    assert estimate_randoms(FINE, delayeds).max() < 1e-3
    with pytest.raises(InputError, match="negative"):
        estimate_randoms(FINE, -delayeds)
    with pytest.raises(InputError, match="shape"):
        estimate_randoms(FINE, delayeds[1:])


@pytest.mark.slow
def test_real_randoms_predict_delayeds_that_they_have_not_seen(data):
    listmode = open_listmode(data("mmr-listmode/PET_ACQ_small.l.hdr.STIR"))
    layout = histogram_layout(listmode, span=33)
    seen, unseen = (histogram(listmode, layout, Frame(start, 0.3)).delayeds for start in (0, 0.3))
    hit = unseen > 0

    def log_likelihood(means):
        return unseen[hit] @ np.log(means[hit] / means.sum(dtype=float))

    flat = detector_factors(layout, seen, histogrammed=True)
    assert log_likelihood(estimate_randoms(layout, seen)) > log_likelihood(flat) + 20
