"""Quick looks at whether factors and mu-maps fit the counts. Each errs towards saying that they do."""

from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import SinogramLayout

_SAMPLED_PLANES = 48
_SURE = 5  # standard deviations
_AIR = 0.97  # the survival along a line that meets no tissue
_SLAB, _SECTORS, _STRIP = (
    16.0,
    18,
    8.0,
)  # the cells of a sinogram: mm along the bore, a number of views, mm across


def are_inverted(factors: Any, prompts: Any) -> bool:
    """Whether the counts fall where the factors rise: through the body as a whole, or from detector to detector."""
    factors, counts = _sampled(factors), _sampled(prompts)
    by_line = _line_means(counts, factors > 0)
    low, high = np.quantile(by_line[(factors > 0).any(axis=0)], [0.05, 0.95]) if factors.any() else (0, 0)
    if high <= low:
        return False
    hot, cold = by_line > (low + high) / 2, by_line <= low + (high - low) / 10
    means = _line_means(factors, factors > 0)
    inside, outside = (np.median(means[lines & (means > 0)]) for lines in (hot, cold))
    return bool(inside > 2.5 * outside) or _ripples_oppose(factors, counts, hot)


def are_flat(factors: Any) -> bool:
    """Whether the factors show no body's shadow, and so cannot hold attenuation."""
    factors = _sampled(factors)
    profile = _line_means(factors.reshape(-1, factors.shape[-1]), factors.reshape(-1, factors.shape[-1]) > 0)
    return bool(profile.any() and profile[profile > 0].min() > 0.9 * profile.max())


def hold_attenuation(factors: Any, survival: Array) -> bool:
    """Whether the factors follow `survival`: on logarithmic scales, with a slope nearer to 1 than to 0."""
    factors, survival = _sampled(factors), _sampled(survival)
    seen = (factors > 0) & (survival > 0)
    # Planes differ in their number of ring pairs, so each is compared with its own mean.
    x, y = (np.log(np.where(seen, each, 1)) for each in (survival, factors))
    x -= (x.sum(axis=(1, 2)) / np.maximum(seen.sum(axis=(1, 2)), 1))[:, None, None] * seen
    return bool(np.vdot(x, y) > 0.7 * np.vdot(x, x) > 0)


def share_outside(layout: SinogramLayout, prompts: Any, survival: Array) -> float:
    """The share of the counts that lie on lines through air, too densely to be scatter or randoms."""
    cells = _cells(layout)
    counts, bins = np.zeros(
        (2, 2, len(np.unique(cells[0])), cells[1].max() + 1)
    )  # by air or matter, and cell
    for slab, (in_counts, in_bins) in enumerate(zip(counts.swapaxes(0, 1), bins.swapaxes(0, 1), strict=True)):
        sums = np.zeros((4, layout.views, layout.bins), np.float32)
        for plane in np.flatnonzero(cells[0] == slab):
            values, is_air = _untimed(prompts[..., int(plane), :, :], 2), survival[plane] > _AIR
            sums[0] += values * is_air
            sums[1] += values
            sums[2] += is_air
        sums[3] = np.count_nonzero(cells[0] == slab)
        sums[1::2] -= sums[::2]
        in_counts[:], in_bins[:] = np.reshape(
            [np.bincount(cells[1], row.ravel()) for row in sums], (2, 2, -1)
        )
    density = counts.sum(axis=0) / np.maximum(bins.sum(axis=0), 1)
    floor = np.quantile(density[bins.sum(axis=0) > 0], 0.25)
    net = np.maximum(counts - floor * bins, 0)
    if not net.any():
        return 0.0
    typical = np.average(density - floor, weights=net.sum(axis=0))
    limit = (floor + 0.4 * max(typical, 0)) * bins[0]
    return float(net[0][counts[0] > limit + 3 * np.sqrt(limit + 1)].sum() / net.sum())


def _cells(layout: SinogramLayout) -> tuple[Array, Array]:
    """The slab of each plane, and the cell of each line of a plane."""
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


def _line_means(values: Array, seen: Array) -> Array:
    return np.asarray((values * seen).sum(axis=0, dtype=float) / np.maximum(seen.sum(axis=0), 1))


def _sampled(sinogram: Any) -> Array:
    """Some planes, without timing bins."""
    return _untimed(sinogram[..., :: -(-sinogram.shape[-3] // _SAMPLED_PLANES), :, :], 3)


def _untimed(values: Array, ndim: int) -> Array:
    return np.asarray(values.sum(axis=0) if values.ndim > ndim else values, np.float32)
