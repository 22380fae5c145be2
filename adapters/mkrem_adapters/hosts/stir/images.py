"""Between SIRF's `ImageData` and our volumes, through the patient coordinates that SIRF states."""

import warnings
from typing import Any

from mkrem_adapters.formats.volume import Volume
from mkrem_adapters.hosts.missing import require
from mkrem_adapters.hosts.stir.conventions import Geometry, stated_position
from mkrem_plugin.arrays import Array, like
from mkrem_plugin.errors import InputError

pet = require("sirf.STIR")


def as_volume(image: Any) -> Volume:
    """An `ImageData` as a `Volume`: indexed `[x, y, z]`, with an affine to RAS in mm, and the same values.

    Examples:
        >>> import sirf.STIR as pet
        >>> from mkrem_adapters.hosts.stir import as_volume
        >>> image = pet.ImageData()
        >>> image.initialise((3, 5, 7), vsize=(4, 2, 2))
        >>> as_volume(image).shape, as_volume(image).voxel_size
        ((7, 5, 3), (2.0, 2.0, 4.0))
    """
    return geometry_of(image, "the image").volume(image.as_array(), stated_position(image.get_info()))


def as_image_data(volume: Volume, template: Any) -> Any:
    """A `Volume` as an `ImageData`. Each of `template`'s voxels gets the volume's mean over it, or 0 outside.

    Examples:
        >>> import sirf.STIR as pet
        >>> from mkrem_adapters.hosts.stir import as_image_data
        >>> from mkrem_adapters import Volume
        >>> image = pet.ImageData()
        >>> image.initialise((3, 5, 7), vsize=(4, 2, 2))
        >>> affine = np.eye(4)
        >>> affine[:3, 3] = -15
        >>> volume = Volume(np.full((30, 30, 30), 2.0), affine)
        >>> round(float(as_image_data(volume, image).min()), 3)
        2.0
    """
    return like(geometry_of(template, "the template").resampled(volume), template)


def geometry_of(image: Any, name: str) -> Geometry:
    if not isinstance(image, pet.ImageData) or image.handle is None:
        raise InputError(
            f"{name} must be a sirf.STIR.ImageData that holds voxels, not {type(image).__name__}"
        )
    with warnings.catch_warnings():  # SIRF warns at each call, as STIR leaves out the bed's position
        warnings.filterwarnings("ignore", "geometrical info")
        matrix = image.get_geometrical_info().get_index_to_physical_point_matrix()
    return Geometry(tuple(map(int, image.dimensions())), matrix.astype(float))


def written(values: Array, template: Any, out: Any) -> Any:
    """In `out`, as SIRF and CIL offer, or else in a copy of `template`."""
    if out is None:
        return like(values, template)
    out.fill(values)
    return out
