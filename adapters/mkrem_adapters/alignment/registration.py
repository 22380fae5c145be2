"""Rigid registration of a guide to a quick PET image, by mutual information, with SimpleITK.

Make a guide look like the PET image, for the last step of registration.

A blurred T1 is a poor match: a mix of fluid and white matter looks like grey matter. Here each band of the
guide's intensities gets an activity first, and the blur comes second, as in the scanner.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from mkrem_adapters.alignment.checks import (
    GUIDE_SMOOTHING,
    PET_SMOOTHING,
    body_mask,
    mutual_information,
    scaled,
    smoothed,
)
from mkrem_adapters.alignment.resample import coverage, resample
from mkrem_adapters.data import RAS_TO_LPS, Volume
from mkrem_adapters.formats.output import staged
from mkrem_adapters.refusals import doubt
from mkrem_plugin.arrays import Array, ArrayLike, as_float32, require_finite
from mkrem_plugin.errors import InputError
from mkrem_plugin.images import bounding_box

BANDS = 12
WIDTHS = (6.0, 7.5, 9.0, 11.0, 14.0, 18.0)  # FWHM in mm
LEAST_EXPLAINED = 0.5  # of the PET's variance; a poorer match would pull the guide astray


def bands(guide: Volume) -> Iterator[Volume]:
    """Each voxel's membership of each band of intensity. A voxel's memberships sum to 1."""
    levels = scaled(guide.data, np.ones(guide.shape, bool)) * (BANDS - 1)
    for band in range(BANDS):
        yield Volume(np.maximum(1 - np.abs(levels - band), 0), guide.affine)


def pseudo_pet(memberships: Sequence[Volume], pet: Volume, mask: Array, to_guide: Array) -> Volume | None:
    """On the grid of `memberships`, their blurred sum that fits `pet` best within `mask`; None if none fits."""
    grid, affine = memberships[0], to_guide @ pet.affine
    covered = coverage(grid, pet.shape, affine)
    on_pet = [resample(band, pet.shape, affine, min_overlap=0) for band in memberships]
    mask = mask & covered
    activity, fits = pet.data[mask].astype(float), []
    for width in WIDTHS:
        columns = np.stack([smoothed(band, pet.voxel_size, width)[mask] for band in on_pet], axis=1)
        columns /= np.maximum(columns.sum(axis=1, keepdims=True), 1e-6)  # below 1 at the guide's edge
        weights = np.linalg.lstsq(columns, activity, rcond=1e-3)[0]
        fits.append((np.linalg.norm(columns @ weights - activity), width, weights))
    residual, width, weights = min(fits, key=lambda fit: fit[0])
    if residual**2 >= (1 - LEAST_EXPLAINED) * activity.var() * activity.size:
        return None
    sharp = np.tensordot(weights, [band.data for band in memberships], 1)
    return Volume(smoothed(sharp, grid.voxel_size, width), grid.affine)


__all__ = ["moved", "register"]

log = logging.getLogger(__name__)

COARSE, MEDIUM, FINE = 6.0, 3.5, 2.0  # voxel sizes in mm
AXIAL_STARTS = (0.0, -30.0, 30.0)  # mm; a PET slab and a whole head have different centres
HALF_TURNS = tuple(np.diag(signs) for signs in ((1, -1, -1, 1), (-1, 1, -1, 1), (-1, -1, 1, 1)))
MIRROR = np.diag([-1.0, 1.0, 1.0, 1.0])
EDGE = 6.0  # mm left out at the ends of the PET's field of view, which are noisy and smoothed from one side
SAMPLES, SEARCH_SAMPLES = 150_000, 15_000
BINS = 32
SEED = 1  # ITK takes 0 for the clock
LEAST_DISTANCE = 2.0  # mm; the method's fine alignment sees to less
# Noise, and uptake that does not follow the anatomy, let a wrong place gain this much mutual information.
LEAST_GAIN, LEAST_RATIO = 0.03, 1.1
MIRROR_MARGINS = 0.02, 1.03  # the same; both sides are searched alike, and a head is nearly symmetric
LEAST_INFORMATION = 0.1  # nats
FEWEST_VOXELS = 500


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
    return _Pair(guide, pet).registered()


def needs_registration(guide: Volume, pet: Volume) -> bool:
    """Whether another place fits the guide clearly better than that of its header. Small images never show one."""
    if not (_has_contrast(guide) and _has_contrast(pet)):
        return False
    pair = _Pair(guide, pet)
    if np.count_nonzero(pair.medium.mask) < FEWEST_VOXELS:
        return False
    best, still = pair.found, np.eye(4)
    return pair.distance(best) > LEAST_DISTANCE and _is_better(*map(pair.medium.score, (best, still)))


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


class _Pair:
    """The search for a guide's place. Its transforms take the PET's RAS points to the guide's."""

    def __init__(self, guide: Volume, pet: Volume) -> None:
        self._has_position = guide.has_position
        self._guide, pet = _static(guide, "the guide"), _static(pet, "the PET image")
        pet = replace(pet, data=smoothed(pet.data, pet.voxel_size, PET_SMOOTHING))
        body = body_mask(pet.data, pet.voxel_size)
        ends = [
            2 * min(math.ceil(EDGE / size), count // 8) + 1
            for size, count in zip(pet.voxel_size, pet.shape, strict=True)
        ]
        inner = body & ndimage.minimum_filter(np.ones_like(body), ends, mode="constant")
        box = bounding_box(body)
        self._pet = Volume(pet.data[box], pet.affine @ _shift([axis.start for axis in box]))
        self._body = replace(self._pet, data=(inner if inner.any() else body)[box])
        self.medium = _Level(self._guide, self._pet, self._body, MEDIUM, SEARCH_SAMPLES)

    @cached_property
    def found(self) -> Array:
        """The place near the header's, unless one elsewhere is clearly better. A mirrored guide is a doubt."""
        coarse = _Level(_coarsened(self._guide, MEDIUM), self._pet, self._body, COARSE, SEARCH_SAMPLES // 4)
        level = self.medium
        near = level.refine(coarse.refine(np.eye(4)))
        far = level.refine(max(map(coarse.refine, coarse.starts()), key=coarse.score))
        best = far if _is_better(level.score(far), level.score(near)) else near
        mirrored = level.mirrored(best)
        if _is_better(mirrored.score(mirrored.refine(best)), level.score(best), *MIRROR_MARGINS):
            doubt(
                "The MR image fits the PET clearly better with left and right swapped, so one of the two is mirrored. "
                "Export both again with their true orientation."
            )
        return best

    def registered(self) -> Array:
        to_guide = self.found
        if (information := self.medium.score(to_guide)) <= 0:
            raise InputError(
                "The MR image cannot be registered to the PET image. Check that both show the same part."
            )
        if information < LEAST_INFORMATION:
            doubt(
                "The MR image fits the PET nowhere well, so its place cannot be found. Check that both show the same "
                "part. If it lies right already, give --no-register."
            )
        if not self._has_position:
            log.warning("The guide gives no orientation. Its left and right are judged by the PET alone.")
        fine = _Level(self._guide, self._pet, self._body, FINE, SAMPLES)
        memberships = [_coarsened(band, FINE) for band in bands(self._guide)]
        for _ in range(2):  # the pseudo-PET is fitted at the place found so far
            fine.guide = pseudo_pet(memberships, fine.pet, fine.mask, to_guide) or fine.guide
            to_guide = fine.refine(to_guide)
        angle = np.degrees(np.arccos(np.clip((np.trace(to_guide[:3, :3]) - 1) / 2, -1, 1)))
        log.info("Registration moves the guide by %.1f mm and %.1f degrees.", self.distance(to_guide), angle)
        return np.linalg.inv(to_guide)

    def distance(self, to_guide: Array) -> float:
        """The mean over the body that the guide covers, in mm."""
        voxels = np.argwhere(self.medium.shared(to_guide))
        points = self.medium.pet.affine @ np.column_stack([voxels, np.ones(len(voxels))]).T
        return float(np.linalg.norm(to_guide @ points - points, axis=0).mean()) if points.size else 0.0


def _is_better(score: float, other: float, gain: float = LEAST_GAIN, ratio: float = LEAST_RATIO) -> bool:
    return score > max(other + gain, other * ratio)


class _Level:
    """Both images at one voxel size. Its transforms take the PET's RAS points to the guide's."""

    def __init__(self, guide: Volume, pet: Volume, body: Volume, size: float, samples: int) -> None:
        self.size, self._samples = size, samples
        pet, guide = _coarsened(pet, size), _coarsened(guide, size)
        mask = _coarsened(body, size).data > 0.5
        anatomy = smoothed(guide.data, guide.voxel_size, GUIDE_SMOOTHING)
        self.pet = replace(pet, data=scaled(pet.data, mask))
        self.guide = replace(guide, data=scaled(anatomy, anatomy > anatomy.min()))
        self.mask = mask
        filled = np.count_nonzero(self.guide.data > 0.1) * np.prod(guide.voxel_size) / np.prod(pet.voxel_size)
        self._most_shared = max(min(float(mask.sum()), float(filled)), 1.0)

    def starts(self) -> Iterator[Array]:
        """Centre on centre, and turned by half about each axis. In a longer body, also at either of its ends."""
        centre, places = _centroid(self.guide), [_centroid(self.pet)]
        voxels, own = np.argwhere(self.mask), np.argwhere(self.guide.data > 0.1)
        points = voxels @ self.pet.affine[:3, :3].T + self.pet.affine[:3, 3]
        length = np.ptp(own @ self.guide.affine[2, :3]) if len(own) else math.inf
        for depths in (points[:, 2].max() - points[:, 2], points[:, 2] - points[:, 2].min()):
            if depths.max() > 1.5 * length:
                places.append(points[depths <= length].mean(axis=0))
        for place in places:
            yield from (_shift(centre - place + (0, 0, height)) for height in AXIAL_STARTS)
            yield from (_shift(centre) @ turn @ _shift(-place) for turn in HALF_TURNS)

    def mirrored(self, to_guide: Array) -> "_Level":
        """With the guide reflected in the plane through its centre that parts the PET's left from its right."""
        other, centre = copy(self), np.linalg.solve(to_guide, [*_centroid(self.guide), 1])[:3]
        reflection = to_guide @ _shift(centre) @ MIRROR @ _shift(-centre) @ np.linalg.inv(to_guide)
        other.guide = replace(self.guide, affine=reflection @ self.guide.affine)
        return other

    def shared(self, to_guide: Array) -> Array:
        return np.asarray(self.mask & coverage(self.guide, self.pet.shape, to_guide @ self.pet.affine))

    def refine(self, start: Array) -> Array:
        import SimpleITK as sitk

        shared = self.shared(start)
        if not shared.any():
            return start
        # The search begins at no turn, since a versor is singular at half a turn.
        guide = replace(self.guide, affine=np.linalg.solve(start, self.guide.affine))
        rigid = sitk.VersorRigid3DTransform()
        points = np.argwhere(shared) @ self.pet.affine[:3, :3].T + self.pet.affine[:3, 3]
        rigid.SetCenter(points.mean(axis=0).tolist())
        method = sitk.ImageRegistrationMethod()
        method.SetNumberOfWorkUnits(1)  # threads would sum the histogram in any order
        method.SetMetricAsMattesMutualInformation(BINS)
        method.SetMetricFixedMask(_to_itk(replace(self.pet, data=self.mask)))
        method.SetMetricSamplingStrategy(method.REGULAR)  # ITK moves each sample off its voxel's centre
        method.SetMetricSamplingPercentage(min(1.0, self._samples / shared.sum()), SEED)
        method.SetInterpolator(sitk.sitkLinear)
        method.SetOptimizerAsRegularStepGradientDescent(
            self.size / 2, self.size / 200, 150, relaxationFactor=0.6, gradientMagnitudeTolerance=1e-8
        )
        # A versor moves a point by twice its radius. ITK would take that of the whole image, chest and all.
        method.SetOptimizerScales([4 * float(points.var(axis=0).sum()) + 1] * 3 + [1.0] * 3)
        method.SetInitialTransform(rigid, inPlace=True)
        try:
            method.Execute(_to_itk(self.pet), _to_itk(guide))
        except RuntimeError:  # from this start the images do not overlap
            return start
        result = np.eye(4)
        result[:3, :3] = np.reshape(rigid.GetMatrix(), (3, 3))
        result[:3, 3] = rigid.TransformPoint((0.0, 0.0, 0.0))
        return np.asarray(start @ result)

    def score(self, to_guide: Array) -> float:
        """Mutual information times the share of the possible overlap, so that a small overlap never wins."""
        shared = self.shared(to_guide)
        indices = np.linalg.solve(self.guide.affine, to_guide @ self.pet.affine)
        anatomy = ndimage.affine_transform(
            self.guide.data, indices, output_shape=self.pet.shape, order=1, mode="nearest"
        )
        overlap = min(np.count_nonzero(shared) / self._most_shared, 1)
        return mutual_information(self.pet.data[shared], anatomy[shared]) * overlap


def _has_contrast(volume: Volume) -> bool:
    return bool(min(volume.shape) >= 4 and volume.data.min() < volume.data.max())


def _static(volume: Volume, name: str) -> Volume:
    data = as_float32(volume.data, name)
    require_finite(data, name)
    data = data.mean(axis=0) if data.ndim == 4 else data
    if not _has_contrast(Volume(data, volume.affine)):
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
    import SimpleITK as sitk

    image = sitk.GetImageFromArray(np.ascontiguousarray(volume.data.T, dtype=np.float32))
    image.SetSpacing(volume.voxel_size)
    image.SetOrigin(volume.affine[:3, 3].tolist())
    image.SetDirection((volume.affine[:3, :3] / volume.voxel_size).ravel().tolist())
    return image
