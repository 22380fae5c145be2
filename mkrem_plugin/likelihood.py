"""The Poisson likelihood of a scan.

    prompts ~ Poisson(multiplicative * (H x + additive) + background)

`H` is the projector and `x` the image. A `Scan` is these terms as the user gave them: checked, but not loaded.
A `Likelihood` reads them into subsets, and gives the negative log-likelihood and its gradient.
"""

import copy
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numba import njit

from mkrem_plugin.arrays import (
    Array,
    ArrayLike,
    HostArray,
    Shape,
    as_float32,
    is_container,
    like,
    require_finite,
    require_non_negative,
    to_numpy,
)
from mkrem_plugin.errors import InputError, whole_number
from mkrem_plugin.images import Box, bounding_box, read_support
from mkrem_plugin.projectors.adoption import (
    Excerpt,
    Located,
    OmittedTerms,
    ProjectorLike,
    adopt,
    omitted_terms,
)
from mkrem_plugin.projectors.protocol import (
    Divisible,
    Projector,
    Sparsifiable,
    Subset,
    field_of_view,
    restricted,
)
from mkrem_plugin.projectors.sinogram import LorProjector
from mkrem_plugin.projectors.vectors import inner_loop, outer_loop
from mkrem_plugin.threads import elementwise, in_parallel, in_slabs, in_spans, is_thread_safe

_Result = TypeVar("_Result")

Terms: TypeAlias = dict[str, Any]
"""`prompts`, `multiplicative`, `background` and `additive`, each of one shape, or `None` if it is absent."""

_BLOCK = 2**20  # bins that a thread checks at a time
_UNSEEN = 1e-6  # of the largest sensitivity
_TINY = np.float32(1e-30)
_CHUNK = 2**14  # fixed, so that sums do not depend on the number of threads
_BITS_OF_ROOT_OF_HALF = 0x3F3504F3
_NEGLIGIBLE = 1e-12
"""Of the largest expectation. Bins that expect less can tell nothing, and dividing by them overflows."""


class Scan:
    """A projector with its counts and their correction terms, checked.

    The terms stay as they were given, so a mapped file stays on disk. With a list of projectors, each term is a list
    too, or a number, or a whole sinogram if they know their views. A `sensitivity` image marks list mode, where
    `prompts` of `None` is one count an event. `image_shape` is for matrices, which do not know it.

    Attributes:
        projectors: The one projector, or each of the list.
        terms: Those of each projector, with any that a host's model holds.
        counts, background_counts: The sums of the prompts and of the background.
        array_kind: An empty array of the library, and on the device, that the projectors take.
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
        adopted = adopt(projector, prompts, image_shape)
        self.projectors = list(adopted) if isinstance(adopted, Sequence) else [adopted]
        first = self.projectors[0]
        shapes = {tuple(map(int, each.in_shape)) for each in self.projectors}
        if len(shapes) != 1:
            raise InputError(f"the projectors must have one in_shape, not {sorted(shapes)}")
        self.image_shape: Shape = shapes.pop()
        self.voxel_size = getattr(first, "voxel_size", None)
        self.axial_axis: int = getattr(first, "axial_axis", 2)
        self.field_of_view = field_of_view(first)
        self.is_divisible = len(self.projectors) == 1 and isinstance(first, Divisible)

        omitted = [omitted_terms(each) for each in self.projectors]
        if sensitivity is None and all(own.sensitivity is not None for own in omitted):
            sensitivity = reduce(operator.add, (own.sensitivity for own in omitted))
        self.sensitivity = self._read_sensitivity(sensitivity, prompts)
        given = [
            _one_each(term, self.projectors) if isinstance(adopted, Sequence) else [term]
            for term in (prompts, multiplicative, background, additive)
        ]
        self.terms = [_completed(*each) for each in zip(self.projectors, omitted, *given, strict=True)]
        self.array_kind = like(np.empty(0, np.float32), sensitivity if prompts is None else given[0][0])
        self._located = first if isinstance(first, Located) else None
        self._gives_containers = is_container(given[0][0])

        self.counts, background_counts, self.is_integer = totals(*self.terms)
        # Summed over events alone, the background says nothing of its total.
        self.background_counts = background_counts if self.sensitivity is None else 0.0
        require_plausible_background(self.counts, self.background_counts)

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

    def through(self, projector: Projector) -> "Scan":
        """The same sinogram, for the image grid of another projector."""
        other = copy.copy(self)
        other.projectors, other.image_shape = [projector], tuple(projector.in_shape)
        other.voxel_size = getattr(projector, "voxel_size", None)
        other.field_of_view = field_of_view(projector)
        return other

    def _read_sensitivity(self, sensitivity: ArrayLike | None, prompts: ArrayLike | None) -> Array | None:
        if sensitivity is None:
            if prompts is None or getattr(self.projectors[0], "is_list_mode", False):
                raise InputError(
                    "list mode needs `sensitivity`: the back projection of the factors of all the scanner's LORs, "
                    "not only of the events. A sinogram needs `prompts`."
                )
            return None
        image = as_float32(sensitivity, "the sensitivity", self.image_shape)
        require_non_negative(image, "the sensitivity")
        return image


def broadcast_terms(
    shape: Shape, prompts: Any, multiplicative: Any = None, background: Any = None, additive: Any = None
) -> Terms:
    """The terms in a projector's `out_shape`, without a copy. All but the prompts may be numbers."""
    if background is not None and additive is not None:
        raise InputError(
            "give the background (in counts) or the additive term (inside the factors), not both"
        )
    if tuple(np.shape(prompts)) != shape:
        raise InputError(
            f"the prompts have shape {tuple(np.shape(prompts))}, but the projector gives {shape}"
        )
    given = {
        "prompts": prompts,
        "multiplicative": multiplicative,
        "background": background,
        "additive": additive,
    }
    return {name: None if term is None else _broadcast(term, name, shape) for name, term in given.items()}


