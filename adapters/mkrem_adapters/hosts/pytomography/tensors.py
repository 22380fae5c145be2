"""Between our arrays and PyTomography's tensors, whose images always have three axes."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import numpy as np

from mkrem_adapters.hosts.missing import require
from mkrem_plugin.arrays import ArrayLike, to_numpy
from mkrem_plugin.errors import InputError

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
