"""A projector that sees the image through a rigid move: `H M`.

`M` interpolates trilinearly, like `images.transformed`. It has a loop of its own because a projector needs its exact
transpose, which no library gives.
"""

import copy
import math
from typing import Any

import numpy as np
from numba import njit

from mkrem_plugin.arrays import Array, Shape, as_floats, like, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid, RigidMove
from mkrem_plugin.images import read_support
from mkrem_plugin.projectors.adoption import OmittedTerms, adopt, omitted_terms
from mkrem_plugin.projectors.protocol import Divisible, Projector, Restrictable, Sparsifiable, Subset
from mkrem_plugin.projectors.vectors import read_only
from mkrem_plugin.threads import in_spans


@njit(nogil=True, cache=True)
def gather(first: int, last: int, source: Array, to_source: Array, target: Array) -> None:
    for i in range(first, last):
        for j, k in np.ndindex(target.shape[1:]):
            x, y, z = _mapped(to_source, i, j, k)
            total = 0.0
            for a in _around(x, source.shape[0]):
                for b in _around(y, source.shape[1]):
                    for c in _around(z, source.shape[2]):
                        total += _weight(x - a, y - b, z - c) * source[a, b, c]
            target[i, j, k] = total


@njit(cache=True, nogil=True)
def spread(target: Array, to_source: Array, source: Array) -> None:
    """Adds to `source`."""
    for (i, j, k), value in np.ndenumerate(target):
        if value == 0:
            continue
        x, y, z = _mapped(to_source, i, j, k)
        for a in _around(x, source.shape[0]):
            for b in _around(y, source.shape[1]):
                for c in _around(z, source.shape[2]):
                    source[a, b, c] += _weight(x - a, y - b, z - c) * value


@njit(inline="always")
def _mapped(matrix: Array, i: Any, j: Any, k: Any) -> tuple[float, float, float]:
    return (
        matrix[0, 0] * i + matrix[0, 1] * j + matrix[0, 2] * k + matrix[0, 3],
        matrix[1, 0] * i + matrix[1, 1] * j + matrix[1, 2] * k + matrix[1, 3],
        matrix[2, 0] * i + matrix[2, 1] * j + matrix[2, 2] * k + matrix[2, 3],
    )


@njit(inline="always")
def _around(place: float, size: int) -> range:
    low = math.floor(place)
    return range(max(low, 0), min(low + 2, size))


@njit(inline="always")
def _weight(x: float, y: float, z: float) -> float:
    return (1 - abs(x)) * (1 - abs(y)) * (1 - abs(z))


class ImageMove:
    """The linear map `(M x)(p) = x(move^-1 p)`: what lay at `p` then lies at `move(p)`.

    Values are interpolated linearly, so they stay non-negative. What comes from outside the grid is zero.
    `adjoint` is the exact transpose, which is not the move back.

    Args:
        grid: Places the voxels, in the mm and axes of `move`. A 2-D grid is the plane z = 0.

    Examples:
        >>> shift = ImageMove(ImageGrid((4, 1), 2.0), RigidMove(translation=(3, 0, 0)))
        >>> shift(np.array([[8.0], [0], [0], [0]])).ravel().tolist()
        [0.0, 4.0, 4.0, 0.0]
    """

    def __init__(self, grid: ImageGrid, move: RigidMove) -> None:
        self.in_shape: Shape = grid.shape
        self.out_shape: Shape = grid.shape
        flat = 3 - len(grid.shape)
        if flat and not np.allclose(move.matrix[2], (0, 0, 1, 0)):
            raise InputError("a 2-D image can only shift along x and y, and turn about z")
        self._volume = grid.shape + (1,) * flat
        to_mm = np.diag([*grid.voxel_size, *[1.0] * flat, 1.0])
        to_mm[: len(grid.shape), 3] = grid.origin
        self._to_source = np.linalg.solve(move.matrix @ to_mm, to_mm).round(12)

    def __call__(self, image: Any, /) -> Any:
        values = as_floats(image, "the image", self.in_shape).reshape(self._volume)
        moved = np.empty_like(values)
        in_spans(gather, len(moved), read_only(values), self._to_source, moved, steps=8 * moved[0].size)
        return like(moved.reshape(self.out_shape), image)

    def adjoint(self, projections: Any, /) -> Any:
        values = as_floats(projections, "the moved image", self.out_shape).reshape(self._volume)
        image = np.zeros_like(values)
        spread(read_only(values), self._to_source, image)
        return like(image.reshape(self.in_shape), projections)


