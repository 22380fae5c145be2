"""Our kernels as PyTomography's transforms."""

from typing import Any

from mkrem_adapters.hosts.missing import require
from mkrem_adapters.hosts.pieces import require_linear
from mkrem_adapters.hosts.pytomography.tensors import fitted, require_same_image

Transform: Any = require("pytomography.transforms").Transform


def as_transform(kernel: Any) -> "KernelTransform":
    """A kernel as a `Transform`, for `with_kernel`, `KEMSystemMatrix` or `obj2obj_transforms`."""
    return KernelTransform(own_kernel(kernel))


def own_kernel(kernel: Any) -> Any:
    """The kernel, whether or not it has been made a transform."""
    return kernel.kernel if isinstance(kernel, KernelTransform) else kernel


class KernelTransform(Transform):
    """`backward` is the exact transpose of `forward`. Images are zero outside the tensor `support`."""

    def __init__(self, kernel: Any, support: Any = None) -> None:
        require_linear(kernel)
        super().__init__()
        self.kernel, self._support = kernel, support

    def configure(self, object_meta: Any, proj_meta: Any) -> None:
        require_same_image(object_meta.shape, self.kernel.out_shape, "the kernel")
        super().configure(object_meta, proj_meta)

    def forward(self, x: Any) -> Any:
        return self._confined(self.kernel(fitted(x, self.kernel.in_shape, "the kernel")).reshape(x.shape))

    def backward(self, x: Any) -> Any:
        return self.kernel.adjoint(fitted(self._confined(x), self.kernel.out_shape, "the kernel")).reshape(
            x.shape
        )

    def _confined(self, image: Any) -> Any:
        return image if self._support is None else image * self._support.to(image.device)
