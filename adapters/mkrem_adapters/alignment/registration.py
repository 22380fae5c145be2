"""Where a guide or a segmentation must lie to fit a PET image.

A guide is searched for by mutual information, from many starts and from coarse to fine. A blurred T1 is a poor match
for the last step, since a mix of fluid and white matter looks like grey matter. That step therefore uses a
pseudo-PET, in which each intensity class gets its activity first, and the blur comes second, as in the scanner.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

from mkrem_adapters.data import RAS_TO_LPS, Volume
from mkrem_adapters.formats.output import staged
from mkrem_adapters.refusals import refuse_unless_forced
from mkrem_plugin.arrays import Array, ArrayLike, as_float32, require_finite
from mkrem_plugin.errors import InputError
from mkrem_plugin.images import body_mask, bounding_box, box_mean
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.registration import (
    Registration,
    Samples,
    advantage,
    correlation,
    correlation_ratio,
    mutual_information,
    random_points,
    values_at,
)
from mkrem_plugin.threads import blas_on_one_thread, in_parallel

__all__ = ["moved", "register"]

log = logging.getLogger(__name__)

_MEDIUM, _FINE = 3.5, 2.0  # voxel sizes in mm
# FWHMs in mm. The first calms a quick OSEM, and the second brings a guide near that image's resolution.
_PET_FWHM, _GUIDE_FWHM, _COARSE_FWHM, _REGIONAL_FWHM = 5.0, 6.0, 8.0, 16.0
_PSEUDO_FWHMS = (6.0, 7.5, 9.0, 11.0, 14.0, 18.0)
_MARGIN = 8.0  # mm of air kept around the body, so that its outline counts
_EDGE = 6.0  # mm left out at the ends of the PET's field of view, which are noisy and smoothed from one side
_SAMPLES, _MEDIUM_SAMPLES, _COARSE_SAMPLES = 100_000, 15_000, 4_000
_FEWEST_VOXELS = 500
_CLASSES = 12
_AXIAL_STARTS = (0.0, -30.0, 30.0)  # mm; a PET slab and a whole head have different centres
_HALF_TURNS = tuple(np.diag(signs) for signs in ((1, -1, -1, 1), (-1, 1, -1, 1), (-1, -1, 1, 1)))
_MIRROR = np.diag([-1.0, 1.0, 1.0, 1.0])
_LEAST_DISTANCE = 2.0  # mm; the method's fine alignment sees to less
# Noise, and uptake that does not follow the anatomy, let a wrong place gain this much mutual information.
_LEAST_GAIN, _LEAST_RATIO = 0.03, 1.1
_LEAST_INFORMATION = 0.1  # nats
_LEAST_EXPLAINED = 0.5  # of the PET's variance; a poorer pseudo-PET would pull the guide astray
_SURELY_MIRRORED = 3.0  # standard deviations


@blas_on_one_thread()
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
    search = GuideSearch(guide, pet)
    if (information := search.score(search.best)) <= 0:
        raise InputError(
            "The MR image cannot be registered to the PET image. Check that both show the same part."
        )
    if information < _LEAST_INFORMATION:
        refuse_unless_forced(
            "The MR image fits the PET nowhere well, so its place cannot be found. Check that both show the same "
            "part. If it lies right already, give --no-register."
        )
    search.refuse_if_mirrored(search.best)
    if not guide.has_position:
        log.warning("The guide gives no orientation. Its left and right are judged by the PET alone.")
    to_guide = search.refined(search.best)
    angle = np.degrees(np.arccos(np.clip((np.trace(to_guide[:3, :3]) - 1) / 2, -1, 1)))
    log.info("Registration moves the guide by %.1f mm and %.1f degrees.", search.distance(to_guide), angle)
    return np.linalg.inv(to_guide)


@blas_on_one_thread()
def needs_registration(guide: Volume, pet: Volume) -> bool:
    """Whether another place fits the guide clearly better than that of its header. A mirrored guide is refused."""
    if not (search := _search_if_possible(guide, pet)):
        return False
    if search.is_clear_move(search.best):
        return True
    search.refuse_if_mirrored(search.nearest)
    return False


def misalignment(guide: Volume, pet: Volume) -> float | None:
    """The length in mm of a move near the guide's place that fits the PET clearly better, if there is one."""
    search = _search_if_possible(guide, pet)
    return search.distance(search.nearest) if search and search.is_clear_move(search.nearest) else None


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


