"""Scatter on a coarse set of LORs, and its expansion to sinograms and events.

Scatter is smooth, so it is simulated between a few `CoarseDetectors`, kept in a `ScatterTable`, and interpolated
linearly for any other LOR.

The conventions are a sinogram's. An LOR at the view angle `phi` and the distance `R sin(beta)` from the axis ends
at the angle `phi + beta` on the cylinder and starts at `phi - beta + pi`. An angle `a` is at `(R sin a, -R cos a)`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from mkrem_plugin.arrays import Array, ComputedArray, Shape, as_float32, require_finite, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout, TimeOfFlight
from mkrem_plugin.projectors.vectors import inner_loop
from mkrem_plugin.threads import in_spans, is_thread_safe

_PER_RING = 64
_RINGS_PER_RADIUS, _MOST_RINGS = 9, 16
_EVENTS_AT_ONCE = 2**18
_MOST_TOF_NODES = 65


@dataclass(frozen=True)
class CoarseDetectors:
    """The detectors of a simulation: `rings` rings of `per_ring` points on a cylinder.

    The rings lie from `-half_length` to `half_length` mm along it.
    Their LORs have views over half a turn from `first_view`, both ends included, and `2 * fan + 1` bins.
    """

    radius: float
    half_length: float
    rings: int
    per_ring: int
    fan: int
    first_view: float = 0.0

    @classmethod
    def spanning(cls, layout: SinogramLayout) -> "CoarseDetectors":
        """As few as follow the scatter on all LORs of `layout`: about 35 mm apart in a scanner for people."""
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
        """The start and end detector of every LOR, `[view, bin, start ring, end ring, 2]`.

        The last view is left out, since it is the first one reversed. Odd bins lie half a view further on.
        """
        view, offset, start_ring, end_ring = np.ogrid[
            : self.per_ring // 2, -self.fan : self.fan + 1, : self.rings, : self.rings
        ]
        start = (view - offset // 2 + self.per_ring // 2) % self.per_ring * self.rings + start_ring
        end = (view + (offset + 1) // 2) % self.per_ring * self.rings + end_ring
        return np.stack(np.broadcast_arrays(start, end), axis=-1)

    def arranged(self, by_pair: Array) -> Array:
        """From `[view, bin, start ring, end ring, tof]` for the `pairs`, to the nodes of a table."""
        values = by_pair.transpose(4, 2, 3, 0, 1)
        turn = whole_turn(values)
        odd = np.arange(-self.fan, self.fan + 1) % 2 == 1
        turn[..., odd] = (turn[..., odd] + np.roll(turn[..., odd], 1, axis=3)) / 2
        half = turn[:, :, :, : self.per_ring // 2 + 1]
        # Straight lines between the nodes would lie above the tails and below the peak, by a twelfth of the curvature.
        curvature = np.diff(half, 2, prepend=half[..., :1], append=half[..., -1:])
        return np.ascontiguousarray(np.maximum(half - curvature / 12, 0), np.float32)


def whole_turn(half: Array) -> Array:
    """A table's views of half a turn, followed by the same LORs reversed."""
    return np.concatenate([half, half[::-1, :, :, :, ::-1].swapaxes(1, 2)], axis=3)


class CylinderLors(NamedTuple):
    """LORs by their view `angle`, their `distance` from the axis, and the z at which they meet the cylinder.

    `sense` is -1 for an LOR that had to be reversed to lie within the half turn of the views, and else 1.
    `midpoint` is how far the given points' midpoint lies past the chord's, towards the given end.
    """

    angle: Array
    distance: Array
    start_z: Array
    end_z: Array
    sense: Array
    midpoint: Array


