"""Whatever a user hands over as a projector, made to fit the protocol."""

from collections.abc import Sequence
from typing import Any

from mkrem_plugin.arrays import Shape
from mkrem_plugin.errors import InputError
from mkrem_plugin.projectors.protocol import Projector


def adopt(projector: Any, prompts: Any, image_shape: Shape | None) -> Projector | Sequence[Projector]:
    """One projector, or a list of them that each take their own prompts."""
    if isinstance(projector, Projector):
        return projector
    if isinstance(projector, Sequence) and all(isinstance(each, Projector) for each in projector):
        return list(projector)
    raise InputError("a projector needs `in_shape`, `out_shape`, `__call__` and `adjoint`")
