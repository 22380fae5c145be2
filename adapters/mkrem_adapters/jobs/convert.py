"""`mkrem convert`: an image from one format to another."""

import logging
from dataclasses import replace

from mkrem_adapters.formats.images import write_image
from mkrem_adapters.jobs.inputs import Inputs
from mkrem_adapters.jobs.journal import collected_warnings
from mkrem_adapters.jobs.options import ConvertOptions
from mkrem_adapters.jobs.outputs import Outputs, is_dicom_output
from mkrem_adapters.jobs.provenance import make_record

log = logging.getLogger(__name__)


def run_convert(options: ConvertOptions) -> None:
    with collected_warnings() as warnings:
        outputs, inputs = Outputs(image=[options.output]), Inputs()
        volume = inputs.image("image", options.image, options.series)
        like = inputs.image("like", options.like, options.like_series) if options.like else None
        outputs.spare(inputs)
        if like and options.resample:
            from mkrem_adapters.alignment.resample import resample

            data = resample(volume, like.shape, like.affine, name=str(options.image))
            position = (
                like.patient_position or volume.patient_position
            )  # it decides an Interfile image's axes
            volume = replace(volume, data=data, affine=like.affine, patient_position=position)
        elif like and (like.dicom_header is None or not is_dicom_output(options.output)):
            log.warning(
                "--like gives a DICOM output the patient and study of a DICOM series, so it has no effect here. "
                "To take its voxels, add --resample."
            )
        with outputs.writing(make_record("convert", options.to_dict(), inputs.hashes, warnings=warnings)):
            write_image(volume, options.output, source=like)
