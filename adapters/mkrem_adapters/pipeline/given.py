"""The sinograms that the user gives beside the prompts: read, mended, and checked against the prompts.

The looks at whether factors and mu-maps fit the counts are quick, and each errs towards saying that they do.
"""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mkrem_adapters.data import PLANES_AT_ONCE, Sinogram
from mkrem_adapters.formats.sinograms import check_values, require_same_scan
from mkrem_adapters.pipeline.raw import FACTORS, GIVEN, RawScan, ScanSettings
from mkrem_adapters.pipeline.terms import Combined, reciprocal
from mkrem_adapters.refusals import blaming, refuse_unless_forced
from mkrem_adapters.runs.inputs import Inputs
from mkrem_plugin.arrays import Array
from mkrem_plugin.corrections.normalisation import detector_pairs, has_detector_pairs
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout
from mkrem_plugin.likelihood import broadcast_terms, require_plausible_background, totals
from mkrem_plugin.threads import in_parallel, is_thread_safe

log = logging.getLogger(__name__)

OVER_FACTORS = "division by the factors"  # among the effects that an additive term holds
_ALONE: dict[tuple[str, ...], str] = {("scatter",): "scatter", ("randoms",): "delayeds"}
_SAMPLED_PLANES = 48
_SURE = 5  # standard deviations
_AIR = 0.97  # the survival along an LOR that meets no tissue
_SLAB, _SECTORS, _STRIP = 16.0, 18, 8.0  # a sinogram's cells: mm along the bore, their number, mm across


def read_given(settings: ScanSettings, inputs: Inputs) -> dict[str, list[Sinogram]]:
    """By the name of their argument. A term that mkrem wrote says what it holds, and is refused under another name."""
    given = {role: inputs.sinograms(role, paths) for role in GIVEN if (paths := getattr(settings, role))}
    for role, sinograms in given.items():
        if not (held := sinograms[0].holds):
            continue
        is_counts = bool({"randoms", "scatter"} & set(held))
        meant = "additive" if OVER_FACTORS in held else "background" if is_counts else "multiplicative"
        is_inverse = role in FACTORS and meant in FACTORS  # `check_given` tells of that
        if role not in (meant, _ALONE.get(tuple(held))) and not is_inverse:
            raise InputError(
                f"{sinograms[0].files[0]}: by its header it holds {', '.join(held)}, so it is no `{role}`. "
                f"Give it as `{meant}`."
            )
    return given


def check_layouts(given: Mapping[str, Sequence[Sinogram]], prompts: Sinogram, frames: int) -> None:
    for role, sinograms in given.items():
        if len(sinograms) != frames and not (len(sinograms) == 1 and role in FACTORS):
            raise InputError(
                f"{sinograms[0].files[0]}: the prompts have {frames} time frame{'s' * (frames > 1)}, "
                f"but `{role}` has {len(sinograms)}. "
                f"Give it once for each frame, in order{', or once for all' if role in FACTORS else ''}."
            )
        for sinogram in sinograms:
            require_same_scan(sinogram, prompts, timing_optional=role in (*FACTORS, "delayeds"))


def given_factors(scan: RawScan, frame: int) -> Any:
    """As multiplicative factors, or `None`."""
    inverse = scan.values("normalisation", frame)
    return scan.values("multiplicative", frame) if inverse is None else reciprocal(inverse)


def may_hold_attenuation(scan: RawScan) -> bool:
    """Whether given factors say that they do, or else show a body's shadow."""
    if not (sinograms := next((scan.given[role] for role in FACTORS if scan.has(role)), None)):
        return False
    if sinograms[0].holds is not None:
        return "attenuation" in sinograms[0].holds
    return not (scan.mu or are_flat(given_factors(scan, scan.longest_frame)))


def check_given(scan: RawScan) -> None:
    """Reads every sinogram file through."""
    prompts = [] if scan.listmode else [check_values(each) for each in scan.source]  # type: ignore[union-attr]
    if prompts and not any(prompts):
        raise InputError(f"{scan.path}: it holds no counts. Check that it is the prompts sinogram.")
    given_sums = {role: [check_values(each) for each in sinograms] for role, sinograms in scan.given.items()}
    for role in filter(scan.has, FACTORS):
        if not all(given_sums[role]):
            empty = scan.given[role][given_sums[role].index(0)].files[0]
            raise InputError(f"{empty}: all its factors are 0, so no LOR would be seen. Check the file.")
    if len(sums := given_sums.get("multiplicative", ())) > 1:
        rates = np.divide(sums, [frame.duration for frame in scan.timeline.frames])
        if np.std(np.log(sums)) < np.std(np.log(rates)) / 2:
            refuse_unless_forced(
                "The multiplicative sinograms do not grow with the frames' durations. One for each frame must "
                "hold that frame's duration, or the image is not a rate. One for all frames need not."
            )
    for frame, counts in enumerate(prompts):
        _check_background(scan, frame, counts, given_sums)
    for role in filter(scan.has, FACTORS):
        _check_not_inverted(scan, role)


