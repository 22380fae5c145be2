"""The checks that stop a scan whose values would be wrong: of its header, its pieces, and its fit to the counts.

Only a gross misfit is told, which no usual error of a model gives. Events are not judged by their fit: they have no
bins to sum, and none of their terms is the user's.
"""

import logging
import math
import re
from collections.abc import Callable, Iterator, Mapping
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.formats.interfile import Header
from mkrem_adapters.formats.raw import interfile as sinogram
from mkrem_adapters.formats.raw.containers import header_kind, open_header
from mkrem_adapters.formats.scanners import find_model
from mkrem_adapters.pipeline.given import may_hold_attenuation
from mkrem_adapters.pipeline.raw import BACKGROUNDS, FACTORS, RawScan
from mkrem_adapters.pipeline.terms import (
    ATTENUATION,
    HARDWARE,
    NORMALISATION,
    RANDOMS,
    SCATTER,
    Terms,
    product,
    total,
)
from mkrem_adapters.refusals import blaming, refuse_unless_forced
from mkrem_plugin.arrays import Array, as_float32
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import Scanner
from mkrem_plugin.projectors import SinogramProjector
from mkrem_plugin.threads import is_thread_safe

log = logging.getLogger(__name__)

_NEUTRAL = {
    "gantry tilt angle (degrees)": (0, "the image is not tilted to match"),
    "bed zero offset (mm)": (0, "the image is not moved by it"),
    "GIM loss fraction": (1, "the events that the electronics lost are not made up for"),
    "PDR loss fraction": (1, "the events that the electronics lost are not made up for"),
    "decay correction factor": (1, "the counts are taken as not corrected for decay"),
    "number of energy windows": (1, "only the first is used"),
}
_METHODS = (
    "method of attenuation correction",
    "method of scatter correction",
    "method of random correction",
    "decay correction",
    "decay corrected",
)
_NOTHING = ("", "none", "no", "n", "false", "arccorrection", "radialarc-correction", "radialarccorrection")
_OLDEST_NORM = 31  # days; the scanner's daily check makes a new one
_MOST_SHARED = 0.5  # of two mu-maps; a coil may touch the head, and a coarse map then blends the two
_PLANES_AT_ONCE = 32
_SURE = 5.0  # standard deviations
_NO_MU_MAP = (
    "%s: it comes with no mu-map, without which deep tissue is several times too dark. "
    "Give one with `mu_map`, or give `attenuation=False` for an image that is not in Bq/ml."
)
_WIDEST_SOURCE = 40.0  # mm; anything wider is a body, and no point or line source
_BODY_OVER_TAILS = 1.3
_TAIL_TOLERANCE = 0.1  # what a sound estimate of randoms and scatter may be off by
_MOST_RANDOMS, _MOST_BIAS = 0.1, 0.02  # of the prompts, uncorrected; and of the trues
# Along each axis: the factor by which a sum must be off, and the share of the sums that must be so.
_GROSS = {"Radial bin": (2.0, 0.05), "View": (1.1, 0.2), "Plane": (1.5, 0.25)}


def check_header(path: Path) -> None:
    """`path` is a file of prompts, in any format."""
    if header_kind(path) is not None:
        with blaming(path):
            for each in _unmodelled(open_header(path)):
                refuse_unless_forced("%s: %s. Correct the header if it is wrong.", path, each)


def check_axes(scanner: Scanner, path: Path) -> None:
    if (model := find_model(scanner.name)) and model.is_mirrored:
        refuse_unless_forced(
            "%s is of a %s. STIR reads GE's raw data mirrored in x and z against the scanner's own images, so "
            "left and right, and head and feet, may be swapped. Compare the image with the scanner's, and if it "
            "is flipped, mirror the mu-map and the guide to match.",
            path, model.names[0],
        )  # fmt: skip


