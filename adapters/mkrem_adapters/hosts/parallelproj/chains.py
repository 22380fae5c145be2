"""parallelproj's operators as our projectors."""

import math
from collections.abc import Sequence

import numpy as np

from mkrem_adapters.hosts.missing import require
from mkrem_adapters.hosts.parallelproj import geometry
from mkrem_adapters.hosts.parallelproj.operators import LinearOperator, Operator
from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, as_float32, like, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.projectors.protocol import Projector, Subset

host = require("parallelproj.operators")

_UNTIMED_WEIGHTS = getattr(host, "TOFNonTOFElementwiseMultiplicationOperator", None)  # version 1 alone
_WEIGHTS = (host.ElementwiseMultiplicationOperator, _UNTIMED_WEIGHTS)


def as_projector(operator: LinearOperator) -> Projector:
    """An operator that takes any array, and knows what it can of its subsets, voxel size and field of view."""
    if not isinstance(operator, host.LinearOperator):
        raise InputError(f"parallelproj's {type(operator).__name__} is no projector; give a LinearOperator")
    members, scale = _unpacked(operator)
    weights = []
    while len(members) > 1 and type(members[0]) in _WEIGHTS:
        first = members.pop(0)
        weights.append(to_numpy(first.values)[..., None] if type(first) is _UNTIMED_WEIGHTS else first.values)
        scale *= first.scale
    if isinstance(members[0], geometry.host.RegularPolygonPETProjector):
        return _RingChain(weights, members, scale)
    return (_DivisibleChain if geometry.is_divisible(members[0]) else _Chain)(weights, members, scale)


def _unpacked(operator: LinearOperator) -> tuple[list[LinearOperator], float]:
    """The members of nested composites, of which the last acts first, and the product of the scales lost."""
    if isinstance(operator, Operator):
        return [operator.operator], operator.scale
    if type(operator) is not host.CompositeLinearOperator:
        return [operator], 1.0
    parts = [_unpacked(each) for each in operator.operators]
    members = [member for own, _ in parts for member in own]
    return members, operator.scale * math.prod(scale for _, scale in parts)


class _Chain:
    """`scale * weights * members(x)`. Version 2's projectors refuse all but contiguous float32 of their library."""

    def __init__(self, weights: Sequence[ArrayLike], members: Sequence[LinearOperator], scale: float) -> None:
        self._members, self._scale = list(members), scale
        self.in_shape: Shape = tuple(int(length) for length in members[-1].in_shape)
        self.out_shape: Shape = tuple(int(length) for length in members[0].out_shape)
        self._weights = [_spread(to_numpy(each), self.out_shape) for each in weights]
        self._kind = _own_array(members)
        self.is_list_mode = any(map(geometry.is_list_mode, members))
        # A member that resamples the image would make the projector's grid the wrong one.
        located = (each for each in members if hasattr(each, "voxel_size"))
        self._located = next((each for each in located if tuple(each.in_shape) == self.in_shape), None)
        self.voxel_size = None if self._located is None else geometry.voxel_size(self._located)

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
        return (
            np.ones(self.in_shape, bool) if self._located is None else geometry.field_of_view(self._located)
        )

    def _native(self, values: Array, given: ArrayLike) -> HostArray:
        return like(values, given if self._kind is None else self._kind)

    def _weighted(self, values: Array) -> Array:
        for weights in self._weights:
            values = np.multiply(values, weights, dtype=np.float32, order="C")
        return values if self._scale == 1 else values * np.float32(self._scale)


class _DivisibleChain(_Chain):
    """Nothing but weights acts after the projector, so a subset of its lines is a subset of the data."""

    def subsets(self, count: int) -> list[Subset]:
        first, *others = self._members
        return [
            Subset(_Chain([select(each) for each in self._weights], [part, *others], self._scale), select)
            for part, select in geometry.subsets(first, count)
        ]


class _RingChain(_DivisibleChain):
    """A ring scanner's projector knows which of the scanner's views it holds."""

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
