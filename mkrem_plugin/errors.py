"""The one error that mkrem raises for input it cannot use, and the checks of single numbers."""

import math
from numbers import Real
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the remedy.

    Examples:
        >>> from mkrem_plugin import ImageGrid, InputError
        >>> try:
        ...     ImageGrid((4, 4), -2.0)
        ... except InputError as error:
        ...     print(error)
        a grid of shape (4, 4) needs 2 positive voxel sizes, not (-2.0, -2.0)
    """


def whole_number(value: Any, name: str, least: int = 1, most: float = math.inf) -> int:
    if not (_is_number(value) and least <= value <= most and value == int(value)):
        span = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}")
    return int(value)


def non_negative(value: Any, name: str) -> float:
    """A Python float, which leaves float32 arrays as they are."""
    if not (_is_number(value) and value >= 0):
        raise InputError(f"{name} must be a finite number, 0 or more, not {value!r}")
    return float(value)


def _is_number(value: Any) -> bool:
    """A 0-d array of any library counts, such as a tensor's mean."""
    is_scalar = isinstance(value, Real) or getattr(value, "shape", None) == ()
    return is_scalar and not isinstance(value, str) and -math.inf < value < math.inf