class MovedProjector:
    """`H M`: the projections of an image after a rigid move. Its adjoint, `M^T H^T`, is as exact as that of `H`.

    The image stays in its reference pose, and `move` takes its points to where they lay while the counts were
    taken. Factors belong to the scanner's LORs, so attenuation is that of the moved mu-map:
    `attenuation_factors(moved, mu)`. A list of moved projectors, one for each pose, reconstructs one image.

    Args:
        projector: `H`: any projector that `reconstruct` takes, a host's too.
        move: In mm, along the axes of `grid`.
        grid: Where the voxels lie. The built-in projectors know it. For others, give the voxel sizes in the order
            of the image's axes; the move is then along those axes.

    Examples:
        >>> from mkrem_plugin import ImageGrid, ListModeProjector, MovedProjector, RigidMove
        >>> line = ListModeProjector([[5, -99]], [[5, 99]], ImageGrid((3, 1), 5.0))
        >>> point = np.array([[0], [1], [0]])
        >>> line(point).tolist(), MovedProjector(line, RigidMove(translation=(5, 0, 0)))(point).tolist()
        ([0.0], [5.0])
    """

    def __init__(self, projector: Any, move: RigidMove, grid: ImageGrid | None = None) -> None:
        grid = grid or getattr(projector, "grid", None)
        if not isinstance(grid, ImageGrid):
            raise InputError("this projector does not say where its voxels lie. Give `grid`, an ImageGrid.")
        adopted = adopt(projector, None, grid.shape)
        if not isinstance(adopted, Projector):
            raise InputError("a move takes one projector, not a list. Move each of them.")
        if tuple(adopted.in_shape) != grid.shape:
            raise InputError(f"the grid has shape {grid.shape}, but the projector takes {adopted.in_shape}")
        self.projector: Projector = adopted
        self.move, self.grid, self.voxel_size = move, grid, grid.voxel_size
        self.in_shape: Shape = grid.shape
        self._image_move = ImageMove(grid, move)

    @property
    def out_shape(self) -> Shape:
        return tuple(self.projector.out_shape)

    def __call__(self, image: Any, /) -> Any:
        return self.projector(self._image_move(image))

    def adjoint(self, projections: Any, /) -> Any:
        return self._image_move.adjoint(self.projector.adjoint(projections))

    def __getattr__(self, name: str) -> Any:
        """What describes the projections is not changed by the move."""
        if name in ("layout", "tof", "fwhm", "is_list_mode", "is_thread_safe", "select_from_whole"):
            return getattr(self.projector, name)
        raise AttributeError(name)

    def field_of_view(self) -> Array:
        """The voxels that the move takes into the projector's field of view."""
        if not hasattr(self.projector, "field_of_view"):
            return np.ones(self.in_shape, bool)
        seen = to_numpy(self.projector.field_of_view())
        return np.asarray(ImageMove(self.grid, self.move.inverse())(seen) > 0.5)

    def restricted(self, support: Array) -> "MovedProjector":
        if not isinstance(self.projector, Restrictable):
            return self
        reached = self._image_move(read_support(support, self.in_shape)) > 0
        return self._with(self.projector.restricted(reached))

    def subsets(self, count: int) -> list[Subset]:
        """If the projector cannot be divided, there is only one."""
        if not isinstance(self.projector, Divisible):
            return [Subset(self, np.asarray)]
        return [Subset(self._with(part), select) for part, select in self.projector.subsets(count)]

    def sparsified(self, wanted: Array) -> Subset | None:
        sparse = self.projector.sparsified(wanted) if isinstance(self.projector, Sparsifiable) else None
        return sparse and Subset(self._with(sparse.projector), sparse.select)

    def omitted_terms(self) -> OmittedTerms:
        """A host's factors stay with its LORs, and its sensitivity image is taken to the reference pose."""
        terms = omitted_terms(self.projector)
        if terms.sensitivity is None:
            return terms
        return terms._replace(sensitivity=self._image_move.adjoint(terms.sensitivity))

    def _with(self, projector: Projector) -> "MovedProjector":
        other = copy.copy(self)
        other.projector = projector
        return other
