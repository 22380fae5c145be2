"""Means over the counts of each second, which change when the head moves. They change with the uptake too."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import njit
from scipy import ndimage

from mkrem_adapters.alignment.motion.coarse import CoarseScan
from mkrem_adapters.alignment.motion.summary import Moments
from mkrem_adapters.formats.exam import Frame
from mkrem_adapters.formats.listmode.base import milliseconds
from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry.rigid import RigidMove
from mkrem_plugin.projectors.moved import MovedProjector

_FEWEST_TICKS, _MOST_TICKS = 200, 3600  # between them, a tick is a second
_SHOWN_TRUES = 100_000  # in a point of the chart, which is then good to about 0.2 mm
_MOMENTS = 9


@dataclass(frozen=True, eq=False)
class Trace:
    """From `times[i]` to `times[i + 1]`: the sums of some features over the prompts, less those over the delayeds."""

    times: Array
    sums: Array
    prompts: Array
    delayeds: Array

    @property
    def trues(self) -> Array:
        return np.asarray(self.prompts - self.delayeds)


def moment_trace(scan: CoarseScan, frame: Frame) -> Trace:
    """The features' means are the moments of the counts: x, y, z; xx, yy, zz; xy, xz, yz.

    A line tells only the place across it, `s = x cos + y sin`. Over all directions that gives the moments.
    """
    layout = scan.layout
    distance, angle = layout.bin_positions(), layout.view_angles()[:, None]
    x, y = 2 * distance * np.cos(angle), 2 * distance * np.sin(angle)
    xx, yy = (distance**2 * (1 + 2 * sign * np.cos(2 * angle)) for sign in (1, -1))
    lines = np.stack([x, y, xx, yy, x * y], axis=-1).reshape(-1, 5)
    return _trace(scan, frame, _MOMENTS, _add_moments, layout.plane_positions(), lines)


def matched_trace(scan: CoarseScan, frame: Frame) -> Trace:
    """The features are the slopes of a count's log-likelihood along the six ways to move.

    No other features tell a small move as well. They need an image, and so cost more than the moments.
    """
    counts = scan.histogram(frame)
    image = ndimage.gaussian_filter(scan.image(counts), 1)
    still = scan.projector(image)
    per_count = scan.factors / np.maximum(
        scan.factors * (still + 0.05 * still.mean()) + scan.randoms(counts), 1e-20
    )
    slopes = np.empty((per_count.size, 6), np.float32)
    for way, step in enumerate(np.eye(6)):
        forth, back = (MovedProjector(scan.projector, RigidMove(*np.split(s * step, 2))) for s in (1, -1))
        slopes[:, way] = ((forth(image) - back(image)) * per_count).ravel()
    return _trace(scan, frame, 6, _add_features, slopes)


def centre_and_spread(moments: Trace) -> Moments:
    """For a chart, along the scanner's axes. Ticks are pooled until their noise is low."""
    passed = np.maximum.accumulate(np.cumsum(moments.trues)).clip(0)
    groups = np.unique(
        (passed // _SHOWN_TRUES).clip(max=passed[-1] // _SHOWN_TRUES - 1), return_inverse=True
    )[1]
    trues = np.maximum(np.bincount(groups, moments.trues), 1)
    means = np.stack([np.bincount(groups, column) / trues for column in moments.sums.T[:6]], axis=1)
    middles = np.bincount(groups, moments.times[:-1] + np.diff(moments.times) / 2) / np.bincount(groups)
    return Moments(middles, means[:, :3], np.sqrt(np.maximum(means[:, 3:] - means[:, :3] ** 2, 0)))


def _trace(scan: CoarseScan, frame: Frame, features: int, add: Callable[..., None], *tables: Any) -> Trace:
    start, stop = milliseconds(frame)
    tick = math.ceil(min(max(1000, (stop - start) / _MOST_TICKS), (stop - start) / _FEWEST_TICKS))
    times = np.append(np.arange(start, stop, tick), stop)
    sums, counts = np.zeros((len(times) - 1, features)), np.zeros((len(times) - 1, 2))
    for bins, when, is_prompt in scan.events(frame):
        add(bins, ((when - start) // tick).astype(np.int32), is_prompt, *tables, sums, counts)
    return Trace(times / 1000, sums, prompts=counts[:, 1], delayeds=counts[:, 0])


@njit(cache=True, nogil=True)
def _add_moments(
    bins: Array, ticks: Array, is_prompt: Array, heights: Array, lines: Array, sums: Array, counts: Array
) -> None:
    for event, index in enumerate(bins):
        if index < 0:
            continue
        plane, line = divmod(np.uint32(index), np.uint32(len(lines)))
        x, y, z, sign = lines[line, 0], lines[line, 1], heights[plane], 2 * is_prompt[event] - 1
        values = (x, y, z, lines[line, 2], lines[line, 3], z * z, lines[line, 4], x * z, y * z)
        for moment in range(_MOMENTS):
            sums[ticks[event], moment] += sign * values[moment]
        counts[ticks[event], int(is_prompt[event])] += 1


@njit(cache=True, nogil=True)
def _add_features(
    bins: Array, ticks: Array, is_prompt: Array, table: Array, sums: Array, counts: Array
) -> None:
    for event, index in enumerate(bins):
        if index >= 0:
            for feature in range(table.shape[1]):
                sums[ticks[event], feature] += (2 * is_prompt[event] - 1) * table[index, feature]
            counts[ticks[event], int(is_prompt[event])] += 1
