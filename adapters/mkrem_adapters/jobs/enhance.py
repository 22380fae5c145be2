"""`mkrem enhance`: MR guidance for an image that is already reconstructed."""

import math
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

import mkrem_plugin
from mkrem_adapters.data import Volume, without_nan
from mkrem_adapters.motion.correction import FrameAlignment
from mkrem_adapters.motion.poses import MotionRequest
from mkrem_adapters.options.guided import EnhanceOptions
from mkrem_adapters.options.settings import naming_flags
from mkrem_adapters.pipeline.raw import widths
from mkrem_adapters.refusals import blaming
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
from mkrem_adapters.runs.outputs import write_motion
from mkrem_adapters.runs.provenance import make_record
from mkrem_adapters.runs.quantification import Quantification, with_given_facts
from mkrem_adapters.runs.repeat import completed
from mkrem_adapters.runs.resources import require_memory
from mkrem_adapters.runs.results import guided_outputs, write_results, write_run_report
from mkrem_plugin.errors import InputError
from mkrem_plugin.method.monitor import Monitor
from mkrem_plugin.method.settings import Settings
from mkrem_plugin.method.static import Reconstruction

_IMAGES_HELD, _IMAGES_PER_FRAME = 30, 4


def run_enhance(options: EnhanceOptions, progress: Progress = silent) -> dict[str, Any]:
    """Write every output, and return their provenance record."""
    with collected_warnings() as warnings, naming_flags():
        # Read and check all input, before any long work.
        options, earlier = completed(options, inputs := Inputs())
        if not options.pet or not options.guide:
            raise InputError("Name the PET image, and give an MR image with --guide.")
        outputs = guided_outputs(options)
        pet = with_given_facts(inputs.image("pet", options.pet, options.series), options)
        missing, pet = np.isnan(pet.data), without_nan(pet, options.pet)  # zeros count as masked, and so stay
        alignment = _checked(pet, options, inputs)
        guides = open_guides(options.guides_with_series(), options.register, inputs, pet.shape, pet.affine)
        regions = Quantification(options, inputs, pet, guides)
        outputs.spare(inputs)
        earlier.warn_of_changes(inputs)

        # Align the frames and the guides, enhance and measure.
        with step(progress, "Head motion") if alignment.has_work else nullcontext():
            pet, motion = alignment.aligned([each.image for each in guides if each.image is not None])
        mean, monitor = Volume(pet.data.reshape(-1, *pet.shape).mean(axis=0), pet.affine), Monitor(progress)
        if options.register is False:
            warn_of_misalignment(guides, mean, pet)
        else:
            guides = registered(guides, lambda _: mean, (pet.shape, pet.affine), monitor)
        anatomy = given_anatomy(guides, regions.guiding_labels(guides), is_fine=True)
        with blaming(options.pet):
            result = _enhanced(pet, anatomy, earlier.settings, options, progress)
        guides = after_moves(guides, result.guide_moves)
        image = replace(pet, data=result.image, modality="PT")
        tables = regions.tables(image, guides, result.pet_only, result.significance, missing=missing)

        # Write everything, or nothing.
        facts = {"settings": result.settings.to_dict(), "warnings": warnings, **anatomy.record()}
        record = make_record("enhance", options.to_dict(), inputs.hashes, **facts)
        with outputs.writing(record):
            record |= write_results(image, result.pet_only, guides, options, like=pet)
            record |= tables.write(options) | write_motion(motion, options.motion_output)
        tables.require_fit(options.output)
        if options.report:
            with outputs.reporting(record), step(progress, "Report"):
                sections = {"reference": pet, "motion": motion, **_sections(result), **tables.for_report()}
                write_run_report(image, guides, options, record, **sections)
        return record


def _checked(pet: Volume, options: EnhanceOptions, inputs: Inputs) -> FrameAlignment:
    """Refuses what cannot be enhanced, and reads the table of moves."""
    if pet.modality in ("MR", "CT"):
        raise InputError(
            f"{options.pet}: its modality is {pet.modality}. Name the PET first, and the MR with --guide."
        )
    need = 4.0 * math.prod(pet.shape) * (_IMAGES_HELD + _IMAGES_PER_FRAME * pet.frame_count)
    require_memory(need, f"{options.pet}: enhancing it", "Crop it, or ask for more memory.")
    request = MotionRequest(options.motion, bool(options.motion_output))
    if request.table and (pet.frame_count == 1 or pet.gates):
        raise InputError(
            f"{options.pet}: motion lies between time frames, but it has none. Leave out --motion."
        )
    return FrameAlignment(pet, request, inputs.motion_table(request.table) if request.table else None)


def _enhanced(
    pet: Volume, anatomy: GivenAnatomy, settings: Settings, options: EnhanceOptions, progress: Progress
) -> Reconstruction:
    """Time frames are enhanced together, as one scan."""
    return mkrem_plugin.enhance(
        pet.data,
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


def _sections(result: Reconstruction) -> dict[str, Any]:
    """Of the report."""
    names = {"method": "Enhanced", "reference_name": "Input"}
    return names | {"pet_only": result.pet_only, "convergence": result.history, "guidance": result.guidance}
