"""PyTomography's system matrices as our projectors, and our projectors and kernels as its matrices and transforms.

Its images are tensors that always have three axes.
"""

import math
from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any

import numpy as np

from mkrem_adapters.hosts import require, require_linear
from mkrem_plugin.arrays import (
    Array,
    ArrayLike,
    HostArray,
    Shape,
    as_float32,
    like,
    require_non_negative,
    to_numpy,
)
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid
from mkrem_plugin.likelihood import broadcast_terms, totals
from mkrem_plugin.projectors.adoption import OmittedTerms, ProjectorLike, adopt
from mkrem_plugin.projectors.protocol import Divisible, Projector, Subset

pytomography = require("pytomography")
torch = import_module("torch")  # only now is PyTomography known to have brought it

Tensor: Any = torch.Tensor
Device: Any = torch.device


def tensor(values: ArrayLike, device: Device | str | None = None) -> Tensor:
    """In PyTomography's precision, and by default on its device."""
    made: Tensor = values
    if not isinstance(values, Tensor):
        made = torch.as_tensor(np.require(to_numpy(values), np.float32, ["C", "W"]))
    return made.to(device or pytomography.device, pytomography.dtype)


def fitted(image: Tensor, shape: Sequence[int] | None, name: str) -> Tensor:
    """A slice with one axis of length 1 more or less is the same image."""
    if shape is None:
        return image
    require_same_image(image.shape, shape, name)
    return image.reshape(tuple(shape))


def require_same_image(shape: Sequence[int], own: Sequence[int], name: str) -> None:
    if [length for length in shape if length > 1] != [length for length in own if length > 1]:
        raise InputError(
            f"{name} is for images of shape {tuple(own)}, but PyTomography's have {tuple(shape)}. "
            "Resample the guide to the image's grid first."
        )


SystemMatrix: Any = require("pytomography.projectors").SystemMatrix
Observer = Callable[[Tensor, int | None], None]

_UNSEEN_MARK = 1e7  # what the list-mode matrix writes in its sensitivity where no LOR passes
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


Transform: Any = require("pytomography.transforms").Transform


def as_transform(kernel: Projector) -> "KernelTransform":
    """A kernel as a `Transform`, for `with_kernel`, `KEMSystemMatrix` or `obj2obj_transforms`.

    `forward` is `K a`, and `backward` is `K^T x`.

    Examples:
        >>> import torch
        >>> from mkrem_adapters.hosts.pytomography import as_transform
        >>> from mkrem_plugin import GaussianKernel
        >>> transform = as_transform(GaussianKernel(np.ones((1, 2))))
        >>> print(transform.forward(torch.tensor([[[1.0], [3.0]]])).ravel().numpy().round(3))
        [2. 2.]
    """
    return KernelTransform(own_kernel(kernel))


def own_kernel(kernel: Any) -> Any:
    """The kernel, whether or not it has been made a transform."""
    return kernel.kernel if isinstance(kernel, KernelTransform) else kernel


class KernelTransform(Transform):
    """A kernel as a `Transform`, whose `backward` is the exact transpose. Images are zero outside `support`."""

    def __init__(self, kernel: Projector, support: Tensor | None = None) -> None:
        require_linear(kernel)
        super().__init__()
        self.kernel, self._support = kernel, support

    def configure(self, object_meta: Any, proj_meta: Any) -> None:
        require_same_image(object_meta.shape, self.kernel.out_shape, "the kernel")
        super().configure(object_meta, proj_meta)

    def forward(self, x: Tensor) -> Tensor:
        return self._confined(self.kernel(fitted(x, self.kernel.in_shape, "the kernel")).reshape(x.shape))

    def backward(self, x: Tensor) -> Tensor:
        image = fitted(self._confined(x), self.kernel.out_shape, "the kernel")
        return self.kernel.adjoint(image).reshape(x.shape)

    def _confined(self, image: Tensor) -> Tensor:
        return image if self._support is None else image * self._support.to(image.device)


metadata = require("pytomography.metadata")


