"""What each of parallelproj's projectors can tell of its geometry, and how it splits into subsets."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mkrem_adapters.hosts.missing import require
from mkrem_plugin.arrays import Array, like, to_numpy
from mkrem_plugin.projectors.protocol import Divisible, Subset

host = require("parallelproj.projectors")

PARALLEL_VIEWS = (host.ParallelViewProjector2D, host.ParallelViewProjector3D)
PROJECTORS = (
    *PARALLEL_VIEWS,
    host.RegularPolygonPETProjector,
    host.ListmodePETProjector,
    host.EqualBlockPETProjector,
)


def voxel_size(projector: Any) -> tuple[float, ...] | None:
    """The 2-D projector keeps a third size in front."""
    sizes = getattr(projector, "voxel_size", None)
    return None if sizes is None else tuple(np.ravel(to_numpy(sizes)).tolist()[-len(projector.in_shape) :])


def is_list_mode(projector: Any) -> bool:
    return isinstance(projector, host.ListmodePETProjector) or getattr(projector, "is_list_mode", False)


def field_of_view(projector: Any) -> Array:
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


def is_divisible(projector: Any) -> bool:
    return isinstance(projector, (*PROJECTORS, Divisible))


def subsets(projector: Any, count: int) -> list[Subset]:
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
    shares = [slice(first, None, count) for first in firsts]
    return [Subset(narrow(copy.copy(projector), share), partial(_select, axis, share)) for share in shares]


def _division(projector: Any) -> tuple[int, Callable[[Any, slice], Any]]:
    """The data's axis to split, and what narrows a copy of the projector to a share of it."""
    if isinstance(projector, host.RegularPolygonPETProjector):
        return projector.lor_descriptor.view_axis_num, _narrow_views
    if isinstance(projector, PARALLEL_VIEWS):
        return 1, _narrow_angles
    return 0, _narrow_events if isinstance(projector, host.ListmodePETProjector) else _narrow_blocks


def _narrow_views(projector: Any, share: slice) -> Any:
    projector.views = _part(projector.views, 0, share)
    return projector


# The other projectors have no public way to choose lines. Building them anew would lose a subclass and the scale.
def _narrow_angles(projector: Any, share: slice) -> Any:
    projector._xstart, projector._xend = _part(projector.xstart, 1, share), _part(projector.xend, 1, share)
    projector._view_angles = _part(projector._view_angles, 0, share)
    projector._num_views = projector._view_angles.shape[0]
    return projector


def _narrow_events(projector: Any, share: slice) -> Any:
    projector._xstart = _part(projector.event_start_coordinates, 0, share)
    projector._xend = _part(projector.event_end_coordinates, 0, share)
    if projector.event_tofbins is not None:
        projector.event_tofbins = _part(projector.event_tofbins, 0, share)
    return projector


def _narrow_blocks(projector: Any, share: slice) -> Any:
    lines = projector._lor_descriptor = copy.copy(projector.lor_descriptor)
    lines._all_block_pairs = _part(lines.all_block_pairs, 0, share)
    return projector


def _select(axis: int, share: slice, data: Any) -> Array:
    index = (*[slice(None)] * axis, share)
    return to_numpy((to_numpy(data) if hasattr(data, "__dlpack__") else data)[index])


def _part(values: Any, axis: int, share: slice) -> Any:
    return like(np.ascontiguousarray(_select(axis, share, values)), values)