class GuideSearch:
    """The search for a guide's place on a PET image. Its transforms take the PET's RAS points to the guide's."""

    def __init__(self, guide: Volume, pet: Volume) -> None:
        self._full_guide, self._full_pet = _static(guide, "the guide"), _static(pet, "the PET image")
        self._pet = pet = blurred(coarsened(self._full_pet, _MEDIUM), _PET_FWHM)
        guide = blurred(coarsened(self._full_guide, _MEDIUM), _GUIDE_FWHM)
        self._guide = replace(guide, data=scaled(guide.data, guide.data > guide.data.min()))
        self.body = _body_with_margin(pet)
        self._points = random_points(self.body, pet.affine, _SAMPLES)
        self._medium = self._by_information(pet, self._guide, _MEDIUM_SAMPLES)
        filled = np.count_nonzero(self._guide.data > 0.1) * np.prod(guide.voxel_size)
        self._most_shared = min(filled / max(self.body.sum() * np.prod(pet.voxel_size), 1), 1) or 1

    @cached_property
    def nearest(self) -> Array:
        """The best place near the header's."""
        return self._medium.solve(self._coarse.solve(np.eye(4)))

    @cached_property
    def best(self) -> Array:
        """That place, unless one elsewhere is clearly better."""
        found = in_parallel(self._coarse.solve, self._starts())
        far = self._medium.solve(max(found, key=self.score))
        return far if _is_better(self.score(far), self.score(self.nearest)) else self.nearest

    def score(self, to_guide: Array) -> float:
        """The mutual information times the share of the possible overlap, so that a small overlap never wins."""
        overlap = self._medium.covers(to_guide).sum() / _SAMPLES / self._most_shared
        return self._medium.score(to_guide) * min(float(overlap), 1)

    def distance(self, to_guide: Array) -> float:
        """The mean over the body that the guide covers, in mm."""
        points = self._medium.shared(to_guide).points
        lengths = np.linalg.norm(apply_affine(to_guide, points) - points, axis=1)
        return float(lengths.mean()) if len(points) else 0.0

    def is_clear_move(self, to_guide: Array) -> bool:
        is_far = self.distance(to_guide) > _LEAST_DISTANCE
        return is_far and _is_better(self.score(to_guide), self.score(np.eye(4)))

    def refined(self, to_guide: Array) -> Array:
        """On fine voxels, and last by the correlation of the PET's detail with the pseudo-PET's.

        Regional uptake and the scalp draw mutual information off by up to a millimetre, but hardly touch the detail.
        """
        pet, classes = blurred(self._full_pet, _PET_FWHM), intensity_classes(self._full_guide, _FINE)
        guide, explained = self._pseudo_pet(classes, pet, to_guide)
        if explained < _LEAST_EXPLAINED:
            guide = blurred(coarsened(self._full_guide, _FINE), _GUIDE_FWHM)
        guide = replace(guide, data=scaled(guide.data, guide.data > guide.data.min()))
        to_guide = self._by_information(pet, guide, _SAMPLES).solve(to_guide)
        if explained < _LEAST_EXPLAINED:
            return to_guide
        detail = _detail(self._pseudo_pet(classes, pet, to_guide)[0])
        return Registration(self._samples(_detail(pet)), detail.data, detail.affine, correlation).solve(
            to_guide
        )

    def mirror_advantage(self, to_guide: Array) -> float:
        """By how many standard deviations the guide fits better with left and right swapped.

        A head is nearly symmetric but for its folds, so the PET and the pseudo-PET are compared in their detail.
        """
        classes = intensity_classes(coarsened(self._full_guide, _FINE), _MEDIUM)
        guide = _detail(self._pseudo_pet(classes, self._pet, to_guide)[0])
        samples = self._samples(_detail(self._pet))
        match = Registration(samples, guide.data, guide.affine, correlation, 2 * _MEDIUM_SAMPLES)
        centre = np.linalg.solve(to_guide, [*_centroid(self._guide), 1])[:3]
        mirrored = to_guide @ _shift(centre) @ _MIRROR @ _shift(-centre)
        mirrored = self._medium.solve(self._coarse.solve(mirrored))
        straight, mirrored = in_parallel(match.solve, (to_guide, mirrored))
        shared = match.shared(straight, mirrored)
        return advantage(shared.points, match.terms(mirrored, shared), match.terms(straight, shared))

    def refuse_if_mirrored(self, to_guide: Array) -> None:
        if self.mirror_advantage(to_guide) > _SURELY_MIRRORED:
            refuse_unless_forced(
                "The MR image fits the PET clearly better with left and right swapped, so one of the two is mirrored. "
                "Export both again with their true orientation."
            )

    @cached_property
    def _coarse(self) -> Registration:
        pet, guide = (blurred(each, _COARSE_FWHM) for each in (self._pet, self._guide))
        return self._by_information(pet, guide, _COARSE_SAMPLES)

    def _samples(self, pet: Volume) -> Samples:
        return Samples(
            self._points, values_at(self._points, pet.data, pet.affine), np.ones(len(self._points))
        )

    def _by_information(self, pet: Volume, guide: Volume, most: int) -> Registration:
        samples = self._samples(pet)
        samples = samples._replace(values=scaled(samples.values))
        return Registration(samples, guide.data, guide.affine, mutual_information, most)

    def _starts(self) -> Iterator[Array]:
        """Centre on centre, and rotated by 180 degrees about each axis. In a longer body, also at either end."""
        centre, heights = _centroid(self._guide), self._points[:, 2]
        places = [np.average(self._points, axis=0, weights=self._medium.samples.values + 1e-9)]
        own = np.argwhere(self._guide.data > 0.1)
        length = np.ptp(own @ self._guide.affine[2, :3]) if len(own) else math.inf
        for depths in (heights.max() - heights, heights - heights.min()):
            if depths.max() > 1.5 * length:
                places.append(self._points[depths <= length].mean(axis=0))
        for place in places:
            yield from (_shift(centre - place + (0, 0, height)) for height in _AXIAL_STARTS)
            yield from (_shift(centre) @ rotation @ _shift(-place) for rotation in _HALF_TURNS)

    def _pseudo_pet(self, classes: Sequence[Volume], pet: Volume, to_guide: Array) -> tuple[Volume, float]:
        """The blurred sum of the classes that fits `pet` best, and the share of its variance that this explains."""
        points = self._points[self._medium.covers(to_guide)][: 2 * _MEDIUM_SAMPLES]
        activity, places = values_at(points, pet.data, pet.affine), apply_affine(to_guide, points)

        def residual(image: Volume) -> float:
            columns = np.column_stack([values_at(places, image.data, image.affine), np.ones(len(places))])
            return float(np.sum((columns @ np.linalg.lstsq(columns, activity)[0] - activity) ** 2))

        def sharp(fwhm: float) -> Volume:
            columns = [values_at(places, blurred(each, fwhm).data, each.affine) for each in classes]
            weights = np.linalg.lstsq(np.transpose(columns), activity, rcond=1e-3)[0]
            return Volume(
                np.tensordot(np.float32(weights), [each.data for each in classes], 1), classes[0].affine
            )

        first = sharp(_PSEUDO_FWHMS[2])
        fwhm = min(_PSEUDO_FWHMS, key=lambda fwhm: residual(blurred(first, fwhm)))
        image = blurred(first if fwhm == _PSEUDO_FWHMS[2] else sharp(fwhm), fwhm)
        return image, 1 - residual(image) / (activity.var() * len(activity) or 1) if len(points) else 0.0


