"""Tables of time-activity curves: the regions' curves, as mkrem and PETPrep write them, and the blood."""

import json
import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from mkrem_adapters.data import TIME_UNITS, Frame, Volume, becquerels, becquerels_per_ml, unit_name
from mkrem_adapters.formats.bids.sidecar import Fields, inherited_files, name_parts
from mkrem_adapters.formats.decay import DAY, checked_half_life, decay_factor, parse_clock
from mkrem_adapters.formats.output import staged
from mkrem_adapters.formats.tables import Table, write_table
from mkrem_adapters.refusals import refuse_unless_forced
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

_START, _END, _DURATION = (
    ("frame_start", "frametimesstart"),
    ("frame_end", "frametimesend"),
    ("frame_duration", "frameduration"),
)
_TIME = ("time", "times", "sample_time", "t")
_BLOOD_COLUMNS = {
    "input": ("aif", "input", "input_function", "parent_plasma", "plasma_parent"),
    "plasma": ("plasma_radioactivity", "plasma"),
    "whole": ("whole_blood_radioactivity", "whole_blood", "blood"),
    "parent": ("metabolite_parent_fraction", "parent_fraction"),
}
_SAME_INJECTION, _SAME_CLOCK = 60.0, 120.0  # s


@dataclass(frozen=True, kw_only=True)
class FrameTimes:
    """When the values of a curve were measured, in seconds from their file's time zero. `None` is unknown."""

    frames: tuple[Frame, ...]
    injection: float | None = None
    half_life: float | None = None
    is_corrected: bool | None = None  # for decay
    corrected_to: float | None = None
    clock: float | None = None  # time zero, in seconds after midnight

    @classmethod
    def of(cls, image: Volume) -> Self:
        return cls(
            frames=image.frames,
            injection=image.timing.injection,
            half_life=image.half_life,
            is_corrected=image.is_decay_corrected,
            corrected_to=image.decay_reference,
            clock=image.timing.clock,
        )

    @classmethod
    def stated(cls, frames: tuple[Frame, ...], fields: Fields) -> Self:
        nuclide = fields.text("TracerRadionuclide")
        return cls(
            frames=frames,
            injection=fields.time("InjectionStart"),
            half_life=checked_half_life(fields.time("RadionuclideHalfLife"), nuclide, fields.path),
            is_corrected=fields.flag("ImageDecayCorrected"),
            corrected_to=fields.time("ImageDecayCorrectionTime"),
            clock=parse_clock(fields.text("TimeZero")),
        )

    @property
    def starts(self) -> Array:
        """Of the frames, from the injection. If that is unknown, it is taken to be at time zero."""
        return np.array([frame.start for frame in self.frames]) - (self.injection or 0)

    @property
    def durations(self) -> Array:
        return np.array([frame.duration for frame in self.frames])

    def decay_factors(self, source: object, *, to_injection: bool = False) -> Array:
        """What corrects each frame for decay: to one time, or if that matters `to_injection`."""
        injection, ones = self.injection or 0.0, np.ones(len(self.frames))
        is_raw = self.is_corrected is False
        later = self.corrected_to - injection if to_injection and self.corrected_to is not None else 0.0
        if self.half_life and is_raw:
            return np.array([decay_factor(frame, injection, self.half_life) for frame in self.frames])
        if self.half_life:
            return ones * 2 ** (later / self.half_life)
        if is_raw or abs(later) > _SAME_INJECTION:
            refuse_unless_forced(
                "%s: it is not corrected for decay%s, and states no half-life. Name the radionuclide in its header or "
                "sidecar, or give --half-life.",
                *(source, "" if is_raw else " to the injection"),
            )
        return ones


@dataclass(frozen=True, kw_only=True, eq=False)
class Curves:
    """The mean `values[frame, region]`. `labels` are the regions' numbers, and `volumes` are in ml."""

    names: Sequence[str]
    values: Array
    times: FrameTimes
    units: str | None = None
    labels: Sequence[int] | None = None
    volumes: Array | None = None
    files: Sequence[Path] = field(default=())


def write_curves(path: Path, curves: Curves, scan: Mapping[str, Any]) -> None:
    """As PETPrep's `_tacs.tsv`. Its sidecar has the BIDS fields of the `scan`, and what kinfitr's app looks for."""
    assert curves.labels is not None
    assert curves.volumes is not None
    if not curves.times.frames:
        raise InputError(f"{path}: curves need the frames' times, which the image does not state.")
    headings = ["frame_start", "frame_end", *curves.names]
    if len(set(headings)) < len(headings):
        headings[2:] = [
            f"{name}_{label}" if headings.count(name) > 1 else name
            for name, label in zip(curves.names, curves.labels, strict=True)
        ]
    rows = [
        dict(zip(headings, [frame.start, frame.start + frame.duration, *values], strict=True))
        for frame, values in zip(curves.times.frames, curves.values, strict=True)
    ]
    write_table(path, rows, headings)
    units = (curves.units or "unknown").replace("/ml", "/mL")
    fields = {**scan, "Units": units, "radioactivity": {"Units": units}}
    fields |= {"body_weight": scan["BodyWeight"]} if "BodyWeight" in scan else {}
    fields |= {"RegionLabels": list(curves.labels), "RegionVolumes": curves.volumes.round(6).tolist()}
    with staged(path.with_suffix(".json")) as scratch:
        scratch.write_text(json.dumps(fields, indent=2, default=lambda number: number.item()) + "\n")


