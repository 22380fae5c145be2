"""The sinograms that the user gives beside the prompts: read, and checked against them."""

from collections.abc import Mapping, Sequence

import numpy as np

from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.formats.scan import Sinogram, blaming
from mkrem_adapters.formats.sinograms import check_values, require_same_scan
from mkrem_adapters.options.parsing import flag
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.scans.measured import Measured
from mkrem_adapters.scans.terms import reciprocal
from mkrem_plugin.errors import InputError
from mkrem_plugin.model.measurement import read_measurement, require_plausible_background

FACTORS = ("multiplicative", "normalisation")
COUNTS = ("background", "additive", "scatter", "delayeds")
_ALONE: dict[tuple[str, ...], str] = {("scatter",): "scatter", ("randoms",): "delayeds"}
OVER_FACTORS = "division by the factors"  # among the effects that an additive term holds


def read_given(options: ReconstructOptions, inputs: Inputs) -> dict[str, list[Sinogram]]:
    """By the name of their option."""
    roles = (role for role in (*FACTORS, *COUNTS) if getattr(options, role))
    given = {role: inputs.sinograms(role, getattr(options, role)) for role in roles}
    _check_roles(given)
    return given


def check_layouts(given: Mapping[str, Sequence[Sinogram]], prompts: Sinogram, frames: int) -> None:
    for role, sinograms in given.items():
        if len(sinograms) != frames and not (len(sinograms) == 1 and role in FACTORS):
            raise InputError(
                f"{sinograms[0].files[0]}: the prompts have {frames} time frame{'s' * (frames > 1)}, "
                f"but {flag(role)} has {len(sinograms)}. "
                f"Give it once for each frame, in order{', or once for all' if role in FACTORS else ''}."
            )
        for sinogram in sinograms:
            require_same_scan(sinogram, prompts, timing_optional=role in (*FACTORS, "delayeds"))


def _check_roles(given: Mapping[str, Sequence[Sinogram]]) -> None:
    """A term that mkrem wrote says what it holds, so one that is given under another's flag is refused."""
    for role, sinograms in given.items():
        if not (held := sinograms[0].holds):
            continue
        is_counts = bool({"randoms", "scatter"} & set(held))
        meant = "additive" if OVER_FACTORS in held else "background" if is_counts else "multiplicative"
        is_inverse = role in FACTORS and meant in FACTORS  # `GivenFactors` tells of that
        if role not in (meant, _ALONE.get(tuple(held))) and not is_inverse:
            raise InputError(
                f"{sinograms[0].files[0]}: by its header it holds {', '.join(held)}, so it is no {flag(role)}. "
                f"Give it as {flag(meant)}."
            )


def check_all_values(scan: Measured) -> None:
    """Reads every sinogram file through."""
    is_on_disk = scan.listmode is None
    prompts = [check_values(scan.sinograms.frame(frame)) for frame in range(len(scan.timeline) * is_on_disk)]
    if is_on_disk and not any(prompts):
        raise InputError(
            f"{scan.options.prompts[0]}: it holds no counts. Check that it is the prompts sinogram."
        )
    if is_on_disk and scan.options.tune:
        _require_whole_counts(scan.sinograms.first)
    totals = {role: [check_values(each) for each in sinograms] for role, sinograms in scan.given.items()}
    for role in set(FACTORS) & set(totals):
        if not all(totals[role]):
            empty = scan.given[role][totals[role].index(0)].files[0]
            raise InputError(f"{empty}: all its factors are 0, so no line would be seen. Check the file.")
    if len(totals.get("multiplicative", ())) > 1:
        _check_durations(totals["multiplicative"], [frame.duration for frame in scan.timeline.frames])
    for frame, counts in enumerate(prompts):
        _check_background(scan, frame, counts, totals)


def _require_whole_counts(prompts: Sinogram) -> None:
    if not read_measurement(prompts.layout.shape, prompts.data, None, None, None).is_integer:
        raise InputError(
            f"{prompts.files[0]}: --tune needs whole counts, which it splits at random, but these are not. "
            "Give the prompts as they were counted, or leave out --tune."
        )


def _check_durations(totals: Sequence[float], durations: Sequence[float]) -> None:
    if np.std(np.log(totals)) < np.std(np.log(np.divide(totals, durations))) / 2:
        doubt(
            "The multiplicative sinograms do not grow with the frames' durations. One for each frame must "
            "hold that frame's duration, or the image is not a rate. One for all frames need not."
        )


def _check_background(
    scan: Measured, frame: int, counts: float, totals: Mapping[str, Sequence[float]]
) -> None:
    for role in {"background", "scatter"} & set(totals):
        with blaming(scan.given[role][frame].files[0]):
            require_plausible_background(counts, totals[role][frame])
    if scan.has("additive") and not scan.mu:  # with a mu-map the factors are not known yet
        factors = scan.values("multiplicative", frame)
        if scan.has("normalisation"):
            factors = reciprocal(scan.values("normalisation", frame))
        prompts, additive = scan.sinograms.frame(frame).data, scan.values("additive", frame)
        with blaming(scan.given["additive"][frame].files[0]):
            terms = read_measurement(scan.sinograms.layout.shape, prompts, factors, None, additive)
            try:
                require_plausible_background(counts, terms.background_counts)
            except InputError:
                raise InputError(
                    f"the background, which is this times the factors, holds {terms.background_counts:.4g} counts, "
                    f"more than the {counts:.4g} prompts. If it is in counts, give it as --background. "
                    "If the factors are inverse efficiencies, give them as --normalisation, "
                    "and otherwise as --multiplicative."
                ) from None
