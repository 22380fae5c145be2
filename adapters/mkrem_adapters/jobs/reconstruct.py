"""`mkrem reconstruct`: from scanner files to an image."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

import mkrem_plugin
from mkrem_adapters.data import Acquisition, Volume
from mkrem_adapters.formats.sinograms import write_sinogram
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_adapters.options.settings import check_against_frames, chosen_settings, naming_flags
from mkrem_adapters.pipeline.opening import found_pieces, require_scan_memory
from mkrem_adapters.pipeline.raw import ScanSettings
from mkrem_adapters.pipeline.scan import CorrectedScan, open_scan
from mkrem_adapters.pipeline.terms import SCATTER
from mkrem_adapters.refusals import is_strict
from mkrem_adapters.runs.checkpoint import checkpoint_of
from mkrem_adapters.runs.guides import GivenAnatomy, Guide, after_moves, given_anatomy, warn_of_misalignment
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.log import Progress, collected_warnings, silent, step
from mkrem_adapters.runs.outputs import numbered, write_motion
from mkrem_adapters.runs.provenance import make_record
from mkrem_adapters.runs.quantification import Quantification, Tables, with_given_facts
from mkrem_adapters.runs.repeat import completed
from mkrem_adapters.runs.results import guided_outputs, write_results, write_run_report
from mkrem_plugin.errors import InputError
from mkrem_plugin.likelihood import broadcast_terms, totals
from mkrem_plugin.method.methods import DEFAULT_METHOD, METHODS
from mkrem_plugin.method.monitor import Monitor
from mkrem_plugin.method.settings import Settings
from mkrem_plugin.method.static import Reconstruction
from mkrem_plugin.projectors import GaussianBlur

log = logging.getLogger(__name__)

_QUICK_FILTER = 4.0  # mm


def run_reconstruct(options: ReconstructOptions, progress: Progress = silent) -> dict[str, Any]:
    """Write every output, and return their provenance record."""
    with collected_warnings() as warnings, naming_flags():
        # Read and check all input, before any long work.
        options, earlier = completed(options, inputs := Inputs())
        settings = chosen_settings(options, earlier.settings)
        guided_outputs(options).keep_apart_from(options.checkpoint)
        source = inputs.dicom_source(options.source, options.source_series)
        scan = _opened(options, settings, inputs)
        scatter_files = numbered(options.scatter_output, len(scan.raw.timeline))
        outputs = guided_outputs(options, scatter_files)
        outputs.keep_apart_from(options.checkpoint)
        regions = Quantification(options, inputs, _blank(scan, options), scan.raw.guides, scan.raw.to_output)
        outputs.spare(inputs)
        earlier.warn_of_changes(inputs)
        monitor = Monitor(progress, checkpoint_of(options, settings, inputs))

        # Correct, reconstruct and measure.
        method = METHODS[settings.method or DEFAULT_METHOD]
        needs_guides = bool(method.uses_guide or options.has_regions or options.register)
        scan.prepare(monitor, places_guides=needs_guides, finds_psf=method.models_uptake)
        guides = scan.raw.guides
        anatomy = given_anatomy(guides, regions.guiding_labels(guides), is_fine=method.models_uptake)
        result = _solved(scan, anatomy, settings, options, monitor)
        guides = after_moves(guides, result.guide_moves)
        if options.register is False and method.uses_guide and result.unguided is not None:
            unguided = Volume(result.unguided, scan.placement.affine)
            warn_of_misalignment(guides, unguided, scan.raw.like or source)
        image = with_given_facts(scan.volume(result.image, str(result.settings.method)), options)
        tables = regions.tables(image, guides, result.pet_only, result.significance, result.replicates)

        # Write everything, or nothing.
        facts = _facts(scan, result) | {"warnings": warnings} | anatomy.record()
        record = make_record("reconstruct", options.to_dict(), inputs.hashes, **facts)
        with outputs.writing(record):
            record |= _write_images(image, guides, scan, result, source, options)
            record |= tables.write(options) | write_motion(scan.model.motion, options.motion_output)
            _write_scatter(scan, scatter_files)
        tables.require_fit(options.output)
        if options.report:
            with outputs.reporting(record):
                _write_report(image, guides, scan, result, tables, options, record, progress)
        return record


def with_found_pieces(options: ReconstructOptions) -> ReconstructOptions:
    """The options as if each piece of an export's folder had been named."""
    return replace(options, **found_pieces(ScanSettings.of(vars(options))))