def _check_not_inverted(scan: RawScan, role: str) -> None:
    first, frame, (other,) = scan.given[role][0], scan.longest_frame, set(FACTORS) - {role}
    is_mkrems = first.holds is not None  # it writes factors, never their inverse
    if (
        role == "normalisation"
        if is_mkrems
        else are_inverted(given_factors(scan, frame), scan.prompts(frame))
    ):
        refuse_unless_forced(
            "%s: read as `%s`, it expects the most counts where there are the fewest, so it looks like the "
            "inverse of what is needed. If so, give it as `%s`.",
            *(first.files[0], role, other),
        )


def _check_background(
    scan: RawScan, frame: int, counts: float, given_sums: Mapping[str, Sequence[float]]
) -> None:
    for role in {"background", "scatter"} & set(given_sums):
        with blaming(scan.given[role][frame].files[0]):
            require_plausible_background(counts, given_sums[role][frame])
    if scan.has("additive") and not scan.mu:  # with a mu-map the factors are not known yet
        prompts, factors, additive = (
            scan.prompts(frame),
            given_factors(scan, frame),
            scan.values("additive", frame),
        )
        with blaming(scan.given["additive"][frame].files[0]):
            background = totals(broadcast_terms(prompts.shape, prompts, factors, None, additive))[1]
            try:
                require_plausible_background(counts, background)
            except InputError:
                raise InputError(
                    f"the background, which is this times the factors, holds {background:.4g} counts, "
                    f"more than the {counts:.4g} prompts. If it is in counts, give it as `background`. "
                    "If the factors are inverse efficiencies, give them as `normalisation`, "
                    "and otherwise as `multiplicative`."
                ) from None


def without_holes(
    prompts: Sequence[Sinogram], given: Mapping[str, Sequence[Sinogram]], layout: SinogramLayout
) -> tuple[list[Sinogram], dict[str, list[Sinogram]]]:
    """The same sinograms with 0 in their gaps. One that is not finite elsewhere is left as it is, to be refused.

    A gap is one of the scanner's, or a bin whose factor is 0, or one that has neither a factor nor counts.
    """
    factors = next((given[role] for role in FACTORS if role in given), ())
    known = _scanners_gaps(layout)

    def in_gaps(frame: int, planes: slice) -> Array:
        if not factors:
            return known
        values = factors[frame % len(factors)].data[..., planes, :, :]
        lacks_factor = _everywhere(~np.isfinite(values))
        for each in prompts if lacks_factor.any() else ():
            lacks_factor &= _everywhere(~(each.data[..., planes, :, :] > 0))
        return np.asarray(known | _everywhere(values == 0) | lacks_factor)

    def mended(sinograms: Sequence[Sinogram]) -> list[Sinogram]:
        return [_mended(each, frame, in_gaps) for frame, each in enumerate(sinograms)]

    return mended(prompts), {role: mended(sinograms) for role, sinograms in given.items()}


def _mended(sinogram: Sinogram, frame: int, in_gaps: Callable[[int, slice], Array]) -> Sinogram:
    count = 0
    for planes in _runs(sinogram.layout):
        holes = ~np.isfinite(sinogram.data[..., planes, :, :])
        if holes.any() and (holes & ~in_gaps(frame, planes)).any():
            return sinogram
        count += int(np.count_nonzero(holes))
    if not count:
        return sinogram
    log.info(
        "%s: taking 0 for the %d values in the detectors' gaps that are not finite.", sinogram.files[0], count
    )
    data: Any = Combined(
        lambda values, zero: np.where(np.isfinite(values), values, zero), (sinogram.data, 0.0)
    )
    return replace(sinogram, data=data)


def _scanners_gaps(layout: SinogramLayout) -> Array:
    if not has_detector_pairs(layout):
        return np.zeros((layout.views, layout.bins), bool)
    first, second = (np.isin(each, layout.scanner.gaps) for each in detector_pairs(layout))
    return np.asarray((first | second).all(axis=2))


