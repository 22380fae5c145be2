"""The Poisson likelihood of a scan, in subsets."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mkrem_plugin.algorithms.loops import count_ratios
from mkrem_plugin.algorithms.measurement import Measurement
from mkrem_plugin.algorithms.scan import Scan
from mkrem_plugin.arrays import Array, Shape, as_float32, like, require_finite
from mkrem_plugin.errors import InputError, whole_number
from mkrem_plugin.masks import bounding_box, read_support
from mkrem_plugin.projectors.protocol import Divisible, Projector, Restrictable, Sparsifiable, Subset

_UNSEEN = 1e-6  # of the largest sensitivity


@dataclass(frozen=True, eq=False)
class Share:
    """One subset. With `additive` inside the factors, they are needed only for the sensitivity."""

    projector: Projector
    counts: Array
    additive: Array | None
    sensitivity: Array


class Likelihood:
    """`L(x) = s . x - sum(y log(H x + additive))`: the negative log-likelihood, up to a constant.

    Sinograms and event lists have this one form. Images are zero outside `support`. With `crop`, they are
    given and returned as the support's bounding `box` alone.
    """

    def __init__(self, scan: Scan, *, subsets: int = 1, support: Any = None, crop: bool = False) -> None:
        self.scan = scan
        mask = read_support(support, scan.image_shape) & scan.field_of_view
        self.box = bounding_box(mask) if crop else tuple(slice(0, length) for length in mask.shape)
        self.shape: Shape = mask[self.box].shape
        self.shares = [self._share(subset, terms) for subset, terms in _divide(scan, subsets, mask)]
        if scan.sensitivity is not None:
            self.shares = _with_even_sensitivity(self.shares, scan.sensitivity[self.box])
        sensitivity = np.asarray(sum(share.sensitivity for share in self.shares))
        require_finite(sensitivity, "the projector's back projection")
        sensitivity *= mask[self.box]
        self.support = sensitivity > _UNSEEN * max(float(sensitivity.max()), 0.0)
        self.sensitivity = sensitivity * self.support
        for share in self.shares:
            np.multiply(np.maximum(share.sensitivity, 0), self.support, out=share.sensitivity)
        self._kept: Array = self.support
        self._added: Any = np.float32(0)
        self.trues = max(scan.counts - scan.background_counts, 0.05 * scan.counts)

    def __call__(self, image: Array) -> float:
        return self.expected_trues(image) - sum(self._ratios(share, image, True)[1] for share in self.shares)

    def expected_trues(self, image: Array) -> float:
        return float(np.sum(self.sensitivity * image, dtype=np.float64))

    def back_projected_ratio(
        self, share: Share, image: Array, *, scored: bool = False
    ) -> tuple[Array, float]:
        """`H^T (y / (H x + additive))` of one subset, and if `scored` its `sum(y log(H x + additive))`."""
        ratios, score = self._ratios(share, image, scored)
        return self.back_project(share.projector, ratios), score

    def ascent(self, image: Array) -> Array:
        """The gradient of the log-likelihood."""
        return (
            np.asarray(sum(self.back_projected_ratio(share, image)[0] for share in self.shares))
            - self.sensitivity
        )

    def noise_draws(self, image: Array, random: np.random.Generator, draws: int) -> list[Array]:
        """Images with the covariance of the gradient's noise."""
        totals = [np.zeros(self.shape, np.float32) for _ in range(draws)]
        for share in self.shares:
            deviations = self._ratios(share, image, False)[0]
            np.divide(deviations, np.sqrt(share.counts), out=deviations, where=share.counts > 0)
            for total in totals:
                signs = 2 * random.integers(0, 2, deviations.shape, np.int8) - 1
                total += self.back_project(share.projector, deviations * signs)
        return totals

    def split(self, fraction: float, random: np.random.Generator) -> tuple["Likelihood", "Likelihood"]:
        """Two independent scans of the same image: each count joins the first with probability `fraction`."""
        first, second = [], []
        for share in self.shares:
            kept = np.zeros_like(share.counts)
            hit = share.counts > 0
            kept[hit] = random.binomial(share.counts[hit].astype(np.int64), fraction)
            first.append(kept)
            second.append(share.counts - kept)
        return self._shortened(first, fraction), self._shortened(second, 1 - fraction)

    def overlaid(self, kept: Array, added: Array) -> "Likelihood":
        """The likelihood of `kept * x + added`, as a function of `x`."""
        other = copy.copy(self)
        other._kept, other._added = kept * self.support, added * self.support
        other.sensitivity = self.sensitivity * kept
        other.shares = [replace(share, sensitivity=share.sensitivity * kept) for share in self.shares]
        return other

    def embed(self, image: Array) -> Array:
        """A cropped image on the projector's whole grid."""
        if self.shape == self.scan.image_shape:
            return image
        whole = np.zeros(self.scan.image_shape, image.dtype)
        whole[self.box] = image
        return whole

    def project(self, projector: Projector, image: Array) -> Array:
        whole = self.embed(np.multiply(image, self._kept, dtype=np.float32, order="C") + self._added)
        projection = projector(like(whole, self.scan.array_kind))
        return as_float32(projection, "the projector's output", projector.out_shape)

    def back_project(self, projector: Projector, values: Array) -> Array:
        return np.asarray(self._back_project(projector, values) * self._kept)

    def _back_project(self, projector: Projector, values: Array) -> Array:
        whole = projector.adjoint(like(values, self.scan.array_kind))
        return as_float32(whole, "the projector's adjoint", self.scan.image_shape)[self.box]

    def _ratios(self, share: Share, image: Array, scored: bool) -> tuple[Array, float]:
        if not share.counts.size:
            return share.counts.copy(), 0.0
        return count_ratios(self.project(share.projector, image), share.counts, share.additive, scored)

    def _shortened(self, counts: Sequence[Array], fraction: float) -> "Likelihood":
        part = copy.copy(self)
        part.sensitivity, part.trues = self.sensitivity * np.float32(fraction), self.trues * fraction
        part.shares = [
            _sparsified(replace(share, counts=kept, sensitivity=share.sensitivity * np.float32(fraction)))
            for share, kept in zip(self.shares, counts, strict=True)
        ]
        return part

    def _share(self, subset: Subset, terms: Measurement) -> Share:
        def read(term: Any) -> Array:
            return as_float32(subset.select(term), "a subset of the data", subset.projector.out_shape)

        counts = read(terms.prompts)
        factors = np.ones_like(counts) if terms.multiplicative is None else read(terms.multiplicative)
        live = factors > 0
        additive = None if terms.additive is None else read(terms.additive)
        if terms.background is not None:
            with np.errstate(over="ignore"):  # an infinite term rightly gives a ratio of zero
                additive = np.divide(read(terms.background), factors, out=np.zeros_like(factors), where=live)
        sensitivity = np.zeros(self.shape, np.float32)
        if self.scan.sensitivity is None and counts.size:
            sensitivity += self._back_project(subset.projector, factors)
        return _sparsified(Share(subset.projector, counts * live, additive, sensitivity))


def _divide(scan: Scan, count: int, support: Array) -> Iterator[tuple[Subset, Measurement]]:
    count = whole_number(count, "subsets")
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


def _sparsified(share: Share) -> Share:
    """Bins without counts matter only to the sensitivity."""
    sparse = (
        share.projector.sparsified(share.counts > 0) if isinstance(share.projector, Sparsifiable) else None
    )
    if sparse is None:
        return share
    additive = None if share.additive is None else sparse.select(share.additive)
    return Share(sparse.projector, sparse.select(share.counts), additive, share.sensitivity)


def _with_even_sensitivity(shares: Sequence[Share], sensitivity: Array) -> list[Share]:
    """A subset of events stands for the whole scan, shortened in proportion."""
    counts = np.array([share.counts.sum(dtype=np.float64) for share in shares])
    parts = counts / counts.sum() if counts.any() else np.full(len(shares), 1 / len(shares))
    return [
        replace(share, sensitivity=sensitivity * np.float32(part))
        for share, part in zip(shares, parts, strict=True)
    ]
