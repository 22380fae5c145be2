"""The coarse detectors that scatter is simulated for, and where any line lies among theirs.

The conventions are a sinogram's. A line at the view angle `phi` and the distance `R sin(beta)` from the axis ends
at the angle `phi + beta` on the cylinder and starts at `phi - beta + pi`. An angle `a` is at `(R sin a, -R cos a)`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mkrem_plugin.arrays import Array, as_float32, require_finite
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout

_PER_RING = 64
_RINGS_PER_RADIUS, _MOST_RINGS = 9, 16
_EVENTS_AT_ONCE = 2**18


@dataclass(frozen=True)
class CoarseDetectors:
    """`rings` rings of `per_ring` points on a cylinder, from `-half_length` to `half_length` mm along it.

    Their lines have views over half a turn from `first_view`, both ends included, and `2 * fan + 1` bins.
    """

    radius: float
    half_length: float
    rings: int
    per_ring: int
    fan: int
    first_view: float = 0.0

    @classmethod
    def spanning(cls, layout: SinogramLayout) -> "CoarseDetectors":
        """As few as follow the scatter on all lines of `layout`: about 35 mm apart in a scanner for people."""
        scanner = layout.scanner
        half_length = (scanner.rings - 1) * scanner.ring_spacing / 2
        rings = 1 + math.ceil(2 * half_length / scanner.radius * _RINGS_PER_RADIUS)
        fan = math.ceil(math.asin(layout.field_radius / scanner.radius) / math.pi * _PER_RING)
        rings, fan = min(rings, scanner.rings, _MOST_RINGS), min(fan, _PER_RING // 2 - 1)
        return cls(scanner.radius, half_length, rings, _PER_RING, fan, scanner.view_offset)

    @property
    def ring_positions(self) -> Array:
        return np.linspace(-self.half_length, self.half_length, self.rings)

    @property
    def view_angles(self) -> Array:
        return self.first_view + np.linspace(0, math.pi, self.per_ring // 2 + 1)

    @property
    def fan_angles(self) -> Array:
        return math.pi / self.per_ring * np.arange(-self.fan, self.fan + 1)

    def positions(self) -> Array:
        """`[detector, 3]`, in mm. The rings run fastest."""
        angles = self.first_view + 2 * math.pi / self.per_ring * np.arange(self.per_ring)[:, None]
        x, y = self.radius * np.sin(angles), -self.radius * np.cos(angles)
        return np.stack(np.broadcast_arrays(x, y, self.ring_positions), axis=-1).reshape(-1, 3)

    def pairs(self) -> Array:
        """The start and end detector of every line, `[view, bin, start ring, end ring, 2]`.

        The last view is left out, since it is the first one reversed. Odd bins lie half a view further on.
        """
        view, offset, start_ring, end_ring = np.ogrid[
            : self.per_ring // 2, -self.fan : self.fan + 1, : self.rings, : self.rings
        ]
        start = (view - offset // 2 + self.per_ring // 2) % self.per_ring * self.rings + start_ring
        end = (view + (offset + 1) // 2) % self.per_ring * self.rings + end_ring
        return np.stack(np.broadcast_arrays(start, end), axis=-1)

    def arranged(self, by_pair: Array) -> Array:
        """From `[view, bin, start ring, end ring, timing]` for the `pairs`, to the nodes of a table."""
        values = by_pair.transpose(4, 2, 3, 0, 1)
        turn = whole_turn(values)
        odd = np.arange(-self.fan, self.fan + 1) % 2 == 1
        turn[..., odd] = (turn[..., odd] + np.roll(turn[..., odd], 1, axis=3)) / 2
        half = turn[:, :, :, : self.per_ring // 2 + 1]
        # Straight lines between the nodes would lie above the tails and below the peak, by a twelfth of the curvature.
        curvature = np.diff(half, 2, prepend=half[..., :1], append=half[..., -1:])
        return np.ascontiguousarray(np.maximum(half - curvature / 12, 0), np.float32)


def whole_turn(half: Array) -> Array:
    """A table's views of half a turn, followed by the same lines reversed."""
    return np.concatenate([half, half[::-1, :, :, :, ::-1].swapaxes(1, 2)], axis=3)


class CylinderLines(NamedTuple):
    """Lines by their view `angle`, their `distance` from the axis, and the z at which they meet the cylinder.

    `sense` is -1 for a line that had to be reversed to lie within the half turn of the views, and else 1.
    `midpoint` is how far the given points' midpoint lies past the chord's, towards the given end.
    """

    angle: Array
    distance: Array
    start_z: Array
    end_z: Array
    sense: Array
    midpoint: Array


def cylinder_coordinates(start: Array, end: Array, radius: float, first_view: float) -> CylinderLines:
    """The points need not lie on the cylinder, so the crystals may form a polygon."""
    (x, y, z), (dx, dy, dz) = ((start + end) / 2).T, (end - start).T
    across = np.maximum(np.hypot(dx, dy), 1e-6)
    turns, angle = np.divmod(np.arctan2(dx, -dy) - first_view, math.pi)
    sense = 1 - 2 * (turns % 2)
    # A line along the bore, like one outside the cylinder, is put at its very edge.
    distance = np.where(across > 1e-3, sense * (y * dx - x * dy) / across, radius).clip(
        -0.9999 * radius, 0.9999 * radius
    )
    past, slope = (x * dx + y * dy) / across, dz / across
    middle, rise = z - past * slope, sense * slope * np.sqrt(radius**2 - distance**2)
    return CylinderLines(
        angle + first_view, distance, middle - rise, middle + rise, sense, past * np.hypot(1, slope)
    )


def event_batches(start: Any, end: Any) -> Iterator[tuple[slice, Array, Array]]:
    """Runs of checked start and end points, each with its place in the list."""
    if np.shape(start) != np.shape(end) or np.shape(start)[1:] != (3,):
        raise InputError(
            f"the start and end points have shapes {np.shape(start)} and {np.shape(end)}, but both need (events, 3)"
        )
    for first in range(0, len(start), _EVENTS_AT_ONCE):
        batch = slice(first, first + _EVENTS_AT_ONCE)
        one, other = as_float32(start[batch], "the start points"), as_float32(end[batch], "the end points")
        require_finite(one + other, "the list of start or end points")
        yield batch, one, other
