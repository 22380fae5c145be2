"""Signs that labels do not belong where they are put."""

import re
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np

from mkrem_adapters.alignment.labels import misfit
from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.formats.nifti import is_nifti, states_a_template
from mkrem_adapters.formats.volume import Volume
from mkrem_adapters.runs.labels import Labels
from mkrem_adapters.runs.measurements import mean_over_time
from mkrem_plugin.arrays import Array
from mkrem_plugin.quantification.regional_values import without_data

_TEMPLATE = re.compile(r"(^|_)(tpl-|space-(MNI|ICBM|Talairach|IXI549|UNCInfant|OASIS30))|MNI152|MNI305")


def check_space(labels: Labels, image: Volume, path: Path) -> None:
    """An image is in the labels' template if it says so too, or if it has their field of view."""
    is_alike = np.allclose(_extent(labels.volume), _extent(image), rtol=0, atol=max(image.voxel_size) / 2)
    if _is_in_a_template(labels.path) and not (is_alike or _is_in_a_template(path)):
        doubt(
            "%s: it says that it lies in a template, such as MNI's, and %s does not. Give labels of this patient, "
            "or warp these to the patient's MR image.",
            *(labels.path, path),
        )


def check_fit(labels: Labels, image: Volume) -> None:
    values = mean_over_time(image.data, image)
    if distance := misfit(labels.volume, replace(image, data=np.where(without_data(values), np.nan, values))):
        doubt(
            "%s: these labels do not fit the image, whose regions lie about %.0f mm away. Name the MR image that "
            "they were drawn on with --labels-mr, which is then registered.",
            *(labels.path, distance),
        )


def _is_in_a_template(path: Path) -> bool:
    return bool(_TEMPLATE.search(path.name)) or (
        path.is_file() and is_nifti(path) and states_a_template(path)
    )


def _extent(volume: Volume) -> Array:
    corners = (
        np.array(list(product(*((-0.5, size - 0.5) for size in volume.shape), [1]))) @ volume.affine[:3].T
    )
    return np.array([corners.min(axis=0), corners.max(axis=0)])