_LEAST_LABEL_DISTANCE = 4.0  # mm, about a scanner's resolution
_LEAST_LABEL_GAIN = 0.1  # of the image's variance
_RIM = 10.0  # mm around the regions, which count as one more, so that their outline does
_ORGAN, _LEAST_SHARE = 400e3, 0.3  # mm^3; and of the volume that has activity
_LEAST_KEPT = 0.85  # of the samples in the image


def misfit(labels: Volume, pet: Volume) -> float | None:
    """The length in mm of a rigid move after which the regions explain far more of the image, if there is one.

    Only labels that cover an organ are judged. A few small regions would fit any hot spot better.
    """
    is_known = np.isfinite(pet.data)
    sums, shares = (
        blurred(Volume(each.astype(np.float32), pet.affine), _PET_FWHM).data
        for each in (np.where(is_known, pet.data, 0), is_known)
    )
    image = sums / np.maximum(shares, 1e-6)
    is_active = is_known & (image > image.mean())
    labelled = np.count_nonzero(labels.data) * np.prod(labels.voxel_size)
    if not is_active.any() or labelled < min(
        _ORGAN, _LEAST_SHARE * is_active.sum() * np.prod(pet.voxel_size)
    ):
        return None
    samples, still = _label_samples(labels), np.eye(4)
    known = ndimage.minimum_filter(is_known, 3).astype(np.float32)
    match = Registration(samples, scaled(image, is_known), pet.affine, correlation_ratio, reliability=known)
    offset = _centroid(Volume(is_active, pet.affine)) - samples.points[samples.values > 0].mean(axis=0)
    least = max(_LEAST_KEPT * len(match.shared(still).points), _MEDIUM_SAMPLES / 10)
    found = [
        each for each in map(match.solve, (still, _shift(offset))) if len(match.shared(each).points) > least
    ]
    best = max(found, key=match.score, default=still)
    both = match.shared(best, still)  # nothing is gained by leaving the image
    gain = match.score(best, both) - match.score(still, both) if len(both.points) else match.score(best)
    distance = float(np.linalg.norm(apply_affine(best, samples.points) - samples.points, axis=1).mean())
    is_clear = distance > max(_LEAST_LABEL_DISTANCE, *pet.voxel_size) and gain > _LEAST_LABEL_GAIN
    return distance if is_clear else None