def read_curves(path: Path, recorded: Mapping[str, Any] | None = None) -> Curves:
    """A table with a row for each region and frame, or with a column for each region.

    The scan's times and units are those that were `recorded` with it, or else those of its sidecars.
    """
    table = Table.read(path, lambda cells: _place(cells, _START) is not None)
    if table is None or not table.rows:
        raise InputError(
            f"{path}: it has no curves under a column frame_start. Give the regional table of a scan whose frames "
            "have times, or PETPrep's _tacs.tsv."
        )
    sidecars = [] if recorded else _sidecars(path)
    fields = Fields.load(*sidecars) if sidecars else Fields(recorded or {}, path)
    first, last, length = (_place(table.header, names) for names in (_START, _END, _DURATION))
    if first is None or (second := last if length is None else length) is None:
        raise InputError(f"{path}: it has no column frame_end or frame_duration. Add one, in seconds.")
    spans = table.numbers([first, second]) * [_in_seconds(table, place, fields) for place in (first, second)]
    spans[:, 1] -= spans[:, 0] if length is None else 0
    if len(bad := np.flatnonzero(~(np.isfinite(spans).all(axis=1) & (spans[:, 1] > 0)))):
        raise InputError(
            f"{path}: line {list(table.rows)[bad[0]]}: the frame has no start, or no length. Mend its times."
        )
    distinct, frame_of_row = np.unique(spans, axis=0, return_inverse=True)
    times = FrameTimes.stated(tuple(Frame(*span) for span in distinct.tolist()), fields)
    if _place(table.header, ["mean"]) is None or _place(table.header, ["name", "label"]) is None:
        curves = _by_column(table, {first, last, length}, frame_of_row, times, fields)
    else:
        curves = _by_row(table, frame_of_row, times)
    if factor := becquerels_per_ml(curves.units):
        curves = replace(curves, values=curves.values * factor, units="Bq/ml")
    return replace(curves, files=[path, *sidecars])


def _sidecars(table: Path) -> list[Path]:
    """The most general first: that of the PET image in BIDS, that of the image that mkrem wrote, and its own."""
    entities = name_parts(table)[0]
    scans = [
        path
        for path in sorted(table.parent.glob("sub-*_pet.json"), key=lambda path: len(path.name))
        if {key: value for key, value in name_parts(path)[0].items() if key != "desc"}.items()
        <= entities.items()
    ]
    image = table.with_name(table.stem.removesuffix("_regions") + ".json")
    return list(filter(Path.is_file, dict.fromkeys([*scans[-1:], image, table.with_suffix(".json")])))


def _by_column(
    table: Table, taken: set[int | None], frame_of_row: Array, times: FrameTimes, fields: Fields
) -> Curves:
    taken = taken | {_place(table.header, [name]) for name in ("frame", "frame_mid", "index", "")}
    places = [place for place, name in enumerate(table.header) if place not in taken and name]
    if not places or len(frame_of_row) > len(times.frames):
        raise InputError(f"{table.path}: it must have a column for each region, and one row for each frame.")
    labels, volumes = (fields.numbers(key) for key in ("RegionLabels", "RegionVolumes"))
    is_ours = len(labels) == len(volumes) == len(places)
    return Curves(
        names=[table.header[place] for place in places],
        values=table.numbers(places)[np.argsort(frame_of_row)],
        times=times,
        units=unit_name(_stated_unit(fields, "radioactivity") or fields.text("Units")),
        labels=list(map(int, labels)) if is_ours else None,
        volumes=np.array(volumes) if is_ours else None,
    )


