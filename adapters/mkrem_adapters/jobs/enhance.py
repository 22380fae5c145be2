"""`mkrem enhance`: MR guidance for an image that is already reconstructed."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

import mkrem_plugin
from mkrem_adapters.data import Volume, without_nan
from mkrem_adapters.formats.raw.scan import blaming
from mkrem_adapters.options.guided import EnhanceOptions
from mkrem_adapters.pipeline.counts import widths
from mkrem_adapters.runs import provenance
from mkrem_adapters.runs.guides import (
    GivenAnatomy,
    after_moves,
    given_anatomy,
    open_guides,
    registered,
    warn_of_misalignment,
)
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.log import Progress, collected_warnings, silent, step
from mkrem_adapters.runs.motion import FrameAlignment, write_motion
from mkrem_adapters.runs.quantification import Quantification, with_given_facts
from mkrem_adapters.runs.repeat import completed
from mkrem_adapters.runs.resources import require_memory
from mkrem_adapters.runs.results import guided_outputs, write_results, write_run_report
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.method.monitor import Monitor
from mkrem_plugin.method.settings import NEW_RUN, Settings
from mkrem_plugin.method.static import Reconstruction, aligns

_IMAGES_HELD, _IMAGES_PER_FRAME = 30, 4


def run_enhance(options: EnhanceOptions, progress: Progress = silent) -> dict[str, Any]:
    """Write every output, and return their provenance record. Time frames are enhanced one by one."""
    with collected_warnings() as warnings:
        inputs = Inputs()
        options, earlier = completed(options, inputs)
        if not options.pet or not options.guide:
            raise InputError("Name the PET image, and give an MR image with --guide.")
        outputs = guided_outputs(options)
        pet = with_given_facts(inputs.image("pet", options.pet, options.series), options)
        _check(pet, options)
        missing = np.isnan(pet.data)
        pet = without_nan(pet, options.pet)  # zeros count as masked, and so stay
        alignment = FrameAlignment(pet, options.pet, options, inputs)
        guides = open_guides(options, inputs, pet.shape, pet.affine, pet)
        quantification = Quantification(options, inputs, pet, guides)
        outputs.spare(inputs)
        earlier.warn_of_changes(inputs)

        pet, motion = alignment.aligned(guides, progress)
        frames = pet.data.reshape(-1, *pet.shape)
        mean, monitor, given = replace(pet, data=frames.mean(axis=0)), Monitor(progress), earlier.settings
        if options.register is not False:
            guides = registered(guides, lambda: mean, monitor)
        anatomy = given_anatomy(guides, quantification.guiding_labels(guides), given)
        with blaming(options.pet):
            if len(frames) > 1 and aligns(
                given.over(NEW_RUN)
            ):  # once for all frames, as early ones show little
                moves = _enhanced(mean.data, pet, anatomy, given, options, progress).guide_moves
                guides, given = after_moves(guides, moves), replace(given, align=False)
                if any(moves):
                    anatomy = given_anatomy(guides, quantification.guiding_labels(guides), given)
            frames = _without_noise_frames(frames, anatomy.covered, monitor)
            results = [_enhanced(frame, pet, anatomy, given, options, progress) for frame in frames]
        guides = after_moves(guides, results[0].guide_moves)
        if options.register is False:
            warn_of_misalignment(guides, mean, monitor)

        image = replace(pet, data=np.reshape([each.image for each in results], pet.data.shape), modality="PT")
        components = [
            np.zeros(pet.shape, np.float32) if each.pet_only is None else each.pet_only for each in results
        ]
        pet_only = None if options.pet_only is False else np.reshape(components, pet.data.shape)
        tables = quantification.tables(image, guides, pet_only, _significance(results, pet), missing=missing)
        # Each frame has settings of its own. Only what was given repeats them all.
        settings = (
            results[0].settings
            if len(results) == 1
            else Settings(pet_only=options.pet_only, iterations=options.iterations).over(earlier.settings)
        )
        record = provenance.make_record(
            "enhance",
            options.to_dict(),
            inputs.hashes,
            settings=settings.to_dict(),
            warnings=warnings,
            **anatomy.record(),
        )
        with outputs.writing(record):
            record |= write_results(image, pet_only, guides, options, like=pet) | tables.write(options)
            record |= write_motion(motion, options)
        if options.report:
            with outputs.reporting(record), step(progress, "Report"):
                write_run_report(
                    image,
                    guides,
                    options,
                    record,
                    method="Enhanced",
                    reference=pet,
                    reference_name="Input",
                    pet_only=pet_only,
                    convergence=results[-1].history,
                    motion=motion,
                    **tables.for_report(),
                )
        return record


def _check(pet: Volume, options: EnhanceOptions) -> None:
    if pet.modality in ("MR", "CT"):
        raise InputError(
            f"{options.pet}: its modality is {pet.modality}. Name the PET first, and the MR with --guide."
        )
    need = 4.0 * math.prod(pet.shape) * (_IMAGES_HELD + _IMAGES_PER_FRAME * pet.frame_count)
    require_memory(need, f"{options.pet}: enhancing it", "Crop it, or ask for more memory.")


def _without_noise_frames(frames: Array, covered: Array, monitor: Monitor) -> Array:
    """Before the tracer arrives, a frame is noise whose total may be negative. Such a frame becomes zeros."""
    is_empty = np.array([frame[covered].sum(dtype=np.float64) <= 0 for frame in frames])
    if is_empty.all() or not frames[is_empty].any():
        return frames
    numbers = ", ".join(str(index + 1) for index in np.flatnonzero(is_empty))
    monitor.warn(f"these frames hold no activity above their noise, and are set to zero: {numbers}")
    return np.asarray(frames * ~is_empty[:, None, None, None])


def _significance(results: Sequence[Reconstruction], pet: Volume) -> Array | None:
    if all(each.significance is None for each in results):
        return None
    maps = [np.zeros(pet.shape) if each.significance is None else each.significance for each in results]
    return np.reshape(maps, pet.data.shape)


def _enhanced(
    frame: Array,
    pet: Volume,
    anatomy: GivenAnatomy,
    settings: Settings,
    options: EnhanceOptions,
    progress: Progress,
) -> Reconstruction:
    return mkrem_plugin.enhance(
        frame,
        anatomy.images,
        labels=anatomy.labels,
        voxel_size=pet.voxel_size,
        fwhm=widths(options.fwhm),
        covered=anatomy.covered,
        pet_only=options.pet_only,
        iterations=options.iterations,
        settings=settings,
        progress=progress,
    )
