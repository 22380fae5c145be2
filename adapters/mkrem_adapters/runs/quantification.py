"""The numbers that `reconstruct` and `enhance` give with their image: the regional table and the findings.

The labels of a job: read, named, and moved as the MR image that they were drawn on.

Signs that labels do not belong where they are put.

The rows of the regional table and of the table of findings.
"""

import difflib
import logging
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, Self

import numpy as np

from mkrem_adapters.alignment import registration
from mkrem_adapters.alignment.checks import misfit
from mkrem_adapters.data import Volume
from mkrem_adapters.formats.images.nifti import is_nifti, states_a_template
from mkrem_adapters.formats.label_names import find_label_names, read_label_names, standard_names
from mkrem_adapters.formats.raw.scan import blaming
from mkrem_adapters.formats.suv import (
    activity_factor,
    in_suv,
    injection_fault,
    missing_for_suv,
    suv_factors,
    with_facts,
)
from mkrem_adapters.formats.tables import Row, columns_of, write_table
from mkrem_adapters.options.guided import GuidedOptions
from mkrem_adapters.options.regions import RegionOptions
from mkrem_adapters.refusals import doubt
from mkrem_adapters.runs.guides import Guide
from mkrem_adapters.runs.inputs import Inputs
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.quantification import RegionalValues, Regions, locate_findings, measure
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


REGION_COLUMNS = (
    *(
        "label",
        "name",
        "frame",
        "frame_start",
        "frame_duration",
        "volume_ml",
        "mean",
        "sd",
        "max",
        "peak",
        "units",
    ),
    *("suv", "suv_sd", "suv_max", "suv_peak", "suvr", "suvr_sd"),
)
FINDING_COLUMNS = (
    "finding",
    "x_mm",
    "y_mm",
    "z_mm",
    "label",
    "name",
    "volume_ml",
    "contrast",
    "significance",
)
_WHOLE = 0.99  # of a region's volume
_MOST_NAMED = 8


def region_rows(
    image: Volume,
    regions: Regions,
    names: Mapping[int, str],
    reference: Sequence[int] = (),
    replicates: Iterable[Array] | None = None,
    missing: Array | bool = False,
) -> list[Row]:
    """A row for each region and frame. Values are in Bq/ml if the image's unit tells how, and else in its own.

    What holds no measurement, such as NaN, padding and the voxels that are `missing`, is left out.
    """
    image = replace(image, data=np.where(missing | without_data(image.data), np.float32(np.nan), image.data))
    values = measure(image.data, regions, reference=reference, replicates=replicates)
    _warn_of_cut_regions(values, regions, names)
    to_activity = activity_factor(image)
    columns = {
        "volume_ml": values.volume,
        **_scaled(values, ("mean", "sd", "max", "peak"), to_activity or 1.0),
        "suvr": values.ratio,
        "suvr_sd": values.ratio_sd,
        **_suv_columns(image, regions, reference, values),
    }
    arrays = {name: np.atleast_2d(each) for name, each in columns.items() if each is not None}
    units = "Bq/ml" if to_activity else image.units
    return [
        {"label": label, "name": _name(label, names), **_frame_cells(image, frame)}
        | {name: float(each[frame, index]) for name, each in arrays.items()}
        | ({"units": units} if units else {})
        for index, label in enumerate(regions.labels.tolist())
        for frame in range(image.frame_count)
    ]


def finding_rows(
    image: Volume, pet_only: Array, significance: Array, regions: Regions | None, names: Mapping[int, str]
) -> list[Row]:
    """Of a dynamic scan, the mean over time is searched. `significance` is of that mean, or of each frame."""
    if significance.ndim == 4:  # Stouffer's sum, for noise whose variance falls with a frame's duration
        weights = np.sqrt([frame.duration for frame in image.frames] or np.ones(len(significance)))
        significance = np.tensordot(weights / np.linalg.norm(weights), significance, 1)
    activity, component = (mean_over_time(each, image) for each in (image.data, pet_only))
    findings = locate_findings(activity, component, significance, image.affine, regions=regions)
    rows: list[Row] = []
    for number, finding in enumerate(findings, 1):
        row: dict[str, Any] = {"finding": number}
        row |= {f"{axis}_mm": round(place, 2) for axis, place in zip("xyz", finding.position, strict=True)}
        if regions:
            row |= {"label": finding.label, "name": finding.label and _name(finding.label, names)}
        rows.append(
            row
            | {
                "volume_ml": finding.volume,
                "contrast": finding.contrast,
                "significance": finding.significance,
            }
        )
    return rows


def mean_over_time(frames: Array, image: Volume) -> Array:
    """Weighted by the durations of the frames of `image`."""
    weights = [frame.duration for frame in image.frames] or None
    return np.asarray(np.average(frames, axis=0, weights=weights)) if frames.ndim == 4 else frames


def _name(label: int, names: Mapping[int, str]) -> str:
    return names.get(label, str(label))


def _frame_cells(image: Volume, frame: int) -> dict[str, Any]:
    cells: dict[str, Any] = {"frame": frame + 1} if image.frame_count > 1 else {}
    if image.frames:
        cells |= {"frame_start": image.frames[frame].start, "frame_duration": image.frames[frame].duration}
    return cells


