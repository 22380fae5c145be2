"""Two seconds of list mode from a ball of activity, drawn from its chords and not from any projector."""

import nibabel
import numpy as np
import pytest
from scipy import ndimage

from cli.studio import centroid, save_image
from raw.samples import prompt, save_petlink, tag

CENTRE, RADIUS = np.array([22.0, -12.0, 4.0]), 17.0  # in LPS, from the middle of the scanner
RATES = (0.1, 0.2)  # counts in each of the seconds, for each mm that a line runs in the ball
SHAPE, VOXEL = np.array([29, 29, 13]), 4.0


def save_petlink_ball(folder):
    """The mMR's direct planes, by STIR's formulas for its lines and gaps."""
    plane, view, tangential = np.indices((64, 252, 60))
    tangential -= 30
    across, angle = 335 * np.sin(np.pi * tangential / 504), np.pi * view / 252
    miss = across - CENTRE[0] * np.cos(angle) - CENTRE[1] * np.sin(angle)
    lengths = _chords(np.hypot(miss, (31.5 - plane) * 4.0625 - CENTRE[2]))
    for detector in (view + tangential // 2, view - (tangential + 1) // 2 + 252):
        lengths[detector % 9 == 0] = 0
    first, second = map(prompt, _drawn(lengths.ravel()))
    changes = ("difference:=2", "difference:=0"), ("projections:=10", "projections:=60")
    save_petlink(folder, [tag(0), *first, tag(1000), *second, tag(1999)], *changes)
    _save_ball(folder)
    return "scan.l"


def save_petsird_ball(folder):
    """With time of flight, and crystals of unequal efficiency."""
    from raw.test_petsird import EDGES, block, polygon, write

    random = np.random.default_rng(1)
    efficiencies = random.uniform(0.5, 1.0, len(polygon()[1]))
    header, centres = polygon(efficiencies=efficiencies)
    first, second = np.tril_indices(len(centres), -1)
    steps, middles = centres[second] - centres[first], (centres[second] + centres[first]) / 2
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    lengths = _chords(np.linalg.norm(np.cross(CENTRE - middles, steps), axis=1))
    blocks = []
    for start, pairs in zip(
        (0, 1000), _drawn(lengths * efficiencies[first] * efficiencies[second]), strict=True
    ):
        along = np.sum((CENTRE - middles[pairs]) * steps[pairs], axis=1)
        along += lengths[pairs] * random.uniform(-0.5, 0.5, len(pairs)) + random.normal(
            0, 30 / 2.355, len(pairs)
        )
        events = np.stack([first[pairs], second[pairs], np.digitize(along, EDGES[1:-1])], axis=1)
        blocks.append(block(start, start + 1000, events))
    write(folder / "scan.petsird", header, blocks)
    _save_ball(folder)
    return "scan.petsird"


def assert_is_the_ball(path, values=(sum(RATES),)):  # noqa: B008
    """In place and amount. `values` has its concentration in each frame."""
    image = nibabel.load(path)
    frames = nibabel.four_to_three(image) if image.ndim == 4 else [image]
    for frame, value in zip(frames, values, strict=True):
        assert centroid(frame) == pytest.approx(CENTRE * (-1, -1, 1), abs=1)
        assert frame.get_fdata().sum() * VOXEL**3 == pytest.approx(
            value * 4 / 3 * np.pi * RADIUS**3, rel=0.04
        )


def _chords(distances):
    return 2 * np.sqrt(np.maximum(RADIUS**2 - distances**2, 0))


def _drawn(lengths):
    """For each second, the index of each event's line."""
    random = np.random.default_rng(0)
    return [np.repeat(np.arange(len(lengths)), random.poisson(rate * lengths)) for rate in RATES]


def _save_ball(folder):
    """It serves as the grid and as the guide."""
    affine = np.diag([-VOXEL, -VOXEL, -VOXEL, 1])
    affine[:3, 3] = VOXEL * (SHAPE // 2)
    places = nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(SHAPE), 0, -1))
    inside = np.linalg.norm(places - CENTRE * (-1, -1, 1), axis=-1) < RADIUS
    save_image(folder / "ball.nii", ndimage.gaussian_filter(1.0 * inside, 0.4), affine)
