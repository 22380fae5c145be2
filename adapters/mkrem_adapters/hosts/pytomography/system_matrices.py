"""Our projectors as PyTomography's system matrices, and any system matrix behind a kernel."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mkrem_adapters.hosts.missing import require
from mkrem_adapters.hosts.pytomography.projectors import seen_voxels
from mkrem_adapters.hosts.pytomography.tensors import Device, Tensor, fitted, tensor
from mkrem_adapters.hosts.pytomography.transforms import KernelTransform, own_kernel
from mkrem_plugin.arrays import Array, ArrayLike, as_float32, require_non_negative, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid
from mkrem_plugin.model.measurement import read_measurement
from mkrem_plugin.projectors.adoption import ProjectorLike, adopt
from mkrem_plugin.projectors.protocol import Divisible, Projector, Subset

SystemMatrix: Any = require("pytomography.projectors").SystemMatrix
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
        sensitivity: For list mode: the back projection of the factors of all the scanner's lines.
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
        raise InputError("list mode needs `sensitivity`: the back projection of the factors of all the lines")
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
    """A subset's bins come in the projector's own order, which `get_projection_subset` gives to the data too."""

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
        self._factors = read_measurement(shape, no_counts, factors, None, None).multiplicative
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
    """Algorithms on it give coefficients; `kem_transform.forward` makes the image, as `KEM` does by itself."""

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
