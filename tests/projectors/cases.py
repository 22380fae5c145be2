"""Small scanners, and an object whose line integrals are known in closed form."""

import math
from dataclasses import replace

import numpy as np
from scipy.special import erf

from mkrem_plugin.geometry import ImageGrid, Scanner, Segment, SinogramLayout, TimeOfFlight

SCANNER = Scanner(rings=10, detectors_per_ring=128, radius=90.0, ring_spacing=4.0)
TOF = TimeOfFlight(bins=7, bin_width=18.0, sigma=10.0)
SPAN3 = SinogramLayout.from_span(SCANNER, bins=40, span=3, views=16)
SPAN1 = SinogramLayout.from_span(SCANNER, bins=41, views=16)
GE_SEGMENTS = (Segment(-3, -3, 7), Segment(-2, -2, 8), Segment(-1, 1, 19), Segment(2, 2, 8), Segment(3, 3, 7))
LAYOUTS = {
    "span 1": SPAN1,
    "span 3": SPAN3,
    "span 7": SinogramLayout.from_span(SCANNER, bins=40, span=7, max_ring_difference=8, views=16),
    "all views": SinogramLayout.from_span(SCANNER, bins=40, span=5, max_ring_difference=2),
    "direct planes": SinogramLayout.from_span(SCANNER, bins=40, max_ring_difference=0, views=16),
    "arc-corrected": replace(SPAN3, bins=33, arc_bin_size=2.6),
    "view offset": replace(SPAN3, scanner=replace(SCANNER, view_offset=-0.3)),
    "GE segments": replace(SPAN3, segments=GE_SEGMENTS),
    "segments out of order": replace(SPAN3, segments=SPAN3.segments[3:] + SPAN3.segments[:2]),
    "TOF": replace(SPAN3, tof=TOF),
    "TOF, span 1, even bins": replace(SPAN1, tof=replace(TOF, bins=6)),
}
GRID = ImageGrid((40, 40, 27), 2.0)
GRIDS = {
    "even": GRID,
    "odd": ImageGrid((41, 39, 28), 2.0),
    "offset": ImageGrid((40, 36, 28), 2.0, (-33.3, -41.1, -25.4)),
    "thin slices": ImageGrid((40, 40, 77), (2.0, 2.0, 0.7)),
    "thick slices": ImageGrid((40, 40, 19), (2.0, 2.0, 2.9)),
    "unequal sides": ImageGrid((70, 32, 27), (1.1, 2.5, 2.0)),
    "wider than the ring": ImageGrid((100, 100, 60), 2.0),
}

BLOB_CENTRE, BLOB_SIGMA = np.array([9.0, -6.0, 3.0]), 7.0


def blob(grid):
    """A Gaussian off all axes."""
    axes = np.meshgrid(*(grid.centres(axis) for axis in range(len(grid.shape))), indexing="ij")
    squares = sum((axis - centre) ** 2 for axis, centre in zip(axes, BLOB_CENTRE, strict=False))
    return np.exp(-squares / (2 * BLOB_SIGMA**2)).astype(np.float32)


def blob_integrals(start, end, tof=None):
    """Along lines that end far outside it. With `tof`, the timing bins come first."""
    direction = (end - start) / np.linalg.norm(end - start, axis=-1, keepdims=True)
    offset = BLOB_CENTRE[: start.shape[-1]] - (start + end) / 2
    along = np.sum(offset * direction, axis=-1)
    squares = np.sum(offset**2, axis=-1) - along**2
    integrals = math.sqrt(2 * math.pi) * BLOB_SIGMA * np.exp(-squares / (2 * BLOB_SIGMA**2))
    if tof is None:
        return integrals
    edges = (np.arange(tof.bins + 1) - tof.bins / 2) * tof.bin_width
    below = erf(np.subtract.outer(edges, along) / math.sqrt(2 * (tof.sigma**2 + BLOB_SIGMA**2))) / 2
    return integrals * np.diff(below, axis=0)


def all_endpoints(layout):
    return layout.endpoints(*np.indices(layout.shape[-3:]))


def ball(grid, centre=(8.0, -5.0, 4.0), radius=13.0):
    x, y, z = (grid.centres(axis) - centre[axis] for axis in range(3))
    return x[:, None, None] ** 2 + y[:, None] ** 2 + z**2 < radius**2


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def relative_error(values, reference):
    return np.linalg.norm(np.ravel(values - reference)) / np.linalg.norm(np.ravel(reference))


def assert_close(values, reference):
    assert np.shape(values) == np.shape(reference)
    assert relative_error(values, reference) < 2e-5


def assert_adjoint(projector, support=True):
    image, bins = noise(projector.in_shape) * support, noise(projector.out_shape, 1)
    projected, back_projected = projector(image).astype(float), projector.adjoint(bins).astype(float)
    assert projected.any()
    assert abs(np.vdot(projected, bins) - np.vdot(image, back_projected)) < 1e-5 * np.linalg.norm(projected)


def awkward_copies(values):
    """The same small whole numbers, as other programs hand them over."""
    frozen = values.astype(np.float32)
    frozen.flags.writeable = False
    strided = np.repeat(values.astype(np.float32), 2, axis=-1)[..., ::2]
    return [
        frozen,
        strided,
        np.asfortranarray(frozen),
        *(values.astype(kind) for kind in ("i2", "f8", ">f4")),
    ]
