"""`mkrem histogram`: list mode to sinograms, with their corrections."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.data import Acquisition, Frame
from mkrem_adapters.formats.listmode import (
    ListMode,
    counted,
    efficiency_sinogram,
    histogram,
    histogram_layout,
)
from mkrem_adapters.formats.raw import read_norm
from mkrem_adapters.formats.sinograms import write_sinogram
from mkrem_adapters.options.reconstruct import HistogramOptions
from mkrem_adapters.options.settings import naming_flags
from mkrem_adapters.pipeline.checks import check_header
from mkrem_adapters.pipeline.corrections import CORRECTIONS
from mkrem_adapters.pipeline.given import OVER_FACTORS
from mkrem_adapters.pipeline.opening import assemble, found_pieces
from mkrem_adapters.pipeline.raw import GIVEN, ScanSettings
from mkrem_adapters.pipeline.terms import GAPS, NORMALISATION, RANDOMS, SCATTER, Terms, product, reciprocal
from mkrem_adapters.pipeline.timeline import DURATION, recorded_frames, with_time_zero
from mkrem_adapters.refusals import blaming
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.log import Progress, collected_warnings, silent, step
from mkrem_adapters.runs.outputs import Outputs, numbered
from mkrem_adapters.runs.provenance import make_record
from mkrem_adapters.runs.resources import require_memory
from mkrem_plugin.corrections import normalisation_factors
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout
from mkrem_plugin.method.monitor import Monitor

log = logging.getLogger(__name__)

_TERMS = ("multiplicative", "background", "additive", "scatter_output")


def run_histogram(options: HistogramOptions, progress: Progress = silent) -> None:
    """Several frames give a file each: `prompts_f01.hs`, `prompts_f02.hs`, and so on."""
    with collected_warnings() as warnings, naming_flags():
        inputs, settings = Inputs(), _scan_settings(options)
        wanted = [name for name in _TERMS if getattr(options, name)]
        listmode = inputs.listmode("listmode", settings.prompts[0])
        check_header(settings.prompts[0])
        listmode, frames = with_time_zero(listmode, options.frames, options.time_zero, inputs)
        frames, layout = (
            recorded_frames(listmode, frames) if wanted else frames,
            _layout(listmode, options, inputs),
        )
        paths = {
            name: numbered(getattr(options, name), len(frames)) for name in ("output", "delayeds", *wanted)
        }
        outputs = Outputs(
            sinogram=[*(path for each in paths.values() for path in each), options.efficiencies]
        )
        _check(listmode, layout, settings, options)
        terms = Terms(assemble(settings, inputs, listmode, layout, frames, {})) if wanted else None
        efficiencies = (
            _efficiencies(listmode, layout, settings, inputs, progress) if options.efficiencies else None
        )
        outputs.spare(inputs)

        facts: dict[str, Any] = {"warnings": warnings}
        if terms:
            for correct in CORRECTIONS:
                correct(terms.scan, terms, Monitor(progress))
            terms.applied.log()
            facts["corrections"] = terms.applied.record()
        with outputs.writing(make_record("histogram", options.to_dict(), inputs.hashes, **facts)):
            for frame, times in enumerate(frames):
                progress("Histogramming", frame, len(frames))
                own = {name: each[frame] for name, each in paths.items() if each}
                _write_counts(listmode, layout, times, own["output"], own.get("delayeds"), options.like)
                for name in wanted if terms else ():
                    _write(*_term(terms, name, frame, layout), layout, own[name], options.like)  # type: ignore[arg-type]
            progress("Histogramming", len(frames), len(frames))
            if options.efficiencies:
                held = (NORMALISATION.name, GAPS.name)
                acquisition = Acquisition(patient_position=listmode.patient_position, holds=held)
                _write(efficiencies, acquisition, layout, options.efficiencies, options.like)


def _scan_settings(options: HistogramOptions) -> ScanSettings:
    """Of the reconstruction whose corrections are asked for. There `--like` and the terms' flags name inputs."""
    values = {name: value for name, value in vars(options).items() if name not in ("like", *GIVEN)}
    own = {"prompts": options.listmode, "motion": "off", "estimate_scatter": options.wants_scatter}
    settings = ScanSettings.of(values | own)
    return replace(settings, **found_pieces(settings))


