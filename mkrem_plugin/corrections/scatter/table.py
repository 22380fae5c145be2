"""Scatter on a coarse set of lines, and its expansion to sinograms and events."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array, ComputedArray, Shape, to_numpy
from mkrem_plugin.corrections.scatter.lines import CoarseDetectors, cylinder_coordinates, event_batches
from mkrem_plugin.corrections.scatter.loops import interpolate
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout, TimeOfFlight
from mkrem_plugin.threads import in_spans, is_thread_safe

_MOST_TIMING_NODES = 65


def timing_nodes(tof: TimeOfFlight | None) -> Array:
    """Where along a line a table has values, in mm past the midpoint: at each timing bin, unless there are many."""
    if tof is None:
        return np.zeros(1)
    reach = (tof.bins - 1) / 2 * tof.bin_width
    return np.linspace(-reach, reach, min(tof.bins, _MOST_TIMING_NODES))


@dataclass(frozen=True, eq=False)
class ScatterTable:
    """Scatter on the lines between coarse detectors, as `values[timing, start ring, end ring, view, bin]`.

    The values are in the units of a projection, activity x mm: times a line's efficiency, without attenuation,
    they are counts. Between the lines they are linear. A table for a Siemens mMR takes under 1 MiB.
    """

    detectors: CoarseDetectors
    values: Array
    tof: TimeOfFlight | None = None

    def scaled(self, factors: Any) -> "ScatterTable":
        """`factors` broadcast against `values`."""
        return replace(self, values=(self.values * factors).astype(np.float32))

    def untimed(self) -> "ScatterTable":
        """The sum over the timing bins."""
        total = np.tensordot(bins_per_node(self.tof), self.values, 1)
        return ScatterTable(self.detectors, total[None].astype(np.float32))

    def sinogram(self, layout: SinogramLayout, efficiencies: Any = None) -> "ScatterSinogram":
        """The bins of `layout`, times their `efficiencies`. They are computed when they are sliced."""
        if layout.tof is not None and layout.tof != self.tof:
            raise InputError(
                f"the scatter was simulated for the timing bins {self.tof}, not for {layout.tof}"
            )
        if np.shape(efficiencies) not in ((), layout.shape, layout.shape[-3:]):
            raise InputError(
                f"the efficiencies have shape {np.shape(efficiencies)}, but the layout {layout.shape}"
            )
        return ScatterSinogram(self if layout.tof else self.untimed(), layout, efficiencies)

    def at(self, start: Any, end: Any, offsets: Any = None) -> Array:
        """The value of each line from `start` to `end`, both `[event, 3]` in mm.

        With `offsets` it is that of the timing bin whose centre lies so many mm past the midpoint, towards the end.
        """
        table, detectors = self.untimed() if offsets is None else self, self.detectors
        found = np.empty(len(start), np.float32)
        for batch, one, other in event_batches(start, end):
            lines = cylinder_coordinates(one, other, detectors.radius, detectors.first_view)
            along = 0.0 if offsets is None else np.asarray(offsets[batch]) + lines.midpoint
            places = [
                _places(along * lines.sense, timing_nodes(table.tof)),
                _places(lines.start_z, detectors.ring_positions),
                _places(lines.end_z, detectors.ring_positions),
                _places(lines.angle, detectors.view_angles),
                _places(np.arcsin(lines.distance / detectors.radius), detectors.fan_angles),
            ]
            values = found[batch]
            in_spans(interpolate, len(values), table.values, np.stack(places, axis=1), values, steps=2**5)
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
        timing, planes, views, bins = map(np.atleast_2d, chosen)
        nodes = self.table.values
        values = np.tensordot(timing, nodes, 1).reshape(
            len(timing), planes.shape[1], math.prod(nodes.shape[3:])
        )
        values = views @ (planes @ values).reshape(len(timing), len(planes), *nodes.shape[3:])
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
            _timing_weights(layout.tof),
            plane_weights(layout, detectors.ring_positions),
            linear_weights(layout.view_angles(), detectors.view_angles),
            linear_weights(fan_angles, detectors.fan_angles),
        )


def linear_weights(positions: Array, nodes: Array) -> Array:
    """The matrix `[position, node]` of linear interpolation. Beyond the nodes the last value holds."""
    distances = np.abs(_places(positions, nodes)[:, None] - np.arange(len(nodes)))
    return np.maximum(1 - distances, 0).astype(np.float32)


def plane_weights(layout: SinogramLayout, rings: Array) -> Array:
    """The matrix `[plane, start ring * end ring]` that interpolates between pairs of rings at these z."""
    middle, drop = layout.plane_positions(), layout.plane_drops()
    start, end = linear_weights(middle + drop / 2, rings), linear_weights(middle - drop / 2, rings)
    return (start[:, :, None] * end[:, None, :]).reshape(layout.planes, -1)


def bins_per_node(tof: TimeOfFlight | None) -> Array:
    """The weights by which the timing nodes add up to the sum over all timing bins."""
    return np.asarray(_timing_weights(tof).sum(axis=0))


def _timing_weights(tof: TimeOfFlight | None) -> Array:
    nodes = timing_nodes(tof)
    return linear_weights(np.linspace(nodes[0], nodes[-1], tof.bins if tof else 1), nodes)


def _places(positions: Array, nodes: Array) -> Array:
    """Fractional indices among evenly spaced nodes."""
    step = nodes[1] - nodes[0] if len(nodes) > 1 else math.inf
    return np.asarray(np.clip((positions - nodes[0]) / step, 0, len(nodes) - 1), np.float32)