def in_blocks(terms: Terms, work: Callable[[Box, Terms], _Result]) -> list[_Result]:
    """`work(block, values)` on parts of the terms that are small enough to load.

    The values are float32 and checked. An additive term comes as a `background`, in counts.
    """

    def on_block(block: Box) -> _Result:
        values: Terms = dict.fromkeys(terms)
        for name, term in terms.items():
            if term is not None:
                label = "the prompts sinogram" if name == "prompts" else f"the {name} term"
                values[name] = as_float32(term[block], label)
                require_non_negative(values[name], label)
        if (additive := values.pop("additive")) is not None:
            factors = values["multiplicative"]
            values["background"] = additive if factors is None else additive * factors
        return work(block, values)

    return in_parallel(
        on_block, _blocks(tuple(terms["prompts"].shape)), allowed=is_thread_safe(*terms.values())
    )


def totals(*parts: Terms) -> tuple[float, float, bool]:
    """The sum of the prompts, that of the background in counts, and whether all prompts are whole numbers."""

    def of_block(_: Box, values: Terms) -> tuple[float, float, bool]:
        prompts, background = values["prompts"], values["background"]
        expected = 0.0 if background is None else background.sum(dtype=np.float64)
        return prompts.sum(dtype=np.float64), expected, (np.rint(prompts) != prompts).any()

    sums = sum((each for terms in parts for each in in_blocks(terms, of_block)), np.zeros(3))
    return float(sums[0]), float(sums[1]), not sums[2]


def require_plausible_background(counts: float, background: float) -> None:
    """A scan of randoms alone passes, whatever its noise."""
    if counts > 0 and background > 1.02 * counts + 5 * math.sqrt(background):
        raise InputError(
            f"the background holds {background:.4g} counts, more than the {counts:.4g} prompts. "
            "The background is in counts. Give STIR's additive term, which sits inside the factors, "
            "as `additive` (--additive)."
        )


def _broadcast(term: Any, name: str, shape: Shape) -> Any:
    """A term in the full shape, without a copy. Factors often lack the TOF axis, be it first or last."""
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