def as_system_matrix(
    projector: ProjectorLike,
    *,
    multiplicative: ArrayLike | None = None,
    sensitivity: ArrayLike | None = None,
    voxel_size: float | Sequence[float] | None = None,
) -> "ProjectorMatrix":
    """A projector as a `SystemMatrix`. A 2-D image gains a third axis of length 1.

    `forward` is `multiplicative * projector(x)`.

    Args:
        multiplicative: Attenuation and normalisation. `forward` applies them, so the likelihood's
            `additive_term` is the background in counts.
        sensitivity: For list mode: the back projection of the factors of all the scanner's LORs.
        voxel_size: In mm. By default the projector's, or else 1.

    Examples:
        >>> import torch
        >>> from mkrem_adapters.hosts.pytomography import as_system_matrix
        >>> from mkrem_plugin import GaussianBlur
        >>> system_matrix = as_system_matrix(GaussianBlur((1, 2), 2.0, fwhm=0), multiplicative=2)
        >>> system_matrix.forward(torch.ones(1, 2, 1)).tolist()
        [[2.0, 2.0]]
    """
    adopted = adopt(projector, None, None)
    if isinstance(adopted, Sequence) or len(adopted.in_shape) not in (2, 3):
        raise InputError("a system matrix needs one projector, whose in_shape is that of a 2-D or 3-D image")
    if sensitivity is None and getattr(adopted, "is_list_mode", False):
        raise InputError("list mode needs `sensitivity`: the back projection of the factors of all the LORs")
    sizes = getattr(adopted, "voxel_size", None) if voxel_size is None else voxel_size
    grid = ImageGrid(adopted.in_shape, 1.0 if sizes is None else sizes)
    return ProjectorMatrix(adopted, grid, multiplicative, sensitivity)


def with_kernel(system_matrix: SystemMatrix, kernel: Projector | KernelTransform) -> "KernelMatrix":
    """`H K`, for `KEM`, `OSMAPOSL` and `BSREM`. PyTomography's own `KEMSystemMatrix` fails with the last two.

    Examples:
        >>> import torch
        >>> from mkrem_adapters.hosts.pytomography import as_system_matrix, with_kernel
        >>> from mkrem_plugin import GaussianBlur, GaussianKernel
        >>> system_matrix = as_system_matrix(GaussianBlur((1, 2), 2.0, fwhm=0), multiplicative=2)
        >>> product = with_kernel(system_matrix, GaussianKernel(np.ones((1, 2))))
        >>> print(product.forward(torch.tensor([[[1.0], [3.0]]])).numpy().round(3))
        [[4. 4.]]
    """
    return KernelMatrix(
        system_matrix, KernelTransform(own_kernel(kernel), tensor(seen_voxels(system_matrix)))
    )


