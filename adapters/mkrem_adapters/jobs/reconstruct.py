"""`mkrem reconstruct`: from scanner files to an image.

`--scatter-output` of a reconstruction.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

import mkrem_plugin
from mkrem_adapters.motion.poses import HeadMotion
from mkrem_adapters.data import Volume
from mkrem_adapters.formats.raw.scan import Acquisition
from mkrem_adapters.formats.sinograms import write_sinogram
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_adapters.options.settings import check_against_frames, chosen_settings
from mkrem_adapters.pipeline import CorrectedScan, Terms, open_scan
from mkrem_adapters.pipeline.checks import QuickImages, check_background, check_fit, fit_profiles
from mkrem_adapters.pipeline.corrections import EstimatedScatter
from mkrem_adapters.pipeline.effects import SCATTER
from mkrem_adapters.motion.correction import Following
from mkrem_adapters.pipeline.scan import log_scan, study_source, volume_of
from mkrem_adapters.runs import provenance
from mkrem_adapters.runs.guides import (
    GivenAnatomy,
    Guide,
    after_moves,
    given_anatomy,
    open_guides,
    registered,
    warn_of_misalignment,
)
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.log import Progress, collected_warnings, silent, step
from mkrem_adapters.runs.motion import write_motion
from mkrem_adapters.runs.outputs import numbered
from mkrem_adapters.runs.quantification import Quantification, Tables, with_given_facts
from mkrem_adapters.runs.repeat import checkpoint_of, completed
from mkrem_adapters.runs.results import guided_outputs, write_results, write_run_report
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.method.methods import DEFAULT_METHOD, METHODS
from mkrem_plugin.method.monitor import Monitor
from mkrem_plugin.method.settings import Settings
from mkrem_plugin.method.static import Reconstruction
from mkrem_plugin.projectors import GaussianBlur


def write_scatter(scan: CorrectedScan, paths: Sequence[Path]) -> None:
    """Each frame's estimate in counts, as `--scatter` takes it."""
    stated, frames = scan.measured.acquisition, scan.timeline.frames
    for frame, path in enumerate(paths):
        (estimate,) = (step for step in scan.model.steps if isinstance(step, EstimatedScatter))
        sinogram = estimate.sinogram(frame)
        acquisition = Acquisition(
            patient_position=stated.patient_position,
            bed_position=stated.bed_position,
            frame=frames[frame] if frames else None,
            holds=(SCATTER.name,),
        )
        write_sinogram(sinogram, sinogram.layout, path, acquisition=acquisition)


log = logging.getLogger(__name__)

_QUICK_FILTER = 4.0  # mm


