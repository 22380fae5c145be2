"""Projectors, to and from parallelproj.

`as_operator` makes one of its operators of ours, `as_projector` does the reverse, and `layout_projector` has it compute
our sinogram layouts. Versions 1 and 2 number their LORs differently, and neither as STIR does, so it gets end points.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mkrem_adapters.hosts import require, require_linear
from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, as_float32, like, to_numpy
from mkrem_plugin.errors import InputError, whole_number
from mkrem_plugin.geometry import ImageGrid, SinogramLayout, TimeOfFlight
from mkrem_plugin.projectors import GaussianBlur, SinogramProjector
from mkrem_plugin.projectors.protocol import Divisible, Projector, Subset
from mkrem_plugin.projectors.psf import Widths

host_operators, host_projectors = require("parallelproj.operators"), require("parallelproj.projectors")
LinearOperator: Any = host_operators.LinearOperator


def as_operator(operator: Projector) -> "Operator":
    """A kernel or a projector as a `LinearOperator`. A kernel goes last in a `CompositeLinearOperator`.

    With a projector `H`, the composite `H K` then maps coefficients to projections.

    Examples:
        >>> from mkrem_adapters.hosts.parallelproj import as_operator
        >>> from mkrem_plugin import GaussianKernel
        >>> as_operator(GaussianKernel(np.ones((1, 2))))(np.array([[1.0, 3.0]])).round(3)
        array([[2., 2.]])
    """
    require_linear(operator)
    return Operator(operator)


class Operator(LinearOperator):
    """A kernel or projector as a `LinearOperator`. Results are of the input's array library and on its device."""

    xp, dev = np, "cpu"  # where `adjointness_test` and `norm` make their arrays, unless they are told

    def __init__(self, operator: Projector) -> None:
        super().__init__()
        self.operator = operator

    @property
    def in_shape(self) -> Shape:
        return tuple(self.operator.in_shape)

    @property
    def out_shape(self) -> Shape:
        return tuple(self.operator.out_shape)

    def _apply(self, x: HostArray) -> HostArray:
        return self.operator(x)

    def _adjoint(self, y: HostArray) -> HostArray:
        return self.operator.adjoint(y)


PARALLEL_VIEWS = (host_projectors.ParallelViewProjector2D, host_projectors.ParallelViewProjector3D)
PROJECTORS = (
    *PARALLEL_VIEWS,
    host_projectors.RegularPolygonPETProjector,
    host_projectors.ListmodePETProjector,
    host_projectors.EqualBlockPETProjector,
)


def voxel_size(projector: LinearOperator) -> tuple[float, ...] | None:
    """The 2-D projector keeps a third size in front."""
    sizes = getattr(projector, "voxel_size", None)
    return None if sizes is None else tuple(np.ravel(to_numpy(sizes)).tolist()[-len(projector.in_shape) :])


def is_list_mode(projector: LinearOperator) -> bool:
    return isinstance(projector, host_projectors.ListmodePETProjector) or getattr(
        projector, "is_list_mode", False
    )


