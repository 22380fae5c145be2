"""A sinogram's lines, taken back to where they crossed the head in its reference pose."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array, as_float32
from mkrem_plugin.corrections import moved_line_loops as loops
from mkrem_plugin.corrections.pairs import ring_pair_planes
from mkrem_plugin.geometry import FWHM_PER_SIGMA, SinogramLayout
from mkrem_plugin.geometry.rigid import RigidMove

_BINS_AT_ONCE = 2**21
_STEEPER = 0.05  # the slope by which a line may pass the steepest plane at its height, and still join it


class MovedLines:
    """Moves counts and their terms between the bins of `layout`, so that all poses fill one sinogram.

    While the head lies at `move`, line `l` crosses it as `move^-1 l` crosses its reference pose. That line falls
    between bins, and `W[b, l]` are its linear weights. A count goes to bin `b` with the chance `W[b, l]`, so counts
    stay whole and Poisson. With the share `w` of each pose, their mean is

        (sum w W factors) * attenuation * projection + sum w W background

    where the attenuation and the projection are those of the reference pose. Lines that leave the sinogram are
    lost from the counts and the factors alike, which biases nothing. The weights blur by a variance of a sixth of a
    bin squared. `MovedProjector` loses no line, but its work grows with the number of poses.

    Example:
        >>> from mkrem_plugin.geometry import Scanner
        >>> ring = Scanner(rings=4, detectors_per_ring=8, radius=100.0, ring_spacing=4.0)
        >>> lines = MovedLines(SinogramLayout.from_span(ring, bins=1, views=1, max_ring_difference=0))
        >>> lines.events(np.arange(4), RigidMove(translation=(0, 0, 4)), np.random.default_rng(0)).tolist()
        [-1, 0, 1, 2]
    """

    def __init__(self, layout: SinogramLayout) -> None:
        self.layout = layout
        scanner, spans = layout.scanner, ring_difference_spans(layout)
        levels = np.rint(2 * layout.plane_positions() / scanner.ring_spacing).astype(int) + scanner.rings - 1
        differences = layout.plane_drops() / scanner.ring_spacing
        planes, tops = _planes_by_level(layout, levels, differences, spans)
        known = {key: plane for plane, key in enumerate(zip(levels, differences, strict=True))}
        angles = layout.view_angles()
        self._geometry = loops.Geometry(
            radius=float(scanner.radius),
            ring_spacing=float(scanner.ring_spacing),
            arc_bin_size=float(layout.arc_bin_size or 0),
            bins_per_radian=scanner.detectors_per_ring / math.pi,
            timing_bins=layout.tof.bins if layout.tof else 1,
            timing_width=float(layout.tof.bin_width) if layout.tof else math.inf,
            distances=layout.bin_positions().astype(float),
            cosines=np.cos(angles),
            sines=np.sin(angles),
            heights=layout.plane_positions().astype(float),
            differences=differences,
            spans=spans,
            planes=planes,
            tops=tops,
            mirrors=np.array([known.get(key, -1) for key in zip(levels, -differences, strict=True)]),
        )

    def events(
        self, bins: Array, move: RigidMove, random: np.random.Generator, spans: Array | None = None
    ) -> Array:
        """The new flat index of each event in `bins`, or -1. An index of -1 stays.

        Events of a finer sinogram know their slope better: `spans` has the `ring_difference_spans` of each.
        """
        if _is_still(move):
            return bins
        if spans is None:
            spans = self._geometry.spans[bins // math.prod(self.layout.shape[-2:]) % self.layout.planes]
        draws = random.random((len(bins), 5), np.float32)
        return loops.move_events(self._geometry, move.inverse().matrix, bins.astype(np.int64), spans, draws)

    def sinogram(self, term: Any, moves: Sequence[RigidMove], shares: Sequence[float] | Array) -> Array:
        """`sum w W term`, with a share for each move. The term is read in pieces, and may lack the timing bins."""
        moved = np.zeros((math.prod(term.shape[:-3]), *self.layout.shape[-3:]), np.float32)
        for planes in self._batches():
            piece = as_float32(term[..., planes, :, :], "a sinogram")
            for move, share in zip(moves, shares, strict=True):
                source = np.float32(share) * piece.reshape(-1, *piece.shape[-3:])
                if _is_still(move):
                    moved[:, planes] += source
                    continue
                back = move.inverse().matrix
                for values, target, mirrored in zip(source, moved, moved[::-1], strict=True):
                    loops.move_planes(self._geometry, back, planes.start, values, target, mirrored)
        return moved.reshape(term.shape)

    def blur(self, moves: Sequence[RigidMove], shares: Sequence[float] | Array) -> float:
        """The FWHM in mm of what the weights blur, over all the poses."""
        moved = np.average([not _is_still(move) for move in moves], weights=shares)
        return FWHM_PER_SIGMA * self.layout.central_bin_width * math.sqrt(moved / 6)

    def _batches(self) -> Iterator[slice]:
        """Runs of planes, each within one segment."""
        size = max(_BINS_AT_ONCE // math.prod(self.layout.shape[-2:]), 1)
        for segment in self.layout.segment_planes():
            for first in range(segment.start, segment.stop, size):
                yield slice(first, min(first + size, segment.stop))


def ring_difference_spans(layout: SinogramLayout) -> Array:
    """`[plane, 2]`: from one below each plane's lowest ring difference to one above its highest.

    The ring differences at one height are 2 apart, so the spans of its planes join up.
    """
    table = ring_pair_planes(layout)
    first, second = np.nonzero(table >= 0)
    planes = table[first, second]
    spans = np.repeat(layout.plane_drops()[:, None] / layout.scanner.ring_spacing, 2, axis=1)
    spans[planes] = (np.inf, -np.inf)
    np.minimum.at(spans[:, 0], planes, second - first)
    np.maximum.at(spans[:, 1], planes, second - first)
    return spans + np.array([-1, 1])


def _planes_by_level(
    layout: SinogramLayout, levels: Array, differences: Array, spans: Array
) -> tuple[Array, Array]:
    """For each height and each unit step of ring difference: the plane or -1, and the step at which that ends."""
    scanner = layout.scanner
    slack = _STEEPER * 2 * scanner.radius / scanner.ring_spacing
    middle = scanner.rings + math.ceil(slack) + 1
    planes = np.full((2 * scanner.rings - 1, 2 * middle), -1)
    for level, row in enumerate(planes):
        own = np.flatnonzero(levels == level)
        own = own[np.argsort(differences[own])]
        edges = spans[own]
        if len(own):
            edges[0, 0] = min(edges[0, 0], differences[own[0]] - slack)
            edges[-1, 1] = max(edges[-1, 1], differences[own[-1]] + slack)
        for plane, (low, high) in zip(own, np.rint(edges).astype(int) + middle, strict=True):
            row[low:high] = plane
    ends = np.where(np.diff(planes, append=-2) != 0, np.arange(1, 2 * middle + 1), 2 * middle)
    return planes, np.ascontiguousarray(np.minimum.accumulate(ends[:, ::-1], axis=1)[:, ::-1])


def _is_still(move: RigidMove) -> bool:
    return np.allclose(move.matrix, np.eye(4), rtol=0, atol=1e-7)
