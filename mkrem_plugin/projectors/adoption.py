"""Whatever a user hands over as a projector, made to fit the protocol.

The plugin imports no host. A package that knows one names a function in the entry-point group `mkrem.hosts`,
under the host's import name. That function gets every object whose class comes from the host, and returns
a projector.
"""

from collections.abc import Callable, Sequence
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape
from mkrem_plugin.errors import InputError
from mkrem_plugin.projectors.matrices import is_matrix, matrix_projector
from mkrem_plugin.projectors.protocol import Projector

_MEMBERS = ("in_shape", "out_shape", "__call__", "adjoint")
_NO_HOSTS = {"abc", "builtins", "mkrem_plugin", "numpy", "scipy", "typing"}


class Matrix(Protocol):
    """A dense or sparse matrix, or a SciPy `LinearOperator`, that takes a flattened image."""

    def __matmul__(self, image: Any, /) -> Any: ...


ProjectorLike: TypeAlias = Projector | Matrix | Sequence[Projector | Matrix]
"""A projector or a matrix. A list of them makes subsets."""


class OmittedTerms(NamedTuple):
    """The factors that a projector leaves out, and, if they do not give it, the sensitivity image.

    A host's model may also hold the background, in counts.
    """

    multiplicative: ArrayLike | None = None
    sensitivity: ArrayLike | None = None
    background: ArrayLike | None = None


@runtime_checkable
class Incomplete(Projector, Protocol):
    """A host's projector that knows factors, such as attenuation, which it does not apply."""

    def omitted_terms(self) -> OmittedTerms: ...


@runtime_checkable
class Located(Protocol):
    """A host's projector whose images are containers, which know where their voxels lie."""

    def host_image(self, values: Array) -> HostArray: ...

    def require_on_grid(self, image: Any, name: str) -> None: ...


@runtime_checkable
class Excerpt(Protocol):
    """One of a list of projectors that knows its place in the whole sinogram."""

    def select_from_whole(self, data: ArrayLike) -> HostArray: ...


def adopt(
    projector: ProjectorLike, prompts: Any, image_shape: Shape | None
) -> Projector | Sequence[Projector]:
    """One projector, or a list of them that each take their own prompts."""
    if not isinstance(projector, Sequence) or isinstance(projector, str | bytes):
        return _adopt_one(projector, tuple(np.shape(prompts)), image_shape)
    if not projector:
        raise InputError("the list of projectors is empty")
    if isinstance(prompts, Sequence):
        shapes = [tuple(np.shape(each)) for each in prompts]
    else:  # stacked, or a whole sinogram
        shapes = [tuple(np.shape(prompts))[1:]] * len(projector)
    if len(shapes) != len(projector):
        count = len(projector)
        raise InputError(f"a list of {count} projectors needs lists of {count} arrays, not of {len(shapes)}")
    return [_adopt_one(each, own, image_shape) for each, own in zip(projector, shapes, strict=True)]


def _adopt_one(projector: Any, data_shape: Shape, image_shape: Shape | None) -> Projector:
    if convert := _host_converter(type(projector)):
        projector = convert(projector)
    missing = [name for name in _MEMBERS if not hasattr(projector, name)]
    if is_matrix(projector) if missing else _takes_vectors(projector, image_shape):
        return matrix_projector(projector, image_shape, data_shape or None)
    if missing:
        raise InputError(
            f"{type(projector).__name__} cannot be a projector: it lacks {', '.join(missing)}. Give an object with "
            "`in_shape`, `out_shape`, `__call__` and `adjoint`, or a matrix."
        )
    adopted: Projector = projector
    return adopted


def _takes_vectors(projector: Projector, image_shape: Shape | None) -> bool:
    return image_shape is not None and len(projector.in_shape) == 1 < len(image_shape)


def _host_converter(kind: type) -> Callable[[Any], Any] | None:
    packages = [base.__module__.partition(".")[0] for base in kind.__mro__]
    return next(
        (_hosts()[name].load() for name in packages if name not in _NO_HOSTS and name in _hosts()), None
    )


@cache
def _hosts() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group="mkrem.hosts")}