def _opened(options: ReconstructOptions, settings: Settings, inputs: Inputs) -> CorrectedScan:
    implied = {"find_poses": bool(options.motion_output), "estimate_scatter": options.wants_scatter}
    arguments = asdict(ScanSettings.of(vars(options) | implied))
    scan = open_scan(arguments.pop("prompts"), **arguments, force=not is_strict(), inputs=inputs)
    raw, grid = scan.raw, scan.placement.grid
    check_against_frames(settings, options, len(raw.timeline))
    prompts = raw.prompts(0) if options.tune and not raw.listmode else None
    if prompts is not None and not totals(broadcast_terms(prompts.shape, prompts))[2]:
        raise InputError(
            f"{raw.path}: --tune needs whole counts, which it splits at random, but these are not. "
            "Give the prompts as they were counted, or leave out --tune."
        )
    need = require_scan_memory(raw, copies=1 + options.tune, subsets=options.subsets or 0)
    sizes = " x ".join(f"{size:.4g}" for size in grid.voxel_size)
    frames = f", in {len(raw.timeline)} time frames" if len(raw.timeline) > 1 else ""
    log.info("Memory needed: about %.1f GiB.", need / 2**30)
    log.info("Image: %s voxels of %s mm%s.", " x ".join(map(str, grid.shape)), sizes, frames)
    log.info("Units: %s.", raw.timeline.units)
    log.info("Patient position: %s. Projector: %s.", scan.placement.patient_position, options.projector)
    return scan


def _blank(scan: CorrectedScan, options: ReconstructOptions) -> Volume:
    """The image to come, without its values."""
    shape = (len(scan.raw.timeline), *scan.placement.grid.shape)
    return with_given_facts(scan.volume(np.broadcast_to(np.float32(0), shape)), options)


def _solved(
    scan: CorrectedScan,
    anatomy: GivenAnatomy,
    settings: Settings,
    options: ReconstructOptions,
    monitor: Monitor,
) -> Reconstruction:
    arguments: dict[str, Any] = scan.terms | {
        "guide": anatomy.images or None,
        "labels": anatomy.labels,
        "voxel_size": scan.placement.grid.voxel_size,
        "settings": settings,
        "uncertainty": options.uncertainty,
        "progress": monitor.progress,
        "checkpoint": monitor.checkpoint,
    }
    if "durations" in arguments:
        result = mkrem_plugin.reconstruct_frames(scan.projector, scan.prompts, **arguments)
    else:
        result = mkrem_plugin.reconstruct(scan.projector, scan.prompts, **arguments, tune=options.tune)
    with step(monitor.report, "Checking the fit to the counts"):
        scan.check_fit(result.image)
    if len(result.tuning) == 1:
        log.warning(
            "--tune found no setting left to choose. Leave out --settings, or the flags that fix them."
        )
    return result


def _facts(scan: CorrectedScan, result: Reconstruction) -> dict[str, Any]:
    return {"settings": result.settings.to_dict(), "corrections": scan.corrections, "tuning": result.tuning}


def _write_images(
    image: Volume,
    guides: Sequence[Guide],
    scan: CorrectedScan,
    result: Reconstruction,
    source: Volume | None,
    options: ReconstructOptions,
) -> dict[str, Any]:
    series = {"like": scan.raw.like, "source": source, "scanned": scan.dicom_source(image)}
    return write_results(image, result.pet_only, guides, options, **series, uncertainty=result.uncertainty)


def _write_scatter(scan: CorrectedScan, paths: Sequence[Path]) -> None:
    """Each frame's estimate in counts, as `--scatter` takes it."""
    stated, frames = scan.raw.acquisition, scan.raw.timeline.frames
    for frame, path in enumerate(paths):
        sinogram = scan.model.scatter_sinogram(frame)
        acquisition = Acquisition(
            patient_position=stated.patient_position,
            bed_position=stated.bed_position,
            frame=frames[frame] if frames else None,
            holds=(SCATTER.name,),
        )
        write_sinogram(sinogram, sinogram.layout, path, acquisition=acquisition)


def _write_report(
    image: Volume,
    guides: Sequence[Guide],
    scan: CorrectedScan,
    result: Reconstruction,
    tables: Tables,
    options: ReconstructOptions,
    record: dict[str, Any],
    progress: Progress,
) -> None:
    method, fit, mu = str(result.settings.method), scan.fit_profiles(image.data), scan.raw.mu
    if not (METHODS[method].uses_guide or result.settings.priors):
        name, unguided = method.upper(), image.data.reshape(-1, *image.shape)
    else:
        name, unguided = "Quick OSEM", scan.unguided(result.unguided)
    blur = GaussianBlur(image.shape, image.voxel_size, _QUICK_FILTER)
    with step(progress, "Report"):
        write_run_report(
            image,
            guides,
            options,
            record,
            method=method.upper(),
            reference=np.reshape([blur(frame) for frame in unguided], image.data.shape),
            reference_name=f"{name}, {_QUICK_FILTER:g} mm filter",
            pet_only=result.pet_only,
            convergence=result.history,
            fit=fit,
            uncertainty=result.uncertainty,
            motion=scan.model.motion,
            mu_map=mu and replace(scan.in_patient(mu.values, mu.grid.affine), units="1/mm"),
            mu_map_shift=scan.model.mu_map_shift,
            guidance=result.guidance,
            tuning=result.tuning,
            **tables.for_report(),
        )