def _unmodelled(header: Header) -> Iterator[str]:
    """What a header states that changes the meaning of its counts, and that the model does not follow."""
    for key, (neutral, outcome) in _NEUTRAL.items():
        if (value := header.number(key)) and abs(value - neutral) > 1e-3:
            yield f"'{key}' is {value:g}, but {outcome}"
    start, end = (header.number(f"{which} horizontal bed position (mm)") for which in ("start", "end"))
    if start is not None and end is not None and abs(end - start) > 1:
        yield f"the bed moves from {start:g} to {end:g} mm, but is taken to stay where it starts"
    if start and abs(start) > 1 and header.is_siemens and header.word("patient orientation").startswith("ff"):
        yield (
            f"the bed is at {start:g} mm and the patient lies feet first, for which the direction of that move is "
            "not confirmed. Check that the mu-map fits the image along the bore"
        )
    yield from _of_siemens(header) if header.is_siemens else ()
    if header.integer("number of detector layers", default=1, least=-1) > 1:
        yield "its scanner has several layers of crystals, but all are taken to lie at one depth"
    applied = [
        each for each in header.word("applied corrections").strip("{}").split(",") if each not in _NOTHING
    ]
    applied += [key.removeprefix("method of ") for key in _METHODS if header.word(key) not in _NOTHING]
    if applied:
        yield (
            f"its values are corrected already ({', '.join(applied)[:200]}), but are taken for prompts as they were "
            "counted. Give those, or leave out what would be corrected twice"
        )
    if (kind := header.word("PET data type")) not in ("", "emission"):
        yield f"its 'PET data type' is {kind[:40]}, but it is taken for emission data"


def _of_siemens(header: Header) -> Iterator[str]:
    types = sinogram.read_data_types(header)
    if len(types) == 1 and types[0] not in ("", "prompts"):
        yield f"it holds {header.value('scan data type description')[:40]}, but they are taken for prompts"
    offset = re.findall(
        r"[xyz]=\s*(-?\d+\.?\d*)", "".join(line for _, line in header.lines if "gantry offset" in line)
    )
    if any(abs(float(each)) > 0.5 for each in offset):
        yield f"its comment gives a gantry offset of ({', '.join(offset[:3])}) mm, but the mu-map is not moved by it"
    if model := find_model(header.value("originating system")):
        lengths = {
            "distance between rings (cm)": model.ring_spacing,
            "gantry crystal radius (cm)": model.inner_radius,
        }
        for key, known in lengths.items():
            if (value := header.positive(key)) and not math.isclose(10 * value, known, rel_tol=0.025):
                yield f"'{key}' is {value:g}, but the {known / 10:g} cm of the {model.names[0]} are used"


def check_pieces(scan: RawScan) -> None:
    """That the normalisation is the scan's, and that no matter attenuates twice."""
    settings = scan.settings
    if (norm := scan.norm) and scan.layout:
        norm.require_fitting(scan.layout, scan.acquisition.energy_window)
        if (
            norm.date
            and (day := scan.acquisition.timing.date)
            and (age := abs(day - norm.date).days) > _OLDEST_NORM
        ):
            log.warning(
                "%s was measured on %s, %d days from the scan. Efficiencies and calibration drift, so give the "
                "normalisation that was exported with the scan.",
                *(norm.files[0], norm.date, age),
            )
    maps = [(settings.mu_map, scan.mu), *zip(settings.hardware_mu_map, scan.hardware, strict=True)]
    for (one, first), (other, second) in combinations(maps, 2):
        if first and second and max(first.share_within(second), second.share_within(first)) > _MOST_SHARED:
            refuse_unless_forced(
                "%s and %s hold the same matter, so its attenuation is corrected twice and the image is too high. "
                "Give each part once.",
                *(one, other),
            )
    for role in filter(scan.has, FACTORS):
        if scan.hardware and HARDWARE.name in ((factors := scan.given[role][0]).holds or ()):
            refuse_unless_forced(
                "%s already holds the %s, so it is corrected twice. Leave out `hardware_mu_map`.",
                *(factors.files[0], HARDWARE.name),
            )


def require_attenuation(scan: RawScan) -> None:
    """Of a scan that its own files calibrate. With the user's factor, `check_counts` first looks for a body."""
    if _lacks_attenuation(scan) and (scan.norm or not scan.settings.calibration):
        raise InputError(_NO_MU_MAP % scan.path)


def _lacks_attenuation(scan: RawScan) -> bool:
    is_wanted = scan.settings.attenuation and (scan.norm or scan.timeline.calibration)
    return bool(is_wanted and not (scan.mu or may_hold_attenuation(scan)))