def field_of_view(projector: LinearOperator) -> Array:
    """For a ring scanner, the cylinder within its outermost LORs: version 2's `fov_mask`."""
    if hasattr(projector, "field_of_view"):
        return to_numpy(projector.field_of_view())
    if not isinstance(projector, host_projectors.RegularPolygonPETProjector):
        return np.ones(projector.in_shape, bool)
    lors = projector.lor_descriptor
    ends = lors.get_lor_coordinates(views=lors.xp.asarray([0], device=lors.dev))
    middle = np.mean([to_numpy(points).reshape(-1, 3)[0] for points in ends], axis=0)
    origin, sizes = to_numpy(projector.img_origin), to_numpy(projector.voxel_size)
    indices = np.indices(projector.in_shape, np.float32, sparse=True)
    across = [axis for axis in range(3) if axis != lors.scanner.symmetry_axis]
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
    if isinstance(projector, host_projectors.RegularPolygonPETProjector):
        firsts.sort(key=lambda first: first % (count // 2))
    interleaved = [slice(first, None, count) for first in firsts]
    return [Subset(narrow(copy.copy(projector), part), partial(_select, axis, part)) for part in interleaved]


def _division(projector: LinearOperator) -> tuple[int, Callable[[LinearOperator, slice], LinearOperator]]:
    """The data's axis to split, and what narrows a copy of the projector to a part of it."""
    if isinstance(projector, host_projectors.RegularPolygonPETProjector):
        return projector.lor_descriptor.view_axis_num, _narrow_views
    if isinstance(projector, PARALLEL_VIEWS):
        return 1, _narrow_angles
    return 0, _narrow_events if isinstance(
        projector, host_projectors.ListmodePETProjector
    ) else _narrow_blocks


def _narrow_views(projector: LinearOperator, part: slice) -> LinearOperator:
    projector.views = _part(projector.views, 0, part)
    return projector


# The other projectors have no public way to choose LORs. Building them anew would lose a subclass and the scale.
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
    lors = projector._lor_descriptor = copy.copy(projector.lor_descriptor)
    lors._all_block_pairs = _part(lors.all_block_pairs, 0, part)
    return projector


def _select(axis: int, part: slice, data: Array) -> Array:
    index = (*[slice(None)] * axis, part)
    return to_numpy((to_numpy(data) if hasattr(data, "__dlpack__") else data)[index])


def _part(values: HostArray, axis: int, part: slice) -> HostArray:
    return like(np.ascontiguousarray(_select(axis, part, values)), values)


_NON_TOF_WEIGHTS = getattr(
    host_operators, "TOFNonTOFElementwiseMultiplicationOperator", None
)  # version 1 alone
_WEIGHTS = (host_operators.ElementwiseMultiplicationOperator, _NON_TOF_WEIGHTS)


def as_projector(operator: LinearOperator) -> Projector:
    """An operator that takes any array, and knows what it can of its subsets, voxel size and field of view."""
    if not isinstance(operator, host_operators.LinearOperator):
        raise InputError(f"parallelproj's {type(operator).__name__} is no projector; give a LinearOperator")
    members, scale = _unpacked(operator)
    weights = []
    while len(members) > 1 and type(members[0]) in _WEIGHTS:
        first = members.pop(0)
        weights.append(to_numpy(first.values)[..., None] if type(first) is _NON_TOF_WEIGHTS else first.values)
        scale *= first.scale
    if isinstance(members[0], host_projectors.RegularPolygonPETProjector):
        return _RingChain(weights, members, scale)
    return (_DivisibleChain if is_divisible(members[0]) else _Chain)(weights, members, scale)


def _unpacked(operator: LinearOperator) -> tuple[list[LinearOperator], float]:
    """The members of nested composites, of which the last acts first, and the product of the scales lost."""
    if isinstance(operator, Operator):
        return [operator.operator], operator.scale
    if type(operator) is not host_operators.CompositeLinearOperator:
        return [operator], 1.0
    parts = [_unpacked(each) for each in operator.operators]
    members = [member for own, _ in parts for member in own]
    return members, operator.scale * math.prod(scale for _, scale in parts)


class _Chain:
    """A composite as a projector: `scale * weights * members(x)`. Members get contiguous float32 of their library."""

    def __init__(self, weights: Sequence[ArrayLike], members: Sequence[LinearOperator], scale: float) -> None:
        self._members, self._scale = list(members), scale
        self.in_shape: Shape = tuple(int(length) for length in members[-1].in_shape)
        self.out_shape: Shape = tuple(int(length) for length in members[0].out_shape)
        self._weights = [_spread(to_numpy(each), self.out_shape) for each in weights]
        self._kind = _own_array(members)
        self.is_list_mode = any(map(is_list_mode, members))
        # A member that resamples the image would make the projector's grid the wrong one.
        located = (each for each in members if hasattr(each, "voxel_size"))
        self._located = next((each for each in located if tuple(each.in_shape) == self.in_shape), None)
        self.voxel_size = None if self._located is None else voxel_size(self._located)
        lors = getattr(self._located, "lor_descriptor", None)
        self.axial_axis = getattr(getattr(lors, "scanner", None), "symmetry_axis", 2)

    def __call__(self, image: ArrayLike, /) -> HostArray:
        values = self._native(as_float32(image, "the image", self.in_shape), image)
        for member in reversed(self._members):
            values = member(_single(values))
        return like(self._weighted(as_float32(values, "the projector's output")), image)

    def adjoint(self, projections: ArrayLike, /) -> HostArray:
        values = self._weighted(as_float32(projections, "the projections", self.out_shape))
        values = self._native(values, projections)
        for member in self._members:
            values = member.adjoint(_single(values))
        return like(as_float32(values, "the projector's adjoint"), projections)

    def field_of_view(self) -> Array:
        return np.ones(self.in_shape, bool) if self._located is None else field_of_view(self._located)

    def _native(self, values: Array, given: ArrayLike) -> HostArray:
        return like(values, given if self._kind is None else self._kind)

    def _weighted(self, values: Array) -> Array:
        for weights in self._weights:
            values = np.multiply(values, weights, dtype=np.float32, order="C")
        return values if self._scale == 1 else values * np.float32(self._scale)


class _DivisibleChain(_Chain):
    """A chain in which only weights act after the projector, so that a subset of its LORs is a subset of the data."""

    def subsets(self, count: int) -> list[Subset]:
        first, *others = self._members
        return [
            Subset(_Chain([select(each) for each in self._weights], [part, *others], self._scale), select)
            for part, select in subsets(first, count)
        ]


class _RingChain(_DivisibleChain):
    """A chain on a ring scanner's projector, which knows which of the scanner's views it holds."""

    def select_from_whole(self, data: HostArray) -> HostArray:
        projector = self._members[0]
        axis, views = projector.lor_descriptor.view_axis_num, projector.lor_descriptor.num_views
        whole = to_numpy(data)
        if whole.ndim < 3 or whole.shape[axis] not in (1, views):
            raise InputError(
                f"an array of shape {whole.shape} is neither a list with one array for each subset, nor a whole "
                f"sinogram with {views} views along axis {axis}"
            )
        return like(whole if whole.shape[axis] == 1 else whole.take(to_numpy(projector.views), axis), data)


def _spread(weights: HostArray, shape: Shape) -> Array:
    try:
        return np.broadcast_to(to_numpy(weights), shape)
    except ValueError as error:
        raise InputError(
            f"the composite's weights have shape {tuple(weights.shape)}, but its projector gives {shape}"
        ) from error


def _own_array(members: Sequence[LinearOperator]) -> HostArray | None:
    """An array of the library and the device that the members compute on, if one of them holds any."""
    for member in members:
        for name in ("voxel_size", "values", "A"):
            if hasattr(array := getattr(member, name, None), "__dlpack__"):
                return array
        inner = getattr(member, "_operators", None)
        if inner is not None and (array := _own_array(inner)) is not None:
            return array
    return None


def _single(values: HostArray) -> HostArray:
    """float32, without leaving the device if it is that already."""
    if not isinstance(values, np.ndarray) and str(values.dtype).endswith("float32"):
        return values
    return like(as_float32(values, "an operator's output"), values)


_IS_VERSION_1 = not hasattr(require("parallelproj"), "__version__")
_BATCH = 2**21  # LORs whose end points are held at a time


def layout_projector(layout: SinogramLayout, grid: ImageGrid, *, fwhm: Widths = 0.0) -> "LayoutProjector":
    """A stand-in for `SinogramProjector`, with the same bins in the same order, that parallelproj computes.

    It gives line integrals in value x mm.

    Examples:
        >>> from mkrem_adapters.hosts.parallelproj import layout_projector
        >>> from mkrem_plugin import ImageGrid, Scanner, SinogramLayout
        >>> scanner = Scanner(rings=1, detectors_per_ring=32, radius=100.0, ring_spacing=4.0)
        >>> layout = SinogramLayout.from_span(scanner, bins=9)
        >>> layout_projector(layout, ImageGrid((8, 8), 4.0)).out_shape
        (1, 16, 9)
    """
    return LayoutProjector(SinogramProjector(layout, grid, fwhm=fwhm), range(layout.views))


class LayoutProjector:
    """A projector for some `views` of the built-in projector's layout. One LOR stands for each bin."""

    def __init__(self, built_in: SinogramProjector, views: range) -> None:
        self._built_in, self._views = built_in, views
        self.layout, self.grid, self.fwhm = built_in.layout, built_in.grid, built_in.fwhm
        self.voxel_size, self.field_of_view = built_in.voxel_size, built_in.field_of_view
        self.in_shape: Shape = self.grid.shape
        self.out_shape: Shape = (*self.layout.shape[:-2], len(views), self.layout.bins)
        self._blur = GaussianBlur(self.in_shape, self.voxel_size, self.fwhm)
        # A 2-D image is one slice, in the plane of the LORs.
        self._volume = ImageGrid(
            (*self.grid.shape, 1)[:3], (*self.grid.voxel_size, 1.0)[:3], (*self.grid.origin, 0.0)[:3]
        )

    def __call__(self, image: ArrayLike, /) -> HostArray:
        volume = as_float32(self._blur(as_float32(image, "the image", self.in_shape)), "the image")
        sinogram = np.empty(self.out_shape, np.float32)
        for batch, projector in self._batches():
            sinogram[..., batch, :] = projector(volume.reshape(self._volume.shape)).T[: len(sinogram)]
        return like(sinogram, image)

    def adjoint(self, projections: ArrayLike, /) -> HostArray:
        sinogram = as_float32(projections, "the projections", self.out_shape)
        volume = np.zeros(self._volume.shape, np.float32)
        for batch, projector in self._batches():
            values = np.zeros(projector.out_shape, np.float32)
            values.T[: len(sinogram)] = sinogram[..., batch, :]
            volume += projector.adjoint(values)
        return like(self._blur.adjoint(volume.reshape(self.in_shape)), projections)

    def subsets(self, count: int) -> list[Subset]:
        """Subset `i` holds every `count`-th view from view `i`."""
        count = min(whole_number(count, "subsets"), len(self._views))
        interleaved = [slice(first, None, count) for first in range(count)]
        return [
            Subset(
                LayoutProjector(self._built_in, self._views[views]),
                partial(_select, len(self.out_shape) - 2, views),
            )
            for views in interleaved
        ]

    def _batches(self) -> Iterator[tuple[slice, Any]]:
        """Each projector's axes are ours in reverse, which is also its fastest order."""
        size = max(_BATCH // math.prod((self.layout.planes, self.layout.bins)), 1)
        grid = self._volume
        for first in range(0, len(self._views), size):
            batch = slice(first, first + size)
            views = np.array(self._views[batch])
            projector = host_projectors.RegularPolygonPETProjector(
                _LORDescriptor(self.layout), grid.shape, grid.voxel_size, grid.origin, views
            )
            if self.layout.tof:
                projector.tof_parameters = _tof_parameters(self.layout.tof)
            yield batch, projector


@dataclass(frozen=True)
class _LORDescriptor:
    """All that parallelproj's sinogram projector asks of a descriptor of LORs."""

    layout: SinogramLayout
    xp, dev, view_axis_num = np, "cpu", 1

    @property
    def spatial_sinogram_shape(self) -> Shape:
        return self.layout.bins, self.layout.views, self.layout.planes

    def get_lor_coordinates(self, views: Array) -> tuple[Array, Array]:
        planes, bins = np.arange(self.layout.planes), np.arange(self.layout.bins)
        start, end = self.layout.endpoints(planes, views[:, None], bins[:, None, None])
        return np.ascontiguousarray(start), np.ascontiguousarray(end)


def _tof_parameters(tof: TimeOfFlight) -> Any:
    """Version 1 takes odd numbers of bins alone, so there an even number gets a spare one at its end."""
    spare = 1 - tof.bins % 2 if _IS_VERSION_1 else 0
    return require("parallelproj.tof").TOFParameters(
        num_tofbins=tof.bins + spare,
        tofbin_width=float(tof.bin_width),
        sigma_tof=float(tof.sigma),
        num_sigmas=3 + tof.bin_width / (2 * tof.sigma),  # three sigma past a bin's edge
        tofcenter_offset=spare * tof.bin_width / 2,
    )