def run_reconstruct(options: ReconstructOptions, progress: Progress = silent) -> dict[str, Any]:
    """Write every output, and return their provenance record."""
    with collected_warnings() as warnings:
        inputs = Inputs()
        options, earlier = completed(options, inputs)
        if not options.prompts:
            raise InputError("No scan is given. Name a sinogram of prompts, or a list-mode file.")
        settings = chosen_settings(options, earlier.settings)
        outputs = guided_outputs(options)
        outputs.keep_apart_from(options.checkpoint)
        like = inputs.image("like", options.like, options.like_series) if options.like else None
        source = (
            inputs.dicom_source("source", options.source, options.source_series) if options.source else None
        )
        scan = open_scan(options, like, inputs)
        if scatter_files := numbered(options.scatter_output, len(scan.timeline)):
            outputs = guided_outputs(options, scatter_files)
            outputs.keep_apart_from(options.checkpoint)
        check_against_frames(settings, options, len(scan.timeline))
        pet = like if like and like.frame_of_reference else source
        grid = scan.placement.grid.shape, scan.placement.affine
        guides = open_guides(options, inputs, *grid, pet, scan.measured.to_output)
        shape = (len(scan.timeline), *grid[0])
        blank = with_given_facts(volume_of(np.broadcast_to(np.float32(0), shape), scan, ""), options)
        quantification = Quantification(options, inputs, blank, guides, scan.measured.to_output)
        following = Following(scan, guides)
        outputs.spare(inputs)
        earlier.warn_of_changes(inputs)
        monitor = Monitor(progress, checkpoint_of(options, settings, inputs))
        log_scan(scan)

        scan, motion = following.prepared(monitor)
        check_background(scan)
        method = METHODS[settings.method or DEFAULT_METHOD]
        quick, is_needed = QuickImages(scan, monitor), method.uses_guide or options.labels or options.register
        if (
            guides
            and options.register is not False
            and (is_needed or any(each.image is None for each in guides))
        ):
            guides = registered(guides, quick.sharp, monitor, quick.glance)
        anatomy = given_anatomy(guides, quantification.guiding_labels(guides), settings)
        result = _solve(scan, anatomy, settings, options, monitor)
        guides = after_moves(guides, result.guide_moves)
        quick.adopt(result.unguided)
        with step(progress, "Checking the fit to the counts"):
            check_fit(scan, np.reshape(result.image, shape), quick)
        if guides and method.uses_guide and options.register is False:
            warn_of_misalignment(guides, quick.mean(), monitor)
        if len(result.tuning) == 1:
            log.warning(
                "--tune found no setting left to choose. Leave out --settings, or the flags that fix them."
            )

        image = with_given_facts(volume_of(result.image, scan, str(result.settings.method)), options)
        tables = quantification.tables(image, guides, result.pet_only, result.significance, result.replicates)
        record = provenance.make_record(
            "reconstruct",
            options.to_dict(),
            inputs.hashes,
            settings=result.settings.to_dict(),
            corrections=scan.corrections.record(),
            tuning=result.tuning,
            warnings=warnings,
            **anatomy.record(),
        )
        with outputs.writing(record):
            record |= write_results(
                image,
                result.pet_only,
                guides,
                options,
                like=like,
                source=source,
                scanned=study_source(image, scan),
                uncertainty=result.uncertainty,
            )
            record |= tables.write(options) | write_motion(motion, options)
            write_scatter(scan, scatter_files)
        if options.report:
            with outputs.reporting(record):
                _write_report(
                    image, quick.frames(), guides, scan, result, tables, motion, options, record, monitor
                )
        return record


def _solve(
    scan: CorrectedScan,
    anatomy: GivenAnatomy,
    settings: Settings,
    options: ReconstructOptions,
    monitor: Monitor,
) -> Reconstruction:
    common: dict[str, Any] = {
        "guide": anatomy.images or None,
        "labels": anatomy.labels,
        "voxel_size": scan.placement.grid.voxel_size,
        "settings": settings,
        "uncertainty": options.uncertainty,
        "progress": monitor.progress,
        "checkpoint": monitor.checkpoint,
    }
    first = scan.terms(0)
    if len(scan.timeline) == 1:
        return mkrem_plugin.reconstruct(**vars(first), tune=options.tune, **common)
    names = [field.name for field in fields(Terms)]
    terms: dict[str, Any] = {
        name: None if getattr(first, name) is None else _ByFrame(scan, name) for name in names
    }
    terms["multiplicative"] = _ByFrame(scan, "multiplicative")
    if first.sensitivity is None:
        terms["projector"] = first.projector
    del first
    return mkrem_plugin.reconstruct_frames(
        **terms, durations=[each.duration for each in scan.timeline.frames], **common
    )


@dataclass(frozen=True)
class _ByFrame:
    """One term of every frame, each made when it is asked for."""

    scan: CorrectedScan
    name: str

    def __len__(self) -> int:
        return len(self.scan.timeline)

    def __getitem__(self, frame: int) -> Any:
        return getattr(self.scan.terms(range(len(self))[frame]), self.name)


def _write_report(
    image: Volume,
    quick: Array,
    guides: Sequence[Guide],
    scan: CorrectedScan,
    result: Reconstruction,
    tables: Tables,
    motion: HeadMotion | None,
    options: ReconstructOptions,
    record: dict[str, Any],
    monitor: Monitor,
) -> None:
    fit = fit_profiles(scan, image.data.reshape(quick.shape), monitor)
    blur = GaussianBlur(image.shape, image.voxel_size, _QUICK_FILTER)
    with step(monitor.report, "Report"):
        write_run_report(
            image,
            guides,
            options,
            record,
            method=str(result.settings.method).upper(),
            reference=np.reshape([blur(frame) for frame in quick], image.data.shape),
            reference_name=f"Quick OSEM, {_QUICK_FILTER:g} mm filter",
            pet_only=result.pet_only,
            convergence=result.history,
            fit=fit,
            uncertainty=result.uncertainty,
            motion=motion,
            **tables.for_report(),
            tuning=result.tuning,
        )
