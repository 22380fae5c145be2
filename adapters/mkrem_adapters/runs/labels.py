"""The regions of a job: read, named, checked, and moved with the MR image that they were drawn on."""

import difflib
import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Self

import numpy as np

from mkrem_adapters.alignment import registration
from mkrem_adapters.alignment.checks import misfit
from mkrem_adapters.data import Volume
from mkrem_adapters.formats.images.nifti import is_nifti, states_a_template
from mkrem_adapters.formats.label_names import find_label_names, read_label_names, standard_names
from mkrem_adapters.options.regions import RegionOptions
from mkrem_adapters.refusals import blaming, doubt
from mkrem_adapters.runs.inputs import Inputs
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.quantification import Regions
from mkrem_plugin.quantification.regions import region_numbers, whole_labels, without_data

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Labels:
    """`reference` holds the numbers of the reference regions."""

    path: Path
    volume: Volume
    names: Mapping[int, str]
    reference: Sequence[int]

    def moved(self, transform: Array | None) -> Self:
        return self if transform is None else replace(self, volume=registration.moved(self.volume, transform))

    def regions(self, image: Volume) -> Regions:
        return Regions(self.volume.data, self.volume.affine, image.shape, image.affine)

    def require_on(self, image: Volume, name: object) -> None:
        """Refuse labels that cannot be placed on `image`, or miss it."""
        if not (self.volume.has_position and image.has_position):
            is_same_size = np.allclose(self.volume.voxel_size, image.voxel_size, rtol=1e-3)
            if (
                self.volume.has_position
                or image.has_position
                or self.volume.shape != image.shape
                or not is_same_size
            ):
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


def open_labels(options: RegionOptions, inputs: Inputs, target: Volume | None) -> Labels | None:
    """`target` is the image to which `--labels-mr` is registered."""
    if options.labels is None:
        for name in ("label_names", "labels_mr", "reference", "regions_output"):
            if getattr(options, name, None):
                raise InputError(f"{options.declared()[name].label} needs regions. Give them with --labels.")
        return None
    volume = inputs.still_image("labels", options.labels)
    with blaming(options.labels):
        volume = replace(volume, data=whole_labels(volume.data))
        numbers = region_numbers(volume.data).tolist()
    table = options.label_names or find_label_names(options.labels)
    names = (not table and standard_names(options.labels, numbers)) or _names(table, numbers, inputs)
    with blaming(options.labels):
        reference = [number for word in options.reference for number in _numbers_of(word, numbers, names)]
    labels = Labels(options.labels, volume, names, reference)
    if options.labels_mr is None:
        return labels
    if target is None:
        raise InputError(
            "--labels-mr is registered to the guide, but there is none. Give it as --guide instead."
        )
    anatomy = inputs.still_image("labels_mr", options.labels_mr)
    with blaming(options.labels_mr):
        return labels.moved(registration.register(anatomy, replace(target, data=np.nan_to_num(target.data))))


def _names(table: Path | None, numbers: Sequence[int], inputs: Inputs) -> dict[int, str]:
    if table is None:
        log.info("No table names the regions, so they go by their numbers. Give one with --label-names.")
        return {}
    names = read_label_names(table)
    inputs.add("label_names", [table])
    log.info("The regions' names are from %s.", table)
    if unnamed := [number for number in numbers if number not in names]:
        log.warning("%s has no name for %d of the regions, such as %d.", table, len(unnamed), unnamed[0])
    return {number: names[number] for number in numbers if number in names}


def _numbers_of(word: str, numbers: Sequence[int], names: Mapping[int, str]) -> list[int]:
    """A name may hold a comma itself, so the whole word is tried first."""
    wanted = word.strip().casefold()
    found = [number for number in numbers if wanted == str(number)]
    if found := found or [number for number, name in names.items() if name.casefold() == wanted]:
        return found
    if "," in wanted.strip(","):
        return [
            number for part in word.split(",") if part.strip() for number in _numbers_of(part, numbers, names)
        ]
    close = difflib.get_close_matches(word, names.values(), 3, cutoff=0.5)
    hint = (
        f"Did you mean {' or '.join(close)}?"
        if close
        else "Give a region's number, or names with --label-names."
    )
    raise InputError(f"it has no region {word.strip()[:80]!r}, which --reference names. {hint}")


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


def mean_over_time(frames: Array, image: Volume) -> Array:
    """Weighted by the durations of the frames of `image`."""
    weights = [frame.duration for frame in image.frames] or None
    return np.asarray(np.average(frames, axis=0, weights=weights)) if frames.ndim == 4 else frames