def _completed(
    projector: Projector,
    omitted: OmittedTerms,
    prompts: Any,
    multiplicative: Any,
    background: Any,
    additive: Any,
) -> Terms:
    """One projector's terms: the user's, with those that a host's model holds."""
    if omitted.background is not None and any(
        term is not None for term in (multiplicative, background, additive)
    ):
        raise InputError(
            "this model has its own background, so `background`, `additive` or `multiplicative` would count twice "
            "or miss it. Set all the terms on the model, or give a model without a background."
        )
    shape = tuple(map(int, projector.out_shape))
    prompts = np.broadcast_to(np.float32(1), shape) if prompts is None else prompts
    factors = _factors(multiplicative, omitted, background)
    background = background if omitted.background is None else omitted.background
    return broadcast_terms(shape, prompts, factors, background, additive)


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
    given = given[..., None] if given.shape == own.shape[:-1] else given  # without the TOF axis
    try:
        return own * given
    except ValueError as error:
        raise InputError(
            f"the multiplicative term has shape {given.shape}, but {own.shape} is needed"
        ) from error


@dataclass(frozen=True, eq=False)
class DataSubset:
    """A subset of a `Likelihood`, in memory: `counts ~ Poisson(factors * (projector(x) + additive))`.

    With the background inside them, the factors are needed only for the `sensitivity`, which is their back projection.
    """

    projector: Projector
    counts: Array
    additive: Array | None
    sensitivity: Array

    def ratios(self, projection: Array, *, scored: bool = False) -> tuple[Array, float]:
        return count_ratios(projection, self.counts, self.additive, scored)

    def hessian_weights(self, projection: Array, unit: float) -> Array:
        """`y / (H x + additive)^2`, for an image in multiples of `unit`."""
        weights = self.ratios(projection)[0]
        weights *= np.float32(unit)
        weights *= weights
        weights /= np.maximum(self.counts, _TINY)
        return weights


