"""`mkrem histogram`: list mode to sinograms."""

import logging
import math
from dataclasses import replace
from pathlib import Path

from mkrem_adapters.formats.listmode import ListMode, efficiency_sinogram, histogram, histogram_layout
from mkrem_adapters.formats.scan import Acquisition, blaming
from mkrem_adapters.formats.sinograms import write_sinogram
from mkrem_adapters.formats.volume import Frame
from mkrem_adapters.jobs.inputs import Inputs
from mkrem_adapters.jobs.journal import Progress, collected_warnings, silent, step
from mkrem_adapters.jobs.options import HistogramOptions
from mkrem_adapters.jobs.outputs import Outputs
from mkrem_adapters.jobs.provenance import make_record
from mkrem_adapters.jobs.resources import require_memory
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout

log = logging.getLogger(__name__)


def run_histogram(options: HistogramOptions, progress: Progress = silent) -> None:
    """Several frames give a file each: `prompts_f01.hs`, `prompts_f02.hs`, and so on."""
    with collected_warnings() as warnings:
        inputs = Inputs()
        listmode = inputs.listmode("listmode", options.listmode)
        frames = inputs.frames(options.frames, within=listmode.frame) if options.frames else (listmode.frame,)
        layout = _layout(listmode, options, inputs)
        prompts = _numbered(options.output, len(frames))
        delayeds = _numbered(options.delayeds, len(frames)) if options.delayeds else [None] * len(frames)
        outputs = Outputs(sinogram=[*prompts, *delayeds, options.efficiencies])
        outputs.spare(inputs)
        if options.efficiencies and listmode.has_sinogram_addresses:
            raise InputError(
                f"{options.listmode}: {listmode.format} holds no efficiencies. Leave out --efficiencies."
            )
        need = 4.0 * (math.prod(layout.shape) + bool(options.delayeds) * math.prod(layout.shape[-3:]))
        require_memory(need, f"{options.listmode}: its sinogram", "Use a larger --span, or --no-tof.")

        with outputs.writing(make_record("histogram", options.to_dict(), inputs.hashes, warnings=warnings)):
            for index, frame in enumerate(frames):
                progress("Histogramming", index, len(frames))
                _write_frame(listmode, layout, frame, prompts[index], delayeds[index], options.like)
            progress("Histogramming", len(frames), len(frames))
            if options.efficiencies:
                with step(progress, "Efficiencies"):
                    factors = efficiency_sinogram(listmode, layout)
                acquisition = Acquisition(patient_position=listmode.patient_position)
                write_sinogram(
                    factors, replace(layout, tof=None), options.efficiencies, acquisition=acquisition
                )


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


def _write_frame(
    listmode: ListMode,
    layout: SinogramLayout,
    frame: Frame,
    prompts: Path,
    delayeds: Path | None,
    like: Path | None,
) -> None:
    sinogram = histogram(listmode, layout, frame, delayeds=delayeds is not None)
    log.info("%s: %d prompts.", prompts, sinogram.data[...].sum(dtype=float))
    write_sinogram(sinogram.data, layout, prompts, acquisition=sinogram.acquisition(), like=like)
    if delayeds and sinogram.delayeds is not None:
        log.info("%s: %d delayeds.", delayeds, sinogram.delayeds[...].sum(dtype=float))
        untimed, like = replace(layout, tof=None), None if layout.tof else like
        write_sinogram(sinogram.delayeds, untimed, delayeds, acquisition=sinogram.acquisition(), like=like)


def _numbered(path: Path, count: int) -> list[Path]:
    """Padded with zeros, so that a shell lists them in order of time."""
    if count == 1:
        return [path]
    width = max(len(str(count)), 2)
    return [path.parent / f"{path.stem}_f{number:0{width}}{path.suffix}" for number in range(1, count + 1)]
