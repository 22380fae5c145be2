"""Array types, and the checks made where arrays enter the plugin."""

import sys
from abc import ABC, abstractmethod
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy import typing as npt

from mkrem_plugin.errors import InputError

Array: TypeAlias = npt.NDArray[Any]
Shape: TypeAlias = tuple[int, ...]


class Sliceable(Protocol):
    """An array that is read piece by piece, such as a mapped file."""

    def __getitem__(self, index: Any, /) -> Any: ...


ArrayLike: TypeAlias = npt.ArrayLike | Sliceable
"""What the plugin takes: numbers, or an array of NumPy, PyTorch, CuPy or the array API, or one of SIRF's containers."""
HostArray: TypeAlias = Array
"""What it gives back: an array of the input's library, on its device. Type checkers see NumPy's."""


class ComputedArray(ABC):
    """An array too large to hold, of which each slice is computed when it is asked for."""

    dtype = np.dtype(np.float32)

    @property
    def is_thread_safe(self) -> bool:
        return True

    @property
    @abstractmethod
    def shape(self) -> Shape: ...

    @abstractmethod
    def _part(self, keys: list[Any]) -> Array:
        """`keys` has a number or a slice for each axis."""

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[...], dtype=dtype)

    def __getitem__(self, key: Any) -> Array:
        keys = list(key) if isinstance(key, tuple) else [key]
        if not all(each is ... or isinstance(each, int | slice | np.integer) for each in keys):
            return self[...][key]
        rest = next((place for place, each in enumerate(keys) if each is ...), len(keys))
        keys[rest : rest + 1] = [slice(None)] * (self.ndim - sum(each is not ... for each in keys))
        return self._part(keys)


def is_container(values: Any) -> bool:
    """Whether this is SIRF's `ImageData` or `AcquisitionData`, which hold an array with its geometry."""
    return hasattr(values, "as_array")


def to_numpy(values: Any) -> Array:
    """A NumPy array from any array library's, without a copy where memory is shared."""
    if is_container(values):
        return np.asarray(values.as_array())
    if hasattr(values, "detach"):  # torch
        return np.asarray(values.detach().cpu())
    if hasattr(values, "__cuda_array_interface__"):  # CuPy
        return np.asarray(values.get())
    if hasattr(values, "__dlpack__") and not isinstance(values, np.ndarray):
        return np.from_dlpack(values)
    return np.asarray(values)


def like(values: Array, template: Any) -> HostArray:
    """`values` as an array of the library, and on the device, of `template`."""
    if is_container(template) and values.shape == tuple(template.shape):
        container = template.copy()
        container.fill(values)
        return container
    if hasattr(template, "detach"):
        return sys.modules["torch"].as_tensor(
            np.require(values, requirements=["C", "W"]), device=template.device
        )
    if hasattr(template, "__cuda_array_interface__"):
        with template.device:
            return sys.modules["cupy"].asarray(values)
    if hasattr(template, "__array_namespace__") and not isinstance(template, np.ndarray | np.generic):
        return template.__array_namespace__().asarray(values, device=template.device)
    return values


def as_floats(values: ArrayLike, name: str, shape: Shape | None = None) -> Array:
    """A C-contiguous array to compute with: float64 stays, everything else becomes float32."""
    array = to_numpy(values)
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    if shape is not None and array.shape != tuple(shape):
        raise InputError(f"{name} has shape {array.shape}, but {tuple(shape)} is needed")
    is_double = array.dtype.kind == "f" and array.dtype.itemsize >= 8
    return np.asarray(array, dtype=np.float64 if is_double else np.float32, order="C")


def as_float32(values: ArrayLike, name: str, shape: Shape | None = None) -> Array:
    """A C-contiguous float32 array."""
    return as_floats(values, name, shape).astype(np.float32, copy=False)


def is_volume(shape: Shape) -> bool:
    """Whether an image is 3-D. A single slice is not, even with three axes."""
    return sum(length > 1 for length in shape) == 3


def require_finite(values: Array, name: str) -> None:
    if values.size and not (np.isfinite(values.min()) and np.isfinite(values.max())):
        raise InputError(f"{name} holds NaN or infinite values")


def require_non_negative(values: Array, name: str) -> None:
    require_finite(values, name)
    if values.size and values.min() < 0:
        raise InputError(f"{name} holds negative values, down to {values.min():.4g}")
