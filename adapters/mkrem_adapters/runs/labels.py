"""The regions of a job: read, named, checked, and moved with the MR image that they were drawn on."""

import difflib
import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Self

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from mkrem_adapters.data import Volume
from mkrem_adapters.formats.bids.sidecar import name_parts
from mkrem_adapters.formats.images.nifti import is_nifti, states_a_template
from mkrem_adapters.formats.label_names import find_label_names, read_label_names, standard_names
from mkrem_adapters.options.regions import NEED_REGIONS, CurveOptions, RegionOptions
from mkrem_adapters.refusals import blaming, refuse_unless_forced
from mkrem_adapters.runs.inputs import Inputs
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.quantification import Regions
from mkrem_plugin.quantification.regions import region_numbers, whole_labels, without_data

log = logging.getLogger(__name__)


_SAMPLES = 10_000
_SPACED = re.compile(r"[\s_-]+")
_PROBABILITIES = re.compile(r"(?<!max)[_.-]prob(seg|ability)?(?![a-z])|_pve_\d", re.IGNORECASE)


@dataclass(frozen=True)
class Selection:
    """The regions by their numbers: each one's name, the members of each pool, and the reference regions."""

    names: Mapping[int, str]
    pools: Mapping[int, Sequence[int]]
    reference: Sequence[int]

    @classmethod
    def of(cls, options: CurveOptions, names: Mapping[int, str], *, by_number: bool = True) -> Self:
        """Pools get negative numbers, which are the same for every subject. The reference may name a pool."""
        names, pools = dict(names), dict[int, list[int]]()

        def members(words: Iterable[str], flag: str) -> list[int]:
            found = (number for word in words for number in _numbers_of(word, names, flag, by_number))
            return sorted({member for number in found for member in pools.get(number, [number])})

        for pool in options.pool:
            name, _, words = (part.strip() for part in pool.partition("="))
            if _plain(name) in map(_plain, names.values()):
                raise InputError(f"it has a region {name!r:.80} already. Give the --pool another name.")
            number = min(0, *names) - 1
            pools[number], names[number] = members([words], "--pool"), name
        return cls(names, pools, members(options.reference, "--reference"))

    @property
    def reference_names(self) -> list[str]:
        pooled = [number for number, members in self.pools.items() if members == self.reference]
        return [self.names[number] for number in pooled[:1] or self.reference]


