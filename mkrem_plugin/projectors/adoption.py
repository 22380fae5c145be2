"""Whatever a user hands over as a projector, made to fit the protocol: a matrix, a host's object, or a list.

A system matrix has a row for each bin and a column for each voxel, both in C order.

The plugin imports no host. A package that knows one names a function in the entry-point group `mkrem.hosts`,
under the host's import name. That function gets every object whose class comes from the host, and returns
a projector.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial, reduce
from importlib.metadata import EntryPoint, entry_points
from itertools import pairwise
from typing import Any, NamedTuple, Protocol, TypeAlias, runtime_checkable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, as_float32, as_floats, like, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.projectors.protocol import Divisible, Projector, Subset, field_of_view, restricted
from mkrem_plugin.threads import is_thread_safe

Product = Callable[[Array], Array]


def is_matrix(candidate: object) -> bool:
    """A dense or sparse matrix, or anything like SciPy's `LinearOperator`."""
    shape = getattr(candidate, "shape", None)
    return isinstance(shape, tuple) and len(shape) == 2


def matrix_projector(matrix: Any, image_shape: Shape | None, data_shape: Shape | None) -> Projector:
    """`matrix` may also be a projector of vectors. Where a shape is not known, that side stays a vector."""
    is_projector = isinstance(matrix, Projector)
    rows, columns = (math.prod(matrix.out_shape), *matrix.in_shape) if is_projector else matrix.shape
    in_shape, out_shape = image_shape or (columns,), data_shape or (rows,)
    sizes = math.prod(out_shape), math.prod(in_shape)
    if sizes != (rows, columns):
        raise InputError(
            f"the matrix has {rows} rows and {columns} columns, but prompts of shape {out_shape} and an image of "
            f"shape {in_shape} need {sizes[0]} and {sizes[1]}."
            + (" Transpose it." if sizes == (columns, rows) else "")
        )
    if is_projector:
        own_shape = tuple(matrix.out_shape)
        return _Products(
            matrix, lambda values: matrix.adjoint(values.reshape(own_shape)), in_shape, out_shape
        )
    if hasattr(matrix, "matvec"):
        return _Products(matrix.matvec, partial(_transposed_product, matrix), in_shape, out_shape)
    if not sparse.issparse(matrix):
        return _Entries(as_floats(matrix, "the matrix"), in_shape, out_shape)
    return _Entries(sparse.csr_array(matrix), in_shape, out_shape)


class _Products:
    """A matrix that is known only by its products with vectors."""

    def __init__(self, forward: Product, backward: Product, in_shape: Shape, out_shape: Shape) -> None:
        self._forward, self._backward = forward, backward
        self.in_shape, self.out_shape = in_shape, out_shape

    def __call__(self, image: ArrayLike, /) -> HostArray:
        vector = as_float32(image, "the image", self.in_shape).ravel()
        return like(to_numpy(self._forward(vector)).reshape(self.out_shape), image)

    def adjoint(self, projections: ArrayLike, /) -> HostArray:
        vector = as_float32(projections, "the projections", self.out_shape).ravel()
        return like(to_numpy(self._backward(vector)).reshape(self.in_shape), projections)


class _Entries(_Products):
    """A stored matrix, whose rows can be divided into subsets."""

    def __init__(self, matrix: Array | sparse.csr_array, in_shape: Shape, out_shape: Shape) -> None:
        super().__init__(matrix.dot, matrix.T.dot, in_shape, out_shape)
        self._matrix = matrix

    def subsets(self, count: int) -> list[Subset]:
        """Nothing says which axis holds the views, so the split that sees the voxels most evenly is taken."""
        count = min(count, self._matrix.shape[0])
        if count <= 1:
            return [Subset(self, to_numpy)]
        owners = min(_splits(self.out_shape, count), key=self._unevenness)
        subset_rows = [np.flatnonzero(owners == index) for index in range(count)]
        return [
            Subset(_Entries(self._matrix[rows], self.in_shape, rows.shape), partial(_take, rows))
            for rows in subset_rows
        ]

    def _unevenness(self, owners: Array) -> float:
        first = (owners == 0).astype(np.float32)
        return float(np.abs(self._backward(first / first.mean() - 1)).sum())


