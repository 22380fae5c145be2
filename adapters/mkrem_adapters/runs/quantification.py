"""The numbers that a job gives with its image: the tables of regions, of findings and of fits, and the maps."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mkrem_adapters.data import Frame, Volume
from mkrem_adapters.formats.bids.sidecar import sidecar_fields
from mkrem_adapters.formats.curves import Curves, FrameTimes, write_curves
from mkrem_adapters.formats.images import write_image
from mkrem_adapters.formats.suv import (
    activity_factor,
    in_suv,
    injection_fault,
    missing_for_suv,
    suv_factors,
    with_facts,
)
from mkrem_adapters.formats.tables import Row, columns_of, write_table
from mkrem_adapters.options.regions import RegionOptions, minutes_of
from mkrem_adapters.refusals import refuse_unless_forced
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.kinetics import Kinetics, map_names, window_weights, write_fits
from mkrem_adapters.runs.labels import Labels, Selection, mean_over_time, open_labels
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.quantification import RegionalValues, Regions, locate_findings, measure
from mkrem_plugin.quantification.regions import mean_curves, without_data
from mkrem_plugin.threads import elementwise

if TYPE_CHECKING:
    from mkrem_adapters.runs.guides import Guide

log = logging.getLogger(__name__)


REGION_COLUMNS = (
    *("label", "name", "frame", "frame_start", "frame_duration", "volume_ml", "mean", "sd", "max", "peak"),
    *("units", "suv", "suv_sd", "suv_max", "suv_peak", "suvr", "suvr_sd"),
)
FINDING_COLUMNS = (
    *("finding", "x_mm", "y_mm", "z_mm", "label", "name"),
    *("volume_ml", "contrast", "significance"),
)
_SCAN_FIELDS = (
    *("Units", "TracerName", "TracerRadionuclide", "RadionuclideHalfLife", "BodyWeight"),
    *("InjectedRadioactivity", "InjectedRadioactivityUnits", "TimeZero", "ScanStart", "InjectionStart"),
    *("ImageDecayCorrected", "ImageDecayCorrectionTime"),
)
_WHOLE = 0.99  # of a region's volume
_MOST_NAMED = 8


def _region_rows(
    image: Volume,
    regions: Regions,
    selection: Selection,
    replicates: Iterable[Array],
) -> list[Row]:
    """A row for each region and frame. Values are in Bq/ml if the image's unit tells how, and else in its own."""
    names, reference = selection.names, selection.reference
    values = measure(image.data, regions, reference=reference, replicates=replicates)
    if values.reference is not None and not np.isfinite(values.reference).any():
        raise InputError("The image has no values in the region of --reference. Choose one that it covers.")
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
    units = _units(image)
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


def table_paths(options: RegionOptions) -> list[Path]:
    """The tables that may be written beside the job's own output."""
    sidecar = options.curves_output and options.curves_output.with_suffix(".json")
    paths = (options.findings_path, options.fits_path, options.curves_output, sidecar)
    return list(filter(None, paths if options.measures_only else (options.regions_path, *paths)))


def map_paths(options: RegionOptions) -> list[Path]:
    return [options.map_path(name) for name in map_names(options)]


def output_paths(options: RegionOptions) -> list[Path]:
    return [*table_paths(options), *map_paths(options)]


def scan_fields(image: Volume) -> dict[str, Any]:
    """The BIDS fields that a fit of the image's curves needs."""
    return {
        key: value for key, value in sidecar_fields(image).items() if key in _SCAN_FIELDS and value != "n/a"
    }


