"""What mkrem asks of a projector. Only `Projector` is required; the rest make it faster."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

from mkrem_plugin.arrays import Array, Shape


@runtime_checkable
class Projector(Protocol):
    """A linear map from an image to projections, and its transpose."""

    @property
    def in_shape(self) -> Shape: ...

    @property
    def out_shape(self) -> Shape: ...

    def __call__(self, image: Any, /) -> Any: ...

    def adjoint(self, projections: Any, /) -> Any: ...


class Subset(NamedTuple):
    """A share of the bins: their projector, and how to take them out of an array of the whole's `out_shape`.

    The subset may order its bins as it likes. `select` only slices, so it also reads from mapped files.
    """

    projector: Projector
    select: Callable[[Any], Array]


@runtime_checkable
class Divisible(Protocol):
    """A projector that can share out its bins."""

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