def _label_samples(labels: Volume) -> Samples:
    """Points in and around the regions, each with the index of its region."""
    reach = np.ceil(_RIM / np.array(labels.voxel_size)).astype(int)
    box = bounding_box(labels.data != 0, tuple(reach.tolist()))
    numbers, affine = labels.data[box], labels.affine @ _shift([each.start for each in box])
    places = random_points(ndimage.maximum_filter(numbers != 0, 2 * reach + 1), np.eye(4), _MEDIUM_SAMPLES)
    own = np.abs(numbers[*np.rint(places).astype(int).T])
    regions = np.unique(np.append(0, own), return_inverse=True)[1][1:]
    return Samples(apply_affine(affine, places), regions, np.ones(len(places)))


def intensity_classes(guide: Volume, size: float) -> list[Volume]:
    """On voxels of `size`, the share of each of some evenly spaced intensities. A voxel's shares sum to 1."""
    levels = scaled(guide.data) * np.float32(_CLASSES - 1)

    def shares(level: int) -> Volume:
        return coarsened(Volume(np.maximum(1 - np.abs(levels - level), 0), guide.affine), size)

    return in_parallel(shares, range(_CLASSES), steps=levels.size)


def blurred(volume: Volume, fwhm: float) -> Volume:
    return Volume(np.asarray(GaussianBlur(volume.shape, volume.voxel_size, fwhm)(volume.data)), volume.affine)


def coarsened(volume: Volume, size: float) -> Volume:
    """The same field of view in voxels of `size`, or in its own if they are larger."""
    shape = np.array(volume.shape)
    counts = np.clip(np.round(shape * volume.voxel_size / size).astype(int), np.minimum(shape, 4), shape)
    to_old = from_matvec(np.diag(shape / counts), (shape / counts - 1) / 2)
    return Volume(box_mean(volume.data, counts.tolist()), volume.affine @ to_old)


def scaled(values: Array, mask: Array | None = None) -> Array:
    """From 0 to 1, and clipped so that a hot spot does not take most of a histogram's bins."""
    sample = values.ravel() if mask is None else values[mask]
    low, high = (
        np.percentile(sample[:: len(sample) // 10**6 + 1], [0.5, 99.5]).tolist() if len(sample) else (0, 1)
    )
    return np.asarray(np.clip((values - low) / ((high - low) or 1), 0, 1))


def _search_if_possible(guide: Volume, pet: Volume) -> GuideSearch | None:
    """Flat and small images show no place."""
    if not (_has_contrast(guide) and _has_contrast(pet)):
        return None
    search = GuideSearch(guide, pet)
    return search if np.count_nonzero(search.body) >= _FEWEST_VOXELS else None


def _body_with_margin(pet: Volume) -> Array:
    active, sizes = pet.data[pet.data > pet.data.mean()], np.array(pet.voxel_size)
    body = body_mask(pet.data, 0.2 * float(np.median(active)) if active.size else -math.inf)
    body = ndimage.maximum_filter(body, 2 * np.rint(_MARGIN / sizes).astype(int) + 1)
    ends = np.minimum(np.ceil(_EDGE / sizes), np.array(pet.shape) // 8).astype(int)
    inner = body & ndimage.minimum_filter(np.ones_like(body), 2 * ends + 1, mode="constant")
    return np.asarray(inner if inner.any() else body | ~body.any())


def _detail(volume: Volume) -> Volume:
    return Volume(volume.data - blurred(volume, _REGIONAL_FWHM).data, volume.affine)


def _is_better(score: float, other: float) -> bool:
    return score > max(other + _LEAST_GAIN, other * _LEAST_RATIO)


def _has_contrast(volume: Volume) -> bool:
    return min(volume.shape) >= 4 and bool(volume.data.min() < volume.data.max())


def _static(volume: Volume, name: str) -> Volume:
    data = as_float32(volume.data, name)
    require_finite(data, name)
    static = Volume(data.mean(axis=0) if data.ndim == 4 else data, volume.affine)
    if not _has_contrast(static):
        raise InputError(f"Registration needs 3-D images with contrast, but {name} is flat or constant.")
    return static


def _shift(offset: ArrayLike) -> Array:
    return np.asarray(from_matvec(np.eye(3), np.asarray(offset)))


def _centroid(volume: Volume) -> Array:
    return np.asarray(volume.affine[:3] @ [*ndimage.center_of_mass(volume.data), 1])
