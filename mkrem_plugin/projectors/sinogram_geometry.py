"""The sinogram projector's model, as tables: paths across the bore, and shifts along it.

Across the bore, all LORs of one view and radial bin share a path. It steps from row to row along the axis that it
follows most closely. In each row it takes the mean over the bin's width, or over one voxel if that is more, which is
then Joseph's interpolation. The strips of a view tile the plane, so wide bins leave no voxel out.

Along the bore, whole columns of voxels are summed into nodes. These lie at fixed fractions of every LOR's length, so
close that the steepest segment climbs at most one level from one to the next. Each step of a path is shared between
the two nodes around it. A segment is then a sum of the nodes' columns, each shifted along z:

    bin[segment, plane] = obliquity * sum_n column_n(z_plane - slope_segment * t_n)

where `t_n` is node `n`'s place along the LOR. The shifts are the same for all paths, so they are one small table,
and each path is walked once for all segments. With TOF, each node is also weighted for each TOF bin.
"""

import math
from typing import NamedTuple

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import ImageGrid, SinogramLayout
from mkrem_plugin.projectors.ray_loops import TofKernel, tof_kernel
from mkrem_plugin.projectors.vectors import LANES, whole_vectors
from mkrem_plugin.projectors.working_image import WorkingImage
from mkrem_plugin.threads import in_parallel

PATH = np.dtype(
    [
        ("view", np.int32),
        ("bin", np.int32),
        ("axis", np.int32),  # the axis it steps along
        ("first", np.int32),  # it meets the support in the rows first <= row < last
        ("last", np.int32),
        ("width", np.float32),  # in voxels along a row
        ("step_length", np.float32),  # mm in the plane
        ("half_length", np.float32),
        ("across", np.float64),  # where it crosses row 0, in voxels
        ("across_step", np.float64),
        ("along", np.float64),  # how far along it row 0 lies, from -1 at its start to 1 at its end
        ("along_step", np.float64),
    ],
    align=True,
)


def trace_paths(layout: SinogramLayout, grid: ImageGrid, footprint: Array) -> Array:
    """The paths of the LORs that meet the boolean 2-D `footprint`, in order of view and bin."""
    view, tangential_bin = np.divmod(np.arange(layout.views * layout.bins), layout.bins)
    distance, angle = layout.bin_positions()[tangential_bin], layout.view_angles()[view]
    half_length = np.sqrt(layout.scanner.radius**2 - distance**2)
    bin_width = layout.arc_bin_size or half_length * math.pi / layout.scanner.detectors_per_ring
    size, origin = np.array(grid.voxel_size[:2])[:, None], np.array(grid.origin[:2])[:, None]
    middle = (distance * np.stack([np.cos(angle), np.sin(angle)]) - origin) / size
    direction = np.stack([np.sin(angle), -np.cos(angle)]) / size
    axis = np.argmax(np.abs(direction), axis=0)
    main, other = (axis, np.arange(len(axis))), (1 - axis, np.arange(len(axis)))

    paths = np.zeros(len(axis), PATH)
    paths["view"], paths["bin"], paths["axis"], paths["half_length"] = view, tangential_bin, axis, half_length
    paths["step_length"] = 1 / np.abs(direction[main])
    paths["width"] = np.maximum(bin_width * paths["step_length"] / size.prod(), 1)
    paths["across_step"] = direction[other] / direction[main]
    paths["across"] = middle[other] - middle[main] * paths["across_step"]
    paths["along_step"] = 1 / (direction[main] * half_length)
    paths["along"] = -middle[main] * paths["along_step"]
    reach, rows = half_length * np.abs(direction[main]), np.take(grid.shape, axis)
    paths["first"] = np.clip(np.ceil(middle[main] - reach), 0, rows)
    paths["last"] = np.clip(np.floor(middle[main] + reach) + 1, 0, rows)
    paths = shorten_paths(paths, footprint)
    return paths[paths["first"] < paths["last"]]


def shorten_paths(paths: Array, footprint: Array) -> Array:
    """The same paths, without the steps before they first meet the footprint and after they last do."""
    paths = paths.copy()

    def shorten_along(axis: int) -> None:
        mask = footprint.T if axis else footprint
        rows = np.arange(len(mask))
        low = np.where(mask.any(axis=1), mask.argmax(axis=1), np.inf)
        high = mask.shape[1] - 1 - mask[:, ::-1].argmax(axis=1)
        chosen = np.flatnonzero(paths["axis"] == axis)
        for start in range(0, len(chosen), 256):
            lines = chosen[start : start + 256]
            part = paths[lines][:, None]
            across, reach = part["across"] + part["across_step"] * rows, (part["width"] + 1) / 2
            meets = (across + reach > low) & (across - reach < high)
            meets &= (part["first"] <= rows) & (rows < part["last"])
            paths["first"][lines] = meets.argmax(axis=1)
            paths["last"][lines] = (len(rows) - meets[:, ::-1].argmax(axis=1)) * meets.any(axis=1)

    in_parallel(shorten_along, range(2), steps=len(paths) * len(footprint))
    return paths


SEGMENT = np.dtype(
    [
        ("first", np.int64),  # its first plane among those kept
        ("planes", np.int64),
        ("stride", np.int64),  # lanes from one plane to the next
        ("length", np.int64),  # of its row, in lanes
        ("place", np.int64),  # of its row in the scratch space
        ("half_drop", np.float64),
    ],
    align=True,
)

_NODES_PER_SIGMA = 3


