from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from mkrem_plugin.corrections.moved_lines import MovedLines, ring_difference_spans
from mkrem_plugin.corrections.normalisation import ring_pair_counts
from mkrem_plugin.geometry import RigidMove, Scanner, Segment, SinogramLayout
from projectors.cases import TOF, all_endpoints, blob_integrals, relative_error

SCANNER = Scanner(rings=16, detectors_per_ring=192, radius=120.0, ring_spacing=4.0)
SPAN3 = SinogramLayout.from_span(SCANNER, bins=44, span=3, max_ring_difference=10, views=48)
LAYOUTS = {
    "span 3": SPAN3,
    "span 1": SinogramLayout.from_span(SCANNER, bins=45, max_ring_difference=6, views=48),
    "span 7": SinogramLayout.from_span(SCANNER, bins=44, span=7, max_ring_difference=10),
    "arc-corrected": replace(SPAN3, arc_bin_size=1.8, scanner=replace(SCANNER, view_offset=-0.3)),
    "even span": replace(SPAN3, segments=(Segment(-2, -2, 14), Segment(-1, 1, 31), Segment(2, 2, 14))),
    "TOF": replace(SPAN3, tof=TOF),
}
MOVE = RigidMove(rotation=(4, -3, 9), translation=(-4.3, 5.1, -2.6))


def efficiencies(layout):
    """With gaps, and with differences between neighbouring bins."""
    random = np.random.default_rng(0)
    lines = random.uniform(0.5, 1.5, layout.shape[-2:]) * (random.random(layout.shape[-2:]) > 0.2)
    return (ring_pair_counts(layout)[:, None, None] * lines).astype(np.float32)


def histogram(bins, layout):
    return np.bincount(bins[bins >= 0], minlength=np.prod(layout.shape)).reshape(layout.shape)


@pytest.mark.parametrize("name", LAYOUTS)
def test_moved_counts_are_the_still_objects_times_the_moved_factors(name):
    layout = LAYOUTS[name]
    lines, factors, (start, end) = MovedLines(layout), efficiencies(layout), all_endpoints(layout)
    still = blob_integrals(start, end, layout.tof)
    means = factors * blob_integrals(MOVE.inverse()(start), MOVE.inverse()(end), layout.tof)
    random = np.random.default_rng(1)
    events = np.repeat(np.arange(means.size), random.poisson(1e6 * means.ravel() / means.sum()))

    counts = histogram(lines.events(events, MOVE, random), layout)

    expected = lines.sinogram(factors, [MOVE], [1e6 / means.sum()]) * still
    assert counts.sum() == pytest.approx(expected.sum(), rel=0.015)
    for axis in range(counts.ndim - 3, counts.ndim):
        others = tuple(other for other in range(counts.ndim) if other != axis)
        assert relative_error(counts.sum(others), expected.sum(others)) < 0.06
    if layout.tof:  # the mean timing bin of each view
        timing = [np.arange(TOF.bins) @ each.sum((1, 3)) / each.sum((0, 1, 3)) for each in (counts, expected)]
        assert np.abs(timing[0] - timing[1]).max() < 0.04
    by_line = [each.reshape(-1, *layout.shape[-2:]).sum(0) for each in (counts, expected, means)]
    assert relative_error(by_line[0], by_line[1]) < 0.09
    assert relative_error(by_line[2] * 1e6 / means.sum(), by_line[1]) > 0.4


@pytest.mark.parametrize("name", ["span 3", "span 1", "TOF"])
def test_events_and_sinograms_go_by_the_same_weights(name):
    layout = replace(LAYOUTS[name], views=6, bins=10)
    lines, random = MovedLines(layout), np.random.default_rng(0)
    counts = random.integers(0, 80 if layout.tof else 400, layout.shape)
    turn = RigidMove(rotation=(2, -3, -20), translation=(1, 2, 3))  # timing bins stay, but for the mirror
    moved = histogram(lines.events(np.repeat(np.arange(counts.size), counts.ravel()), turn, random), layout)
    expected = lines.sinogram(counts, [turn], [1])
    seen = expected > 5
    assert np.mean((moved - expected)[seen] ** 2 / expected[seen]) < (1.4 if layout.tof else 1)
    assert moved.sum() == pytest.approx(expected.sum(), rel=0.005)


def test_the_reference_pose_is_left_as_it_is():
    lines, factors, events = MovedLines(SPAN3), efficiencies(SPAN3), np.arange(-1, 500)
    assert (lines.events(events, RigidMove(), np.random.default_rng(0)) == events).all()
    both = lines.sinogram(factors, [RigidMove(), MOVE], [0.25, 0.75])
    assert np.allclose(both, 0.25 * factors + 0.75 * lines.sinogram(factors, [MOVE], [1]), atol=1e-5)


def test_a_planes_span_reaches_one_past_its_ring_differences():
    spans = ring_difference_spans(SinogramLayout.from_span(SCANNER, bins=3, span=7, max_ring_difference=3))
    assert spans[[0, 1, 2, 14, 15]].tolist() == [[-1, 1], [-2, 2], [-3, 3], [-3, 3], [-4, 4]]


def test_the_stated_blur_is_that_of_counts_on_one_line():
    layout, shifts = LAYOUTS["arc-corrected"], np.arange(0.09, 1.8, 0.18)
    line = np.zeros(layout.shape, np.float32)
    line[layout.planes // 2, 0, 22] = 1
    lines, across = (
        MovedLines(layout),
        np.array([np.cos(layout.view_angles()[0]), np.sin(layout.view_angles()[0]), 0]),
    )
    moves = [RigidMove(), *(RigidMove(translation=shift * across) for shift in shifts)]
    profiles = [lines.sinogram(line, [each], [1]).sum(axis=(0, 1)) for each in moves]
    variances = [np.cov(layout.bin_positions(), aweights=each, bias=True) for each in profiles]
    shares = [20, *[1] * len(shifts)]
    assert lines.blur(moves, shares) == pytest.approx(
        2.355 * np.average(variances, weights=shares) ** 0.5, rel=0.01
    )


def test_a_moved_sinogram_does_not_depend_on_the_threads(on_each_thread_count):
    move = partial(MovedLines(SPAN3).sinogram, efficiencies(SPAN3), [MOVE], [1.0])
    np.testing.assert_array_equal(*on_each_thread_count(move))
