"""The ITK transform file that a registration leaves beside an image."""

import re
from pathlib import Path

import numpy as np

from mkrem_adapters.formats.limits import MAX_SIDECAR_BYTES
from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.formats.text import read_text
from mkrem_adapters.formats.volume import RAS_TO_LPS, spans_space
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError


def read_transform(path: Path) -> Array:
    """From the guide's RAS coordinates to the PET's. The file takes the PET's LPS points to the guide's."""
    with blaming(path):
        fields = dict(re.findall(r"^(\w+):(.*)$", read_text(path, limit=MAX_SIDECAR_BYTES), re.MULTILINE))
        to_guide = np.eye(4)
        try:
            parameters, centre = (
                np.array(fields[key].split(), float) for key in ("Parameters", "FixedParameters")
            )
            to_guide[:3, :3] = parameters[:9].reshape(3, 3)
            to_guide[:3, 3] = parameters[9:] + centre - to_guide[:3, :3] @ centre
        except (KeyError, ValueError):
            to_guide[:] = np.nan
        if not spans_space(to_guide):
            raise InputError(
                "this is not an affine transform in ITK's text format. Run the registration again."
            )
    return np.asarray(RAS_TO_LPS @ np.linalg.inv(to_guide) @ RAS_TO_LPS)
