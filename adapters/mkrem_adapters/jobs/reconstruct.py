"""`mkrem reconstruct`: from scanner files to an image."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

import mkrem_plugin
from mkrem_adapters.formats.volume import Volume
from mkrem_adapters.jobs import provenance
from mkrem_adapters.jobs.checkpoint import FolderCheckpoint
from mkrem_adapters.jobs.choices import check_against_frames, chosen_settings
from mkrem_adapters.jobs.diagnostics import fit_profiles, quick_images
from mkrem_adapters.jobs.guides import Guide, aligned, open_guides
from mkrem_adapters.jobs.inputs import Inputs
from mkrem_adapters.jobs.journal import Progress, collected_warnings, silent, step
from mkrem_adapters.jobs.options import ReconstructOptions
from mkrem_adapters.jobs.repeat import DESTINATIONS, repeated
from mkrem_adapters.jobs.results import guided_outputs, write_results, write_run_report
from mkrem_adapters.jobs.scans import CorrectedScan, Terms, open_scan
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.reconstruction.monitor import Monitor
from mkrem_plugin.reconstruction.settings import Settings
from mkrem_plugin.reconstruction.static import Reconstruction

log = logging.getLogger(__name__)

_QUICK_FILTER = 4.0  # mm


def run_reconstruct(options: ReconstructOptions, progress: Progress = silent) -> dict[str, Any]:
    """Write every output, and return their provenance record."""
    with collected_warnings() as warnings:
        inputs = Inputs()
        options, earlier = repeated(options, "reconstruct", inputs)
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
        check_against_frames(settings, options, len(scan.timeline))
        pet = like if like and like.frame_of_reference else source
        guides = open_guides(options, inputs, scan.placement.grid.shape, scan.placement.affine, pet)
        outputs.spare(inputs)
        earlier.warn_of_changes(inputs)
        monitor = Monitor(progress, _checkpoint(options, settings, inputs))
        corrections = _logged_corrections(scan, options)

        scan.prepare(monitor)
        is_guided = bool(guides) and (options.register or settings.method not in ("osem", "mlem"))
        quick = quick_images(scan, monitor, sharp=options.register) if is_guided or options.report else None
        if is_guided and quick is not None:
            summed = np.average(
                quick, axis=0, weights=[frame.duration for frame in scan.timeline.frames] or None
            )
            guides = aligned(
                guides, Volume(summed, scan.placement.affine), monitor, register=options.register
            )
        result = _solve(scan, guides, settings, options, monitor)
        if len(result.tuning) == 1:
            log.warning(
                "--tune found no setting left to choose. Leave out --settings, or the flags that fix them."
            )

        image = _volume(result.image, scan)
        record = provenance.make_record(
            "reconstruct",
            options.to_dict(),
            inputs.hashes,
            settings=result.settings.to_dict(),
            corrections=corrections,
            tuning=result.tuning,
            warnings=warnings,
        )
        with outputs.writing(record):
            write_results(image, result.pet_only, guides, options, like=like, source=source)
            if options.report and quick is not None:
                _write_report(image, quick, guides, scan, result, options, record, monitor)
        return record


def _solve(
    scan: CorrectedScan,
    guides: Sequence[Guide],
    settings: Settings,
    options: ReconstructOptions,
    monitor: Monitor,
) -> Reconstruction:
    common: dict[str, Any] = {
        "guide": [guide.image for guide in guides] or None,
        "iterations": options.iterations,
        "voxel_size": scan.placement.grid.voxel_size,
        "settings": settings,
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


def _checkpoint(options: ReconstructOptions, settings: Settings, inputs: Inputs) -> FolderCheckpoint | None:
    """Files count by their content, so a run may carry on where they have been moved."""
    if options.checkpoint is None:
        return None
    chosen = {name: value for name, value in options.without_defaults().items() if name not in DESTINATIONS}
    contents = {role: [file["sha256"] for file in files] for role, files in inputs.hashes.items()}
    run = {"command": "reconstruct", **chosen, **contents, "settings": settings.to_dict()}
    return FolderCheckpoint(options.checkpoint, run)


def _logged_corrections(scan: CorrectedScan, options: ReconstructOptions) -> dict[str, str]:
    grid, timeline = scan.placement.grid, scan.timeline
    sizes = " x ".join(f"{size:.4g}" for size in grid.voxel_size)
    frames = f", in {len(timeline)} time frames" if len(timeline) > 1 else ""
    log.info("Image: %s voxels of %s mm%s.", " x ".join(map(str, grid.shape)), sizes, frames)
    log.info("Units: %s.", timeline.units)
    log.info("Patient position: %s. Projector: %s.", scan.placement.patient_position, options.projector)
    blur = (
        f"Gaussian, of {' x '.join(f'{width:g}' for width in options.fwhm)} mm FWHM"
        if any(options.fwhm)
        else None
    )
    applied = {**scan.corrections, "resolution": blur, **timeline.corrections}
    corrections = {name: f"applied, {how}" if how else "not applied" for name, how in applied.items()}
    for name, text in corrections.items():
        log.info("Correction for %s: %s.", name, text)
    return corrections


def _volume(data: Array, scan: CorrectedScan) -> Volume:
    timeline = scan.timeline
    return Volume(
        data,
        scan.placement.affine,
        modality="PT",
        units="Bq/ml" if timeline.calibration else None,
        frames=timeline.frames,
        decay_correction="START" if timeline.is_decay_corrected else "NONE",
        patient_position=scan.placement.patient_position,
        half_life=timeline.half_life,
    )


def _write_report(
    image: Volume,
    quick: Array,
    guides: Sequence[Guide],
    scan: CorrectedScan,
    result: Reconstruction,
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
            tuning=result.tuning,
        )
