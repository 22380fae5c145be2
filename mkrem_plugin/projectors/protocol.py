"""What mkrem asks of a projector. Only `Projector` is required; the rest make it faster."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from mkrem_plugin.arrays import Array, HostArray, Shape, to_numpy


@runtime_checkable
class Projector(Protocol):
    """A linear map from an image to projections, and its transpose.

    Its entries must not be negative, and `sum(y * projector(x))` must equal `sum(x * projector.adjoint(y))`.
    An image is in counts over the units of the entries, which for the built-in projectors are mm.

    Examples:
        >>> from mkrem_plugin import Projector
        >>> class RowSums:
        ...     in_shape, out_shape = (2, 3), (2,)
        ...
        ...     def __call__(self, image):
        ...         return image.sum(axis=1)
        ...
        ...     def adjoint(self, projections):
        ...         return np.outer(projections, np.ones(3))
        >>> isinstance(RowSums(), Projector)
        True
    """

    @property
    def in_shape(self) -> Shape: ...

    @property
    def out_shape(self) -> Shape: ...

    def __call__(self, image: HostArray, /) -> HostArray: ...

    def adjoint(self, projections: HostArray, /) -> HostArray: ...


class Subset(NamedTuple):
    """Some of the bins: their projector, and how to take them out of an array of the whole's `out_shape`.

    The subset may order its bins as it likes. `select` only slices, so it also reads from mapped files.

    Examples:
        >>> from mkrem_plugin import ImageGrid, Scanner, SinogramLayout, SinogramProjector
        >>> scanner = Scanner(rings=1, detectors_per_ring=32, radius=100.0, ring_spacing=4.0)
        >>> layout = SinogramLayout.from_span(scanner, bins=9)
        >>> whole, image = SinogramProjector(layout, ImageGrid((8, 8), 4.0)), np.ones((8, 8))
        >>> subset = whole.subsets(4)[0]
        >>> np.allclose(subset.projector(image), subset.select(whole(image)))
        True
    """

    projector: Projector
    select: Callable[[Array], Array]


@runtime_checkable
class Divisible(Protocol):
    """A projector that can divide its bins into subsets."""

    def subsets(self, count: int) -> Sequence[Subset]:
        """At most `count` subsets, each spread over all directions. Bins that meet no voxel may be left out."""
        ...


@runtime_checkable
class Restrictable(Protocol):
    """A projector that can skip the voxels outside a support."""

    def restricted(self, support: Array) -> Projector:
        """A projector of the same shapes, right for images that are zero outside the boolean `support`.

        Its adjoint is right inside the support, and may hold anything finite outside.
        """
        ...


@runtime_checkable
class Sparsifiable(Protocol):
    """A projector that can skip bins, for scans with far fewer counts than bins."""

    def sparsified(self, wanted: Array) -> Subset | None:
        """A subset that holds at least the boolean `wanted` bins, or `None` if it would be no faster."""
        ...


def field_of_view(projector: Projector) -> Array:
    """The voxels that a projector sees from all directions. Without a method of this name, it sees them all."""
    if hasattr(projector, "field_of_view"):
        return to_numpy(projector.field_of_view()).astype(bool)
    return np.ones(tuple(map(int, projector.in_shape)), bool)


def restricted(projector: Projector, support: Array) -> Projector:
    """A projector for images that are zero outside `support`: a faster one if it is `Restrictable`."""
    return projector.restricted(support) if isinstance(projector, Restrictable) else projector
