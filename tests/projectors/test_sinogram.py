"""The sinogram projector against STIR and against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from mkrem_adapters.formats.sinograms import read_sinogram
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import FWHM_PER_SIGMA, ImageGrid, SinogramLayout
from mkrem_plugin.projectors import ListModeProjector, SinogramProjector
from projectors.cases import (
    GRID,
    GRIDS,
    LAYOUTS,
    SCANNER,
    SPAN3,
    TOF,
    all_endpoints,
    assert_adjoint,
    assert_close,
    awkward_copies,
    blob,
    blob_integrals,
    noise,
    relative_error,
)

ONE_RING = SinogramLayout.from_span(replace(SCANNER, rings=1), bins=40, views=16)


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        *((name, 0.05) for name in ("span3", "mashed", "arc_corrected", "view_offset", "ge_segments")),
        ("span1", 0.07),
        ("tof", 0.06),
    ],
)
def test_agrees_with_stir(data, name, limit):
    image = np.fromfile(data("stir-layouts/blobs.v"), "<f4").reshape(15, 64, 64).T
    stir = read_sinogram(data(f"stir-layouts/{name}.hs"))
    projector = SinogramProjector(stir.layout, ImageGrid(image.shape, 3.0, (-96, -96, -21)))
    assert relative_error(projector(image) / 3.0, np.asarray(stir.data)) < limit


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_gives_the_line_integrals_of_a_gaussian_and_has_an_exact_adjoint(layout, grid):
    limit = 0.035 if grid == "thick slices" else 0.025  # they turn the Gaussian into a staircase
    layout, grid = LAYOUTS[layout], GRIDS[grid]
    projector = SinogramProjector(layout, grid)
    assert relative_error(projector(blob(grid)), blob_integrals(*all_endpoints(layout), layout.tof)) < limit
    assert_adjoint(projector)


@pytest.mark.parametrize("tof", [None, TOF])
def test_projects_a_2d_image(tof):
    layout, grid = replace(ONE_RING, tof=tof), ImageGrid((41, 36), 2.0)
    start, end = (points[..., :2] for points in all_endpoints(layout))
    projector = SinogramProjector(layout, grid)
    assert relative_error(projector(blob(grid)), blob_integrals(start, end, tof)) < 0.015
    assert_adjoint(SinogramProjector(layout, grid, fwhm=4.0))


@pytest.mark.parametrize("size", [0.6, 2.0, (3.0, 1.3)])
def test_a_single_plane_gives_what_it_gives_among_others(on_each_thread_count, size):
    sizes = np.broadcast_to(size, 2)
    flat = SinogramProjector(ONE_RING, ImageGrid((23, 30), sizes))
    among = SinogramProjector(LAYOUTS["direct planes"], ImageGrid((23, 30, 10), (*sizes, 4.0)))
    image, bins = noise(among.in_shape), noise(among.out_shape)
    for result in on_each_thread_count(lambda: flat(image[:, :, 3])):
        assert_close(result, among(image)[3:4])
    for result in on_each_thread_count(lambda: flat.adjoint(bins[3:4])):
        assert_close(result, among.adjoint(bins)[:, :, 3])

    sparse, select = flat.sparsified(bins[3:4] > 0)
    assert_close(sparse(image[:, :, 3]), select(among(image)[3:4]))
    events = ListModeProjector.from_bins(ONE_RING, flat.grid, [20, 100, 20])
    assert_close(events(image[:, :, 3]), among(image)[3].ravel()[[20, 100, 20]])
    assert_adjoint(events)


@pytest.mark.parametrize("size", [1.0, 2.0, 4.0])
def test_a_uniform_box_gives_chord_lengths_in_mm_whatever_the_voxel_size(size):
    layout = replace(LAYOUTS["span 1"], views=64)
    grid = ImageGrid([round(length / size) for length in (80, 48, 64)], size)
    sinogram = SinogramProjector(layout, grid)(np.ones(grid.shape))
    obliquity = np.hypot(1, layout.plane_drops() / (2 * SCANNER.radius))
    np.testing.assert_allclose(sinogram[:, 0, 20], 48 * obliquity, rtol=1e-4)
    np.testing.assert_allclose(sinogram[:, 32, 20], 80 * obliquity, rtol=1e-4)
    np.testing.assert_allclose(sinogram[:, 16, 20], 48 * np.sqrt(2) * obliquity, rtol=1e-4)


def test_lines_end_at_the_detectors():
    grid = ImageGrid((200, 200), 1.0)
    chords = 2 * np.sqrt(SCANNER.radius**2 - ONE_RING.bin_positions() ** 2)
    sinogram = SinogramProjector(ONE_RING, grid)(np.ones(grid.shape))
    np.testing.assert_allclose(sinogram[0], np.broadcast_to(chords, (16, 40)), atol=1.5)


@pytest.mark.parametrize("grid", GRIDS)
def test_a_point_projects_to_its_own_position(grid):
    layout, grid = LAYOUTS["span 3"], GRIDS[grid]
    index = [np.abs(grid.centres(axis) - place).argmin() for axis, place in enumerate((14, -9, 4))]
    x, y, z = (grid.centres(axis)[i] for axis, i in enumerate(index))
    image = np.zeros(grid.shape)
    image[tuple(index)] = 1
    sinogram, angles = SinogramProjector(layout, grid)(image), layout.view_angles()

    profiles = sinogram.sum(axis=0)
    distances = profiles @ layout.bin_positions() / profiles.sum(axis=1)
    found = np.linalg.lstsq(np.stack([np.cos(angles), np.sin(angles)], axis=1), distances)[0]
    assert np.abs((found - (x, y)) / grid.voxel_size[:2]).max() < 0.1

    along = (x * np.sin(angles) - y * np.cos(angles)) / np.sqrt(SCANNER.radius**2 - distances**2)
    for planes in layout.segment_planes()[2:5]:
        profiles = sinogram[planes].sum(axis=2)
        heights = layout.plane_positions()[planes] @ profiles / profiles.sum(axis=0)
        errors = heights - along * layout.plane_drops()[planes.start] / 2 - z
        assert np.abs(errors).max() < 0.1 * grid.voxel_size[2]


def test_no_voxel_is_missed_when_they_are_smaller_than_the_bins():
    layout = SinogramLayout.from_span(SCANNER, bins=40, max_ring_difference=0, views=1)
    grid = ImageGrid((40, 40, 40), 0.5)
    sensitivity = SinogramProjector(layout, grid).adjoint(np.ones(layout.shape))
    assert sensitivity.min() > 0.95 * sensitivity.max()


def test_timing_bins_add_up_to_the_whole_line():
    image = np.abs(noise(GRID.shape))
    timed = SinogramProjector(replace(SPAN3, tof=replace(TOF, bins=11)), GRID)(image)
    assert relative_error(timed.sum(axis=0), SinogramProjector(SPAN3, GRID)(image)) < 0.01


def test_the_resolution_model_blurs_the_image_first():
    image, fwhm = noise(GRID.shape), (5.0, 3.0, 6.0)
    projector = SinogramProjector(SPAN3, GRID, fwhm=fwhm)
    blurred = gaussian_filter(image, np.divide(fwhm, 2.0 * FWHM_PER_SIGMA))
    assert_close(projector(image), SinogramProjector(SPAN3, GRID)(blurred))
    assert_adjoint(projector)


def test_takes_any_array_and_leaves_it_alone():
    projector = SinogramProjector(SPAN3, GRID)
    for apply, shape in ((projector, GRID.shape), (projector.adjoint, SPAN3.shape)):
        values = np.round(5 * noise(shape))
        expected = apply(values.copy())
        for each in awkward_copies(values):
            result = apply(each)
            assert result.dtype == np.float32
            np.testing.assert_array_equal(result, expected)
            np.testing.assert_array_equal(each, values)


@pytest.mark.parametrize("layout", ["span 3", "TOF"])
def test_does_not_depend_on_the_thread_count(on_each_thread_count, layout):
    projector = SinogramProjector(LAYOUTS[layout], GRID)
    assert_close(*on_each_thread_count(lambda: projector(noise(GRID.shape))))
    assert_close(*on_each_thread_count(lambda: projector.adjoint(noise(projector.out_shape))))


@pytest.mark.parametrize("layout", ["span 3", "TOF"])
@pytest.mark.parametrize("origin", [(500, 0, 0), (0, 0, 500), (0, 0, -500)])
def test_an_image_outside_the_scanner_projects_to_zero(layout, origin):
    projector = SinogramProjector(LAYOUTS[layout], ImageGrid((4, 4, 4), 2.0, origin))
    assert not projector(np.ones((4, 4, 4))).any()
    assert not projector.adjoint(np.ones(projector.out_shape)).any()


def test_the_field_of_view_is_what_every_view_sees():
    grid = GRIDS["wider than the ring"]
    seen = SinogramProjector(SPAN3, grid).field_of_view()
    radius = SCANNER.radius * np.sin(np.pi * 19.5 / 128)
    assert seen[:, :, 30].sum() * 4 == pytest.approx(np.pi * radius**2, rel=0.02)
    assert seen[50, 50].sum() == 20
    for projector, _ in SinogramProjector(SPAN3, grid).subsets(16):
        assert projector.adjoint(np.ones(projector.out_shape))[seen].min() > 0


def test_refuses_wrong_shapes():
    projector = SinogramProjector(SPAN3, GRID)
    with pytest.raises(InputError, match=r"\(40, 40, 27\) is needed"):
        projector(np.ones((27, 40, 40)))
    with pytest.raises(InputError, match="is needed"):
        projector.adjoint(np.ones(SPAN3.shape[::-1]))
    with pytest.raises(InputError, match="give a 3-D grid"):
        SinogramProjector(SPAN3, ImageGrid((8, 8), 2.0))
    with pytest.raises(InputError, match="FWHM"):
        SinogramProjector(SPAN3, GRID, fwhm=-1)
