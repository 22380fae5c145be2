"""The list-mode projector against parallelproj's output, closed forms and the sinogram projector."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from mkrem_plugin import MKREM
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid, Scanner, SinogramLayout, TimeOfFlight
from mkrem_plugin.projectors import GaussianBlur, ListModeProjector, SinogramProjector
from projectors.cases import (
    GRID,
    GRIDS,
    LAYOUTS,
    SPAN3,
    TOF,
    assert_adjoint,
    assert_close,
    awkward_copies,
    ball,
    blob,
    blob_integrals,
    noise,
    relative_error,
)

EVENTS = 3000
TIMING_BINS = np.arange(EVENTS) % TOF.bins


def random_lines(axes=3):
    """In all directions. Some miss the image."""
    middle, direction = 15 * noise((EVENTS, axes), 4), noise((EVENTS, axes), 5)
    direction *= 120 / np.linalg.norm(direction, axis=1, keepdims=True)
    return middle - direction, middle + direction


def make(kind, fwhm=0.0):
    if kind.startswith("bins"):
        layout = LAYOUTS["TOF" if "TOF" in kind else "span 1"]
        bins = np.random.default_rng(0).integers(np.prod(layout.shape), size=EVENTS)
        return ListModeProjector.from_bins(layout, GRID, bins, fwhm=fwhm)
    timing = {"tof": TOF, "tof_bins": TIMING_BINS} if "TOF" in kind else {}
    return ListModeProjector(*random_lines(), GRID, fwhm=fwhm, **timing)


each_kind = pytest.mark.parametrize("kind", ["points", "points, TOF", "bins", "bins, TOF"])


def test_agrees_with_parallelproj(data):
    rays = np.load(data("parallelproj-rays/rays.npz"))
    image, start, end = rays["image"], rays["start"], rays["end"]
    grid, tof = (
        ImageGrid(image.shape, rays["voxel_size"], rays["origin"]),
        TimeOfFlight(bins=9, bin_width=20, sigma=15),
    )
    assert relative_error(ListModeProjector(start, end, grid)(image), rays["forward"]) < 1e-5
    timed = [
        ListModeProjector(start, end, grid, tof=tof, tof_bins=np.full(4000, each))(image) for each in range(9)
    ]
    assert relative_error(np.transpose(timed), rays["forward_tof"]) < 0.01


@pytest.mark.parametrize("grid", [*GRIDS.values(), ImageGrid((41, 36), (2.0, 1.5))], ids=[*GRIDS, "2-D"])
def test_gives_the_line_integrals_of_a_gaussian(grid):
    start, end = random_lines(len(grid.shape))
    assert relative_error(ListModeProjector(start, end, grid)(blob(grid)), blob_integrals(start, end)) < 0.015
    timed = ListModeProjector(start, end, grid, tof=TOF, tof_bins=TIMING_BINS)
    assert (
        relative_error(timed(blob(grid)), blob_integrals(start, end, TOF)[TIMING_BINS, range(EVENTS)]) < 0.015
    )


def test_a_uniform_box_gives_chord_lengths():
    lines = [
        ((-99, 0, 0), (99, 0, 0), 20),
        ((1, 99, 2), (1, -99, 2), 12),
        ((0, 0, -99), (0, 0, 99), 24),
        ((-99, -33, 0), (99, 33, 0), 20 * np.hypot(1, 1 / 3)),
        ((-4, 0, 0), (99, 0, 0), 14),  # it starts inside
        ((-99, 7, 0), (99, 7, 0), 0),  # it passes by
        ((-99, 0, 0), (-50, 0, 0), 0),  # it stops short
        ((1, 1, 1), (1, 1, 1), 0),  # it has no length
    ]
    start, end, chords = map(np.array, zip(*lines, strict=True))
    projector = ListModeProjector(start, end, ImageGrid((10, 12, 8), (2, 1, 3)))
    np.testing.assert_allclose(projector(np.ones((10, 12, 8))), chords, rtol=1e-6)


def test_a_timed_event_lands_toward_its_end_also_with_its_detectors_swapped():
    start, end, grid = np.array([[-80.0, -25, -9]]), np.array([[80.0, 31, 11]]), GRIDS["wider than the ring"]
    image = ListModeProjector(start, end, grid, tof=TOF, tof_bins=[5]).adjoint(np.ones(1))
    assert_close(ListModeProjector(end, start, grid, tof=TOF, tof_bins=[1]).adjoint(np.ones(1)), image)
    centroid = [np.moveaxis(image, axis, 0).sum(axis=(1, 2)) @ grid.centres(axis) for axis in range(3)]
    expected = (start + end) / 2 + 2 * TOF.bin_width * (end - start) / np.linalg.norm(end - start)
    np.testing.assert_allclose(centroid / image.sum(), expected[0], atol=0.1)
    assert image.sum() == pytest.approx(TOF.bin_width, rel=1e-3)


@each_kind
@pytest.mark.parametrize("fwhm", [0.0, 4.0])
def test_has_an_exact_adjoint_and_a_support_changes_nothing_inside_it(kind, fwhm):
    whole, support = make(kind, fwhm), ball(GRID)
    assert_adjoint(whole)
    image, values = noise(GRID.shape) * support, noise(EVENTS)
    assert_close(whole.restricted(support)(image), whole(image))
    assert_close(whole.restricted(support).adjoint(values)[support], whole.adjoint(values)[support])
    assert not whole.restricted(np.zeros(GRID.shape, bool))(np.zeros(GRID.shape)).any()


@each_kind
def test_the_resolution_model_blurs_the_image_first(kind):
    image = noise(GRID.shape)
    assert_close(make(kind, 5.0)(image), make(kind)(GaussianBlur(GRID.shape, 2.0, 5.0)(image)))


@each_kind
def test_subsets_take_the_events_in_turn(kind):
    whole, image, values = make(kind), noise(GRID.shape), noise(EVENTS)
    subsets = whole.subsets(7)
    for first, (projector, select) in enumerate(subsets):
        np.testing.assert_array_equal(select(values), values[first::7])
        assert_close(projector(image), whole(image)[first::7])
    assert_close(sum(part.adjoint(select(values)) for part, select in subsets), whole.adjoint(values))


@each_kind
def test_does_not_depend_on_the_thread_count(on_each_thread_count, kind):
    projector = make(kind)
    assert_close(*on_each_thread_count(lambda: projector(noise(GRID.shape))))
    assert_close(*on_each_thread_count(lambda: projector.adjoint(noise(EVENTS))))


def test_takes_any_array_and_leaves_it_alone():
    start, end = np.round(random_lines())
    image, values = np.round(5 * noise(GRID.shape)), np.round(5 * noise(EVENTS))
    plain = ListModeProjector(start, end, GRID, tof=TOF, tof_bins=TIMING_BINS)
    given = (start, end, TIMING_BINS, image, values)
    for copies in zip(*map(awkward_copies, given), strict=True):
        projector = ListModeProjector(*copies[:2], GRID, tof=TOF, tof_bins=copies[2])
        np.testing.assert_array_equal(projector(copies[3]), plain(image))
        np.testing.assert_array_equal(projector.adjoint(copies[4]), plain.adjoint(values))
        assert all(map(np.array_equal, copies, given))


def test_a_list_may_be_empty_or_shorter_than_its_subsets():
    nowhere = np.empty((0, 3))
    for empty in (ListModeProjector(nowhere, nowhere, GRID), ListModeProjector.from_bins(SPAN3, GRID, [])):
        ((projector, _),) = empty.subsets(4)
        assert projector(np.ones(GRID.shape)).shape == (0,)
        assert not projector.adjoint(np.ones(0)).any()
    assert len(ListModeProjector.from_bins(SPAN3, GRID, [5, 5]).subsets(4)) == 2


@pytest.mark.parametrize("layout", LAYOUTS)
def test_events_in_bins_get_the_sinogram_values(layout):
    layout, grid = LAYOUTS[layout], ImageGrid((20, 24, 9), (2.0, 2.0, 1.3), (-10, -30, 2))
    sinogram, image = SinogramProjector(layout, grid), noise(grid.shape)
    bins = np.random.default_rng(0).integers(np.prod(layout.shape), size=20_000).astype(np.uint32)
    counts = np.bincount(bins, minlength=np.prod(layout.shape)).reshape(layout.shape)
    for given in (bins, np.unravel_index(bins, layout.shape)):
        events = ListModeProjector.from_bins(layout, grid, given)
        assert_close(events(image), sinogram(image).ravel()[bins])
        assert_close(events.adjoint(np.ones(len(bins))), sinogram.adjoint(counts))


@pytest.mark.parametrize("layout", ["span 3", "TOF"])
def test_a_list_and_its_histogram_give_the_same_image_under_asymmetric_attenuation(layout):
    layout = LAYOUTS[layout]
    sinogram = SinogramProjector(layout, GRID)
    mu = 0.03 * ball(GRID, (-8, 10, 0), 16.0)
    factors = np.broadcast_to(np.exp(-SinogramProjector(replace(layout, tof=None), GRID)(mu)), layout.shape)
    counts = np.random.default_rng(0).poisson(factors * sinogram(blob(GRID)))
    bins = np.random.default_rng(1).permutation(np.repeat(np.arange(counts.size), counts.ravel()))
    from_histogram = MKREM(sinogram, counts, multiplicative=factors)
    from_histogram.run(5)

    def from_list(projector):
        terms = {"multiplicative": factors.ravel()[bins], "sensitivity": sinogram.adjoint(factors)}
        algorithm = MKREM(projector, None, support=sinogram.field_of_view(), **terms)
        algorithm.run(5)
        return algorithm.image

    assert (
        relative_error(from_list(ListModeProjector.from_bins(layout, GRID, bins)), from_histogram.image)
        < 1e-4
    )
    index = np.unravel_index(bins, layout.shape)
    timing = {"tof": TOF, "tof_bins": index[0]} if layout.tof else {}
    points = ListModeProjector(*layout.endpoints(*index[-3:]), GRID, **timing)
    smooth = GaussianBlur(GRID.shape, 2.0, 6.0)  # thin rays and strips differ from voxel to voxel
    assert relative_error(smooth(from_list(points)), smooth(from_histogram.image)) < 0.03


def test_memory_does_not_grow_with_the_sinogram():
    scanner = Scanner(rings=64, detectors_per_ring=504, radius=335.0, ring_spacing=4.0625)
    layout = SinogramLayout.from_span(scanner, bins=344, tof=replace(TOF, bins=27))
    middle = np.ravel_multi_index((13, layout.planes // 2, 100, 172), layout.shape)  # past 2**32
    make("bins, TOF")(blob(GRID))  # compile
    tracemalloc.start()
    value = ListModeProjector.from_bins(layout, GRID, [middle])(np.ones(GRID.shape))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert value[0] == pytest.approx(TOF.bin_width, rel=0.01)
    assert peak < 0.002 * 4 * np.prod(layout.shape)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": np.zeros((3, 2))}, r"needs \(events, 3\)"),
        ({"end": np.ones((3, 3))}, "2 start points, but 3 end points"),
        ({"end": np.full((2, 3), np.nan)}, "NaN"),
        ({"end": np.full((2, 3), -1e9)}, "give positions in mm"),
        ({"tof": TOF}, "both or neither"),
        ({"tof_bins": [0, 1]}, "both or neither"),
        ({"tof": TOF, "tof_bins": [-3, 3]}, "from 0 to 6"),
        ({"tof": TOF, "tof_bins": [0, 7]}, "from 0 to 6"),
        ({"tof": TOF, "tof_bins": [0.5, 1]}, "whole number"),
        ({"tof": TOF, "tof_bins": [0]}, "2 events, but 1 TOF bins"),
    ],
)
def test_refuses_bad_events(changes, message):
    with pytest.raises(InputError, match=message):
        ListModeProjector(**{"start": np.zeros((2, 3)), "end": np.ones((2, 3)), "grid": GRID} | changes)


@pytest.mark.parametrize(
    ("bins", "message"),
    [
        ([-1], "must lie from 0"),
        ([np.prod(SPAN3.shape)], "must lie from 0"),
        (([0], [16], [0]), "views run from 16"),
        (([0], [0]), "3 index arrays"),
        (([0], [0], [0, 1]), "of one length"),
    ],
)
def test_refuses_bad_bins(bins, message):
    with pytest.raises(InputError, match=message):
        ListModeProjector.from_bins(SPAN3, GRID, bins)