def check_counts(terms: Terms) -> None:
    """What the radial profile of the counts shows: a body without its mu-map, or tails that the background misses.

    An image takes up most of what a background lacks, so its misfit would stay small while its values are wrong.
    """
    scan, frame = terms.scan, terms.scan.longest_frame
    role = next(filter(scan.has, BACKGROUNDS), None)
    lacks_mu_map = scan.is_measured and _lacks_attenuation(scan)  # a simulation need not attenuate
    lacks_randoms = scan.timeline.is_activity and scan.settings.randoms and not terms.applied[RANDOMS]
    if lacks_mu_map and not scan.layout:
        refuse_unless_forced(_NO_MU_MAP, scan.path)
    if not scan.layout or not (role or lacks_mu_map or lacks_randoms):
        return
    counts = _sums(scan.prompts(frame))["Radial bin"][0]
    floor = float(counts[np.concatenate(_tails(counts > 0))].mean()) if counts.any() else 0.0
    if counts.max() > _BODY_OVER_TAILS * floor + _SURE * math.sqrt(floor):
        width = np.ptp(scan.layout.bin_positions()[counts - floor > (counts.max() - floor) / 4])
        if lacks_mu_map and width > _WIDEST_SOURCE:
            refuse_unless_forced(_NO_MU_MAP, scan.path)
        if lacks_randoms and (share := floor * np.count_nonzero(counts) / counts.sum()) > _MOST_RANDOMS:
            refuse_unless_forced(
                "%s: its tails show that about %.0f%% of the counts are randoms, but it has no delayeds to correct "
                "them by. Give `delayeds` or `background`, or `randoms=False`.",
                *(scan.path, 100 * share),
            )
    if role and counts.any():
        _check_background(terms, role, counts)


def _check_background(terms: Terms, role: str, counts: Array) -> None:
    scan, frame = terms.scan, terms.scan.longest_frame
    path, background = scan.given[role][0].files[0], _sums(terms.background_in_counts(frame))["Radial bin"][0]
    if not (seen := (background > 0) & (counts > 0)).any():
        return
    # Randoms and scatter show no shadow of the body, except in a simulation with one additive value for all LORs.
    has_shadow = background[counts > counts.max() / 2].mean() < background.max() / 2
    if role != "scatter" and (background < (counts - _SURE * np.sqrt(counts)) / 2)[background > 0].all():
        refuse_unless_forced(
            "%s: as `%s` it explains at most %.0f%% of the counts, even on LORs that miss the body. It may be meant "
            "as `%s`, or be of another scan.",
            *(path, role, 100 * (background / np.maximum(counts, 1)).max()),
            "background" if role == "additive" else "additive",
        )
    elif role == "additive" and has_shadow and (terms.poses or np.ptp(terms.additive(frame)[..., 0, :])):
        refuse_unless_forced(
            "%s: times the factors it is less than half as high in the body as beside it, which no randoms and "
            "scatter are. If it is in counts, give it as `background`.",
            path,
        )
    elif (
        terms.applied[RANDOMS] and terms.applied[SCATTER] and (ratio := _tail_ratio(counts, background, seen))
    ):
        refuse_unless_forced(
            "%s: on the LORs that miss the body, the background is %.0f%% of the counts, so values would be too %s. "
            "Check that it holds both the randoms and the scatter of this scan and time frame.",
            *(path, 100 / ratio, "high" if ratio > 1 else "low"),
        )


def _tail_ratio(counts: Array, background: Array, seen: Array) -> float | None:
    """The counts over the background in the tails, if that is clearly not 1 and matters to the image.

    The outermost bins are tails only if the ratio is level across them, and rises toward a body.
    """
    measured, expected = np.transpose([(counts[each].sum(), background[each].sum()) for each in _tails(seen)])
    ratio = float(measured.sum() / expected.sum())
    is_level = (np.abs(measured / expected / ratio - 1) < _TAIL_TOLERANCE + 3 / np.sqrt(measured)).all()
    has_body = (counts[seen] / background[seen]).max() > _BODY_OVER_TAILS * ratio
    is_off = abs(math.log(ratio)) > _TAIL_TOLERANCE + 3 / math.sqrt(measured.sum())
    matters = abs(ratio - 1) * background.sum() > _MOST_BIAS * (counts.sum() - ratio * background.sum())
    return ratio if is_level and has_body and is_off and matters else None