class Likelihood:
    """The negative Poisson log-likelihood of a scan, up to a constant, in subsets.

        L(x) = s . x - sum(y log(H x + additive))        grad L = s - H^T (y / (H x + additive))

    `y` are the counts and `s` is the sensitivity image. Sinograms and event lists have this one form.
    Images are zero outside `support`. With `crop`, they are given and returned as the support's bounding `box` alone.
    With `thinning`, the data are divided into that many times as many subsets, and only one in so many is read.
    """

    def __init__(
        self,
        scan: Scan,
        *,
        subsets: int = 1,
        support: ArrayLike | None = None,
        crop: bool = False,
        thinning: int = 1,
    ) -> None:
        self.scan = scan
        wanted = read_support(support, scan.image_shape)
        mask = wanted & scan.field_of_view
        self.box = bounding_box(wanted) if crop else tuple(slice(0, length) for length in mask.shape)
        self.shape: Shape = mask[self.box].shape
        parts = list(_divide(scan, whole_number(subsets, "subsets") * thinning, mask))[::thinning]
        allowed = all(is_thread_safe(part.projector, *terms.values()) for part, terms in parts)
        self.subsets = in_parallel(
            lambda each: self._read_subset(*each), parts, steps=math.prod(self.shape), allowed=allowed
        )
        if scan.sensitivity is not None:
            self.subsets = _with_even_sensitivity(self.subsets, scan.sensitivity[self.box])
        sensitivity = _total(subset.sensitivity for subset in self.subsets)
        require_finite(sensitivity, "the projector's back projection")
        sensitivity *= mask[self.box]
        self.support = sensitivity > _UNSEEN * max(float(sensitivity.max()), 0.0)
        self.sensitivity = sensitivity * self.support
        in_parallel(
            lambda own: np.multiply(np.maximum(own, 0, out=own), self.support, out=own),
            [subset.sensitivity for subset in self.subsets],
            steps=sensitivity.size,
        )
        self.trues = max(scan.counts - scan.background_counts, 0.05 * scan.counts) / thinning

    def __call__(self, image: Array) -> float:
        return self.expected_trues(image) - sum(self.map(lambda subset: self.ratios(subset, image, True)[1]))

    def map(self, work: Callable[[DataSubset], _Result]) -> list[_Result]:
        """`work` on each subset: side by side, if their projectors allow that."""
        allowed = is_thread_safe(*(subset.projector for subset in self.subsets))
        return in_parallel(
            work, self.subsets, steps=self.sensitivity.size * len(self.subsets), allowed=allowed
        )

    def expected_trues(self, image: Array) -> float:
        return weighted_sum(self.sensitivity, image)

    def back_projected_ratio(
        self, subset: DataSubset, image: Array, *, scored: bool = False
    ) -> tuple[Array, float]:
        """`H^T (y / (H x + additive))` of one subset, and if `scored` its `sum(y log(H x + additive))`."""
        ratios, score = self.ratios(subset, image, scored)
        return self.back_project(subset.projector, ratios), score

    def back_projections(
        self, image: Array, weigh: Callable[[DataSubset, Array], Iterable[Array]]
    ) -> list[Array]:
        """`H^T w` for each `w` that `weigh` makes of a subset and its `H x`, summed over the subsets."""
        projectors: list[Any] = [subset.projector for subset in self.subsets]
        first = projectors[0]
        # The built-in projector's subsets share the PSF and the resampling, which are then done once for all.
        is_shared = all(
            isinstance(each, LorProjector) and each.working is first.working for each in projectors
        )
        columns = first.working.from_image(self._inside(image), first.in_shape) if is_shared else None

        def of_subset(subset: DataSubset) -> list[Array]:
            projector: Any = subset.projector
            if is_shared:
                return [projector.to_columns(each) for each in weigh(subset, projector.from_columns(columns))]
            projection = self.project(subset, image)
            return [self._back_project(projector, each) for each in weigh(subset, projection)]

        totals = [_total(parts) for parts in zip(*self.map(of_subset), strict=True)]
        if is_shared:
            totals = [first.working.to_image(total, first.in_shape)[self.box] for total in totals]
        return [elementwise(np.multiply, total, self.support) for total in totals]

    def gradient(self, image: Array) -> Array:
        """The gradient of `L`."""
        return self.value_and_gradient(image, scored=False)[1]

    def value_and_gradient(self, image: Array, *, scored: bool = True) -> tuple[float, Array]:
        """`L` and its gradient, from one pass."""
        scores = dict.fromkeys(self.subsets, 0.0)

        def weigh(subset: DataSubset, projection: Array) -> Iterator[Array]:
            ratios, scores[subset] = subset.ratios(projection, scored=scored)
            yield ratios

        (back_projection,) = self.back_projections(image, weigh)
        return self.expected_trues(image) - sum(scores.values()), self.sensitivity - back_projection

    def information_and_noise(
        self, image: Array, unit: float, random: np.random.Generator, draws: int
    ) -> tuple[Array, list[Array]]:
        """`H^T (y / (H x + additive)^2)`, and images with the covariance of the gradient's noise.

        The Hessian's diagonal goes as the first. Both are for an image in multiples of `unit`.
        """
        seeds = dict(zip(self.subsets, random.spawn(len(self.subsets)), strict=True))

        def weigh(subset: DataSubset, projection: Array) -> Iterator[Array]:
            weights = subset.hessian_weights(projection, unit)
            yield weights
            deviations = np.sqrt(weights, out=weights)
            if (some := deviations.ravel()[:: deviations.size // 10_000 * 2 + 1]).any():
                # One stray count, on an LOR that expects next to none, would outweigh all others.
                np.minimum(deviations, 100 * np.median(some[some > 0]), out=deviations)
            for _ in range(draws):
                coins = seeds[subset].integers(0, 256, -(-deviations.size // 8), np.uint8)
                heads = np.unpackbits(coins, count=deviations.size).view(np.int8)
                yield deviations * (2 * heads.reshape(deviations.shape) - 1)

        information, *noise = self.back_projections(image, weigh)
        return information, noise

    def split(self, fraction: float, random: np.random.Generator) -> tuple["Likelihood", "Likelihood"]:
        """Two independent scans of the same image: each count joins the first with probability `fraction`."""
        first = self._drawn(lambda counts: random.binomial(counts.astype(np.int64), fraction))
        second = [subset.counts - kept for subset, kept in zip(self.subsets, first, strict=True)]
        return self._shortened(first, fraction), self._shortened(second, 1 - fraction)

    def resampled(self, random: np.random.Generator) -> "Likelihood":
        """The same bins or events, with counts `y* ~ Poisson(y)`. They vary about `y` as `y` does about its mean."""
        return self._shortened(self._drawn(random.poisson), 1.0)

    def embed(self, image: Array) -> Array:
        """A cropped image on the projector's whole grid."""
        if self.shape == self.scan.image_shape:
            return image
        whole = np.zeros(self.scan.image_shape, image.dtype)
        whole[self.box] = image
        return whole

    def project(self, subset: DataSubset, image: Array) -> Array:
        if not subset.counts.size:
            return subset.counts.astype(np.float32)
        projection = subset.projector(like(self._inside(image), self.scan.array_kind))
        return as_float32(projection, "the projector's output", subset.projector.out_shape)

    def _inside(self, image: Array) -> Array:
        """On the whole grid, and zero outside the support."""
        return self.embed(np.multiply(image, self.support, dtype=np.float32, order="C"))

    def back_project(self, projector: Projector, values: Array) -> Array:
        return np.asarray(self._back_project(projector, values) * self.support)

    def _back_project(self, projector: Projector, values: Array) -> Array:
        whole = projector.adjoint(like(values, self.scan.array_kind))
        return as_float32(whole, "the projector's adjoint", self.scan.image_shape)[self.box]

    def ratios(self, subset: DataSubset, image: Array, scored: bool) -> tuple[Array, float]:
        """`count_ratios` of one subset at this image."""
        return subset.ratios(self.project(subset, image), scored=scored)

    def _drawn(self, draw: Callable[[Array], Any]) -> list[Array]:
        """New counts for each subset, drawn from its own where it has any."""
        drawn = [np.zeros(subset.counts.shape, np.float32) for subset in self.subsets]
        for counts, subset in zip(drawn, self.subsets, strict=True):
            hit = subset.counts > 0
            counts[hit] = draw(subset.counts[hit])
        return drawn

    def _shortened(self, counts: Sequence[Array], fraction: float) -> "Likelihood":
        part = copy.copy(self)
        part.sensitivity, part.trues = self.sensitivity * np.float32(fraction), self.trues * fraction
        part.subsets = [
            _sparsified(replace(subset, counts=kept, sensitivity=subset.sensitivity * np.float32(fraction)))
            for subset, kept in zip(self.subsets, counts, strict=True)
        ]
        return part

    def _read_subset(self, part: Subset, terms: Terms) -> DataSubset:
        def read(name: str) -> Any:
            term = terms[name]
            return term if term is None else as_float32(part.select(term), "a subset of the data", shape)

        shape = part.projector.out_shape
        counts, factors, additive = read("prompts"), read("multiplicative"), read("additive")
        factors = np.ones_like(counts) if factors is None else factors
        live = factors > 0
        if terms["background"] is not None:
            with np.errstate(over="ignore"):  # an infinite term rightly gives a ratio of zero
                additive = np.divide(read("background"), factors, out=np.zeros_like(factors), where=live)
        sensitivity = np.zeros(self.shape, np.float32)
        if self.scan.sensitivity is None and counts.size:
            sensitivity += self._back_project(part.projector, factors)
        counts = counts * live
        if getattr(terms["prompts"], "dtype", None) == np.uint8:  # as a huge sinogram is
            counts = counts.astype(np.uint8)
        return _sparsified(DataSubset(part.projector, counts, additive, sensitivity))


def weighted_sum(weights: Array, image: Array) -> float:
    return float(sum(in_slabs(lambda part: np.sum(weights[part] * image[part], dtype=np.float64), weights)))


def _total(images: Iterable[Array]) -> Array:
    return elementwise(lambda *parts: np.asarray(sum(parts)), *images)


def _divide(scan: Scan, count: int, support: Array) -> Iterator[tuple[Subset, Terms]]:
    if len(scan.projectors) > 1 and count not in (1, len(scan.projectors)):
        raise InputError(
            f"the list of projectors makes {len(scan.projectors)} subsets, so subsets cannot be {count}"
        )
    for projector, terms in zip(scan.projectors, scan.terms, strict=True):
        projector = restricted(projector, support)
        if isinstance(projector, Divisible) and len(scan.projectors) == 1:
            yield from ((subset, terms) for subset in projector.subsets(count))
        elif count == 1 or len(scan.projectors) > 1:
            yield Subset(projector, np.asarray), terms
        else:
            raise InputError(
                "this projector has no `subsets` method. For subsets, give a list of projectors."
            )


def _sparsified(subset: DataSubset) -> DataSubset:
    """Bins without counts matter only to the sensitivity."""
    sparse = (
        subset.projector.sparsified(subset.counts > 0) if isinstance(subset.projector, Sparsifiable) else None
    )
    if sparse is None:
        return subset
    additive = None if subset.additive is None else sparse.select(subset.additive)
    return DataSubset(sparse.projector, sparse.select(subset.counts), additive, subset.sensitivity)


def _with_even_sensitivity(subsets: Sequence[DataSubset], sensitivity: Array) -> list[DataSubset]:
    """A subset of events stands for the whole scan, shortened in proportion."""
    counts = np.array([subset.counts.sum(dtype=np.float64) for subset in subsets])
    fractions = counts / counts.sum() if counts.any() else np.full(len(subsets), 1 / len(subsets))
    return [
        replace(subset, sensitivity=sensitivity * np.float32(fraction))
        for subset, fraction in zip(subsets, fractions, strict=True)
    ]


def count_ratios(
    projection: Array, counts: Array, additive: Array | None, scored: bool
) -> tuple[Array, float]:
    """`counts / (projection + additive)`, and if `scored` the sum of `counts * log(projection + additive)`."""
    floor = np.float32(max(_NEGLIGIBLE * float(projection.max(initial=0)), 1e-36))
    flat = None if additive is None else additive.reshape(-1)
    ratios, scores = np.empty(counts.size, np.float32), np.zeros(-(-counts.size // _CHUNK))
    terms = projection.reshape(-1), counts.reshape(-1), flat, floor
    in_spans(_count_ratios, len(scores), *terms, scored, ratios, scores, steps=_CHUNK)
    return ratios.reshape(counts.shape), float(scores.sum())


@outer_loop(fastmath=False)
def _count_ratios(
    first_chunk: int,
    last_chunk: int,
    projection: Array,
    counts: Array,
    additive: Array | None,
    floor: np.float32,
    scored: bool,
    ratios: Array,
    scores: Array,
) -> None:
    for chunk in range(first_chunk, last_chunk):
        first, last = np.uint64(chunk * _CHUNK), np.uint64(min((chunk + 1) * _CHUNK, len(counts)))
        for i in range(first, last):
            mean = projection[i] if additive is None else projection[i] + additive[i]
            ratios[i] = counts[i] / mean if mean > floor else np.float32(0)
        scores[chunk] = _score(counts[first:last], ratios[first:last]) if scored else 0.0


@inner_loop(fastmath={"reassoc", "contract"})
def _score(counts: Array, ratios: Array) -> float:
    score = 0.0
    for i in range(len(counts)):
        score += counts[i] * _log(counts[i] / ratios[i] if ratios[i] > 0 else np.float32(1))
    return score


@njit(inline="always", error_model="numpy")
def _log(value: np.float32) -> float:
    """Of a positive number, to 1e-9. The C library's is not vectorised, and would take a tenth of a whole run."""
    bits = np.float32(value).view(np.int32)
    exponent = np.int32(bits - _BITS_OF_ROOT_OF_HALF) >> 23
    mantissa = np.float64(np.int32(bits - (exponent << 23)).view(np.float32))
    s = (mantissa - 1) / (mantissa + 1)
    t = s * s
    return float(exponent * math.log(2) + 2 * s * (1 + t * (1 / 3 + t * (1 / 5 + t * (1 / 7 + t / 9)))))