@dataclass(frozen=True)
class Tables:
    """What was measured. `findings` is None if they were not looked for, and `scan` has the curves' BIDS fields.

    `refusal` says why there is no kinetic fit. It waits until the image, which took long to make, is written.
    """

    regions: Sequence[Row] = ()
    findings: Sequence[Row] | None = None
    labels: Volume | None = None
    reference_regions: Sequence[str] = ()
    kinetics: Sequence[Row] = ()
    parametric_maps: Mapping[str, Volume] = field(default_factory=dict)
    curves: Curves | None = None
    scan: Mapping[str, Any] = field(default_factory=dict)
    refusal: InputError | None = None

    def require_fit(self, image: Path) -> None:
        if self.refusal:
            raise InputError(f"{self.refusal} {image} is finished, and was kept. `mkrem measure` can fit it.")

    def for_report(self) -> dict[str, Any]:
        """Arguments of `write_report`."""
        return {
            name: value for name, value in vars(self).items() if name not in ("curves", "scan", "refusal")
        }

    def write(self, options: RegionOptions) -> dict[str, Any]:
        """Returns what the provenance record says of them."""
        if options.regions_path:
            write_table(options.regions_path, self.regions, columns_of(self.regions, REGION_COLUMNS))
        if options.findings_path and self.findings is not None:
            columns = [name for name in FINDING_COLUMNS if self.labels or name not in ("label", "name")]
            write_table(options.findings_path, self.findings, columns)
        if options.curves_output and self.curves:
            write_curves(options.curves_output, self.curves, self.scan)
        if options.fits_path and not self.refusal:
            write_fits(options.fits_path, self.kinetics)
        for name, volume in self.parametric_maps.items():
            write_image(volume, options.map_path(name))
        facts = {
            "scan": self.scan or None,
            "findings": None if self.findings is None else len(self.findings),
            "unwritten": [str(options.fits_path.absolute())] if self.refusal and options.fits_path else None,
        }
        return {name: fact for name, fact in facts.items() if fact is not None}


