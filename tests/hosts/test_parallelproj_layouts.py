from dataclasses import replace

import numpy as np
import pytest

from hosts.toys import counted, dot_product_error, relative_error, require_parallelproj
from mkrem_adapters import read_sinogram
from mkrem_adapters.hosts import parallelproj as adapter
from mkrem_plugin import MKREM, ImageGrid, Scanner, SinogramLayout, SinogramProjector, TimeOfFlight

require_parallelproj()

SCANNER = Scanner(rings=4, detectors_per_ring=48, radius=90.0, ring_spacing=6.0)
LAYOUT = SinogramLayout.from_span(SCANNER, bins=18, span=3)
GRID = ImageGrid((44, 40, 17), (2.0, 2.2, 3.0), (-41.0, -44.0, -24.0))


def blob(grid):
    centres = np.meshgrid(*map(grid.centres, range(len(grid.shape))), indexing="ij")
    squares = sum((axis - centre) ** 2 for axis, centre in zip(centres, (12, -7, 3), strict=False))
    return np.exp(-squares / (2 * 8.0**2)).astype(np.float32)


def test_bins_hold_the_chords_of_an_off_centre_cylinder():
    grid, (x0, y0), radius = ImageGrid((120, 120, 9), (0.7, 0.7, 3.0)), (9.0, -5.0), 25.0
    disc = (radius - np.hypot(grid.centres(0)[:, None] - x0, grid.centres(1) - y0)) / 0.7 + 0.5
    cylinder = np.repeat(np.clip(disc, 0, 1)[..., None], 9, axis=2)
    angles, positions = np.pi * np.arange(24)[:, None] / 24, 90 * np.sin(np.pi * (np.arange(18) - 9) / 48)
    distances = positions - x0 * np.cos(angles) - y0 * np.sin(angles)
    chords = 2 * np.sqrt(np.maximum(radius**2 - distances**2, 0))
    sinogram = adapter.layout_projector(LAYOUT, grid)(cylinder)
    assert relative_error(sinogram, np.broadcast_to(chords, LAYOUT.shape)) < 0.02


@pytest.mark.parametrize(
    "name", ["span1", "span3", "mashed", "arc_corrected", "view_offset", "ge_segments", "tof"]
)
def test_agrees_with_stir(data, name):
    image = np.fromfile(data("stir-layouts/blobs.v"), "<f4").reshape(15, 64, 64).T
    stir = read_sinogram(data(f"stir-layouts/{name}.hs"))
    projector = adapter.layout_projector(stir.layout, ImageGrid(image.shape, 3.0, (-96, -96, -21)))
    assert relative_error(projector(image) / 3.0, np.asarray(stir.data)) < 0.06


@pytest.mark.parametrize("timing_bins", [None, 5, 6])
@pytest.mark.parametrize("axes", [2, 3])
def test_stands_in_for_the_built_in_projector(timing_bins, axes, monkeypatch):
    monkeypatch.setattr("mkrem_adapters.hosts.parallelproj.projectors._BATCH", 100)
    layout, grid = LAYOUT, GRID
    if axes == 2:
        layout = SinogramLayout.from_span(replace(SCANNER, rings=1), bins=18)
        grid = ImageGrid(GRID.shape[:2], GRID.voxel_size[:2], GRID.origin[:2])
    layout = replace(layout, tof=timing_bins and TimeOfFlight(bins=timing_bins, bin_width=16.0, sigma=9.0))
    projector, image = adapter.layout_projector(layout, grid, fwhm=6.0), blob(grid)
    sinogram = projector(image)
    assert relative_error(sinogram, SinogramProjector(layout, grid, fwhm=6.0)(image)) < 0.02
    assert dot_product_error(projector, projector.adjoint, grid.shape, layout.shape) < 1e-4
    for part, select in projector.subsets(5):
        np.testing.assert_array_equal(part(image), select(sinogram))


def test_reconstructs_what_the_built_in_projector_does():
    built_in = SinogramProjector(LAYOUT, GRID, fwhm=8.0)
    prompts = counted(50 * built_in(blob(GRID)) + 1)
    images = [
        MKREM(each, prompts, background=1.0, subsets=4).run(3)
        for each in (adapter.layout_projector(LAYOUT, GRID, fwhm=8.0), built_in)
    ]
    assert relative_error(*images) < 0.05
