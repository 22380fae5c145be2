import math
from dataclasses import replace

import numpy as np
import pytest

from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import Scanner, Segment, SinogramLayout, TimeOfFlight, layout_differences

MMR = Scanner(rings=64, detectors_per_ring=504, radius=335.0, ring_spacing=4.0625)
SMALL = SinogramLayout.from_span(
    Scanner(rings=3, detectors_per_ring=12, radius=10.0, ring_spacing=2.0), bins=5
)


def test_has_the_mmr_planes():
    span11 = SinogramLayout.from_span(MMR, bins=344, span=11, max_ring_difference=60)
    assert span11.shape == (837, 252, 344)
    assert [each.planes for each in span11.segments] == [27, 49, 71, 93, 115, 127, 115, 93, 71, 49, 27]
    assert SinogramLayout.from_span(MMR, bins=344, max_ring_difference=60).planes == 4084


def test_timing_bins_come_first():
    assert replace(SMALL, tof=TimeOfFlight(bins=7, bin_width=1, sigma=1)).shape == (7, 9, 6, 5)


def test_end_points_worked_by_hand():
    # The last plane joins the outer rings. View 3 is a quarter turn, and bin 4 lies at 10 sin(30 degrees).
    start, end = SMALL.endpoints(np.array(8), np.array(3), np.array(4))
    np.testing.assert_allclose([start, end], [[-math.sqrt(75), 5, 2], [math.sqrt(75), 5, -2]], atol=1e-5)


def test_span_1_joins_every_pair_of_rings_once():
    start, end = SMALL.endpoints(np.arange(9), np.array(0), np.array(2))
    assert sorted(zip(start[:, 2], end[:, 2], strict=True)) == [
        (a, b) for a in (-2, 0, 2) for b in (-2, 0, 2)
    ]


def test_a_mashed_view_lies_amid_its_parts():
    np.testing.assert_allclose(replace(SMALL, views=2).view_angles(), SMALL.view_angles()[[1, 4]])


def test_views_that_do_not_divide_the_detectors_start_at_the_first():
    np.testing.assert_allclose(
        replace(SMALL, views=4).view_angles(), SMALL.view_angles()[0] + np.arange(4) * np.pi / 4
    )


def test_arc_corrected_bins_are_evenly_spaced():
    assert replace(SMALL, bins=4, arc_bin_size=1.5).bin_positions().tolist() == [-3, -1.5, 0, 1.5]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"views": 0}, "at least one"),
        ({"segments": (Segment(0, 3, 1),)}, "3 rings"),
        ({"bins": 12}, "do not fit"),
        ({"arc_bin_size": 5.0}, "do not fit"),
    ],
)
def test_refuses_impossible_layouts(changes, message):
    with pytest.raises(InputError, match=message):
        replace(SMALL, **changes)


def test_refuses_impossible_scanners():
    with pytest.raises(InputError, match="radius"):
        replace(MMR, radius=math.nan)
    with pytest.raises(InputError, match="time of flight"):
        TimeOfFlight(bins=3, bin_width=1, sigma=0)


def test_differences_are_named_and_rounding_is_not_one():
    assert (
        layout_differences(SMALL, replace(SMALL, scanner=replace(SMALL.scanner, radius=10.0001, name="x")))
        == []
    )
    assert layout_differences(SMALL, replace(SMALL, views=3)) == ["views: 6 against 3"]
    assert layout_differences(SMALL, replace(SMALL, arc_bin_size=1.0)) == ["only the second is arc-corrected"]
    assert "a segment of" in layout_differences(SMALL, replace(SMALL, segments=SMALL.segments[::-1]))[0]