class Quantification:
    """What a job measures in its image. Made before the long work, so that what cannot be measured is refused early.

    `image` need hold no values yet. `shift` gives the transform of labels that follow no guide, or None.
    """

    def __init__(
        self,
        options: RegionOptions,
        inputs: Inputs,
        image: Volume,
        guides: Sequence["Guide"] = (),
        shift: Callable[[Volume, Path], Array | None] | None = None,
    ) -> None:
        if getattr(options, "suv", False) and (missing := missing_for_suv(image)):
            raise InputError(
                f"--suv needs {', and '.join(missing)}, which the scan does not state. "
                "--body-weight, --injected-dose and --uptake-time stand in for a header's."
            )
        source = options.image_source
        target, path = (guides[0].volume, guides[0].path) if guides else (image, source)
        labels = open_labels(options, inputs, target, path, is_guide=bool(guides))
        if labels and shift and not guides:
            labels = labels.moved(shift(labels.volume, labels.path))
        if labels:
            labels.require_on(target, path)
        options.check_model()
        times, is_calibrated = FrameTimes.of(image), activity_factor(image)
        self._options, self.labels, self._window, self._kinetics = options, labels, None, None
        if options.curves_output and not times.frames:
            raise InputError(f"{source}: --curves-output needs the frames' times, which it does not state.")
        if options.window:
            self._window = window_weights(options.window, times, source)
            self._decay = times.decay_factors(source) if np.count_nonzero(self._window) > 1 else None
        if options.blood and not is_calibrated:
            refuse_unless_forced(
                "%s: it is not in Bq/ml, so it cannot be held against the blood. State its unit, or calibrate it.",
                source,
            )
        if options.model:
            self._kinetics = Kinetics(options, inputs, times, _units(image), source)

    def guiding_labels(self, guides: Sequence["Guide"]) -> Volume | None:
        """In the PET's coordinates, unless they are only to be measured."""
        labels, guides_image = self._moved_with(guides), getattr(self._options, "label_prior", False)
        return labels.volume if labels and labels.is_segmentation and guides_image else None

    def _moved_with(self, guides: Sequence["Guide"]) -> Labels | None:
        return self.labels and self.labels.moved(guides[0].transform if guides else None)

    def tables(
        self,
        image: Volume,
        guides: Sequence["Guide"] = (),
        pet_only: Array | None = None,
        significance: Array | None = None,
        replicates: Iterable[Array] | None = None,
        missing: Array | bool = False,
    ) -> Tables:
        """`missing` marks voxels that the input had no value for. `replicates` are read more than once."""
        labels = self._moved_with(guides)
        regions, tables = labels.regions(image) if labels else None, Tables()
        if labels and regions:
            data = elementwise(np.ascontiguousarray, image.data)  # files hold the axes the other way round
            is_left_out = missing | without_data(data)

            def known(data: Array) -> Array:
                return np.where(is_left_out, np.float32(np.nan), data) if is_left_out.any() else data

            def others() -> Iterator[Array]:
                return map(known, () if replicates is None else replicates)

            tables = self._of_regions(replace(image, data=known(data)), labels, regions, others)
        if pet_only is None or significance is None:
            if self._options.findings_path:
                level = logging.INFO if labels else logging.WARNING
                log.log(level, "There is no table of findings: it needs the PET-only component.")
            return tables
        findings = finding_rows(
            image, pet_only, significance, regions, labels.selection.names if labels else {}
        )
        log.info("Findings that the guide does not explain: %d.", len(findings))
        return replace(tables, findings=findings)

    def _of_regions(
        self, image: Volume, labels: Labels, regions: Regions, replicates: Callable[[], Iterator[Array]]
    ) -> Tables:
        selection, unit = labels.selection, activity_factor(image) or 1.0
        regions = regions.pooled(selection.pools)
        others = (self._in_window(replace(image, data=each)).data for each in replicates())
        rows = _region_rows(self._in_window(image), regions, selection, others)
        scan = scan_fields(image) if image.frames else {}
        tables = Tables(rows, None, labels.volume, selection.reference_names, scan=scan)
        if not (self._kinetics or self._options.curves_output):
            return tables
        union = regions.union(selection.reference)

        def curves_of(data: Array) -> tuple[Array, Array]:
            frames = data.reshape(-1, *image.shape)
            return unit * mean_curves(frames, regions.fractions), unit * mean_curves(frames, union)[:, 0]

        values, reference = curves_of(image.data)
        curves = Curves(
            names=[selection.names[label] for label in regions.labels.tolist()],
            values=values,
            times=FrameTimes.of(image),
            units=_units(image),
            labels=regions.labels.tolist(),
            volumes=np.array([row["volume_ml"] for row in rows]).reshape(len(regions.labels), -1).max(axis=1),
        )
        if not self._kinetics:
            return replace(tables, curves=curves)
        resampled = list(map(curves_of, replicates()))
        pairs = zip(replicates(), (each for _, each in resampled), strict=True)
        labelled = regions.fractions.sum(axis=0).reshape(image.shape) >= 0.5
        try:
            fits = self._kinetics.rows(curves, reference, selection.reference_names, resampled)
            maps = self._kinetics.maps(image, unit, labelled, curves, reference, pairs)
        except InputError as error:
            if self._options.measures_only:
                raise
            return replace(tables, curves=curves, refusal=error)
        return replace(tables, curves=curves, kinetics=fits, parametric_maps=maps)

    def _in_window(self, image: Volume) -> Volume:
        """With `--window`, one frame: the mean over it."""
        if self._window is None:
            return image
        used, frames = np.flatnonzero(self._window), image.data.reshape(-1, *image.shape)
        if self._decay is None:
            return replace(image, data=frames[used[0]], frames=(image.frames[used[0]],))
        weights = self._window * self._decay / self._window.sum()
        first, last = 60 * np.array(minutes_of(str(self._options.window))) + (image.timing.injection or 0)
        mean = replace(
            image, data=np.tensordot(weights[used], frames[used], 1), frames=(Frame(first, last - first),)
        )
        if image.decay_correction == "NONE" and image.half_life:  # the weights have corrected it
            return replace(mean, decay_correction=None if image.timing.injection is None else "ADMIN")
        return mean


def _units(image: Volume) -> str | None:
    return "Bq/ml" if activity_factor(image) else image.units
