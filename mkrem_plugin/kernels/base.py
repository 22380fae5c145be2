"""The kernel method's matrix `K`, which makes the image `x = K a` from coefficients, and its products and sums."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from numbers import Real

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, HostArray, Shape, as_floats, like
from mkrem_plugin.errors import InputError


class Kernel(ABC):
    """A non-negative linear map `x = K a` from coefficients to an image of the same shape.

    `first @ second` is the product, in which `second` acts first. `0.7 * first + 0.3 * second` is the weighted
    mean: weights are divided by their total, so that rows still sum to 1.
    Results are float64 for float64 input, and float32 otherwise.

    Examples:
        >>> from mkrem_plugin import GaussianKernel, IdentityKernel
        >>> mixed = 0.7 * GaussianKernel(np.eye(4)) + 0.3 * IdentityKernel((4, 4))
        >>> np.allclose(mixed(np.ones((4, 4))), 1)
        True
    """

    __array_ufunc__ = None  # so that a NumPy number times a kernel reaches __rmul__

    def __init__(self, shape: Shape) -> None:
        self.in_shape = self.out_shape = tuple(shape)

    def __call__(self, coefficients: ArrayLike) -> HostArray:
        return like(self._apply(as_floats(coefficients, "the kernel's input", self.in_shape)), coefficients)

    def adjoint(self, image: ArrayLike) -> HostArray:
        """The exact transpose."""
        return like(self._transpose(as_floats(image, "the kernel's input", self.out_shape)), image)

    @abstractmethod
    def _apply(self, coefficients: Array) -> Array: ...

    @abstractmethod
    def _transpose(self, image: Array) -> Array: ...

    def __matmul__(self, other: "Kernel") -> "Kernel":
        return KernelProduct([self, other]) if isinstance(other, Kernel) else NotImplemented

    def __add__(self, other: "Kernel") -> "Kernel":
        if not isinstance(other, Kernel):
            return NotImplemented
        return KernelSum([*self._terms(), *other._terms()])

    def __mul__(self, factor: float) -> "Kernel":
        if not isinstance(factor, Real):
            return NotImplemented
        return KernelSum([(factor * weight, kernel) for weight, kernel in self._terms()])

    __rmul__ = __mul__

    def _terms(self) -> list[tuple[float, "Kernel"]]:
        return [(1.0, self)]


class IdentityKernel(Kernel):
    """The kernel whose coefficients are the image.

    That is `K = I`, for images of the given `shape`.

    Examples:
        >>> from mkrem_plugin import IdentityKernel
        >>> IdentityKernel((1, 2))(np.array([[3.0, 5.0]]))
        array([[3., 5.]])
    """

    def _apply(self, coefficients: Array) -> Array:
        return coefficients.copy()

    def _transpose(self, image: Array) -> Array:
        return self._apply(image)


class KernelProduct(Kernel):
    """The paper's multi-kernel matrix. The factors are applied in turn; the product is never formed.

    That is `K = K_1 K_2 ... K_G`, in which the last acts first.

    Examples:
        >>> from mkrem_plugin import GaussianKernel
        >>> single, a = GaussianKernel(np.eye(4)), np.arange(16.0).reshape(4, 4)
        >>> np.allclose((single @ single)(a), single(single(a)))
        True
    """

    def __init__(self, factors: Sequence[Kernel]) -> None:
        super().__init__(_common_shape(factors))
        self.factors = tuple(factors)

    def _apply(self, coefficients: Array) -> Array:
        for factor in reversed(self.factors):
            coefficients = factor._apply(coefficients)
        return coefficients

    def _transpose(self, image: Array) -> Array:
        for factor in self.factors:
            image = factor._transpose(image)
        return image


class KernelSum(Kernel):
    """The weighted mean of kernels, from `(weight, kernel)` pairs.

    That is `K = sum(w_k K_k) / sum(w_k)`.

    Examples:
        >>> from mkrem_plugin.kernels import GaussianKernel, IdentityKernel, KernelSum
        >>> flat = np.ones((1, 2))
        >>> KernelSum([(3, IdentityKernel((1, 2))), (1, GaussianKernel(flat))])(np.array([[8.0, 0.0]])).round(3)
        array([[7., 1.]])
    """

    def __init__(self, terms: Sequence[tuple[float, Kernel]]) -> None:
        super().__init__(_common_shape([kernel for _, kernel in terms]))
        weights = [float(weight) for weight, _ in terms]
        if not all(0 <= weight < math.inf for weight in weights):
            raise InputError(f"kernel weights must be finite and not negative, not {weights}")
        self.terms = tuple((float(weight), kernel) for weight, kernel in terms)

    def _terms(self) -> list[tuple[float, Kernel]]:
        return list(self.terms)

    def _normalised(self) -> list[tuple[float, Kernel]]:
        total = sum(weight for weight, _ in self.terms)
        if total == 0:
            raise InputError("the kernel weights are all zero")
        return [(weight / total, kernel) for weight, kernel in self.terms if weight > 0]

    def _apply(self, coefficients: Array) -> Array:
        return np.asarray(sum(weight * kernel._apply(coefficients) for weight, kernel in self._normalised()))

    def _transpose(self, image: Array) -> Array:
        return np.asarray(sum(weight * kernel._transpose(image) for weight, kernel in self._normalised()))


def _common_shape(kernels: Sequence[Kernel]) -> Shape:
    shapes = {kernel.in_shape for kernel in kernels}
    if len(shapes) != 1:
        raise InputError(f"kernels to combine must have one shape, not {sorted(shapes)}")
    return shapes.pop()
