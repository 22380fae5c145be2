"""Whether the model can explain the counts. Only a gross misfit is told, which no usual error of a model gives.

Events are not judged: they have no bins to sum, and none of their terms is the user's.
"""

import logging
from typing import Any

import numpy as np

from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.scans.corrections.effects import ATTENUATION, NORMALISATION, RANDOMS, SCATTER
from mkrem_adapters.scans.diagnostics import QuickImages, sinogram_profiles
from mkrem_adapters.scans.terms import CorrectedScan
from mkrem_plugin.arrays import Array

log = logging.getLogger(__name__)

_SURE = 5.0  # standard deviations
# Along each axis: the factor by which a sum must be off, and the share of the sums that must be so.
_GROSS = {"Radial bin": (2.0, 0.05), "View": (1.1, 0.2), "Plane": (1.5, 0.25)}


def check_background(scan: CorrectedScan) -> None:
    """An image takes up most of what a background lacks, so its misfit would stay small while its values are wrong."""
    measured = scan.measured
    if not (option := next(filter(measured.has, ("background", "additive")), None)):
        return
    terms, other = (
        scan.terms(measured.longest_frame),
        "--background" if option == "additive" else "--additive",
    )
    counts, background = sinogram_profiles(terms, None)["Radial bin"]
    if not (background.any() and counts.any()):
        return
    path, body = measured.given[option][0].files[0], counts > counts.max() / 2
    if (background < (counts - _SURE * np.sqrt(counts)) / 2)[background > 0].all():
        doubt(
            "%s: as --%s it explains at most %.0f%% of the counts, even on lines that miss the body. It may be meant "
            "as %s, or be of another scan.",
            path, option, 100 * (background / np.maximum(counts, 1)).max(), other,
        )  # fmt: skip
    # Randoms and scatter show no shadow of the body, except in a simulation with one additive value for all lines.
    elif (
        option == "additive"
        and background[body].mean() < background.max() / 2
        and np.ptp(terms.additive[..., 0, :])
    ):
        doubt(
            "%s: times the factors it is less than half as high in the body as beside it, which no randoms and "
            "scatter are. If it is in counts, give it as --background.",
            path,
        )


def check_fit(scan: CorrectedScan, images: Array, quick: QuickImages) -> None:
    """`images` has each frame's. One that misfits may only be unconverged, so the quick OSEM has the last word."""
    frame = scan.measured.longest_frame
    terms = scan.terms(frame)
    if terms.sensitivity is not None or not _misfit(sinogram_profiles(terms, images[frame])):
        return
    if misfit := _misfit(sinogram_profiles(terms, quick.frame(frame))):
        effects = (NORMALISATION, ATTENUATION, RANDOMS, SCATTER)
        lacking = [each.name for each in effects if not scan.corrections[each.name]]
        message = (
            "%s: no image fits its counts, whose sums by %s are off by up to %.0f standard deviations. %s"
        )
        values = scan.measured.options.prompts[0], *misfit
        if lacking:  # the user knows, and has been warned
            log.info(message, *values, f"It lacks a correction for {', '.join(lacking)}.")
        else:
            doubt(message, *values, _cause(scan, misfit[0]))


def _misfit(profiles: dict[str, Any]) -> tuple[str, float] | None:
    """The first axis along which it is gross, and its largest residual there."""
    for name, (factor, share) in _GROSS.items():
        low, high = np.sort(profiles[name], axis=0)
        residuals = (high - low) / np.sqrt(np.maximum(high, 1))
        if np.count_nonzero((residuals > _SURE) & (high > factor * low)) > share * np.count_nonzero(high):
            return name.lower(), float(residuals.max())
    return None


def _cause(scan: CorrectedScan, axis: str) -> str:
    options = scan.measured.options
    if not axis.startswith("radial"):
        cause = "the factors and the mu-map are of this scan, and hold the attenuation once"
    elif options.background or options.additive:
        cause = "--background and --additive are not mixed up"
    else:
        cause = "the randoms and the scatter are of this scan"
    return f"Check that {cause}{', and that --like covers the whole body' if options.like else ''}."
