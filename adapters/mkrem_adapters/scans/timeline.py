"""Time frames, decay and calibration: how activity becomes counts."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.formats.scan import Acquisition, Sinogram
from mkrem_adapters.formats.siemens.norm import Norm
from mkrem_adapters.formats.volume import Frame
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_adapters.scans.half_lives import checked_half_life, nuclide_of
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

DURATION = "duration"  # among the effects that factors hold
_MOST_HALF_LIVES = 20
_ROUNDING = 0.51  # s; headers may give whole seconds


@dataclass(frozen=True, kw_only=True)
class Timeline:
    """`scales` has a factor for each frame, by which the model multiplies the image. `frames` may be unknown.

    `calibration` is the factor to Bq/ml, and `calibrated_by` says where it comes from.
    """

    frames: tuple[Frame, ...]
    scales: tuple[float, ...]
    half_life: float | None
    is_decay_corrected: bool
    calibration: float | None
    calibrated_by: str = ""
    is_rate: bool = False  # the image is per second
    is_activity: bool = False  # it is in Bq/ml

    def __len__(self) -> int:
        return len(self.scales)

    @property
    def units(self) -> str:
        if self.is_activity:
            return "Bq/ml"
        remedy = "--mu-map" if self.calibration else "--norm or --calibration"
        return f"arbitrary{', per second' if self.is_rate else ''} ({remedy} gives Bq/ml)"

    @property
    def corrections(self) -> dict[str, str | None]:
        decay = f"to the start of the scan, with a half-life of {self.half_life or 0:g} s"
        return {
            "decay": decay if self.is_decay_corrected else None,
            "calibration": f"to Bq/ml, {self.calibrated_by}" if self.is_activity else None,
        }


def make_timeline(
    frames: tuple[Frame, ...],
    scan: Acquisition,
    options: ReconstructOptions,
    *,
    factors: Sequence[Sinogram] = (),
    norm: Norm | None = None,
    per_ml: float | None = None,
) -> Timeline:
    """One uncalibrated frame is left in the units of its model. Otherwise the image is a rate.

    `factors` are the multiplicative sinograms: one for each of several frames holds that frame's duration, and
    those that mkrem wrote say what they hold. `per_ml` is that of a PETSIRD file's own efficiencies.
    """
    name, is_dynamic = options.prompts[0], len(frames) > 1
    held = _held(factors, frames, options)
    half_life = checked_half_life(options.half_life, scan.half_life, name)
    if not frames and (options.calibration or options.half_life or norm):
        raise InputError(
            f"{name}: calibration and decay correction need the scan's duration, which its header does not state. "
            "Give it in seconds, such as --frames 600."
        )
    calibration, calibrated_by = (
        (1.0, "by --multiplicative") if "calibration" in held else _calibration(scan, options, norm, per_ml)
    )
    wants_decay = options.decay_correction and bool(is_dynamic or calibration or options.half_life)
    if wants_decay and not half_life:
        log.warning("%s states no half-life, so decay is not corrected. Give it with --half-life.", name)
    is_rate = bool(is_dynamic or calibration) or DURATION in held
    needs_duration = is_rate and len(factors) <= 1 and DURATION not in held
    decays = [
        _mean_decay(frame, half_life, scan.timing.scan_start)
        if wants_decay and half_life and "decay" not in held
        else 1.0
        for frame in frames
    ]
    scales = [
        (frame.duration if needs_duration else 1.0) * decay / (calibration or 1.0)
        for frame, decay in zip(frames, decays, strict=True)
    ]
    return Timeline(
        frames=frames,
        scales=tuple(scales or [1.0]),
        half_life=half_life,
        is_decay_corrected=bool(wants_decay and half_life) or "decay" in held,
        calibration=calibration,
        calibrated_by=calibrated_by,
        is_rate=is_rate,
        is_activity=bool(calibration) and options.attenuation,
    )


def _held(factors: Sequence[Sinogram], frames: Sequence[Frame], options: ReconstructOptions) -> Sequence[str]:
    held = factors[0].holds or () if factors else ()
    conflicts = {
        "calibration": (options.calibration, "Leave out --calibration"),
        "decay": (not options.decay_correction, "Leave out --no-decay-correction"),
        DURATION: (len(factors) < len(frames), "Give the factors of each frame"),
    }
    for effect, (conflicts_with_it, remedy) in conflicts.items():
        if effect in held and conflicts_with_it:
            raise InputError(
                f"{factors[0].files[0]}: it holds the {effect} already. {remedy}, or write it anew."
            )
    return held


def _calibration(
    scan: Acquisition, options: ReconstructOptions, norm: Norm | None, per_ml: float | None
) -> tuple[float | None, str]:
    if options.calibration:
        return options.calibration, f"with a factor of {options.calibration:g}"
    if norm is None and per_ml is None:
        if scan.calibration_factor:
            log.info(
                "The header's calibration factor, %g, belongs to the projector of the program that wrote it, "
                "and is not used. For Bq/ml, give --calibration.",
                scan.calibration_factor,
            )
        return None, ""
    nuclide = nuclide_of(options.half_life or scan.half_life)
    is_headers = scan.branching_fraction and nuclide in (None, nuclide_of(scan.half_life))
    branching = scan.branching_fraction if is_headers else nuclide and nuclide.positron_fraction
    factor = norm.calibration(branching or 1.0) if norm else per_ml and per_ml / (branching or 1.0)
    if norm and not factor:
        log.warning("%s states no quantification factor, so the image is not in Bq/ml.", norm.files[0])
        return None, ""
    if not branching:
        doubt(
            "%s names no radionuclide, so each decay is taken to give a positron. Give --half-life, which tells it.",
            options.prompts[0],
        )
    source = "--norm" if norm else "the file's absolute efficiencies"
    how = f"with a factor of {factor:g} from {source}, for a branching fraction of {branching or 1:g}"
    if norm and norm.cross_calibration not in (None, 1):
        how += f", and without its cross-calibration factor of {norm.cross_calibration:g}"
    return factor, how


def frames_of(sinograms: Sequence[Sinogram], given: tuple[Frame, ...] | None) -> tuple[Frame, ...]:
    """The times of sinograms: as given, or else from their headers."""
    if given is not None:
        if len(given) != len(sinograms):
            raise InputError(
                f"--frames gives {len(given)} time frames, but there are {len(sinograms)} sinograms. "
                "Give one frame for each: only list mode can be split."
            )
        return given
    frames = tuple(each.frame for each in sinograms if each.frame)
    if len(sinograms) == 1:
        return frames
    if len(frames) < len(sinograms):
        lacking = next(each.files[0] for each in sinograms if not each.frame)
        raise InputError(
            f"{lacking}: its header states no time frame. Give the times, such as --frames 6x10,4x60."
        )
    if len({frame.start for frame in frames}) == 1:
        log.warning("All frames state the same start, so they are taken to follow one another as given.")
        durations = [frame.duration for frame in frames]
        return tuple(map(Frame, accumulate(durations, initial=frames[0].start), durations))
    for (_, before), (sinogram, frame) in pairwise(zip(sinograms, frames, strict=True)):
        if frame.start < before.start + before.duration - _ROUNDING:
            raise InputError(
                f"{sinogram.files[0]}: it starts at {frame.start:g} s, before the frame before it ends at "
                f"{before.start + before.duration:g} s. Name the files in order of time (a shell puts f10 before f2)."
            )
    return frames


def _mean_decay(frame: Frame, half_life: float, scan_start: float) -> float:
    """The frame's mean activity, as a share of that at the start of the scan."""
    if (end := frame.start - scan_start + frame.duration) > _MOST_HALF_LIVES * half_life:
        raise InputError(
            f"A half-life of {half_life:g} s leaves nothing at {end:g} s, where a frame ends. "
            "Give --half-life and --frames in seconds."
        )
    rate = math.log(2) / half_life
    return (
        math.exp(-rate * (frame.start - scan_start))
        * -math.expm1(-rate * frame.duration)
        / (rate * frame.duration)
    )