def _splits(shape: Shape, count: int) -> Iterator[Array]:
    """Each row's subset: interleaved along each axis in turn, and at last at random."""
    for index in np.indices(shape, sparse=True):
        if index.size >= count:
            yield np.broadcast_to(index % count, shape).ravel()
    yield np.random.default_rng(0).permutation(math.prod(shape)) % count


def _take(rows: Array, data: ArrayLike) -> Array:
    return np.asarray(to_numpy(data).flat[rows])


def _transposed_product(operator: LinearOperator, vector: Array) -> Array:
    try:
        return operator.rmatvec(vector)
    except NotImplementedError as error:
        raise InputError("the LinearOperator needs `rmatvec`, which is the back projection") from error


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


def omitted_terms(projector: Projector) -> OmittedTerms:
    return projector.omitted_terms() if isinstance(projector, Incomplete) else OmittedTerms()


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
    if convert := host_converter(type(projector), "mkrem.hosts"):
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


def host_converter(kind: type, group: str) -> Callable[..., Any] | None:
    """The function that an entry-point `group` names for the package of this class, or of a base of it."""
    packages = [base.__module__.partition(".")[0] for base in kind.__mro__]
    known = (name for name in packages if name not in _NO_HOSTS and name in _hosts(group))
    return next((_hosts(group)[name].load() for name in known), None)


@cache
def _hosts(group: str) -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=group)}


class JoinedProjector:
    """Several projectors of one image as one, whose output is theirs, flattened and laid end to end.

    `array_kind` is an array of the library that the parts take.
    """

    def __init__(self, parts: Sequence[Projector], array_kind: HostArray | None = None) -> None:
        self._parts, self._array_kind = list(parts), array_kind
        self._ends = np.cumsum([0, *(math.prod(part.out_shape) for part in parts)]).tolist()
        self.in_shape: Shape = tuple(parts[0].in_shape)
        self.out_shape: Shape = (self._ends[-1],)
        self.voxel_size = getattr(parts[0], "voxel_size", None)
        self.axial_axis = getattr(parts[0], "axial_axis", 2)
        self.is_list_mode = all(getattr(part, "is_list_mode", False) for part in parts)
        self.is_thread_safe = is_thread_safe(*parts)

    def __call__(self, image: Array, /) -> Array:
        image = like(image, self._array_kind)
        filled = (part for part in self._parts if math.prod(part.out_shape))
        return np.concatenate([np.zeros(0, np.float32), *(to_numpy(part(image)).ravel() for part in filled)])

    def adjoint(self, projections: Array, /) -> Array:
        image = np.zeros(self.in_shape, np.float32)
        for part, values in zip(self._parts, self._split(projections), strict=True):
            if values.size:
                image += to_numpy(part.adjoint(like(values, self._array_kind))).reshape(self.in_shape)
        return image

    def field_of_view(self) -> Array:
        return np.asarray(reduce(np.logical_or, map(field_of_view, self._parts)))

    def restricted(self, support: Array) -> "JoinedProjector":
        return JoinedProjector([restricted(part, support) for part in self._parts], self._array_kind)

    def subsets(self, count: int) -> list[Subset]:
        """Each takes a subset of every part. If a part cannot be divided, there is only one."""
        divided = [part.subsets(count) for part in self._parts if isinstance(part, Divisible)]
        if len(divided) < len(self._parts):
            return [Subset(self, np.asarray)]
        subsets = []
        for index in range(max(map(len, divided))):
            chosen = {place: each[index] for place, each in enumerate(divided) if index < len(each)}
            projector = JoinedProjector([subset.projector for subset in chosen.values()], self._array_kind)
            subsets.append(Subset(projector, partial(self._select, chosen)))
        return subsets

    def _select(self, chosen: dict[int, Subset], data: Array) -> Array:
        pieces = self._split(data)
        return np.concatenate([np.ravel(subset.select(pieces[place])) for place, subset in chosen.items()])

    def _split(self, data: Array) -> list[Array]:
        spans = zip(self._parts, pairwise(self._ends), strict=True)
        return [np.asarray(data[first:last]).reshape(part.out_shape) for part, (first, last) in spans]