def cylinder_coordinates(start: Array, end: Array, radius: float, first_view: float) -> CylinderLors:
    """The points need not lie on the cylinder, so the crystals may form a polygon."""
    (x, y, z), (dx, dy, dz) = ((start + end) / 2).T, (end - start).T
    across = np.maximum(np.hypot(dx, dy), 1e-6)
    turns, angle = np.divmod(np.arctan2(dx, -dy) - first_view, math.pi)
    sense = 1 - 2 * (turns % 2)
    # An LOR along the bore, like one outside the cylinder, is put at its very edge.
    distance = np.where(across > 1e-3, sense * (y * dx - x * dy) / across, radius).clip(
        -0.9999 * radius, 0.9999 * radius
    )
    past, slope = (x * dx + y * dy) / across, dz / across
    middle, rise = z - past * slope, sense * slope * np.sqrt(radius**2 - distance**2)
    return CylinderLors(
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


@dataclass(frozen=True, eq=False)
class ScatterTable:
    """Scatter on the LORs between coarse detectors, as `values[tof, start ring, end ring, view, bin]`.

    The values are in the units of a projection, activity x mm: times an LOR's efficiency, without attenuation,
    they are counts. Between the LORs they are linear. A table for a Siemens mMR takes under 1 MiB.
    """

    detectors: CoarseDetectors
    values: Array
    tof: TimeOfFlight | None = None

    def scaled(self, factors: Any) -> "ScatterTable":
        """`factors` broadcast against `values`."""
        return replace(self, values=(self.values * factors).astype(np.float32))

    def untimed(self) -> "ScatterTable":
        """The sum over the TOF bins."""
        total = np.tensordot(bins_per_node(self.tof), self.values, 1)
        return ScatterTable(self.detectors, total[None].astype(np.float32))

    def sinogram(self, layout: SinogramLayout, efficiencies: Any = None) -> "ScatterSinogram":
        """The bins of `layout`, times their `efficiencies`. They are computed when they are sliced."""
        if layout.tof is not None and layout.tof != self.tof:
            raise InputError(f"the scatter was simulated for the TOF bins {self.tof}, not for {layout.tof}")
        if np.shape(efficiencies) not in ((), layout.shape, layout.shape[-3:]):
            raise InputError(
                f"the efficiencies have shape {np.shape(efficiencies)}, but the layout {layout.shape}"
            )
        return ScatterSinogram(self if layout.tof else self.untimed(), layout, efficiencies)

    def at(self, start: Any, end: Any, offsets: Any = None) -> Array:
        """The value of each LOR from `start` to `end`, both `[event, 3]` in mm.

        With `offsets` it is that of the TOF bin whose centre lies so many mm past the midpoint, towards the end.
        """
        table, detectors = self.untimed() if offsets is None else self, self.detectors
        found = np.empty(len(start), np.float32)
        for batch, one, other in event_batches(start, end):
            lors = cylinder_coordinates(one, other, detectors.radius, detectors.first_view)
            along = 0.0 if offsets is None else np.asarray(offsets[batch]) + lors.midpoint
            places = [
                _places(along * lors.sense, tof_nodes(table.tof)),
                _places(lors.start_z, detectors.ring_positions),
                _places(lors.end_z, detectors.ring_positions),
                _places(lors.angle, detectors.view_angles),
                _places(np.arcsin(lors.distance / detectors.radius), detectors.fan_angles),
            ]
            values = found[batch]
            in_spans(_interpolate, len(values), table.values, np.stack(places, axis=1), values, steps=2**5)
        return found


@dataclass(frozen=True, eq=False)
class ScatterSinogram(ComputedArray):
    """A sinogram of scatter that slices like an array, and holds only its coarse `table`.

    `np.asarray` gives all of it. `efficiencies` are `None`, a number, or slice like a sinogram.
    """

    table: ScatterTable
    layout: SinogramLayout
    efficiencies: Any = None

    @property
    def shape(self) -> Shape:
        return self.layout.shape

    @property
    def is_thread_safe(self) -> bool:
        return not np.ndim(self.efficiencies) or is_thread_safe(self.efficiencies)

    def _part(self, keys: list[Any]) -> Array:
        chosen = [weights[each] for weights, each in zip(self._weights, [0, *keys][-4:], strict=True)]
        tof, planes, views, bins = map(np.atleast_2d, chosen)
        nodes = self.table.values
        values = np.tensordot(tof, nodes, 1).reshape(len(tof), planes.shape[1], math.prod(nodes.shape[3:]))
        values = views @ (planes @ values).reshape(len(tof), len(planes), *nodes.shape[3:])
        values = values.reshape(-1, nodes.shape[4]) @ bins.T
        values = values.reshape([len(weights) for weights in chosen if weights.ndim == 2])
        if self.efficiencies is not None:
            axes = np.ndim(self.efficiencies)
            values *= to_numpy(self.efficiencies[tuple(keys[-axes:])] if axes else self.efficiencies)
        return np.asarray(values)

    def by_ring_pair(self, weights: Array) -> Array:
        """Each plane's sum of its bins times `weights`, split by the table's pairs of rings."""
        _, planes, views, bins = self._weights
        nodes = self.table.untimed().values.reshape(planes.shape[1], -1)
        return np.asarray(planes * ((views.T @ weights @ bins).reshape(len(planes), -1) @ nodes.T), float)

    @cached_property
    def _weights(self) -> tuple[Array, Array, Array, Array]:
        """For each axis of the sinogram, the matrix that takes the table's nodes to it."""
        layout, detectors = self.layout, self.table.detectors
        fan_angles = np.arcsin(layout.bin_positions() / layout.scanner.radius)
        return (
            _tof_weights(layout.tof),
            _plane_weights(layout, detectors.ring_positions),
            _linear_weights(layout.view_angles(), detectors.view_angles),
            _linear_weights(fan_angles, detectors.fan_angles),
        )


def _linear_weights(positions: Array, nodes: Array) -> Array:
    """The matrix `[position, node]` of linear interpolation. Beyond the nodes the last value holds."""
    distances = np.abs(_places(positions, nodes)[:, None] - np.arange(len(nodes)))
    return np.maximum(1 - distances, 0).astype(np.float32)


def _plane_weights(layout: SinogramLayout, rings: Array) -> Array:
    """The matrix `[plane, start ring * end ring]` that interpolates between pairs of rings at these z."""
    middle, drop = layout.plane_positions(), layout.plane_drops()
    start, end = _linear_weights(middle + drop / 2, rings), _linear_weights(middle - drop / 2, rings)
    return (start[:, :, None] * end[:, None, :]).reshape(layout.planes, -1)


def bins_per_node(tof: TimeOfFlight | None) -> Array:
    """The weights by which the TOF nodes add up to the sum over all TOF bins."""
    return np.asarray(_tof_weights(tof).sum(axis=0))


def _tof_weights(tof: TimeOfFlight | None) -> Array:
    nodes = tof_nodes(tof)
    return _linear_weights(np.linspace(nodes[0], nodes[-1], tof.bins if tof else 1), nodes)


def _places(positions: Array, nodes: Array) -> Array:
    """Fractional indices among evenly spaced nodes."""
    step = nodes[1] - nodes[0] if len(nodes) > 1 else math.inf
    return np.asarray(np.clip((positions - nodes[0]) / step, 0, len(nodes) - 1), np.float32)


def tof_nodes(tof: TimeOfFlight | None) -> Array:
    """Where along an LOR a table has values, in mm past the midpoint: at each TOF bin, unless there are many."""
    if tof is None:
        return np.zeros(1)
    reach = (tof.bins - 1) / 2 * tof.bin_width
    return np.linspace(-reach, reach, min(tof.bins, _MOST_TOF_NODES))


@njit(nogil=True, cache=True)
def _interpolate(first: int, last: int, values: Array, places: Array, found: Array) -> None:
    """`values[tof, start, end, view, bin]`, linear between its nodes, at `places[line, axis]` within them."""
    for line in range(first, last):
        t, s, e, v, b = places[line]
        total = 0.0
        for tof, share in _neighbours(t, values.shape[0]):
            for start, second in _neighbours(s, values.shape[1]):
                for end, third in _neighbours(e, values.shape[2]):
                    for view, fourth in _neighbours(v, values.shape[3]):
                        for tangential, fifth in _neighbours(b, values.shape[4]):
                            weight = share * second * third * fourth * fifth
                            total += weight * values[tof, start, end, view, tangential]
        found[line] = total


@inner_loop
def _neighbours(place: float, nodes: int) -> tuple[tuple[int, float], tuple[int, float]]:
    below = int(place)
    return (below, 1.0 - (place - below)), (min(below + 1, nodes - 1), 1.0 * (place - below))
