"""`mkrem enhance`: MR guidance for an image that is already reconstructed."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

import mkrem_plugin
from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.formats.volume import Volume
from mkrem_adapters.jobs import provenance
from mkrem_adapters.jobs.guides import Guide, aligned, covered_by_all, open_guides
from mkrem_adapters.jobs.inputs import Inputs
from mkrem_adapters.jobs.journal import Progress, collected_warnings, silent, step
from mkrem_adapters.jobs.options import EnhanceOptions
from mkrem_adapters.jobs.projectors import widths
from mkrem_adapters.jobs.repeat import repeated
from mkrem_adapters.jobs.resources import require_memory
from mkrem_adapters.jobs.results import guided_outputs, write_results, write_run_report
from mkrem_plugin.arrays import Array, require_finite
from mkrem_plugin.errors import InputError
from mkrem_plugin.reconstruction.monitor import Monitor
from mkrem_plugin.reconstruction.settings import Settings
from mkrem_plugin.reconstruction.static import Reconstruction

_IMAGES_HELD, _IMAGES_PER_FRAME = 30, 4


def run_enhance(options: EnhanceOptions, progress: Progress = silent) -> dict[str, Any]:
    """Write every output, and return their provenance record. Time frames are enhanced one by one."""
    with collected_warnings() as warnings:
        inputs = Inputs()
        options, earlier = repeated(options, "enhance", inputs)
        if not options.pet or not options.guide:
            raise InputError("Name the PET image, and give an MR image with --guide.")
        outputs = guided_outputs(options)
        pet = inputs.image("pet", options.pet, options.series)
        frames = pet.data.reshape(-1, *pet.shape)
        _check(pet, frames, options)
        guides = open_guides(options, inputs, pet.shape, pet.affine, pet)
        outputs.spare(inputs)
        earlier.warn_of_changes(inputs)

        guides = aligned(
            guides, replace(pet, data=frames.mean(axis=0)), Monitor(progress), register=options.register
        )
        with blaming(options.pet):
            results = [_enhanced(frame, pet, guides, earlier.settings, options, progress) for frame in frames]

        image = replace(pet, data=np.reshape([each.image for each in results], pet.data.shape), modality="PT")
        components = [
            np.zeros(pet.shape, np.float32) if each.pet_only is None else each.pet_only for each in results
        ]
        pet_only = None if options.pet_only is False else np.reshape(components, pet.data.shape)
        # Each frame has settings of its own. Only what was given repeats them all.
        settings = (
            results[0].settings
            if len(results) == 1
            else Settings(pet_only=options.pet_only).over(earlier.settings)
        )
        record = provenance.make_record(
            "enhance", options.to_dict(), inputs.hashes, settings=settings.to_dict(), warnings=warnings
        )
        with outputs.writing(record):
            write_results(image, pet_only, guides, options, like=pet)
            if options.report:
                with step(progress, "Report"):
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
                    )
        return record


def _check(pet: Volume, frames: Array, options: EnhanceOptions) -> None:
    if pet.modality in ("MR", "CT"):
        raise InputError(
            f"{options.pet}: its modality is {pet.modality}. Name the PET first, and the MR with --guide."
        )
    require_finite(frames, str(options.pet))
    need = 4.0 * math.prod(pet.shape) * (_IMAGES_HELD + _IMAGES_PER_FRAME * len(frames))
    require_memory(need, f"{options.pet}: enhancing it", "Crop it, or ask for more memory.")


def _enhanced(
    frame: Array,
    pet: Volume,
    guides: Sequence[Guide],
    settings: Settings,
    options: EnhanceOptions,
    progress: Progress,
) -> Reconstruction:
    return mkrem_plugin.enhance(
        frame,
        [guide.image for guide in guides],
        voxel_size=pet.voxel_size,
        fwhm=widths(options.fwhm),
        covered=covered_by_all(guides),
        pet_only=options.pet_only,
        iterations=options.iterations,
        settings=settings,
        progress=progress,
    )
