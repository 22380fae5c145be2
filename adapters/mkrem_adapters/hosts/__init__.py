"""Other libraries' loops with our pieces, and our loop with their projectors.

What the adapters of all hosts share: priors in the form that a host's own loop needs, and the import of a host.
"""

import logging
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, HostArray, as_floats, like, to_numpy
from mkrem_plugin.em import Penalty, estimated_curvature
from mkrem_plugin.errors import InputError
from mkrem_plugin.priors.protocol import Prior, domain_of
from mkrem_plugin.projectors.protocol import Projector

log = logging.getLogger(__name__)

Priors = Prior | Sequence[Prior]

_STEP = 1e-5  # of the largest value, for differences in float64


def require_linear(operator: object) -> None:
    if not isinstance(operator, Projector):
        raise InputError(
            f"{type(operator).__name__} is no fixed linear map with `in_shape`, `out_shape`, `__call__` and "
            "`adjoint`. A HybridKernel changes as it goes, so it runs only in MKREM."
        )


class HostPenalty:
    """The sum of priors, as a function of the array that a host's loop updates.

    With a `kernel` that array is the coefficients, and priors on the image reach it through the kernel.
    Results have the input's array library and precision.
    """

    def __init__(self, priors: Priors, kernel: Projector | None = None) -> None:
        self.priors = Penalty(priors if isinstance(priors, Sequence) else [priors]).priors
        if kernel is not None:
            require_linear(kernel)
        self._terms = [(prior, kernel if domain_of(prior) == "image" else None) for prior in self.priors]
        self._valueless = [type(prior).__name__ for prior in self.priors if not callable(prior)]

    def value(self, x: ArrayLike) -> float:
        while self._valueless:
            log.warning(
                "%s has a gradient but no value, so the objective leaves it out", self._valueless.pop()
            )
        point = _read(x)
        return float(
            sum(float(prior(_apply(kernel, point))) for prior, kernel in self._terms if callable(prior))
        )

    def gradient(self, x: ArrayLike) -> HostArray:
        return like(self._gradient(_read(x)), x)

    def hessian_diagonal(self, x: ArrayLike) -> HostArray:
        """Exact where a prior has `hessian_diagonal` and no kernel lies between; else a bound from above."""
        point = _read(x)
        total = np.zeros_like(point)
        for prior, kernel in self._terms:
            own = _apply(kernel, point)
            if kernel is not None:  # De Pierro's bound on K^T diag(c) K
                total += to_numpy(
                    kernel.adjoint(_curvature(prior, own) * _apply(kernel, np.ones_like(point)))
                )
            elif hasattr(prior, "hessian_diagonal"):
                total += to_numpy(prior.hessian_diagonal(own))
            else:
                total += _curvature(prior, own)
        return like(total, x)

    def hessian_product(self, x: ArrayLike, direction: ArrayLike) -> HostArray:
        """The whole Hessian times `direction`, by central differences of the gradient."""
        given = _read(direction)
        point, along = _read(x).astype(np.float64), given.astype(np.float64)
        step = _STEP * (np.abs(point).max() or 1.0) / (np.abs(along).max() or 1.0)
        change = self._gradient(point + step * along) - self._gradient(point - step * along)
        return like((change / (2 * step)).astype(given.dtype), direction)

    def _gradient(self, point: Array) -> Array:
        total = np.zeros_like(point)
        for prior, kernel in self._terms:
            own = _apply(kernel, point)
            gradient = as_floats(prior.gradient(own), f"the gradient of {type(prior).__name__}", own.shape)
            total += gradient if kernel is None else to_numpy(kernel.adjoint(gradient))
        return total


def _read(x: ArrayLike) -> Array:
    return as_floats(x, "the prior's input")


def _apply(kernel: Projector | None, point: Array) -> Array:
    """Always a new array, which a user's prior may overwrite."""
    return point.copy() if kernel is None else to_numpy(kernel(point))


def _curvature(prior: Prior, point: Array) -> Array:
    known = getattr(prior, "curvature", None)
    if known:
        return to_numpy(known(point)).astype(point.dtype)
    return np.asarray(estimated_curvature(prior, point, to_numpy(prior.gradient(point.copy()))), point.dtype)


_REMEDIES = {
    "parallelproj": "Install it with `conda install -c conda-forge parallelproj`, or use the built-in projector.",
    "pytomography": "Install the extra mkrem[pytomography]. In mkrem's checkout, run: pip install '.[pytomography]'",
    "sirf": "It is not on PyPI: install it with STIR as SyneRBI/SIRF describes, and put it on PYTHONPATH.",
}


class MissingHostError(InputError, ImportError):
    """A host that is absent, broken or too old."""


def require(module: str) -> Any:
    """A host's module."""
    host = module.partition(".")[0]
    try:
        with warnings.catch_warnings():  # PyTomography would switch off all warnings for good
            return import_module(module)
    except (ImportError, OSError) as error:
        absent = isinstance(error, ModuleNotFoundError) and (error.name or "").partition(".")[0] == host
        cause = "is not installed" if absent else f"cannot be imported ({error})"
        raise MissingHostError(f"{host} {cause}. {_REMEDIES[host]}") from error