def _by_row(table: Table, frame_of_row: Array, times: FrameTimes) -> Curves:
    label, name, mean, volume, units = (
        _place(table.header, [each]) for each in ("label", "name", "mean", "volume_ml", "units")
    )
    assert mean is not None
    rows = list(table.rows.values())
    keys = [tuple(cells[place] for place in (label, name) if place is not None) for cells in rows]
    regions = {key: index for index, key in enumerate(dict.fromkeys(keys))}
    cells = (frame_of_row, np.array([regions[key] for key in keys]))
    if len(set(zip(*cells, strict=True))) < len(rows):
        raise InputError(
            f"{table.path}: a region has two rows for one frame. Give the table of one scan, not a group's."
        )

    def column(place: int) -> Array:
        values = np.full((len(times.frames), len(regions)), np.nan)
        values[cells] = table.numbers([place])[:, 0]
        return values

    labels = None if label is None else np.fmax.reduce(column(label))
    return Curves(
        names=[key[-1] for key in regions],
        values=column(mean),
        times=times,
        units=None if units is None else unit_name(rows[0][units]),
        labels=labels.astype(int).tolist() if labels is not None and np.isfinite(labels).all() else None,
        volumes=None if volume is None else np.nan_to_num(np.fmax.reduce(column(volume))),
    )


def joined(runs: Sequence[Curves], *, to_injection: bool) -> Curves:
    """The runs of one injection as one scan, on the clock of the first, and corrected for decay alike."""
    first = runs[0]
    frames, values = list[Frame](), list[Array]()
    for run in runs:
        path, times = run.files[0], run.times
        if (sorted(run.names), run.units) != (sorted(first.names), first.units):
            raise InputError(
                f"{path}: its regions or its unit are not those of {first.files[0]}. Measure both alike."
            )
        if (
            times.clock is not None
            and first.times.clock is not None
            and None not in (times.injection, first.times.injection)
        ):
            apart = times.clock + (times.injection or 0) - first.times.clock - (first.times.injection or 0)
            if abs((apart + DAY / 2) % DAY - DAY / 2) > _SAME_INJECTION:
                raise InputError(
                    f"{path}: its injection is not that of {first.files[0]}. Fit each on its own."
                )
        columns = (
            range(len(run.names)) if run.names == first.names else map(list(run.names).index, first.names)
        )
        factors = times.decay_factors(path, to_injection=to_injection or len(runs) > 1)
        values += list(run.values[:, list(columns)] * factors[:, None])
        frames += map(Frame, times.starts + (first.times.injection or 0), times.durations)
    order = np.argsort([frame.start for frame in frames])
    times = replace(
        first.times,
        frames=tuple(frames[index] for index in order),
        is_corrected=True,
        corrected_to=first.times.injection or 0.0,
    )
    return replace(first, values=np.array(values)[order], times=times)


def read_blood(paths: Sequence[Path], times: FrameTimes, units: str | None) -> tuple[Array, Array, Array]:
    """The samples' times from the injection, the parent tracer in the plasma, and the whole blood.

    The tables are BIDS's recordings of one scan, or an input function. Both activities come in the curves' `units`,
    and corrected for decay to the injection.
    """
    series: dict[str, list[Array]] = {}
    for path in paths:
        for kind, samples in _blood_samples(path, units).items():
            series.setdefault(kind, []).append(samples)
    known = {kind: _merged(parts) for kind, parts in series.items()}
    if known.keys() <= {"parent"}:
        raise InputError(
            f"{paths[0]}: it has no column plasma_radioactivity, whole_blood_radioactivity or AIF."
        )
    seconds, plasma = known["input"] if "input" in known else _parent_in_plasma(known, paths)
    whole = np.interp(seconds, *known.get("whole", known.get("plasma", (seconds, plasma))))
    # BIDS counts from time zero. If the tracer arrives then, and not at the injection, the blood counts from that.
    arrival, injection = seconds[np.argmax(plasma > plasma.max() / 5)], times.injection or 0.0
    if abs(injection) > _SAME_CLOCK and abs(arrival) < abs(arrival - injection):
        log.info("The blood's times and decay count from the injection, and not from the scan's time zero.")
        injection = 0.0
    decay = 2 ** (-injection / times.half_life) if times.half_life else 1.0
    return seconds - injection, plasma * decay, whole * decay


def blood_sidecars(path: Path) -> list[Path]:
    return list(
        filter(Path.is_file, dict.fromkeys([*inherited_files(path, ".json"), path.with_suffix(".json")]))
    )


def _blood_fields(path: Path) -> Fields:
    return Fields.load(*sidecars) if (sidecars := blood_sidecars(path)) else Fields({}, path)


