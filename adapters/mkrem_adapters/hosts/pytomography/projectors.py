"""PyTomography's system matrices as our projectors."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mkrem_adapters.hosts.missing import require
from mkrem_adapters.hosts.pytomography.tensors import Tensor, tensor
from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, as_float32, like, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.projectors.adoption import OmittedTerms
from mkrem_plugin.projectors.protocol import Projector, Subset

SystemMatrix: Any = require("pytomography.projectors").SystemMatrix
Observer = Callable[[Tensor, int | None], None]

_UNSEEN_MARK = 1e7  # what the list-mode matrix writes in its sensitivity where no line passes
_SAME = 1e-3


def as_projector(
    system_matrix: SystemMatrix, *, shape: Shape | None = None, observer: Observer | None = None
) -> Projector:
    """A system matrix with its subsets, voxel size and the factors that it keeps out of `forward`.

    Args:
        shape: The image's shape on our side, if it lacks an axis of length 1.
        observer: Called with each projection and its subset's index.
    """
    if not isinstance(system_matrix, SystemMatrix):
        raise InputError(
            f"PyTomography's {type(system_matrix).__name__} is no projector; give a SystemMatrix"
        )
    is_divisible = all(hasattr(system_matrix, name) for name in ("set_n_subsets", "get_projection_subset"))
    return (_DivisibleMatrix if is_divisible else _Matrix)(system_matrix, shape, observer)


def seen_voxels(matrix: SystemMatrix) -> Array:
    """The voxels that PyTomography's own OSEM does not hold at zero."""
    seen = to_numpy(matrix._get_object_initial("cpu")) > 0
    return seen & (to_numpy(matrix.norm_BP) != _UNSEEN_MARK) if hasattr(matrix, "norm_BP") else seen


class _MatrixSubset:
    """Subset `index` of `count`. The matrix remembers one split only, so it is reminded before each use."""

    def __init__(self, matrix: SystemMatrix, shape: Shape | None, observer: Observer | None) -> None:
        self.matrix, self._observer = matrix, observer
        self._object_shape = tuple(int(length) for length in matrix.object_meta.shape)
        self._data_device = getattr(matrix, "output_device", None)
        self.in_shape: Shape = shape or self._object_shape
        self.out_shape: Shape = ()
        self.count = 1
        self.index: int | None = None

    def __call__(self, image: ArrayLike, /) -> HostArray:
        projection = self._forward(as_float32(image, "the image", self.in_shape))
        if self._observer:
            self._observer(projection, self.index)
        return like(to_numpy(projection).reshape(self.out_shape), image)

    def adjoint(self, projections: ArrayLike, /) -> HostArray:
        values = tensor(as_float32(projections, "the projections", self.out_shape), self._data_device)
        return like(
            to_numpy(self.matrix.backward(values, *self._subset())).reshape(self.in_shape), projections
        )

    def select(self, data: ArrayLike) -> Array:
        values = tensor(data, self._data_device)
        return to_numpy(self.matrix.get_projection_subset(values, *self._subset()))

    def _forward(self, image: Array) -> Tensor:
        return self.matrix.forward(tensor(image).reshape(self._object_shape), *self._subset())

    def _subset(self) -> tuple[int, ...]:
        if self.index is None:
            return ()
        self.matrix.set_n_subsets(self.count)
        return (self.index,)


class _Matrix(_MatrixSubset):
    def __init__(self, matrix: SystemMatrix, shape: Shape | None, observer: Observer | None) -> None:
        super().__init__(matrix, shape, observer)
        # proj_meta may not know it.
        self.out_shape = tuple(self._forward(np.zeros(self.in_shape, np.float32)).shape)
        self.is_list_mode = hasattr(matrix.proj_meta, "detector_ids") or getattr(
            matrix, "is_list_mode", False
        )
        mm = 10.0 if type(matrix.object_meta).__name__.startswith("SPECT") else 1.0
        sizes = zip(matrix.object_meta.dr, self._object_shape, strict=True)
        keeps_all = len(self.in_shape) == len(self._object_shape)
        self.voxel_size = tuple(mm * float(size) for size, length in sizes if keeps_all or length > 1)

    def field_of_view(self) -> Array:
        return seen_voxels(self.matrix).reshape(self.in_shape)

    def omitted_terms(self) -> OmittedTerms:
        """By default its PET matrices keep attenuation and normalisation in the sensitivity image alone."""
        matrix = self.matrix
        is_applied = getattr(matrix, "scale_projection_by_sensitivity", False)
        if hasattr(matrix, "_compute_sensitivity_sinogram"):
            return OmittedTerms(None if is_applied else matrix._compute_sensitivity_sinogram())
        if not hasattr(matrix, "compute_normalization_factor"):
            return OmittedTerms()
        sensitivity = to_numpy(matrix.compute_normalization_factor()).reshape(self.in_shape)
        if self.is_list_mode:
            return OmittedTerms(1.0 if is_applied else _event_factors(matrix), tensor(sensitivity))
        plain = self.adjoint(np.ones(self.out_shape, np.float32))
        is_complete = np.abs(plain - sensitivity).max() <= _SAME * np.abs(sensitivity).max()
        return OmittedTerms() if is_complete else OmittedTerms(None, tensor(sensitivity))


class _DivisibleMatrix(_Matrix):
    def subsets(self, count: int) -> list[Subset]:
        count = min(count, max(self.out_shape))
        if count <= 1:
            return [Subset(self, to_numpy)]
        blank = tensor(np.zeros((), np.float32), self._data_device).expand(self.out_shape)
        parts = [_MatrixSubset(self.matrix, self.in_shape, self._observer) for _ in range(count)]
        for index, part in enumerate(parts):
            part.count, part.index = count, index
            part.out_shape = part.select(blank).shape
        return [Subset(part, part.select) for part in parts]


def _event_factors(matrix: SystemMatrix) -> Tensor | float | None:
    """Each event's factor, where it is known. It is needed only to place a background in counts."""
    meta = matrix.proj_meta
    if getattr(meta, "weights", None) is not None:
        return meta.weights
    has_none = hasattr(meta, "weights_sensitivity") and meta.weights_sensitivity is None
    return 1.0 if has_none and getattr(matrix, "attenuation_map", None) is None else None