def _term(terms: Terms, name: str, frame: int, layout: SinogramLayout) -> tuple[Any, Acquisition]:
    """A frame's term as another program takes it, and its header, which lists the effects that it holds."""
    scan, backgrounds = terms.scan, (RANDOMS.name, SCATTER.name)
    factors, held = _spread(terms.multiplicative(frame), 1.0, layout.shape[-3:]), terms.applied.names
    if name == "multiplicative":
        values, held = (
            factors,
            [each for each in held if each not in backgrounds] + [DURATION] * scan.timeline.is_rate,
        )
    elif name == "scatter_output":
        values, held = terms.scatter(frame), [SCATTER.name]
    else:
        values, held = (
            _spread(terms.background(frame), 0.0, layout.shape),
            [each for each in held if each in backgrounds],
        )
    if name == "additive":
        values, held = product(values, reciprocal(factors)), [*held, OVER_FACTORS]
    return values, Acquisition(
        patient_position=scan.acquisition.patient_position,
        bed_position=scan.acquisition.bed_position,
        frame=scan.timeline.frames[frame],
        holds=tuple(held),
    )


def _spread(term: Any, neutral: float, shape: tuple[int, ...]) -> Any:
    """A term in this shape, though it may be absent, a number, or the same in all TOF bins."""
    if term is not None and np.shape(term) == shape:
        return term
    return product(np.broadcast_to(np.float32(1), shape), neutral if term is None else term)


def _check(listmode: ListMode, layout: SinogramLayout, scan: ScanSettings, options: HistogramOptions) -> None:
    if options.efficiencies and listmode.has_sinogram_addresses and not scan.norm:
        raise InputError(
            f"{options.listmode}: {listmode.format} holds no efficiencies. Give --norm, or leave out --efficiencies."
        )
    is_unused = (options.mu_map or options.hardware_mu_map) or (options.norm and not options.efficiencies)
    if is_unused and not any(getattr(options, name) for name in _TERMS):
        log.warning(
            "The prompts are written as counted. For the corrections, add --multiplicative and --background."
        )
    need = 4.0 * (math.prod(layout.shape) + bool(options.delayeds) * math.prod(layout.shape[-3:]))
    require_memory(need, f"{options.listmode}: its sinogram", "Use a larger --span, or --no-tof.")


def _layout(listmode: ListMode, options: HistogramOptions, inputs: Inputs) -> SinogramLayout:
    if options.like is None:
        return histogram_layout(listmode, span=options.span, timing=options.tof)
    layout = inputs.template("like", options.like)
    if layout.tof and not options.tof:
        raise InputError(
            f"{options.like}: it has time of flight, but --no-tof is given. Leave out one of them."
        )
    with blaming(options.like):
        listmode.binning(layout)
    return layout


def _efficiencies(
    listmode: ListMode, layout: SinogramLayout, scan: ScanSettings, inputs: Inputs, progress: Progress
) -> Any:
    if scan.norm is None:
        with step(progress, "Efficiencies"):
            return efficiency_sinogram(listmode, layout)
    norm = read_norm(scan.norm)
    norm.require_fitting(layout, listmode.energy_window)
    inputs.add("norm", [file for file in norm.files if file not in inputs.protected])
    return normalisation_factors(layout, norm.components)


def _write_counts(
    listmode: ListMode,
    layout: SinogramLayout,
    frame: Frame,
    prompts: Path,
    delayeds: Path | None,
    like: Path | None,
) -> None:
    sinogram = histogram(listmode, layout, frame, delayeds=False)
    log.info("%s: %d prompts.", prompts, sinogram.data[...].sum(dtype=float))
    _write(sinogram.data, sinogram.acquisition(), layout, prompts, like)
    if delayeds:
        values = counted(listmode, layout, frame, delayeds=True, dtype="float32")
        log.info("%s: %d delayeds.", delayeds, values.sum(dtype=float))
        _write(values, sinogram.acquisition(), layout, delayeds, like)


def _write(
    values: Any, acquisition: Acquisition, layout: SinogramLayout, path: Path, like: Path | None
) -> None:
    """`values` may lack the TOF bins."""
    if layout.tof and len(values.shape) == 3:
        layout, like = replace(layout, tof=None), None
    write_sinogram(values, layout, path, acquisition=acquisition, like=like)
