"""Kernels: maps from coefficients to an image, made from guide images."""

from mkrem_plugin.kernels.base import IdentityKernel, Kernel, KernelProduct, KernelSum
from mkrem_plugin.kernels.guided import GaussianKernel, HybridKernel, PolynomialKernel

__all__ = [
    "GaussianKernel",
    "HybridKernel",
    "IdentityKernel",
    "Kernel",
    "KernelProduct",
    "KernelSum",
    "PolynomialKernel",
]