def _blood_samples(path: Path, units: str | None) -> dict[str, Array]:
    """The times and values `[2, sample]` of each kind of column that has any."""
    table = Table.read(path, lambda cells: len(cells) > 1 and _place(cells, _TIME) is not None, spaces=True)
    if table is None or (time := _place(table.header, _TIME)) is None:
        raise InputError(
            f"{path}: it has no column `time`. Give BIDS's _blood.tsv, or the columns time and AIF."
        )
    fields, places = (
        _blood_fields(path),
        {kind: _place(table.header, names) for kind, names in _BLOOD_COLUMNS.items()},
    )
    if len(table.header) == 2 and set(places.values()) == {None}:
        places["input"] = 1 - time
    found: dict[str, Array] = {}
    for kind, place in places.items():
        if place is not None:
            samples = table.numbers([time, place])
            samples = samples[np.isfinite(samples).all(axis=1)].T
            samples[0] *= _in_seconds(table, time, fields)
            is_percent = kind == "parent" and samples[1].max(initial=0) > 2
            samples[1] *= (
                0.01
                if is_percent
                else 1
                if kind == "parent"
                else _activity_factor(table, place, fields, units)
            )
            found |= {kind: samples} if samples.size else {}
    return found


def _merged(parts: Sequence[Array]) -> Array:
    """In the order of time. Where an autosampler ran, its many samples stand for the manual ones."""
    samples, *others = sorted(parts, key=lambda part: np.ptp(part[0]) / part.shape[1])
    for other in others:
        samples = np.hstack(
            [samples, other[:, (other[0] < samples[0].min()) | (other[0] > samples[0].max())]]
        )
    seconds, sample_of = np.unique(samples[0], return_inverse=True)
    return np.array([seconds, np.bincount(sample_of, samples[1]) / np.bincount(sample_of)])


def _parent_in_plasma(known: Mapping[str, Array], paths: Sequence[Path]) -> tuple[Array, Array]:
    """Where only the whole blood was counted, the plasma follows from the ratio of the two in the other samples."""
    if "plasma" not in known:
        refuse_unless_forced(
            "%s: it holds only whole blood. Add the samples of plasma, or call the column AIF if it is the input.",
            paths[0],
        )
    drawn, whole = known["whole" if "whole" in known else "plasma"]
    counted, plasma = known.get("plasma", (drawn, whole))
    seconds, beside = np.union1d(counted, drawn), np.interp(counted, drawn, whole, np.nan, np.nan)
    values = np.interp(seconds, counted, plasma)
    if (has_both := beside > 0.01 * whole.max()).any():
        ratios = np.interp(seconds, counted[has_both], plasma[has_both] / beside[has_both])
        values = np.where(np.isin(seconds, counted), values, ratios * np.interp(seconds, drawn, whole))
    if "parent" in known:
        times, fractions = known["parent"]
        start = (
            [] if times[0] <= max(seconds[0], 0) else [max(seconds[0], 0)]
        )  # when nothing is metabolised yet
        return seconds, values * np.interp(seconds, [*start, *times], [*[1.0] * len(start), *fractions])
    if any(_blood_fields(path).flag("MetaboliteAvail") for path in paths):
        refuse_unless_forced(
            "%s: its sidecar states metabolites, but no table has a metabolite_parent_fraction. Add it.",
            paths[0],
        )
    else:
        log.warning(
            "%s has no parent fraction, so the tracer is taken to have no metabolites, as FDG.", paths[0]
        )
    return seconds, values


def _parts(heading: str) -> tuple[str, str]:
    """`Sample time [min]` gives "sample_time" and "min"."""
    name, unit, *_ = *re.split(r"[(\[\])]", heading), ""
    return re.sub(r"[\s-]+", "_", name.strip(" #_").lower()), unit.strip()


def _place(header: Sequence[str], names: Sequence[str]) -> int | None:
    return next(
        (place for name in names for place, cell in enumerate(header) if _parts(cell)[0] == name), None
    )


def _stated_unit(fields: Fields, column: str) -> str:
    """R's writers put the text in a list."""
    described = fields.value(column)
    unit = Fields(described, fields.path).value("Units") if isinstance(described, dict) else None
    return str((unit[0] if isinstance(unit, list) else unit) or "")


def _unit(table: Table, place: int, fields: Fields) -> str:
    return _parts(table.header[place])[1] or _stated_unit(fields, table.header[place])


def _in_seconds(table: Table, place: int, fields: Fields) -> float:
    if (unit := _unit(table, place, fields).lower()) not in TIME_UNITS:
        raise InputError(
            f"{table.path}: its {table.header[place]:.40} is in {unit!r:.40}. Give the times in s or min."
        )
    return float(TIME_UNITS[unit])


def _activity_factor(table: Table, place: int, fields: Fields, units: str | None) -> float:
    """What takes a column to `units`. "Bq" stands for Bq/ml, and so do curves that state no unit."""
    unit = _unit(table, place, fields)
    if not unit or unit_name(unit) == units:
        return 1.0
    factor = becquerels_per_ml(unit) or becquerels(unit)
    if not factor or units not in (None, "Bq/ml"):
        raise InputError(
            f"{table.path}: its {table.header[place]:.40} is in {unit:.40}, which cannot be converted to the curves' "
            f"{units or 'Bq/ml'}. Give both as activity in each ml."
        )
    return factor
