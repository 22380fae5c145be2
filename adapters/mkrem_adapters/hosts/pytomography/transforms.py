"""Our kernels as PyTomography's transforms."""

from typing import Any

from mkrem_adapters.hosts.missing import require
from mkrem_adapters.hosts.pieces import require_linear
from mkrem_adapters.hosts.pytomography.tensors import Tensor, fitted, require_same_image
from mkrem_plugin.projectors.protocol import Projector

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
    """`backward` is the exact transpose of `forward`. Images are zero outside the tensor `support`."""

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
