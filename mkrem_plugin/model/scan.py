"""A projector, or a list of them, with the data that belong to each."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mkrem_plugin.arrays import (
    Array,
    ArrayLike,
    HostArray,
    Shape,
    as_float32,
    is_container,
    like,
    require_non_negative,
    to_numpy,
)
from mkrem_plugin.errors import InputError
from mkrem_plugin.model.measurement import Measurement, read_measurement, require_plausible_background
from mkrem_plugin.projectors.adoption import Excerpt, Incomplete, Located, OmittedTerms, ProjectorLike, adopt
from mkrem_plugin.projectors.protocol import Divisible, Projector


class Scan:
    """Checked input. A `sensitivity` image marks list mode, where `prompts` of `None` is one count an event.

    With a list of projectors, each term is a list too, or a number, or a whole sinogram if they know their
    views. `image_shape` is for matrices, which do not know it.
    """

    def __init__(
        self,
        projector: ProjectorLike,
        prompts: ArrayLike | None,
        *,
        background: ArrayLike | None = None,
        additive: ArrayLike | None = None,
        multiplicative: ArrayLike | None = None,
        sensitivity: ArrayLike | None = None,
        image_shape: Shape | None = None,
    ) -> None:
        terms = (prompts, multiplicative, background, additive)
        adopted = adopt(projector, prompts, image_shape)
        projectors = list(adopted) if isinstance(adopted, Sequence) else [adopted]
        by_part = [_one_each(term, projectors) if isinstance(adopted, Sequence) else [term] for term in terms]
        omitted = [
            each.omitted_terms() if isinstance(each, Incomplete) else OmittedTerms() for each in projectors
        ]
        if any(own.background is not None for own in omitted):
            _require_no_terms(multiplicative, background, additive)
            by_part[2] = [own.background for own in omitted]
        by_part[1] = [
            _factors(given, own, background) for given, own in zip(by_part[1], omitted, strict=True)
        ]
        if sensitivity is None and all(own.sensitivity is not None for own in omitted):
            parts: list[Any] = [own.sensitivity for own in omitted]
            sensitivity = sum(parts[1:], parts[0])
        shapes = {tuple(int(length) for length in each.in_shape) for each in projectors}
        if len(shapes) != 1:
            raise InputError(f"the projectors must have one in_shape, not {sorted(shapes)}")
        self.image_shape: Shape = shapes.pop()
        self._located = projectors[0] if isinstance(projectors[0], Located) else None
        self._gives_containers = is_container(by_part[0][0])
        self.sensitivity = self._read_sensitivity(sensitivity, prompts, projectors[0])
        self.array_kind = _empty_like(by_part[0][0] if prompts is not None else sensitivity)
        self.parts = [(each, _measure(each, *own)) for each, *own in zip(projectors, *by_part, strict=True)]
        self.counts = sum(terms.counts for _, terms in self.parts)
        self.is_integer = all(terms.is_integer for _, terms in self.parts)
        self.is_divisible = len(projectors) == 1 and isinstance(projectors[0], Divisible)
        # Summed over events alone, the background says nothing of its total.
        is_list = self.sensitivity is not None
        self.background_counts = 0.0 if is_list else sum(terms.background_counts for _, terms in self.parts)
        require_plausible_background(self.counts, self.background_counts)
        self.field_of_view = np.ones(self.image_shape, bool)
        if hasattr(projectors[0], "field_of_view"):
            self.field_of_view = to_numpy(projectors[0].field_of_view()).astype(bool)
        self.voxel_size = getattr(projectors[0], "voxel_size", None)

    def host_image(self, image: Array) -> HostArray:
        """A result, in the form that goes with the prompts' own."""
        if self._located and self._gives_containers:
            return self._located.host_image(image)
        return like(image, self.array_kind)

    def require_on_grid(self, images: Any, name: str) -> None:
        """One image or a list. Those that know where they lie must lie where the projector's do."""
        for image in images if isinstance(images, list | tuple) else [images]:
            if self._located and is_container(image):
                self._located.require_on_grid(image, name)

    def _read_sensitivity(
        self, sensitivity: ArrayLike | None, prompts: ArrayLike | None, projector: Projector
    ) -> Array | None:
        if sensitivity is None:
            if prompts is None or getattr(projector, "is_list_mode", False):
                raise InputError(
                    "list mode needs `sensitivity`: the back projection of the factors of all the scanner's lines, "
                    "not only of the events. A sinogram needs `prompts`."
                )
            return None
        image = as_float32(sensitivity, "the sensitivity", self.image_shape)
        require_non_negative(image, "the sensitivity")
        return image


def _measure(
    projector: Projector, prompts: Any, multiplicative: Any, background: Any, additive: Any
) -> Measurement:
    shape = tuple(int(length) for length in projector.out_shape)
    prompts = np.broadcast_to(np.float32(1), shape) if prompts is None else prompts
    return read_measurement(shape, prompts, multiplicative, background, additive)


def _one_each(term: Any, projectors: Sequence[Projector]) -> list[Any]:
    count = len(projectors)
    if not isinstance(term, Sequence):
        shape = tuple(np.shape(term))
        if not shape:
            return [term] * count
        excerpts = [each for each in projectors if isinstance(each, Excerpt)]
        if len(excerpts) == count and shape != (count, *projectors[0].out_shape):
            return [each.select_from_whole(term) for each in excerpts]
    if len(term) != count:
        raise InputError(f"a list of {count} projectors needs lists of {count} arrays, not of {len(term)}")
    return list(term)


def _require_no_terms(*terms: ArrayLike | None) -> None:
    if any(term is not None for term in terms):
        raise InputError(
            "this model has its own background, so `background`, `additive` or `multiplicative` would count twice "
            "or miss it. Set all the terms on the model, or give a model without a background."
        )


def _factors(given: Any, omitted: OmittedTerms, background: Any) -> Any:
    """The user's factors, times those that a host's projector knows and leaves out."""
    if omitted.multiplicative is None:
        if omitted.sensitivity is not None and given is None and background is not None:
            raise InputError(
                "this projector keeps its factors in its sensitivity image alone, so a background in counts cannot "
                "be placed. Give it as `additive` (divided by the factors), or give `multiplicative` too."
            )
        return given
    if given is None:
        return omitted.multiplicative
    own, given = to_numpy(omitted.multiplicative), to_numpy(given)
    given = given[..., None] if given.shape == own.shape[:-1] else given  # without the timing axis
    try:
        return own * given
    except ValueError as error:
        raise InputError(
            f"the multiplicative term has shape {given.shape}, but {own.shape} is needed"
        ) from error


def _empty_like(template: object) -> HostArray:
    """Remembers an array's library and device without keeping the array."""
    return like(np.empty(0, np.float32), template)
