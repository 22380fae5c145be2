"""The measured counts and their correction terms, checked without being loaded whole."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array, Shape, as_float32, is_container, require_non_negative, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.masks import Box
from mkrem_plugin.threads import in_parallel, is_thread_safe

_BLOCK = 2**20  # bins that a thread checks at a time
_NAMES = ("prompts", "multiplicative", "background", "additive")


@dataclass(frozen=True)
class Measurement:
    """Terms of `mean prompts = multiplicative * (projection + additive) + background`, each of one shape.

    They stay as they were given, so a mapped file stays on disk. Absent terms are `None`.
    """

    prompts: Any
    multiplicative: Any
    background: Any
    additive: Any
    counts: float
    background_counts: float
    is_integer: bool

    @property
    def is_thread_safe(self) -> bool:
        return is_thread_safe(self.prompts, self.multiplicative, self.background, self.additive)

    def in_blocks(self, work: Callable[[Box], object]) -> None:
        """`work` on each of some parts of the terms, which are small enough to load."""
        in_parallel(work, _blocks(tuple(self.prompts.shape)), allowed=self.is_thread_safe)


def read_measurement(
    shape: Shape, prompts: Any, multiplicative: Any, background: Any, additive: Any
) -> Measurement:
    """Check the terms against a projector's `out_shape`. All but the prompts may be numbers."""
    if background is not None and additive is not None:
        raise InputError(
            "give the background (in counts) or the additive term (inside the factors), not both"
        )
    if tuple(np.shape(prompts)) != shape:
        raise InputError(
            f"the prompts have shape {tuple(np.shape(prompts))}, but the projector gives {shape}"
        )
    given = (prompts, multiplicative, background, additive)
    terms = [_spread(term, name, shape) for term, name in zip(given, _NAMES, strict=True)]

    def summary(block: Box) -> tuple[float, float, bool]:
        measured, factors, outside, inside = (
            _checked(term, name, block) for term, name in zip(terms, _NAMES, strict=True)
        )
        if inside is not None:
            outside = inside if factors is None else inside * factors
        expected = 0.0 if outside is None else float(outside.sum(dtype=np.float64))
        return float(measured.sum(dtype=np.float64)), expected, bool((np.rint(measured) == measured).all())

    summaries = in_parallel(summary, _blocks(shape), allowed=is_thread_safe(*terms))
    counts, expected = (float(sum(each[column] for each in summaries)) for column in range(2))
    return Measurement(
        terms[0], terms[1], terms[2], terms[3], counts, expected, all(each[2] for each in summaries)
    )


def require_plausible_background(counts: float, background: float) -> None:
    """A scan of randoms alone passes, whatever its noise."""
    if counts > 0 and background > 1.02 * counts + 5 * math.sqrt(background):
        raise InputError(
            f"the background holds {background:.4g} counts, more than the {counts:.4g} prompts. "
            "The background is in counts. Give STIR's additive term, which sits inside the factors, "
            "as `additive` (--additive)."
        )


def _spread(term: Any, name: str, shape: Shape) -> Any:
    """A term in the full shape, without a copy. Factors often lack the timing axis, be it first or last."""
    if term is None:
        return None
    term = to_numpy(term) if is_container(term) else term
    is_on_disk = hasattr(term, "shape") and not hasattr(term, "__dlpack__") and np.ndim(term) > 0
    if is_on_disk and tuple(term.shape) == shape:
        return term
    values = to_numpy(term)
    if values.shape == shape:
        return values
    if values.ndim == len(shape) - 1 > 0:
        lacks_first, lacks_last = values.shape == shape[1:], values.shape == shape[:-1]
        if lacks_first != lacks_last:
            values = values[None] if lacks_first else values[..., None]
    fits = values.ndim == len(shape) and all(a in (1, b) for a, b in zip(values.shape, shape, strict=True))
    if values.ndim and not fits:
        raise InputError(f"the {name} term has shape {values.shape}, but the prompts have {shape}")
    return np.broadcast_to(values, shape)


def _blocks(shape: Shape) -> Iterator[Box]:
    inner = math.prod(shape[1:])
    if inner > _BLOCK:
        yield from ((slice(i, i + 1), *rest) for i in range(shape[0]) for rest in _blocks(shape[1:]))
    else:
        step = _BLOCK // max(inner, 1)
        yield from ((slice(first, first + step),) for first in range(0, shape[0], step))


def _checked(term: Any, name: str, block: Box) -> Array | Any:
    if term is None:
        return None
    label = "the prompts sinogram" if name == "prompts" else f"the {name} term"
    values = as_float32(term[block], label)
    require_non_negative(values, label)
    return values