def _tails(seen: Array) -> list[Array]:
    """The outermost twentieth of the radial bins that are `seen`, and the next, on either side."""
    bins = np.flatnonzero(seen)
    width = max(len(bins) // 20, 1)
    return [band for side in (bins, bins[::-1]) for band in (side[:width], side[: 2 * width][-width:])]


def check_fit(terms: Terms, profiles: Mapping[str, Array], unguided: Callable[[], Array]) -> None:
    """Of the longest frame's sinogram. An image that misfits may be unconverged, so a quick OSEM has the last word."""
    scan, frame = terms.scan, terms.scan.longest_frame
    if not (misfit := _misfit(profiles) and _misfit(fit_profiles(terms, frame, unguided()))):
        return
    message = "%s: no image fits its counts, whose sums by %s are off by up to %.0f standard deviations. %s"
    if lacking := [
        each.name for each in (NORMALISATION, ATTENUATION, RANDOMS, SCATTER) if not terms.applied[each]
    ]:
        log.info(
            message, scan.path, *misfit, f"It lacks a correction for {', '.join(lacking)}."
        )  # the user is warned
        return
    if not misfit[0].startswith("radial"):
        cause = "the factors and the mu-map are of this scan, and hold the attenuation once"
    elif scan.has("background", "additive"):
        cause = "`background` and `additive` are not mixed up"
    else:
        cause = "the randoms and the scatter are of this scan"
    cause += ", and that `like` covers the whole body" if scan.like else ""
    refuse_unless_forced(message, scan.path, *misfit, f"Check that {cause}.")


def _misfit(profiles: Mapping[str, Array]) -> tuple[str, float] | None:
    """The first axis along which it is gross, and its largest residual there."""
    for name, (factor, share) in _GROSS.items():
        low, high = np.sort(profiles[name], axis=0)
        residuals = (high - low) / np.sqrt(np.maximum(high, 1))
        if np.count_nonzero((residuals > _SURE) & (high > factor * low)) > share * np.count_nonzero(high):
            return name.lower(), float(residuals.max())
    return None


def fit_profiles(terms: Terms, frame: int, image: Array) -> dict[str, Array]:
    """By the name of an axis, the measured and the fitted counts along it.

    For events, they are those that the model puts down to each voxel, and the trues that the voxel should give.
    """
    projector, factors, background = (
        terms.projector(frame),
        terms.multiplicative(frame),
        terms.background(frame),
    )
    additive = terms.additive(frame)

    def fitted(projection: Array, where: Any = ...) -> Any:
        own = [term[where] if np.ndim(term) else term for term in (additive, factors, background)]
        return total(product(total(projection, own[0]), own[1]), own[2])

    if terms.scan.layout:
        prompts = terms.scan.prompts(frame)
        if not (isinstance(projector, SinogramProjector) and is_thread_safe(prompts)):
            return _sums(prompts, fitted(np.asarray(projector(image))))
        parts = projector.restricted(image != 0).map_views(
            image, lambda views, part: _sums(prompts[..., views, :], fitted(part, np.s_[..., views, :]))
        )
        by_view = np.hstack([part["View"] for part in parts])
        return {
            name: by_view if name == "View" else np.sum([part[name] for part in parts], axis=0)
            for name in parts[0]
        }
    means = np.asarray(fitted(np.asarray(projector(image))))
    shares = np.divide(factors, means, out=np.zeros_like(means), where=means > 0)
    both = np.stack([projector.adjoint(shares), terms.sensitivity(frame)]) * image
    return {
        "Image column": both.sum(axis=(2, 3), dtype=float),
        "Image slice": both.sum(axis=(1, 2), dtype=float),
    }


def _sums(*sinograms: Any) -> dict[str, Array]:
    """`[sinogram, place]` along each axis."""
    *tof_bins, planes, views, bins = sinograms[0].shape
    by_plane, by_lor = np.zeros((len(sinograms), planes)), np.zeros((len(sinograms), views, bins))
    for tof_bin in np.ndindex(*tof_bins):
        for first in range(0, planes, _PLANES_AT_ONCE):
            for row, each in enumerate(sinograms):
                piece = as_float32(each[*tof_bin, first : first + _PLANES_AT_ONCE], "the sinogram")
                by_plane[row, first : first + _PLANES_AT_ONCE] += piece.sum(axis=(1, 2))
                by_lor[row] += piece.sum(axis=0)
    return {"Radial bin": by_lor.sum(axis=1), "View": by_lor.sum(axis=2), "Plane": by_plane}