def _scaled(values: RegionalValues, columns: Sequence[str], factors: Any) -> dict[str, Array | None]:
    arrays = (values.mean, values.sd, values.maximum, values.peak)
    return {
        name: None if each is None else each * factors for name, each in zip(columns, arrays, strict=True)
    }


def _suv_columns(
    image: Volume, regions: Regions, reference: Sequence[int], values: RegionalValues
) -> dict[str, Array | None]:
    if missing := missing_for_suv(image):
        log.info("The table has no SUV, which needs %s.", ", and ".join(missing))
        return {}
    columns, factors = ("suv", "suv_sd", "suv_max", "suv_peak"), suv_factors(image)
    if factors.size == image.frame_count:
        return _scaled(values, columns, factors.reshape(-1, 1))
    # Bed positions that are not corrected for decay each have a factor of their own.
    corrected = measure(in_suv(image).data, regions, reference=reference)
    return _scaled(corrected, columns, 1.0) | {"suvr": corrected.ratio}


def _warn_of_cut_regions(values: RegionalValues, regions: Regions, names: Mapping[int, str]) -> None:
    shares = np.atleast_2d(values.volume).min(axis=0) / regions.volumes
    cut = [
        f"{_name(label, names)} ({share:.0%})"
        for label, share in zip(regions.labels.tolist(), shares, strict=True)
        if share < _WHOLE
    ]
    if cut:
        more = f", and {len(cut) - _MOST_NAMED} more" if len(cut) > _MOST_NAMED else ""
        log.warning(
            "The image covers only a part of these regions, and the table is of that part: %s%s.",
            ", ".join(cut[:_MOST_NAMED]),
            more,
        )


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


def with_given_facts(image: Volume, options: RegionOptions) -> Volume:
    """The weight, dose and uptake time that the user gave, in place of the header's."""
    minutes, dose = options.uptake_time, options.injected_dose and 1e6 * options.injected_dose
    injection = None if minutes is None else image.timing.scan_start - 60 * minutes
    image = with_facts(image, options.body_weight, dose, injection)
    if minutes is not None and (fault := injection_fault(image)):
        raise InputError(f"With an --uptake-time of {minutes:g}, {fault}. Give it in minutes.")
    return image


@dataclass(frozen=True)
class Tables:
    """Each field is an argument of `write_report`. `findings` is None if they were not looked for."""

    regions: Sequence[Row]
    findings: Sequence[Row] | None
    labels: Volume | None

    def write(self, options: GuidedOptions) -> dict[str, Any]:
        """Returns what the provenance record says of them."""
        if options.regions_path:
            write_table(options.regions_path, self.regions, columns_of(self.regions, REGION_COLUMNS))
        if options.findings_path and self.findings is not None:
            columns = [name for name in FINDING_COLUMNS if options.labels or name not in ("label", "name")]
            write_table(options.findings_path, self.findings, columns)
        return {} if self.findings is None else {"findings": len(self.findings)}


class Quantification:
    """Made before the long work, so that what cannot be measured is refused early.

    `image` need hold no values yet. `shift` is as for `open_guides`.
    """

    def __init__(
        self,
        options: GuidedOptions,
        inputs: Inputs,
        image: Volume,
        guides: Sequence[Guide],
        shift: Callable[[Volume, Path], Array | None] | None = None,
    ) -> None:
        if options.suv and (missing := missing_for_suv(image)):
            raise InputError(
                f"--suv needs {', and '.join(missing)}, which the scan does not state. "
                "--body-weight, --injected-dose and --uptake-time stand in for a header's."
            )
        self._options = options
        self._labels = labels = open_labels(options, inputs, guides[0].volume if guides else None)
        if labels and guides:
            check_space(labels, guides[0].volume, guides[0].path)
            labels.require_on(guides[0].volume, guides[0].path)
        elif labels:
            check_space(labels, image, getattr(options, "like", None) or options.output)
            self._labels = labels = labels.moved(shift(labels.volume, labels.path) if shift else None)
            labels.require_on(image, "the image")

    def guiding_labels(self, guides: Sequence[Guide]) -> Volume | None:
        """In the PET's coordinates, unless they are only to be measured."""
        labels = self._moved_with(guides)
        return labels.volume if labels and self._options.label_prior else None

    def _moved_with(self, guides: Sequence[Guide]) -> Labels | None:
        return self._labels and self._labels.moved(guides[0].transform if guides else None)

    def tables(
        self,
        image: Volume,
        guides: Sequence[Guide],
        pet_only: Array | None,
        significance: Array | None,
        replicates: Iterable[Array] | None = None,
        missing: Array | bool = False,
    ) -> Tables:
        """`missing` marks voxels that the input had no value for."""
        labels = self._moved_with(guides)
        regions = labels.regions(image) if labels else None
        rows = (
            region_rows(image, regions, labels.names, labels.reference, replicates, missing)
            if labels and regions
            else []
        )
        if pet_only is None or significance is None:
            if self._options.findings_path:
                level = logging.INFO if labels else logging.WARNING
                log.log(
                    level,
                    "There is no table of findings: it needs the PET-only component.",
                )
            return Tables(rows, None, labels.volume if labels else None)
        findings = finding_rows(image, pet_only, significance, regions, labels.names if labels else {})
        log.info("Findings that the guide does not explain: %d.", len(findings))
        return Tables(rows, findings, labels.volume if labels else None)
