"""Writes what `reconstruct` and `enhance` have in common: the image, its PET-only component and the transforms."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from mkrem_adapters.alignment.registration import save_transform
from mkrem_adapters.formats.images import write_image
from mkrem_adapters.formats.volume import Volume
from mkrem_adapters.jobs.guides import Guide, transform_paths
from mkrem_adapters.jobs.options import GuidedOptions
from mkrem_adapters.jobs.outputs import Outputs, is_dicom_output
from mkrem_plugin.arrays import Array

log = logging.getLogger(__name__)


def guided_outputs(options: GuidedOptions) -> Outputs:
    return Outputs(
        image=[options.output, options.pet_only_output], other=[options.report, *transform_paths(options)]
    )


def write_results(
    image: Volume,
    pet_only: Array | None,
    guides: Sequence[Guide],
    sources: Sequence[Volume | None],
    options: GuidedOptions,
) -> None:
    """DICOM takes its patient and study from the first of `sources` that has any, or else from a guide."""
    source = next((each for each in sources if each and each.dicom_header is not None), None)
    guide = None if source else next((each for each in guides if each.volume.dicom_header is not None), None)
    _write(image, options.output, source, guide)
    if options.pet_only_output:
        component = np.zeros_like(image.data) if pet_only is None else pet_only
        _write(replace(image, data=component), options.pet_only_output, source, guide)
    for each, path in zip(guides, transform_paths(options), strict=False):
        if each.transform is not None:
            save_transform(each.transform, path)


def _write(image: Volume, path: Path, source: Volume | None, guide: Guide | None) -> None:
    if guide and guide.transform is not None and is_dicom_output(path):
        # The series takes the guide's frame of reference, so it must take its coordinates too.
        log.info("%s is written in the coordinates of %s, so that a viewer fuses the two.", path, guide.path)
        image = replace(image, affine=np.linalg.solve(guide.transform, image.affine))
    write_image(image, path, source=guide.volume if guide else source)