class Shifts(NamedTuple):
    """The sizes and tables that the loops need. Rows lie between zeros, so that a shift may overhang."""

    phases: int
    depth: int
    nodes: int
    node_density: float  # nodes in half an LOR
    node_pitch: int  # between the rows of (node, phase)
    node_margin: int  # before the first of them
    node_space: int
    segment_space: int
    planes: int
    segments: Array
    owners: Array  # each plane's segment
    # A segment's row is a weighted sum of shifted node rows. `by_segment[segment, node]` is where its terms start.
    by_segment: Array
    node_offsets: Array
    node_weights: Array
    term_nodes: Array
    # The transpose. `by_node[node * phases + phase]` is where a node row's terms start.
    by_node: Array
    segment_offsets: Array
    segment_weights: Array


class Planes:
    """The planes and TOF bins that can meet the working image along the given paths, and their tables."""

    def __init__(self, layout: SinogramLayout, working: WorkingImage, paths: Array) -> None:
        steepest = np.abs(layout.plane_drops()).max() / 2
        longest = math.hypot(layout.scanner.radius, steepest)
        density = max(steepest / working.pitch, _tof_density(layout, working.window.grid, longest))
        along = np.arange(-math.ceil(density) - 1, math.ceil(density) + 2) / density
        ends = paths["along"] + paths["along_step"] * np.stack([paths["first"], paths["last"] - 1])
        farthest = np.abs(ends).max(initial=0) + 1 / density

        heights = (layout.plane_positions() - working.bottom) / working.pitch
        slack = np.abs(layout.plane_drops()) / 2 * farthest / working.pitch + 1
        self.kept = np.flatnonzero((heights + slack > 0) & (heights - slack < working.levels - 1))
        segments = _segments(layout, working, self.kept)
        falls = np.outer(segments["half_drop"], along) / working.pitch
        starts = heights[self.kept[segments["first"]], None] - falls
        self.shifts = _shifts(working, segments, starts, density)

        self.tof: TofKernel | None = None
        self.tof_bins = slice(0, 1)
        if layout.tof is not None:
            tof = tof_kernel(layout.tof, spent_variance=(layout.scanner.radius / density) ** 2 / 6)
            skipped = int(np.sum(tof.centres < -farthest * longest - tof.reach))
            self.tof_bins = slice(skipped, layout.tof.bins - skipped)
            self.tof = tof._replace(centres=tof.centres[self.tof_bins].copy())

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one LOR's bins."""
        return (len(self.kept),) if self.tof is None else (len(self.tof.centres), len(self.kept))


def _tof_density(layout: SinogramLayout, grid: ImageGrid, longest: float) -> float:
    """TOF weights are taken at the nodes, which must resolve them, though not beyond the voxels."""
    if layout.tof is None:
        return 1.0
    return max(longest / max(layout.tof.sigma / _NODES_PER_SIGMA, min(grid.voxel_size[:2]) / 2), 1.0)


def _segments(layout: SinogramLayout, working: WorkingImage, kept: Array) -> Array:
    owners = np.repeat(np.arange(len(layout.segments)), [each.planes for each in layout.segments])
    numbers, first, planes = np.unique(owners[kept], return_index=True, return_counts=True)
    finest = min(each.plane_step for each in layout.segments)
    segments = np.zeros(len(numbers), SEGMENT)
    segments["first"], segments["planes"] = first, planes
    segments["stride"] = [layout.segments[number].plane_step // finest for number in numbers]
    segments["length"] = whole_vectors((planes - 1) * segments["stride"] + 1)
    segments["place"] = np.cumsum(segments["length"] + working.depth) - segments["length"]
    segments["half_drop"] = layout.plane_drops()[kept[first]] / 2
    return segments


def _shifts(working: WorkingImage, segments: Array, starts: Array, density: float) -> Shifts:
    """`starts[segment, node]` is the level, with its fraction, of the segment's first plane at that node."""
    nodes = starts.shape[1]
    level, fraction = np.divmod(np.round(starts, 6), 1)
    weights = np.stack([1 - fraction, fraction], axis=-1)
    shifts, phases = np.divmod(np.stack([level, level + 1], axis=-1).astype(np.int64), working.phases)
    used = (weights > 0) & (-segments["length"][:, None, None] < shifts) & (shifts < working.depth)
    segment, node, _ = np.nonzero(used)
    weight, shift, row = weights[used].astype(np.float32), shifts[used], node * working.phases + phases[used]

    margin = int(segments["length"].max(initial=0))
    pitch = (working.depth + margin) | LANES  # an odd number of cache lines spreads the rows over the cache
    cells = np.arange(len(segments))[:, None] * nodes + np.arange(nodes + 1)
    order = np.argsort(row, kind="stable")
    return Shifts(
        phases=working.phases,
        depth=working.depth,
        nodes=nodes,
        node_density=float(density),
        node_pitch=pitch,
        node_margin=margin,
        node_space=margin + nodes * working.phases * pitch,
        segment_space=int(np.sum(segments["length"] + working.depth)) + working.depth,
        planes=int(segments["planes"].sum()),
        segments=segments,
        owners=np.repeat(np.arange(len(segments)), segments["planes"]),
        by_segment=np.searchsorted(segment * nodes + node, cells),
        node_offsets=margin + row * pitch + shift,
        node_weights=weight,
        term_nodes=node.copy(),
        by_node=np.searchsorted(row[order], np.arange(nodes * working.phases + 1)),
        segment_offsets=(segments["place"][segment] - shift)[order],
        segment_weights=weight[order],
    )
