"""Rigid registration of a guide to a quick PET image, by mutual information, with SimpleITK."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from scipy import ndimage

from mkrem_adapters.alignment.pseudo_pet import bands, pseudo_pet
from mkrem_adapters.alignment.resample import coverage, resample
from mkrem_adapters.alignment.similarity import (
    GUIDE_SMOOTHING,
    PET_SMOOTHING,
    body_mask,
    mutual_information,
    scaled,
    smoothed,
)
from mkrem_adapters.formats.output import staged
from mkrem_adapters.formats.volume import RAS_TO_LPS, Volume
from mkrem_plugin.arrays import Array, ArrayLike, as_float32, require_finite
from mkrem_plugin.errors import InputError
from mkrem_plugin.masks import bounding_box

__all__ = ["moved", "register"]

log = logging.getLogger(__name__)

COARSE, MEDIUM, FINE = 6.0, 3.5, 2.0  # voxel sizes in mm
AXIAL_STARTS = (0.0, -30.0, 30.0)  # mm; a PET slab and a whole head have different centres
EDGE = 6.0  # mm left out at the ends of the PET's field of view, which are noisy and smoothed from one side
SAMPLES = 150_000
BINS = 32
SEED = 1  # ITK takes 0 for the clock


def require_simpleitk() -> ModuleType:
    """The SimpleITK module. Call this before long work, to fail early without it."""
    try:
        import SimpleITK
    except ImportError as error:
        raise InputError(
            "Registration needs SimpleITK. In mkrem's checkout, run: pip install '.[registration]'"
        ) from error
    return SimpleITK


def register(guide: Volume, pet: Volume) -> Array:
    """The rigid 4x4 transform from the guide's RAS coordinates to the PET's. The result repeats.

    Its translation is in mm. It maximises the mutual information of the two images, from coarse to fine.

    Examples:
        >>> from mkrem_adapters import Volume
        >>> from mkrem_adapters.alignment.registration import register
        >>> from mkrem_plugin import ImageGrid
        >>> from mkrem_plugin.evaluation import brain_phantom
        >>> head, affine = brain_phantom(ImageGrid((36, 40, 30), 6.0)), np.diag([6.0, 6.0, 6.0, 1.0])
        >>> misplaced = affine + 12 * np.eye(4, k=3)  # mm to the right
        >>> transform = register(Volume(head.guide, misplaced), Volume(head.activity, affine))
        >>> np.allclose(transform @ misplaced, affine, atol=2)
        True
    """
    require_simpleitk()
    if not guide.has_position:
        log.warning("The guide gives no orientation. Registration cannot tell if left and right are swapped.")
    guide, pet = _static(guide, "the guide"), _static(pet, "the PET image")
    pet = replace(pet, data=smoothed(pet.data, pet.voxel_size, PET_SMOOTHING))
    body = body_mask(pet.data, pet.voxel_size)
    ends = [
        2 * min(math.ceil(EDGE / size), count // 8) + 1
        for size, count in zip(pet.voxel_size, pet.shape, strict=True)
    ]
    inner = body & ndimage.minimum_filter(np.ones_like(body), ends, mode="constant")
    box = bounding_box(body)
    pet = Volume(pet.data[box], pet.affine @ _shift([axis.start for axis in box]))
    body_volume = replace(pet, data=(inner if inner.any() else body)[box])

    coarse = _Level(guide, pet, body_volume, COARSE)
    offset = _centroid(coarse.guide) - _centroid(coarse.pet)
    starts = [np.eye(4)] + [_shift(offset + np.array([0, 0, height])) for height in AXIAL_STARTS]
    to_guide = max((coarse.refine(start) for start in starts), key=coarse.score)
    level = _Level(guide, pet, body_volume, MEDIUM)
    to_guide = level.refine(to_guide)
    if level.score(to_guide) <= 0:
        raise InputError(
            "The guide could not be registered to the PET image. Check that both show the same part."
        )
    fine = _Level(guide, pet, body_volume, FINE)
    memberships = [_coarsened(band, FINE) for band in bands(guide)]
    for _ in range(2):  # the pseudo-PET is fitted at the place found so far
        fine.guide = pseudo_pet(memberships, fine.pet, fine.mask, to_guide) or fine.guide
        to_guide = fine.refine(to_guide)

    angle = np.degrees(np.arccos(np.clip((np.trace(to_guide[:3, :3]) - 1) / 2, -1, 1)))
    shift = np.linalg.norm((to_guide - np.eye(4)) @ [*_centroid(pet), 1])
    log.info("Registration moves the guide by %.1f mm and %.1f degrees.", shift, angle)
    if angle > 30:
        log.warning(
            "Registration turns the guide by %.0f degrees, which is unusual. Check the overlay.", angle
        )
    return np.linalg.inv(to_guide)


def moved(guide: Volume, transform: Array) -> Volume:
    """`guide` at its registered place. No voxel is resampled, and its old frame of reference is dropped.

    The new affine is `transform @ guide.affine`.

    Examples:
        >>> from mkrem_adapters import Volume
        >>> from mkrem_adapters.alignment.registration import moved
        >>> volume = Volume(np.ones((4, 4, 3), np.float32), np.diag([2.0, 2.0, 3.0, 1.0]))
        >>> transform = np.eye(4)
        >>> transform[0, 3] = 5  # mm to the right
        >>> moved(volume, transform).affine[0].tolist()
        [2.0, 0.0, 0.0, 5.0]
    """
    return replace(guide, affine=transform @ guide.affine, frame_of_reference=None, has_position=True)


def save_transform(transform: Array, path: Path | str) -> None:
    """Write an ITK transform file. As ITK's resampling needs, it takes the PET's LPS points to the guide's."""
    to_guide = RAS_TO_LPS @ np.linalg.inv(transform) @ RAS_TO_LPS
    parameters = " ".join(repr(float(value)) for value in [*to_guide[:3, :3].flat, *to_guide[:3, 3]])
    with staged(Path(path)) as scratch:
        scratch.write_text(
            "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
            f"Parameters: {parameters}\nFixedParameters: 0 0 0\n",
            encoding="ascii",
        )


