"""SIRF's acquisition models as our projectors, and its `ImageData` as our volumes, by their patient coordinates."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from mkrem_adapters.data import Volume
from mkrem_adapters.hosts import require
from mkrem_adapters.hosts.stir.conventions import Geometry, filled_rows, live_factors, stated_position
from mkrem_plugin.arrays import Array, Shape, as_float32, like, to_numpy
from mkrem_plugin.errors import InputError
from mkrem_plugin.projectors.adoption import OmittedTerms
from mkrem_plugin.projectors.protocol import Subset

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


log = logging.getLogger(__name__)

SirfError: Any = require("sirf.Utilities").error


def as_projector(model: Any) -> "ModelProjector":
    """The projector `G P` of an `AcquisitionModel`, whose expected counts are `S (G P x + a) + b`.

    `S` and `S a + b` go beside it, as the factors and the background in counts. Images are in STIR's units.

    Examples:
        >>> import sirf.STIR as pet
        >>> from mkrem_adapters.hosts.stir import as_projector
        >>> prompts = pet.AcquisitionData("ECAT 931", max_ring_diff=0, view_mash_factor=16)
        >>> model = pet.AcquisitionModelUsingRayTracingMatrix()
        >>> model.set_up(prompts, prompts.create_uniform_image(1, xy=9))
        >>> as_projector(model).in_shape
        (15, 9, 9)
    """
    if not isinstance(model, pet.AcquisitionModel):
        raise InputError(f"SIRF's {type(model).__name__} is no projector; give a sirf.STIR.AcquisitionModel")
    if model.acq_templ is None and not model.const:
        raise InputError("the AcquisitionModel is not set up. Call `model.set_up(prompts, image)` first.")
    return ModelProjector(model)


class ModelProjector:
    """An `AcquisitionModel` as a projector, less the sensitivity model, which SIRF would apply to all views."""

    axial_axis = 0

    def __init__(self, model: Any) -> None:
        self._model = model
        self._rows: dict[int, list[Array]] = {}  # of each subset, by the number of subsets
        with engine():
            self._image = model.domain_geometry().get_uniform_copy(0)
            self._sinogram = model.range_geometry().get_uniform_copy(0)
            unit = pet.AcquisitionSensitivityModel(self._sinogram.get_uniform_copy(1))
            unit.set_up(self._sinogram)
            self._geometric = _linear_copy(model)
            self._geometric.set_acquisition_sensitivity(unit)
        self._geometry = geometry_of(self._image, "the model's image")
        self.in_shape, self.voxel_size = self._geometry.shape, self._geometry.voxel_size
        self.out_shape: Shape = tuple(map(int, self._sinogram.dimensions()))
        _warn_of_position(self._image, self._sinogram)

    def __call__(self, image: Any, /) -> Array:
        return self.forward(image, 0, 1)

    def adjoint(self, projections: Any, /) -> Array:
        return self.backward(as_float32(projections, "the projections", self.out_shape), 0, 1)

    def forward(self, image: Any, index: int, count: int) -> Array:
        with engine():
            self._image.fill(as_float32(image, "the image", self.in_shape))
            self._geometric.forward(self._image, index, count, out=self._sinogram)
        return to_numpy(self._sinogram)

    def backward(self, projections: Array, index: int, count: int) -> Array:
        with engine():
            return to_numpy(self._geometric.backward(self._sinogram.fill(projections), index, count))

    def subsets(self, count: int) -> list[Subset]:
        """STIR's own, in its order. Their views follow from its projector's symmetries, so it is asked."""
        count = min(count, self.out_shape[2])
        if count <= 1:
            return [Subset(self, to_numpy)]
        if count not in self._rows:
            ones = np.ones(self.in_shape, np.float32)
            self._rows[count] = [filled_rows(self.forward(ones, index, count)) for index in range(count)]
        parts = (_ModelSubset(self, index, count, rows) for index, rows in enumerate(self._rows[count]))
        return [Subset(part, part.select) for part in parts if part.out_shape[1]]

    def omitted_terms(self) -> OmittedTerms:
        """From projections of an empty image: a model out of an objective function has no other getters."""
        with engine():
            empty, probe = self._image.get_uniform_copy(0), _linear_copy(self._model)
            background = to_numpy(self._model.forward(empty, 0, 1))
            probe.set_additive_term(self._sinogram.get_uniform_copy(1))
            factors = live_factors(to_numpy(probe.forward(empty, 0, 1)))
        return OmittedTerms(multiplicative=factors, background=background if background.any() else None)

    def host_image(self, values: Array) -> Any:
        return like(values, self._image)

    def require_on_grid(self, image: Any, name: str) -> None:
        self._geometry.require_same(geometry_of(image, name), name)


class _ModelSubset:
    """One of STIR's subsets. Its bins are indexed `[TOF bin, row, bin]`, where a row is a pair of plane and view."""

    def __init__(self, whole: ModelProjector, index: int, count: int, rows: Array) -> None:
        self._whole, self._index, self._count, self._rows = whole, index, count, rows
        self.in_shape = whole.in_shape
        self.out_shape: Shape = (whole.out_shape[0], int(rows.sum()), whole.out_shape[3])

    def __call__(self, image: Any, /) -> Array:
        return self.select(self._whole.forward(image, self._index, self._count))

    def adjoint(self, projections: Any, /) -> Array:
        sinogram = np.zeros(self._whole.out_shape, np.float32)
        sinogram[:, self._rows] = as_float32(projections, "the projections", self.out_shape)
        return self._whole.backward(sinogram, self._index, self._count)

    def select(self, data: Any) -> Array:
        return to_numpy(data)[:, self._rows]


@contextmanager
def engine(remedy: str = "Set all its terms before `model.set_up(prompts, image)`.") -> Iterator[None]:
    """Sinograms that SIRF makes meanwhile stay in memory, not in scratch files, and its errors become ours."""
    scheme = pet.AcquisitionData.get_storage_scheme()
    pet.AcquisitionData.set_storage_scheme("memory")
    try:
        yield
    except SirfError as error:
        raise InputError(f"STIR refused the model: {error.value}. {remedy}") from error
    finally:
        pet.AcquisitionData.set_storage_scheme(scheme)


def _linear_copy(model: Any) -> Any:
    """A new model that shares the projectors and `S`. Setting its terms does not touch the user's."""
    copy = model.get_linear_acquisition_model()
    copy.const = False
    return copy


def _warn_of_position(image: Any, sinogram: Any) -> None:
    scanned, drawn = stated_position(sinogram.get_info()), stated_position(image.get_info()) or "HFS"
    if scanned not in (None, drawn):
        log.warning(
            "The scan's patient position is %s, but STIR takes the template image's for %s, so the result's "
            "patient coordinates are mirrored. Make the template with `prompts.create_uniform_image()`, without "
            "`xy`, which drops the position. Its `zoom_image` gives other sizes.",
            scanned,
            drawn,
        )
