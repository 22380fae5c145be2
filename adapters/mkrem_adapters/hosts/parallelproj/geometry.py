"""What each of parallelproj's projectors can tell of its geometry, and how it splits into subsets."""

import copy
from collections.abc import Callable
from functools import partial

import numpy as np

from mkrem_adapters.hosts.missing import require
from mkrem_adapters.hosts.parallelproj.operators import LinearOperator
from mkrem_plugin.arrays import Array, HostArray, like, to_numpy
from mkrem_plugin.projectors.protocol import Divisible, Subset

host = require("parallelproj.projectors")

PARALLEL_VIEWS = (host.ParallelViewProjector2D, host.ParallelViewProjector3D)
PROJECTORS = (
    *PARALLEL_VIEWS,
    host.RegularPolygonPETProjector,
    host.ListmodePETProjector,
    host.EqualBlockPETProjector,
)


def voxel_size(projector: LinearOperator) -> tuple[float, ...] | None:
    """The 2-D projector keeps a third size in front."""
    sizes = getattr(projector, "voxel_size", None)
    return None if sizes is None else tuple(np.ravel(to_numpy(sizes)).tolist()[-len(projector.in_shape) :])


def is_list_mode(projector: LinearOperator) -> bool:
    return isinstance(projector, host.ListmodePETProjector) or getattr(projector, "is_list_mode", False)


def field_of_view(projector: LinearOperator) -> Array:
    """For a ring scanner, the cylinder within its outermost lines: version 2's `fov_mask`."""
    if hasattr(projector, "field_of_view"):
        return to_numpy(projector.field_of_view())
    if not isinstance(projector, host.RegularPolygonPETProjector):
        return np.ones(projector.in_shape, bool)
    lines = projector.lor_descriptor
    ends = lines.get_lor_coordinates(views=lines.xp.asarray([0], device=lines.dev))
    middle = np.mean([to_numpy(points).reshape(-1, 3)[0] for points in ends], axis=0)
    origin, sizes = to_numpy(projector.img_origin), to_numpy(projector.voxel_size)
    indices = np.indices(projector.in_shape, np.float32, sparse=True)
    across = [axis for axis in range(3) if axis != lines.scanner.symmetry_axis]
    radii = np.hypot(*(origin[axis] + sizes[axis] * indices[axis] for axis in across))
    return np.broadcast_to(radii <= np.hypot(*middle[across]), projector.in_shape)


def is_divisible(projector: LinearOperator) -> bool:
    return isinstance(projector, (*PROJECTORS, Divisible))


def subsets(projector: LinearOperator, count: int) -> list[Subset]:
    """Every `count`-th view, event or pair of blocks. A ring scanner's subsets come in parallelproj's order."""
    if isinstance(projector, Divisible):
        return list(projector.subsets(count))
    axis, narrow = _division(projector)
    count = max(min(count, projector.out_shape[axis]), 1)
    if count == 1:
        return [Subset(projector, to_numpy)]
    firsts = list(range(count))
    if isinstance(projector, host.RegularPolygonPETProjector):
        firsts.sort(key=lambda first: first % (count // 2))
    interleaved = [slice(first, None, count) for first in firsts]
    return [Subset(narrow(copy.copy(projector), part), partial(_select, axis, part)) for part in interleaved]


def _division(projector: LinearOperator) -> tuple[int, Callable[[LinearOperator, slice], LinearOperator]]:
    """The data's axis to split, and what narrows a copy of the projector to a part of it."""
    if isinstance(projector, host.RegularPolygonPETProjector):
        return projector.lor_descriptor.view_axis_num, _narrow_views
    if isinstance(projector, PARALLEL_VIEWS):
        return 1, _narrow_angles
    return 0, _narrow_events if isinstance(projector, host.ListmodePETProjector) else _narrow_blocks


def _narrow_views(projector: LinearOperator, part: slice) -> LinearOperator:
    projector.views = _part(projector.views, 0, part)
    return projector


# The other projectors have no public way to choose lines. Building them anew would lose a subclass and the scale.
def _narrow_angles(projector: LinearOperator, part: slice) -> LinearOperator:
    projector._xstart, projector._xend = _part(projector.xstart, 1, part), _part(projector.xend, 1, part)
    projector._view_angles = _part(projector._view_angles, 0, part)
    projector._num_views = projector._view_angles.shape[0]
    return projector


def _narrow_events(projector: LinearOperator, part: slice) -> LinearOperator:
    projector._xstart = _part(projector.event_start_coordinates, 0, part)
    projector._xend = _part(projector.event_end_coordinates, 0, part)
    if projector.event_tofbins is not None:
        projector.event_tofbins = _part(projector.event_tofbins, 0, part)
    return projector


def _narrow_blocks(projector: LinearOperator, part: slice) -> LinearOperator:
    lines = projector._lor_descriptor = copy.copy(projector.lor_descriptor)
    lines._all_block_pairs = _part(lines.all_block_pairs, 0, part)
    return projector


def _select(axis: int, part: slice, data: Array) -> Array:
    index = (*[slice(None)] * axis, part)
    return to_numpy((to_numpy(data) if hasattr(data, "__dlpack__") else data)[index])


def _part(values: HostArray, axis: int, part: slice) -> HostArray:
    return like(np.ascontiguousarray(_select(axis, part, values)), values)
