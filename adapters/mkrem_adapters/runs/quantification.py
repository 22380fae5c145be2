"""The numbers that a job gives with its image: the regional table and the table of findings."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.data import Volume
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
from mkrem_adapters.runs.guides import Guide
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.labels import Labels, check_space, mean_over_time, open_labels
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.quantification import RegionalValues, Regions, locate_findings, measure
from mkrem_plugin.quantification.regions import without_data

log = logging.getLogger(__name__)


REGION_COLUMNS = (
    *("label", "name", "frame", "frame_start", "frame_duration", "volume_ml", "mean", "sd", "max", "peak"),
    *("units", "suv", "suv_sd", "suv_max", "suv_peak", "suvr", "suvr_sd"),
)
FINDING_COLUMNS = (
    *("finding", "x_mm", "y_mm", "z_mm", "label", "name"),
    *("volume_ml", "contrast", "significance"),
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


def with_given_facts(image: Volume, options: RegionOptions) -> Volume:
    """The weight, dose and uptake time that the user gave, in place of the header's."""
    minutes, dose = options.uptake_time, options.injected_dose and 1e6 * options.injected_dose
    injection = None if minutes is None else image.timing.scan_start - 60 * minutes
    image = with_facts(image, options.body_weight, dose, injection)
    if minutes is not None and (fault := injection_fault(image)):
        raise InputError(f"With an --uptake-time of {minutes:g}, {fault}. Give it in minutes.")
    return image


def output_paths(options: RegionOptions) -> list[Path]:
    """Every table and map that may be written beside the job's own output."""
    paths = [getattr(options, name, None) for name in ("regions_path", "findings_path")]
    return list(filter(None, paths))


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
                log.log(level, "There is no table of findings: it needs the PET-only component.")
            return Tables(rows, None, labels.volume if labels else None)
        findings = finding_rows(image, pet_only, significance, regions, labels.names if labels else {})
        log.info("Findings that the guide does not explain: %d.", len(findings))
        return Tables(rows, findings, labels.volume if labels else None)
