"""`mkrem project`: the line integrals of an image."""

import logging
import math
from dataclasses import replace

import numpy as np

from mkrem_adapters.data import Acquisition
from mkrem_adapters.formats.placement import grid_of
from mkrem_adapters.formats.sinograms import read_acquisition, write_sinogram
from mkrem_adapters.options.files import ProjectOptions
from mkrem_adapters.pipeline.checks import check_axes
from mkrem_adapters.pipeline.placement import in_per_mm
from mkrem_adapters.pipeline.raw import make_projector
from mkrem_adapters.refusals import blaming
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.log import Progress, collected_warnings, silent, step
from mkrem_adapters.runs.outputs import Outputs
from mkrem_adapters.runs.provenance import make_record
from mkrem_adapters.runs.resources import require_memory
from mkrem_plugin.corrections import attenuation_factors

log = logging.getLogger(__name__)


def run_project(options: ProjectOptions, progress: Progress = silent) -> None:
    """Only the header of `like` is read, so a template without data will do."""
    with collected_warnings() as warnings:
        outputs, inputs = Outputs(sinogram=[options.output]), Inputs()
        template, position = (
            inputs.template("like", options.like),
            read_acquisition(options.like).patient_position,
        )
        volume = inputs.still_image("image", options.image, options.series)
        layout = template
        if options.attenuation:
            volume, layout = in_per_mm(volume, options.image, options.mu_units), replace(layout, tof=None)
        outputs.spare(inputs)
        check_axes(layout.scanner, options.like)
        with blaming(options.image):
            placement = grid_of(volume, layout, position)
            image = placement.data_of(volume)
        need = 4.0 * (math.prod(layout.shape) + 4 * image.size)
        require_memory(
            need, f"{options.like}: a sinogram of this layout", "Use a larger span, or ask for more memory."
        )
        projector = make_projector(options.projector, layout, placement.grid, options.fwhm)

        with step(progress, "Projecting"):
            values = (
                attenuation_factors(projector, image) if options.attenuation else np.asarray(projector(image))
            )
        if not options.attenuation:
            log.info("The values are line integrals, in the image's unit times mm. STIR's are these divided by %g mm.",
                     placement.grid.voxel_size[0])  # fmt: skip
        with outputs.writing(make_record("project", options.to_dict(), inputs.hashes, warnings=warnings)):
            acquisition = Acquisition(patient_position=placement.patient_position)
            like = options.like if layout == template else None
            write_sinogram(values, layout, options.output, acquisition=acquisition, like=like)