class ProjectorMatrix(SystemMatrix):
    """A projector as a `SystemMatrix`. A subset's bins come in its own order, as do those of the data."""

    def __init__(
        self,
        projector: Projector,
        grid: ImageGrid,
        multiplicative: ArrayLike | None,
        sensitivity: ArrayLike | None,
    ) -> None:
        shape = tuple(projector.out_shape)
        proj_meta = metadata.ProjMeta(angles=[])
        proj_meta.shape = shape
        object_meta = metadata.ObjectMeta((*grid.voxel_size, grid.voxel_size[0])[:3], (*grid.shape, 1)[:3])
        super().__init__(object_meta, proj_meta, [], [])
        self.projector, self.is_list_mode = projector, sensitivity is not None
        no_counts = np.broadcast_to(np.float32(0), shape)
        factors = 1.0 if multiplicative is None else multiplicative
        terms = broadcast_terms(shape, no_counts, factors)
        totals(terms)  # checks them
        self._factors = terms["multiplicative"]
        self._sensitivity = None
        if sensitivity is not None:
            self._sensitivity = as_float32(sensitivity, "the sensitivity", grid.shape)
            require_non_negative(self._sensitivity, "the sensitivity")
        self._subsets: dict[int | None, tuple[Subset, Array]] = {
            None: (Subset(projector, to_numpy), to_numpy(self._factors))
        }

    def forward(self, object: Tensor, subset_idx: int | None = None) -> Tensor:
        subset, factors = self._subsets[subset_idx]
        image = to_numpy(fitted(object, self.projector.in_shape, "the projector"))
        return tensor(factors * to_numpy(subset.projector(image)))

    def backward(self, proj: Tensor, subset_idx: int | None = None) -> Tensor:
        subset, factors = self._subsets[subset_idx]
        return self._image(subset.projector.adjoint(np.multiply(factors, to_numpy(proj), dtype=np.float32)))

    def compute_normalization_factor(self, subset_idx: int | None = None) -> Tensor:
        if self._sensitivity is None:
            return self.backward(np.float32(1), subset_idx)
        return self._image(self._sensitivity * self.get_weighting_subset(subset_idx))

    def set_n_subsets(self, n_subsets: int) -> None:
        if n_subsets == len(self._subsets) - 1:
            return
        if not isinstance(self.projector, Divisible):
            raise InputError("this projector has no `subsets` method, so n_subsets must be 1")
        subsets = self.projector.subsets(n_subsets)
        if len(subsets) < n_subsets:
            raise InputError(f"this projector makes at most {len(subsets)} subsets, not {n_subsets}")
        self._subsets = {None: self._subsets[None]}
        for index, subset in enumerate(subsets):
            self._subsets[index] = subset, subset.select(self._factors)

    def get_projection_subset(self, projections: Tensor, subset_idx: int | None) -> Tensor:
        if subset_idx is None or math.prod(projections.shape) == 1:  # list mode has one number for all events
            return projections
        whole = np.broadcast_to(to_numpy(projections), self.projector.out_shape)
        return tensor(self._subsets[subset_idx][0].select(whole))

    def get_weighting_subset(self, subset_idx: int | None) -> float:
        if subset_idx is None:
            return 1.0
        sizes = [factors.size for index, (_, factors) in self._subsets.items() if index is not None]
        return sizes[subset_idx] / max(sum(sizes), 1)

    def _get_object_initial(self, device: Device | None = None) -> Tensor:
        """Zero outside the field of view, where OSEM then leaves it."""
        seen = getattr(self.projector, "field_of_view", lambda: np.ones(self.projector.in_shape))()
        return tensor(to_numpy(seen).astype(np.float32), device).reshape(self.object_meta.shape)

    def _image(self, values: ArrayLike) -> Tensor:
        return tensor(values).reshape(self.object_meta.shape)


class KernelMatrix(SystemMatrix):
    """`H K` as a `SystemMatrix`. Algorithms give its coefficients, of which `kem_transform` makes the image."""

    def __init__(self, system_matrix: SystemMatrix, transform: KernelTransform) -> None:
        super().__init__(system_matrix.object_meta, system_matrix.proj_meta, [transform], [])
        self.system_matrix, self.kem_transform = system_matrix, transform
        self.is_list_mode = getattr(system_matrix, "is_list_mode", False)

    def forward(self, object: Tensor, subset_idx: int | None = None) -> Tensor:
        return self.system_matrix.forward(self.kem_transform.forward(object), subset_idx)

    def backward(self, proj: Tensor, subset_idx: int | None = None) -> Tensor:
        return self.kem_transform.backward(self.system_matrix.backward(proj, subset_idx))

    def compute_normalization_factor(self, subset_idx: int | None = None) -> Tensor:
        return self.kem_transform.backward(self.system_matrix.compute_normalization_factor(subset_idx))

    def set_n_subsets(self, n_subsets: int) -> None:
        self.system_matrix.set_n_subsets(n_subsets)

    def get_projection_subset(self, projections: Tensor, subset_idx: int | None) -> Tensor:
        return self.system_matrix.get_projection_subset(projections, subset_idx)

    def get_weighting_subset(self, subset_idx: int | None) -> float:
        return self.system_matrix.get_weighting_subset(subset_idx)

    def _get_object_initial(self, device: Device | None = None) -> Tensor:
        """The coefficients that reach the field of view."""
        return tensor(self.kem_transform.backward(tensor(np.ones(self.object_meta.shape))) > 0, device)

    def _get_prior_FOV_scale(self) -> Tensor:
        return self.system_matrix._get_prior_FOV_scale()
