"""The Poisson likelihood of a scan, in subsets."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import TypeVar

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, Shape, as_float32, like, require_finite
from mkrem_plugin.errors import InputError, whole_number
from mkrem_plugin.masks import bounding_box, read_support
from mkrem_plugin.model.count_ratios import count_ratios
from mkrem_plugin.model.measurement import Measurement
from mkrem_plugin.model.scan import Scan
from mkrem_plugin.projectors.protocol import Divisible, Projector, Restrictable, Sparsifiable, Subset
from mkrem_plugin.threads import in_parallel, is_thread_safe

_Result = TypeVar("_Result")

_UNSEEN = 1e-6  # of the largest sensitivity


@dataclass(frozen=True, eq=False)
class DataSubset:
    """One subset. With `additive` inside the factors, they are needed only for the sensitivity."""

    projector: Projector
    counts: Array
    additive: Array | None
    sensitivity: Array


class Likelihood:
    """`L(x) = s . x - sum(y log(H x + additive))`: the negative log-likelihood, up to a constant.

    Sinograms and event lists have this one form. Images are zero outside `support`. With `crop`, they are
    given and returned as the support's bounding `box` alone. With `thinning`, the data are divided into that many
    times as many subsets, and only one in so many is read.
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
        parts = islice(_divide(scan, whole_number(subsets, "subsets") * thinning, mask), 0, None, thinning)
        self.subsets = self._read_subsets(list(parts))
        if scan.sensitivity is not None:
            self.subsets = _with_even_sensitivity(self.subsets, scan.sensitivity[self.box])
        sensitivity = np.asarray(sum(subset.sensitivity for subset in self.subsets))
        require_finite(sensitivity, "the projector's back projection")
        sensitivity *= mask[self.box]
        self.support = sensitivity > _UNSEEN * max(float(sensitivity.max()), 0.0)
        self.sensitivity = sensitivity * self.support
        for subset in self.subsets:
            np.multiply(np.maximum(subset.sensitivity, 0), self.support, out=subset.sensitivity)
        self.trues = max(scan.counts - scan.background_counts, 0.05 * scan.counts) / thinning

    def __call__(self, image: Array) -> float:
        return self.expected_trues(image) - sum(self.map(lambda subset: self._ratios(subset, image, True)[1]))

    def map(self, work: Callable[[DataSubset], _Result]) -> list[_Result]:
        """`work` on each subset: side by side, if their projectors allow that."""
        allowed = is_thread_safe(*(subset.projector for subset in self.subsets))
        return in_parallel(
            work, self.subsets, steps=self.sensitivity.size * len(self.subsets), allowed=allowed
        )

    def expected_trues(self, image: Array) -> float:
        return float(np.sum(self.sensitivity * image, dtype=np.float64))

    def back_projected_ratio(
        self, subset: DataSubset, image: Array, *, scored: bool = False
    ) -> tuple[Array, float]:
        """`H^T (y / (H x + additive))` of one subset, and if `scored` its `sum(y log(H x + additive))`."""
        ratios, score = self._ratios(subset, image, scored)
        return self.back_project(subset.projector, ratios), score

    def ascent(self, image: Array) -> Array:
        """The gradient of the log-likelihood."""
        parts = self.map(lambda subset: self.back_projected_ratio(subset, image)[0])
        return np.asarray(sum(parts)) - self.sensitivity

    def ascent_and_value(self, image: Array) -> tuple[Array, float]:
        """The gradient of the log-likelihood, and `L`, from one pass."""
        ascent, value = -self.sensitivity, self.expected_trues(image)
        for back_projection, score in self.map(partial(self.back_projected_ratio, image=image, scored=True)):
            ascent, value = ascent + back_projection, value - score
        return ascent, value

    def information(self, image: Array, unit: float) -> Array:
        """`H^T (y / (H x + additive)^2)`, for an image in multiples of `unit`. The Hessian's diagonal goes as this."""

        def of_subset(subset: DataSubset) -> Array:
            weights = np.square(np.float32(unit) * self._ratios(subset, image, False)[0])
            np.divide(weights, subset.counts, out=weights, where=subset.counts > 0)
            return self.back_project(subset.projector, weights)

        return np.asarray(sum(self.map(of_subset)))

    def noise_draws(self, image: Array, random: np.random.Generator, draws: int) -> list[Array]:
        """Images with the covariance of the gradient's noise."""
        coins = {
            subset: [np.packbits(random.integers(0, 2, subset.counts.shape, np.int8)) for _ in range(draws)]
            for subset in self.subsets
        }

        def of_subset(subset: DataSubset) -> list[Array]:
            deviations = self._ratios(subset, image, False)[0]
            np.divide(deviations, np.sqrt(subset.counts), out=deviations, where=subset.counts > 0)
            if (some := deviations.ravel()[:: deviations.size // 10_000 * 2 + 1]).any():
                # One stray count, on a line that expects next to none, would outweigh all others.
                np.minimum(deviations, 100 * np.median(some[some > 0]), out=deviations)
            heads = (np.unpackbits(each, count=deviations.size).view(np.int8) for each in coins[subset])
            signs = (2 * each.reshape(deviations.shape) - 1 for each in heads)
            return [self.back_project(subset.projector, deviations * each) for each in signs]

        return [np.asarray(sum(parts)) for parts in zip(*self.map(of_subset), strict=True)]

    def split(self, fraction: float, random: np.random.Generator) -> tuple["Likelihood", "Likelihood"]:
        """Two independent scans of the same image: each count joins the first with probability `fraction`."""
        first, second = [], []
        for subset in self.subsets:
            kept = np.zeros_like(subset.counts)
            hit = subset.counts > 0
            kept[hit] = random.binomial(subset.counts[hit].astype(np.int64), fraction)
            first.append(kept)
            second.append(subset.counts - kept)
        return self._shortened(first, fraction), self._shortened(second, 1 - fraction)

    def resampled(self, random: np.random.Generator) -> "Likelihood":
        """The same bins or events, with counts `y* ~ Poisson(y)`. They vary about `y` as `y` does about its mean."""
        drawn = [np.zeros_like(subset.counts) for subset in self.subsets]
        for counts, subset in zip(drawn, self.subsets, strict=True):
            hit = subset.counts > 0
            counts[hit] = random.poisson(subset.counts[hit])
        return self._shortened(drawn, 1.0)

    def embed(self, image: Array) -> Array:
        """A cropped image on the projector's whole grid."""
        if self.shape == self.scan.image_shape:
            return image
        whole = np.zeros(self.scan.image_shape, image.dtype)
        whole[self.box] = image
        return whole

    def project(self, projector: Projector, image: Array) -> Array:
        whole = self.embed(np.multiply(image, self.support, dtype=np.float32, order="C"))
        projection = projector(like(whole, self.scan.array_kind))
        return as_float32(projection, "the projector's output", projector.out_shape)

    def back_project(self, projector: Projector, values: Array) -> Array:
        return np.asarray(self._back_project(projector, values) * self.support)

    def _back_project(self, projector: Projector, values: Array) -> Array:
        whole = projector.adjoint(like(values, self.scan.array_kind))
        return as_float32(whole, "the projector's adjoint", self.scan.image_shape)[self.box]

    def _ratios(self, subset: DataSubset, image: Array, scored: bool) -> tuple[Array, float]:
        if not subset.counts.size:
            return subset.counts.copy(), 0.0
        return count_ratios(self.project(subset.projector, image), subset.counts, subset.additive, scored)

    def _shortened(self, counts: Sequence[Array], fraction: float) -> "Likelihood":
        part = copy.copy(self)
        part.sensitivity, part.trues = self.sensitivity * np.float32(fraction), self.trues * fraction
        part.subsets = [
            _sparsified(replace(subset, counts=kept, sensitivity=subset.sensitivity * np.float32(fraction)))
            for subset, kept in zip(self.subsets, counts, strict=True)
        ]
        return part

    def _read_subsets(self, parts: Sequence[tuple[Subset, Measurement]]) -> list[DataSubset]:
        allowed = all(is_thread_safe(part.projector, terms) for part, terms in parts)
        return in_parallel(
            lambda each: self._read_subset(*each), parts, steps=math.prod(self.shape), allowed=allowed
        )

    def _read_subset(self, part: Subset, terms: Measurement) -> DataSubset:
        def read(term: Array) -> Array:
            return as_float32(part.select(term), "a subset of the data", part.projector.out_shape)

        counts = read(terms.prompts)
        factors = np.ones_like(counts) if terms.multiplicative is None else read(terms.multiplicative)
        live = factors > 0
        additive = None if terms.additive is None else read(terms.additive)
        if terms.background is not None:
            with np.errstate(over="ignore"):  # an infinite term rightly gives a ratio of zero
                additive = np.divide(read(terms.background), factors, out=np.zeros_like(factors), where=live)
        sensitivity = np.zeros(self.shape, np.float32)
        if self.scan.sensitivity is None and counts.size:
            sensitivity += self._back_project(part.projector, factors)
        return _sparsified(DataSubset(part.projector, counts * live, additive, sensitivity))


def _divide(scan: Scan, count: int, support: Array) -> Iterator[tuple[Subset, Measurement]]:
    if len(scan.parts) > 1 and count not in (1, len(scan.parts)):
        raise InputError(
            f"the list of projectors makes {len(scan.parts)} subsets, so subsets cannot be {count}"
        )
    for projector, terms in scan.parts:
        if isinstance(projector, Restrictable):
            projector = projector.restricted(support)
        if isinstance(projector, Divisible) and len(scan.parts) == 1:
            yield from ((subset, terms) for subset in projector.subsets(count))
        elif count == 1 or len(scan.parts) > 1:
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