def _runs(layout: SinogramLayout) -> Iterator[slice]:
    step = max(PLANES_AT_ONCE // (layout.tof.bins if layout.tof else 1), 1)
    return (slice(first, first + step) for first in range(0, layout.planes, step))


def _everywhere(mask: Array) -> Array:
    """In all TOF bins."""
    return np.asarray(mask.all(axis=0)) if mask.ndim == 4 else mask


def are_inverted(factors: Any, prompts: Any) -> bool:
    """Whether the counts fall where the factors rise: through the body as a whole, or from detector to detector."""
    factors, counts = _sampled(factors), _sampled(prompts)
    by_lor = _lor_means(counts, factors > 0)
    low, high = np.quantile(by_lor[(factors > 0).any(axis=0)], [0.05, 0.95]) if factors.any() else (0, 0)
    if high <= low:
        return False
    hot, cold = by_lor > (low + high) / 2, by_lor <= low + (high - low) / 10
    means = _lor_means(factors, factors > 0)
    inside, outside = (np.median(means[lors & (means > 0)]) for lors in (hot, cold))
    return bool(inside > 2.5 * outside) or _ripples_oppose(factors, counts, hot)


def are_flat(factors: Any) -> bool:
    """Whether the factors show no body's shadow, and so cannot hold attenuation."""
    factors = _sampled(factors)
    profile = _lor_means(factors.reshape(-1, factors.shape[-1]), factors.reshape(-1, factors.shape[-1]) > 0)
    return bool(profile.any() and profile[profile > 0].min() > 0.9 * profile.max())


def hold_attenuation(factors: Any, survival: Any) -> bool:
    """Whether the factors follow `survival`: on logarithmic scales, with a slope nearer to 1 than to 0."""
    factors, survival = _sampled(factors), _sampled(survival)
    seen = (factors > 0) & (survival > 0)
    # Planes differ in their number of ring pairs, so each is compared with its own mean.
    x, y = (np.log(np.where(seen, each, 1)) for each in (survival, factors))
    x -= (x.sum(axis=(1, 2)) / np.maximum(seen.sum(axis=(1, 2)), 1))[:, None, None] * seen
    return bool(np.vdot(x, y) > 0.7 * np.vdot(x, x) > 0)


def share_outside(layout: SinogramLayout, prompts: Any, survival: Any) -> float:
    """The share of the counts that lie on LORs through air, too densely to be scatter or randoms."""
    slabs, cells = _cells(layout)
    counts, bins = np.zeros(
        (2, 2, slabs.max() + 1, cells.max() + 1)
    )  # through air or matter, by slab and cell

    def add(slab: int) -> None:
        sums = np.zeros((4, layout.views, layout.bins), np.float32)
        for plane in np.flatnonzero(slabs == slab).tolist():
            values, is_air = _untimed(prompts[..., plane, :, :], 2), survival[plane] > _AIR
            sums[0] += values * is_air
            sums[1] += values
            sums[2] += is_air
        sums[3] = np.count_nonzero(slabs == slab)
        sums[1::2] -= sums[::2]
        by_cell = [np.bincount(cells, row.ravel()) for row in sums]
        counts[:, slab], bins[:, slab] = by_cell[:2], by_cell[2:]

    in_parallel(add, range(slabs.max() + 1), steps=math.prod(layout.shape), allowed=is_thread_safe(prompts))
    density = counts.sum(axis=0) / np.maximum(bins.sum(axis=0), 1)
    floor = np.quantile(density[bins.sum(axis=0) > 0], 0.25)
    net = np.maximum(counts - floor * bins, 0)
    if not net.any():
        return 0.0
    typical = np.average(density - floor, weights=net.sum(axis=0))
    limit = (floor + 0.4 * max(typical, 0)) * bins[0]
    return float(net[0][counts[0] > limit + 3 * np.sqrt(limit + 1)].sum() / net.sum())


def _cells(layout: SinogramLayout) -> tuple[Array, Array]:
    """The slab of each plane, and the cell of each LOR of a plane."""
    slabs = np.unique(layout.plane_positions() // _SLAB, return_inverse=True)[1]
    strips = np.unique(layout.bin_positions() // _STRIP, return_inverse=True)[1]
    sectors = np.arange(layout.views) * min(_SECTORS, layout.views) // layout.views
    return slabs, (sectors[:, None] * (strips.max() + 1) + strips).ravel()


def _ripples_oppose(factors: Array, counts: Array, hot: Array) -> bool:
    """Each view is compared with its two neighbours, which takes out all that is smooth."""

    def threes(values: Array) -> Array:
        return np.stack([values[:, :-2], values[:, 1:-1], values[:, 2:]])[:, :, hot[1:-1]]

    factors, counts = threes(factors), threes(counts)
    usable = (factors > 0).all(axis=0)
    factors, counts = factors[:, usable], counts[:, usable]
    ripple, sums = 3 * factors[1] / factors.sum(axis=0) - 1, counts.sum(axis=0, dtype=float)
    agreement, expected = ripple @ (3 * counts[1] - sums), ripple**2 @ sums
    has_ripples = expected > 0.03**2 * sums.sum()
    return bool(has_ripples and agreement < -max(0.3 * expected, _SURE * np.sqrt(2 * expected)))


def _lor_means(values: Array, seen: Array) -> Array:
    return np.asarray((values * seen).sum(axis=0, dtype=float) / np.maximum(seen.sum(axis=0), 1))


def _sampled(sinogram: Any) -> Array:
    """Some planes, without TOF bins."""
    return _untimed(sinogram[..., :: -(-sinogram.shape[-3] // _SAMPLED_PLANES), :, :], 3)


def _untimed(values: Array, ndim: int) -> Array:
    return np.asarray(values.sum(axis=0) if values.ndim > ndim else values, np.float32)
