"""The single-scatter simulation against formulae worked by hand and a brute-force sum."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erf

from mkrem_plugin import (
    EnergyWindow,
    ImageGrid,
    InputError,
    Scanner,
    SinogramLayout,
    TimeOfFlight,
    simulate_scatter,
)
from mkrem_plugin.corrections.scatter.simulation import counted_per_steradian, relative_attenuation

SCANNER = Scanner(rings=4, detectors_per_ring=128, radius=300, ring_spacing=30, view_offset=-0.3)
LAYOUT = SinogramLayout.from_span(SCANNER, bins=65)
GRID = ImageGrid((72, 72, 56), 3, (-90, -120, -75))
WINDOW = EnergyWindow(430, 610, 0.145)
WATER, BODY, SOURCE = 0.0096, ((20, -15, 5), 75), ((45, -30, 15), 35)


def ball(centre, radius):
    axes = np.meshgrid(*(GRID.centres(axis) - centre[axis] for axis in range(3)), indexing="ij")
    return np.linalg.norm(axes, axis=0) < radius


def chord(points, directions, centre, radius):
    """From where to where rays from the points run inside a ball."""
    middle = ((centre - points) * directions).sum(axis=1)
    half = np.sqrt(np.maximum(radius**2 - ((centre - points) ** 2).sum(axis=1) + middle**2, 0))
    return np.maximum(middle - half, 0), np.maximum(middle + half, 0)


def klein_nishina(energy, cosine):
    kept = 1 / (1 + energy / 511 * (1 - cosine))
    return kept**2 * (kept + 1 / kept - (1 - cosine**2))


def total_cross_section(energy):
    cosines = np.linspace(-1, 1, 101)
    return 2 * math.pi * np.trapezoid(klein_nishina(np.asarray(energy)[..., None], cosines), cosines)


def in_window(energy):
    width = 0.145 * np.sqrt(511 * energy) / 2.355 * math.sqrt(2)
    return (erf((610 - energy) / width) - erf((430 - energy) / width)) / 2


def watson(start, end):
    """The scatter on one line, and its mean place past the midpoint, with exact chords and 5 mm scatter points."""
    points = np.mgrid[-72.5:75:5, -72.5:75:5, -72.5:75:5].reshape(3, -1).T
    points = points[np.linalg.norm(points, axis=1) < BODY[1]] + BODY[0]

    def leg(detector, origins=points):
        length = np.linalg.norm(detector - origins, axis=1)
        direction = (detector - origins) / length[:, None]
        return direction, length, direction[:, :2] @ detector[:2] / SCANNER.radius

    (to_start, start_length, start_cos), (to_end, end_length, end_cos) = leg(start), leg(end)
    cosine = -(to_start * to_end).sum(axis=1)
    energy = 511 / (2 - cosine)
    rise = total_cross_section(energy) / total_cross_section(511)
    weight = WATER * 5**3 * klein_nishina(511, cosine) / total_cross_section(511) * in_window(energy)
    weight *= start_cos * end_cos / (start_length * end_length) ** 2 / in_window(511)
    total = moment = 0
    for own, other, sense in ((to_start, to_end, -1), (to_end, to_start, 1)):
        near, far = chord(points, own, *SOURCE)
        depth = WATER * (chord(points, own, *BODY)[1] + rise * chord(points, other, *BODY)[1])
        counts = weight * (far - near) * np.exp(-depth)
        total += counts.sum()
        moment += counts @ ((start_length - end_length) / 2 + sense * (near + far) / 2)
    _, length, cos = leg(end, start[None])
    return total * (length[0] / cos[0]) ** 2, moment / total


@pytest.fixture(scope="module")
def timed():
    layout = replace(LAYOUT, tof=TimeOfFlight(bins=21, bin_width=30, sigma=25))
    return layout, simulate_scatter(layout, ball(*SOURCE), WATER * ball(*BODY), GRID, energy=WINDOW)


def test_the_chance_of_a_turn_follows_klein_and_nishina():
    everything = EnergyWindow(100, 1000, 0.01)
    # At 511 keV the total is 3.608 r^2. Straight on the differential is r^2, and at a right angle 3/16 of that.
    assert counted_per_steradian(np.array([1.0, 0.0]), everything) == pytest.approx(
        np.array([1, 3 / 16]) / 3.608, rel=1e-3
    )
    assert relative_attenuation(np.array(0.0)) == pytest.approx(
        total_cross_section(255.5) / 2 / 3.608, rel=1e-3
    )


def test_the_simulation_is_watsons_sum_with_no_free_scale(timed):
    layout, table = timed
    sinogram = np.asarray(table.sinogram(layout))
    places = 30 * (np.arange(21) - 10)
    for line in [(7, 0, 32), (7, 5, 38), (0, 21, 29), (15, 40, 24), (10, 63, 20), (3, 33, 42)]:
        expected, place = watson(*(each.astype(float) for each in layout.endpoints(*line)))
        found = sinogram[:, *line]
        assert found.sum() == pytest.approx(expected, rel=0.04), line
        assert found @ places / found.sum() == pytest.approx(place, abs=3), line


def test_the_timing_bins_add_up_to_the_scatter_without_them(timed):
    layout, table = timed
    plain = simulate_scatter(LAYOUT, ball(*SOURCE), WATER * ball(*BODY), GRID, energy=WINDOW).sinogram(LAYOUT)
    assert np.sum(table.sinogram(layout), axis=0) == pytest.approx(plain[...], rel=1e-4, abs=1e-7)


@pytest.mark.parametrize("bins", [9, 201])
def test_an_event_gets_the_value_of_its_bin_from_either_end(bins):
    layout = replace(LAYOUT, tof=TimeOfFlight(bins=bins, bin_width=600 / bins, sigma=25))
    table = simulate_scatter(layout, ball(*SOURCE), WATER * ball(*BODY), GRID)
    timing, *lines = np.random.default_rng(0).integers(layout.shape, size=(500, 4)).T
    sinogram = np.asarray(table.sinogram(layout))
    expected = pytest.approx(sinogram[timing, *lines], abs=1e-4 * float(sinogram.max()))
    (start, end), offsets = layout.endpoints(*lines), (timing - bins // 2) * layout.tof.bin_width
    assert table.at(start, end, offsets) == expected
    assert table.at(end, start, -offsets) == expected
    # A crystal that lies further out moves the midpoint, from which the offset counts.
    further = end + 20 * (end - start) / np.linalg.norm(end - start, axis=1, keepdims=True)
    assert table.at(start, further, offsets - 10) == expected
    assert table.at(start, end) == pytest.approx(
        sinogram.sum(axis=0)[*lines], abs=1e-3 * float(sinogram.max())
    )


@pytest.mark.parametrize(
    "key",
    [
        3,
        (..., slice(1, None, 7), slice(4, 30)),
        (2, slice(3, 9)),
        (1, 2, 3, 4),
        (..., -1),
        np.s_[:, 5:5],
        [1, 4],
    ],
)
def test_a_slice_is_that_of_the_whole_sinogram(timed, key):
    layout, table = timed
    efficiencies = np.random.default_rng(0).random(LAYOUT.shape, np.float32)
    whole = np.asarray(table.sinogram(layout)) * efficiencies
    np.testing.assert_allclose(table.sinogram(layout, efficiencies)[key], whole[key], rtol=1e-5, strict=True)


def test_nothing_scatters_in_air():
    assert not simulate_scatter(LAYOUT, ball(*SOURCE), np.zeros(GRID.shape), GRID).values.any()


@pytest.mark.parametrize("window", [(0.43, 0.61), (610, 430), (520, 650), (430, 610, 14.5), (430, 610, 0)])
def test_an_impossible_energy_window_is_refused(window):
    with pytest.raises(InputError, match="energy"):
        EnergyWindow(*window)


def test_the_energy_resolution_widens_as_the_root_of_the_energy():
    """At 400 keV a resolution of 20% is a sigma of 38.40 keV, so a window from 438.4 keV begins at one sigma."""
    assert EnergyWindow(438.4, 900, 0.2).acceptance(400.0) == pytest.approx(0.1587, abs=2e-4)
