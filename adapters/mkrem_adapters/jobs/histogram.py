"""`mkrem histogram`: list mode to sinograms, with their corrections."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.formats.listmode import ListMode, efficiency_sinogram, histogram_layout
from mkrem_adapters.formats.raw.mmr import read_norm
from mkrem_adapters.formats.raw.scan import Acquisition, blaming
from mkrem_adapters.formats.sinograms import write_sinogram
from mkrem_adapters.options.reconstruct import HistogramOptions, ReconstructOptions
from mkrem_adapters.pipeline.counts import Counts, histogrammed_counts
from mkrem_adapters.pipeline.opening import binned_scan, check_header, with_found_pieces
from mkrem_adapters.pipeline.scan import ExportedTerms
from mkrem_adapters.pipeline.timeline import recorded_frames, timed
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.log import Progress, collected_warnings, silent, step
from mkrem_adapters.runs.outputs import Outputs, numbered
from mkrem_adapters.runs.provenance import make_record
from mkrem_adapters.runs.resources import require_memory
from mkrem_plugin.corrections import normalisation_factors
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout

log = logging.getLogger(__name__)

_TERMS = ("multiplicative", "background", "additive", "scatter_output")


def run_histogram(options: HistogramOptions, progress: Progress = silent) -> None:
    """Several frames give a file each: `prompts_f01.hs`, `prompts_f02.hs`, and so on."""
    with collected_warnings() as warnings:
        inputs, scan = Inputs(), with_found_pieces(_as_reconstruction(options))
        wants_terms = any(getattr(options, name) for name in _TERMS)
        listmode = inputs.listmode("listmode", scan.prompts[0])
        check_header(scan.prompts[0])
        listmode, frames = timed(listmode, options.frames, options.time_zero, inputs)
        frames = recorded_frames(listmode, frames) if wants_terms else frames
        counts = histogrammed_counts(listmode, _layout(listmode, options, inputs), frames)
        names = {
            name: numbered(getattr(options, name), len(frames)) for name in ("output", "delayeds", *_TERMS)
        }
        outputs = Outputs(
            sinogram=[*(path for paths in names.values() for path in paths), options.efficiencies]
        )
        _check(listmode, counts.layout, scan, options)
        terms = (
            ExportedTerms(binned_scan(counts, frames, scan, inputs, listmode=listmode))
            if wants_terms
            else None
        )
        efficiencies = (
            _efficiencies(listmode, counts.layout, scan, inputs, progress) if options.efficiencies else None
        )
        outputs.spare(inputs)
        corrections = {"corrections": terms.prepare(progress)} if terms else {}

        record = make_record("histogram", options.to_dict(), inputs.hashes, **corrections, warnings=warnings)
        with outputs.writing(record):
            for frame in range(len(frames)):
                progress("Histogramming", frame, len(frames))
                own = {name: paths[frame] for name, paths in names.items() if paths}
                _write_counts(counts, frame, own["output"], own.get("delayeds"), options.like)
                for name in _TERMS:
                    if terms and name in own:
                        _write(*terms.term(name, frame), counts.layout, own[name], options.like)
            progress("Histogramming", len(frames), len(frames))
            if options.efficiencies:
                held = ("normalisation", "detector gaps")
                acquisition = Acquisition(patient_position=listmode.patient_position, holds=held)
                _write(efficiencies, acquisition, counts.layout, options.efficiencies, options.like)


def _as_reconstruction(options: HistogramOptions) -> ReconstructOptions:
    """The run whose corrections are asked for."""
    # The same flags mean other things there.
    own = {"output", "like", "delayeds", "multiplicative", "background", "additive"}
    shared = options.declared().keys() & ReconstructOptions.declared().keys() - own
    values = {name: getattr(options, name) for name in shared}
    return ReconstructOptions(prompts=(options.listmode,), output=options.output, **values)


def _check(
    listmode: ListMode, layout: SinogramLayout, scan: ReconstructOptions, options: HistogramOptions
) -> None:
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
    listmode: ListMode, layout: SinogramLayout, scan: ReconstructOptions, inputs: Inputs, progress: Progress
) -> Any:
    if scan.norm is None:
        with step(progress, "Efficiencies"):
            return efficiency_sinogram(listmode, layout)
    norm = read_norm(scan.norm)
    norm.require_fitting(layout, listmode.energy_window)
    inputs.add("norm", [file for file in norm.files if file not in inputs.protected])
    return normalisation_factors(layout, norm.components)


def _write_counts(
    counts: Counts, frame: int, prompts: Path, delayeds: Path | None, like: Path | None
) -> None:
    sinogram = counts.frame(frame)
    log.info("%s: %d prompts.", prompts, sinogram.data[...].sum(dtype=float))
    _write(sinogram.data, sinogram.acquisition(), counts.layout, prompts, like)
    if delayeds:
        values = counts.delayeds(frame) if counts.delayeds else np.zeros(counts.layout.shape[-3:], np.float32)
        log.info("%s: %d delayeds.", delayeds, values.sum(dtype=float))
        _write(values, sinogram.acquisition(), counts.layout, delayeds, like)


def _write(
    values: Any, acquisition: Acquisition, layout: SinogramLayout, path: Path, like: Path | None
) -> None:
    """`values` may lack the timing bins."""
    if layout.tof and len(values.shape) == 3:
        layout, like = replace(layout, tof=None), None
    write_sinogram(values, layout, path, acquisition=acquisition, like=like)
