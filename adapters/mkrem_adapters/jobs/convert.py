"""`mkrem convert`: an image from one format to another."""

import logging
from dataclasses import replace
from pathlib import Path

from mkrem_adapters.data import AIR, Volume
from mkrem_adapters.formats.decay import as_one_bed
from mkrem_adapters.formats.images import write_image
from mkrem_adapters.options.files import ConvertOptions
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.log import collected_warnings
from mkrem_adapters.runs.outputs import Outputs, is_dicom_output
from mkrem_adapters.runs.provenance import make_record

log = logging.getLogger(__name__)


def run_convert(options: ConvertOptions) -> None:
    with collected_warnings() as warnings:
        outputs, inputs = Outputs(image=[options.output]), Inputs()
        volume = inputs.image("image", options.image, options.series)
        like = inputs.image("like", options.like, options.like_series) if options.like else None
        outputs.spare(inputs)
        if like and options.resample:
            volume = _resampled(volume, like, options.image)
        elif like and (like.dicom_header is None or not is_dicom_output(options.output)):
            log.warning(
                "--like gives a DICOM output the patient and study of a DICOM series, so it has no effect here. "
                "To take its voxels, add --resample."
            )
        with outputs.writing(make_record("convert", options.to_dict(), inputs.hashes, warnings=warnings)):
            write_image(volume, options.output, source=like)


def _resampled(volume: Volume, like: Volume, path: Path) -> Volume:
    from mkrem_adapters.alignment.resample import resample

    volume = as_one_bed(volume)
    if volume.modality is None and volume.units is None and volume.outside == AIR:
        log.info("%s states no unit, but its values are a CT's: what it does not cover becomes air.", path)
        volume = replace(volume, modality="CT", units="HU")
    data = resample(volume, like.shape, like.affine, name=str(path))
    position = like.patient_position or volume.patient_position  # it decides an Interfile image's axes
    return replace(volume, data=data, affine=like.affine, patient_position=position)
