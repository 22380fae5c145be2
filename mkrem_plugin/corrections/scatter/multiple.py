"""Pairs that scatter more than once."""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from mkrem_plugin.corrections.scatter.compton import EnergyWindow, counted_turns
from mkrem_plugin.corrections.scatter.lines import whole_turn
from mkrem_plugin.corrections.scatter.table import ScatterTable


def with_multiple_scatter(single: ScatterTable, depth: float, energy: EnergyWindow) -> ScatterTable:
    """Single scatter plus a blurred copy of it. `depth` is the mean integral of mu along the true counts' lines.

    If a share `p` of scattered photons is counted, a pair is counted after `n` scatters about `(p depth)^n / n!`
    times as often as after none. So the copy weighs `p depth / 2`.

    The window bounds the sum of the squared angles. So one turn fills a disc, two turns fill a ball in four
    dimensions, and their sum has 4/3 of the mean square of one. The blur at the detectors adds that third.
    """
    share, mean_square = counted_turns(energy)
    detectors = single.detectors
    turn = math.sqrt(mean_square / 3 / 2)  # radians, along each of two directions
    ring_step = 2 * detectors.half_length / (detectors.rings - 1) if detectors.rings > 1 else math.inf
    # Either end may move. That moves the view and the fan angle by half as much.
    along, across = (
        turn * detectors.radius / math.sqrt(2) / ring_step,
        turn / 2 / (math.pi / detectors.per_ring),
    )
    blurred = gaussian_filter(
        whole_turn(single.values[:, :, :, :-1]),
        (0, along, along, across / 2, across),
        mode=["nearest", "nearest", "nearest", "wrap", "nearest"],
    )
    views = single.values.shape[3]
    return replace(single, values=single.values + np.float32(share * depth / 2) * blurred[:, :, :, :views])