@dataclass(frozen=True, eq=False)
class Labels:
    """A job's regions. Each of the `parts` is a segmentation, or a stack of masks, with its regions' numbers."""

    path: Path
    parts: Sequence[tuple[Volume, Sequence[int]]]
    selection: Selection

    @property
    def is_segmentation(self) -> bool:
        return self.parts[0][0].data.ndim == 3

    @cached_property
    def volume(self) -> Volume:
        """The first part as a segmentation. Of masks, a voxel gets the most probable that reaches half its height."""
        volume, numbers = self.parts[0]
        if self.is_segmentation:
            return volume
        is_labelled = volume.data.max(axis=0) >= volume.data.max() / 2
        return replace(
            volume, data=np.where(is_labelled, np.array(numbers, np.int32)[volume.data.argmax(axis=0)], 0)
        )

    def moved(self, transform: Array | None) -> Self:
        if transform is None:
            return self
        from mkrem_adapters.alignment.registration import moved

        return replace(self, parts=[(moved(part, transform), numbers) for part, numbers in self.parts])

    def regions(self, image: Volume) -> Regions:
        """Without the pools."""
        first, *others = (
            Regions(part.data, part.affine, image.shape, image.affine) for part, _ in self.parts
        )
        first.labels = np.array(self.parts[0][1])
        for other, (_, numbers) in zip(others, self.parts[1:], strict=True):
            first = first.joined(other, numbers)
        return first

    def require_on(self, image: Volume, name: object) -> None:
        """Refuse labels that cannot be placed on `image`, or miss it."""
        for part, _ in self.parts:
            is_alike = part.shape == image.shape and np.allclose(part.voxel_size, image.voxel_size, rtol=1e-3)
            if part.has_position != image.has_position or not (part.has_position or is_alike):
                raise InputError(
                    f"{self.path}: it or {name} gives no position in the patient, so the regions cannot be placed. "
                    "Export both with their positions."
                )
        to_image = np.linalg.solve(image.affine, self.volume.affine)
        voxels = np.flatnonzero(self.volume.data)
        sample = np.unravel_index(voxels[:: len(voxels) // 100_000 + 1], self.volume.shape)
        places = (to_image[:3, :3] @ sample + to_image[:3, 3:] + 0.5).T
        if not ((places >= 0) & (places <= image.shape)).all(axis=1).any():
            raise InputError(
                f"{self.path}: no region lies in {name}. Give labels in its coordinates, not in a template's, or "
                "name the MR image that they were drawn on with --labels-mr."
            )


def open_labels(
    options: RegionOptions, inputs: Inputs, target: Volume, path: Path, *, is_guide: bool
) -> Labels | None:
    """The regions in the coordinates of `target`, which is read from `path`: the first guide, or else the PET."""
    _check_options(options, is_guide)
    if not options.has_regions:
        return None
    if options.atlas:
        from mkrem_adapters.alignment.atlas import find_atlas, warp_atlas

        atlas = find_atlas(options.atlas, options.template)
        labels = _read_all(options, inputs, "atlas", atlas.labels, options.label_names or atlas.names)
    else:
        labels = _read_all(options, inputs, "labels", options.labels, options.label_names)
    own = [*filter(None, [options.labels]), *options.mask]
    for (volume, _), file in zip(labels.parts[bool(options.atlas) :], own, strict=True):
        _check_space(volume, file, target, path)
    t1 = inputs.still_image("labels_mr", options.labels_mr) if options.labels_mr else target
    if options.atlas:
        (volume, numbers), *masks = labels.parts
        template = inputs.still_image("template", atlas.template)
        with blaming(options.labels_mr or path):
            labels = replace(labels, parts=[(warp_atlas(volume, template, t1), numbers), *masks])
    if not options.labels_mr:
        return labels
    from mkrem_adapters.alignment.registration import register

    with blaming(options.labels_mr):
        return labels.moved(register(t1, replace(target, data=np.nan_to_num(target.data))))


def _check_options(options: RegionOptions, has_guide: bool) -> None:
    for name in () if options.has_regions else NEED_REGIONS:
        if getattr(options, name, None):
            raise InputError(f"{options.declared()[name].label} needs regions. Give them with --labels.")
    if options.template and not options.atlas:
        raise InputError("--template belongs to an atlas. Give the regions that were drawn on it as --atlas.")
    if options.labels_mr and not (has_guide or options.measures_only):
        raise InputError(
            "--labels-mr is registered to the guide, but there is none. Give it as --guide instead."
        )
    if options.atlas and not (has_guide or options.labels_mr):
        flag = "--labels-mr" if options.measures_only else "--guide"
        raise InputError(f"--atlas is warped to the subject's T1. Give that with {flag}.")


def _read_all(
    options: RegionOptions, inputs: Inputs, role: str, path: Path | None, table: Path | None
) -> Labels:
    """The regions of `path`, and of each `--mask`."""
    parts, names = [], dict[int, str]()
    if path:
        volume = read_regions(inputs, role, path)
        names = region_names(path, volume, table, inputs)
        parts.append((volume, list(names)))
    for mask in options.mask:
        number = min(0, *names) - 1 if path else len(parts) + 1
        names[number] = name_parts(mask)[0].get("label") or Path(mask.name.removesuffix(".gz")).stem
        parts.append((read_regions(inputs, "mask", mask, is_one=True), [number]))
    with blaming(path := path or options.mask[0]):
        return Labels(path, parts, Selection.of(options, names))


def read_regions(inputs: Inputs, role: str, path: Path, *, is_one: bool = False) -> Volume:
    """Whole labels along three axes, or weights from 0 to 1 along four."""
    volume = inputs.image(role, path)
    data = np.nan_to_num(volume.data, posinf=np.inf) if np.isnan(volume.data).any() else volume.data
    top, count = float(data.max()), volume.frame_count
    with blaming(path):
        if count > 1 and (is_one or volume.frames or volume.modality == "PT"):
            raise InputError(
                f"it holds {count} volumes, but is no stack of masks for --labels. Check the path."
            )
        is_fraction = top <= 1.01 and ((data > 0.01) & (data < 0.98)).any()
        if count == 1 and not (is_one or is_fraction or _PROBABILITIES.search(path.name)):
            return replace(volume, data=whole_labels(data.reshape(volume.shape)))
        stack = data.reshape(-1, *volume.shape)
        tops = stack.max(axis=(1, 2, 3), keepdims=True)
        if top > 1.01 and ((stack == 0) | (stack == tops)).all():  # masks, whatever value marks them
            return replace(volume, data=(stack > 0).astype(np.float32))
        scale = next((full for full in (1, 100, 255) if top <= 1.01 * full), 0)
        is_scaled = scale == 1 or abs(top - scale) < 1 or _PROBABILITIES.search(path.name)
        if not (scale and is_scaled and top > 0) or stack.min() < -0.1 * top:
            raise InputError(
                "it is neither a mask nor a map of probabilities from 0 to 1, 100 or 255. Give a segmentation as one "
                "volume, with --labels."
            )
        return replace(volume, data=np.clip(stack / np.float32(scale), 0, 1))


def region_names(path: Path, volume: Volume, table: Path | None, inputs: Inputs) -> dict[int, str]:
    """Of each region that occurs, in the order of `Regions`. One without a name goes by its number."""
    with blaming(path):
        is_stack = volume.data.ndim == 4
        numbers = list(range(1, len(volume.data) + 1)) if is_stack else region_numbers(volume.data).tolist()
    if table := table or find_label_names(path):
        names = read_label_names(table)
        inputs.add("label_names", [table])
        log.info("The regions' names are from %s.", table)
        if is_stack and len(names) == len(numbers):  # a row for each volume, which may count from 0
            return {number + (0 in names): names[number] for number in sorted(names)}
        if unnamed := [number for number in numbers if number not in names]:
            log.warning("%s has no name for %d of the regions, such as %d.", table, len(unnamed), unnamed[0])
    elif not (names := standard_names(path, numbers)):
        log.info("No table names the regions, so they go by their numbers. Give one with --label-names.")
    return {number: names.get(number, str(number)) for number in numbers}


def _plain(name: str) -> str:
    """PETPrep's versions write both `Left-Putamen` and `left_putamen`."""
    return _SPACED.sub("_", name.strip().lstrip("'").casefold())


def _numbers_of(word: str, names: Mapping[int, str], flag: str, by_number: bool) -> list[int]:
    """A name may hold a comma or a star itself, so the whole word is tried first."""
    wanted = _plain(word)
    for matches in (
        lambda number: by_number and word.strip() == str(number),
        lambda number: names[number] == word.strip(),
        lambda number: _plain(names[number]) == wanted,
        lambda number: "," not in word and fnmatchcase(_plain(names[number]), wanted),
    ):
        if found := list(filter(matches, names)):
            return found
    if "," in word:
        return [
            number
            for part in word.split(",")
            if part.strip()
            for number in _numbers_of(part, names, flag, by_number)
        ]
    close = difflib.get_close_matches(word, names.values(), 3, cutoff=0.5)
    other = "Give a region's number, or names with --label-names." if by_number else "Give a column's name."
    hint = f"Did you mean {' or '.join(close)}?" if close and not word.isdigit() else other
    raise InputError(f"it has no region {word.strip()[:80]!r}, which {flag} names. {hint}")


_TEMPLATE = re.compile(r"(^|_)(tpl-|space-(MNI|ICBM|Talairach|IXI549|UNCInfant|OASIS30))|MNI152|MNI305")


def _check_space(labels: Volume, file: Path, image: Volume, path: Path) -> None:
    """An image is in the labels' template if it says so too, or if it has their field of view."""
    is_alike = np.allclose(_extent(labels), _extent(image), rtol=0, atol=max(image.voxel_size) / 2)
    if _is_in_a_template(file) and not (is_alike or _is_in_a_template(path)):
        refuse_unless_forced(
            "%s: it says that it lies in a template, such as MNI's, and %s does not. Give labels of this patient, "
            "or give these as --atlas, with their --template.",
            *(file, path),
        )


def check_fit(labels: Labels, image: Volume) -> None:
    values = mean_over_time(image.data, image)
    mean = replace(image, data=np.where(without_data(values), np.nan, values))
    if _fits_plainly(labels.volume, mean):
        return
    from mkrem_adapters.alignment.registration import misfit

    if distance := misfit(labels.volume, mean):
        refuse_unless_forced(
            "%s: these labels do not fit the image, whose regions lie about %.0f mm away. Name the MR image that "
            "they were drawn on with --labels-mr, which is then registered.",
            *(labels.path, distance),
        )


def _fits_plainly(labels: Volume, image: Volume) -> bool:
    """Whether the regions explain most of the image's variance, and more than after any step of 3 mm or 3 degrees.

    That spares good labels the search, and the loading of its compiled loops.
    """
    random, labelled = np.random.default_rng(0), np.argwhere(labels.data[::3, ::3, ::3]) * 3
    if not len(labelled):
        return False
    voxels = random.uniform(labelled.min(axis=0) - 0.5, labelled.max(axis=0) + 0.5, (_SAMPLES, 3))
    regions = np.unique(labels.data[*np.rint(voxels).astype(int).T], return_inverse=True)[1]
    points = apply_affine(labels.affine, voxels)
    turns = [np.cross(np.radians(3) * axis, points - points.mean(axis=0)) for axis in np.eye(3)]
    steps = [0 * points, *(sign * step for step in (*3 * np.eye(3), *turns) for sign in (1, -1))]
    places = (apply_affine(np.linalg.inv(image.affine), points + step).T for step in steps)
    values = np.array(
        [ndimage.map_coordinates(image.data, each, float, order=1, cval=np.nan) for each in places]
    )
    if (seen := np.isfinite(values).all(axis=0)).mean() < 0.5:
        return False
    values, regions = values[:, seen] - values[:, seen].mean(axis=1, keepdims=True), regions[seen]
    counts = np.maximum(np.bincount(regions), 1)
    explained = [
        (np.bincount(regions, each) ** 2 / counts).sum() / (each @ each or np.inf) for each in values
    ]
    return bool(explained[0] > max(0.5, *explained[1:]))


def _is_in_a_template(path: Path) -> bool:
    return bool(_TEMPLATE.search(path.name)) or (
        path.is_file() and is_nifti(path) and states_a_template(path)
    )


def _extent(volume: Volume) -> Array:
    corners = apply_affine(volume.affine, list(product(*((-0.5, size - 0.5) for size in volume.shape))))
    return np.array([corners.min(axis=0), corners.max(axis=0)])


def mean_over_time(frames: Array, image: Volume) -> Array:
    """Weighted by the durations of the frames of `image`."""
    weights = np.array([frame.duration for frame in image.frames] or [1] * len(frames), np.float32)
    return (
        np.asarray(np.einsum("t,tijk->ijk", weights / weights.sum(), frames)) if frames.ndim == 4 else frames
    )