class _Level:
    """Both images at one voxel size. Its transforms take the PET's RAS points to the guide's."""

    def __init__(self, guide: Volume, pet: Volume, body: Volume, size: float) -> None:
        self.size = size
        pet, guide = _coarsened(pet, size), _coarsened(guide, size)
        mask = _coarsened(body, size).data > 0.5
        anatomy = smoothed(guide.data, guide.voxel_size, GUIDE_SMOOTHING)
        self.pet = replace(pet, data=scaled(pet.data, mask))
        self.guide = replace(guide, data=scaled(anatomy, anatomy > anatomy.min()))
        self.mask = mask

    def refine(self, start: Array) -> Array:
        sitk = require_simpleitk()
        centre = _centroid(self.pet)
        rigid = sitk.VersorRigid3DTransform()
        rigid.SetCenter(centre.tolist())
        rigid.SetMatrix(start[:3, :3].ravel().tolist(), 1e-6)
        rigid.SetTranslation((start[:3] @ [*centre, 1] - centre).tolist())
        method = sitk.ImageRegistrationMethod()
        method.SetNumberOfWorkUnits(1)  # threads would sum the histogram in any order
        method.SetMetricAsMattesMutualInformation(BINS)
        method.SetMetricFixedMask(_to_itk(replace(self.pet, data=self.mask)))
        method.SetMetricSamplingStrategy(method.REGULAR)  # ITK moves each sample off its voxel's centre
        method.SetMetricSamplingPercentage(min(1.0, SAMPLES / self.mask.sum()), SEED)
        method.SetInterpolator(sitk.sitkLinear)
        method.SetOptimizerAsRegularStepGradientDescent(
            self.size / 2, self.size / 200, 150, relaxationFactor=0.6, gradientMagnitudeTolerance=1e-8
        )
        method.SetOptimizerScalesFromPhysicalShift()
        method.SetInitialTransform(rigid, inPlace=True)
        try:
            method.Execute(_to_itk(self.pet), _to_itk(self.guide))
        except RuntimeError:  # from this start the images do not overlap
            return start
        result = np.eye(4)
        result[:3, :3] = np.reshape(rigid.GetMatrix(), (3, 3))
        result[:3, 3] = rigid.TransformPoint((0.0, 0.0, 0.0))
        return result

    def score(self, to_guide: Array) -> float:
        """Mutual information times the fraction of the body that is covered, so that a small overlap never wins."""
        affine = to_guide @ self.pet.affine
        shared = self.mask & coverage(self.guide, self.pet.shape, affine)
        indices = np.linalg.solve(self.guide.affine, affine)
        anatomy = ndimage.affine_transform(
            self.guide.data, indices, output_shape=self.pet.shape, order=1, mode="nearest"
        )
        return mutual_information(self.pet.data[shared], anatomy[shared]) * shared.sum() / self.mask.sum()


def _static(volume: Volume, name: str) -> Volume:
    data = as_float32(volume.data, name)
    require_finite(data, name)
    data = data.mean(axis=0) if data.ndim == 4 else data
    if min(data.shape) < 4 or data.min() == data.max():
        raise InputError(f"Registration needs 3-D images with contrast, but {name} is flat or constant.")
    return Volume(data, volume.affine)


def _coarsened(volume: Volume, size: float) -> Volume:
    """The same field of view in voxels of `size`, or its own if they are larger. ITK needs 4 on each axis."""
    shape = np.array(volume.shape)
    counts = np.clip(np.round(shape * volume.voxel_size / size).astype(int), 4, shape)
    to_old = _shift((shape / counts - 1) / 2) @ np.diag([*(shape / counts), 1])
    affine = volume.affine @ to_old
    return Volume(resample(volume, counts.tolist(), affine, min_overlap=0), affine)


def _shift(offset: ArrayLike) -> Array:
    transform = np.eye(4)
    transform[:3, 3] = np.asarray(offset)
    return transform


def _centroid(volume: Volume) -> Array:
    return np.asarray(volume.affine[:3] @ [*ndimage.center_of_mass(volume.data), 1])


def _to_itk(volume: Volume) -> Any:
    """An ITK image whose space is RAS: between two such images the convention does not matter."""
    image = require_simpleitk().GetImageFromArray(np.ascontiguousarray(volume.data.T, dtype=np.float32))
    image.SetSpacing(volume.voxel_size)
    image.SetOrigin(volume.affine[:3, 3].tolist())
    image.SetDirection((volume.affine[:3, :3] / volume.voxel_size).ravel().tolist())
    return image
