"""The report of one run: one HTML file that needs no other.

It opens with the checks that say whether to trust the run. The viewer, the tables and the charts follow.
"""

import hashlib
import math
import numbers
import os
from base64 import b64encode
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from functools import partial
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from mkrem_adapters.data import CORRECTIONS, Volume, check_volume
from mkrem_adapters.formats.output import staged, without_absolute_paths
from mkrem_adapters.formats.tables import Row, columns_of, write_table
from mkrem_adapters.motion.poses import NOTABLE, HeadMotion
from mkrem_adapters.report import charts
from mkrem_adapters.report.viewer import Viewer
from mkrem_plugin.arrays import Array

FORMAT_VERSION = 1

Curve = Sequence[float] | Array


def write_report(
    path: Path | str,
    image: Volume,
    *,
    title: str = "Reconstruction",
    method: str = "MKREM",
    reference: Volume | Array | None = None,
    reference_name: str = "OSEM",
    guides: Sequence[Volume | Array] = (),
    pet_only: Volume | Array | None = None,
    convergence: Mapping[str, Curve] | None = None,
    fit: Mapping[str, tuple[Curve, Curve]] | None = None,
    tuning: Sequence[Mapping[str, Any]] = (),
    settings: Mapping[str, Any] | None = None,
    warnings: Sequence[str] = (),
    versions: Mapping[str, str] | None = None,
    regions: Sequence[Row] = (),
    findings: Sequence[Row] | None = None,
    uncertainty: Volume | Array | None = None,
    labels: Volume | None = None,
    motion: HeadMotion | None = None,
    corrections: Mapping[str, str] | None = None,
    moves: Mapping[str, float | None] | None = None,
    guidance: float | None = None,
    mu_map: Volume | None = None,
    reference_regions: Sequence[str] = (),
    kinetics: Sequence[Row] = (),
    parametric_maps: Mapping[str, Volume] | None = None,
    index: Path | str | None = None,
) -> None:
    """Write the report whole or not at all. It has a section for each thing that is given.

    An array lies on the grid of `image`; a `Volume` may have any grid.

    Args:
        reference: An image to compare with, in the units of `image`.
        convergence: For each stage, its objective at each iteration.
        fit: For the name of an axis, the measured and the fitted counts along it.
        tuning: For each candidate its settings, its "score", and "chosen" if it won.
        regions: The rows of the regional table. `labels` hold their numbers.
        findings: The rows of the table of findings, or `None` if none were looked for.
        uncertainty: A map of standard deviation.
        corrections: For each effect, "applied, " and how, or "not applied". By default, what `image` states.
        moves: For each image that was aligned, how far it moved in mm, or `None` if it was not checked.
        guidance: The share of the guide's fine detail that was kept.
        kinetics: For each region its "name" and parameters; and its frames' "times" in seconds, with the values
            that were "measured" and "fitted" there.
        index: The page to link back to.

    Examples:
        >>> from mkrem_adapters import Volume
        >>> from mkrem_adapters.report import write_report
        >>> volume = Volume(np.ones((4, 4, 3), np.float32), np.diag([2.0, 2.0, 3.0, 1.0]))
        >>> write_report("report.html", volume, title="sub-01")
    """
    path = Path(path)
    check_volume(image, path)
    viewer = Viewer(image, method)
    viewer.add(reference_name, "reference", reference, image.units)
    for number, guide in enumerate(guides, 1):
        viewer.add(guide_name(number, len(guides)), "guide", guide)
    viewer.add("PET-only component", "component", pet_only, image.units)
    viewer.add("Noise (SD)", "noise", uncertainty, image.units)
    viewer.add("Mu-map", "mu", mu_map, mu_map.units if mu_map else None)
    for name, volume in (parametric_maps or {}).items():
        viewer.add(name, "map", volume, volume.units)
    if labels:
        viewer.add_labels(labels)

    stages = {name: np.asarray(values, float) for name, values in (convergence or {}).items() if len(values)}
    profiles = {name: charts.profiles(name, *pair) for name, pair in (fit or {}).items()}
    relative = partial(without_absolute_paths, folder=path.parent)
    write_page(
        path,
        "report.html",
        scripts=["tables.js", "viewer.js", "curves.js"],
        title=title,
        index=index,
        warnings=[*map(relative, dict.fromkeys(warnings)), *viewer.warnings],
        corrections=corrections or _stated_corrections(image),
        alignment=list(_alignment_checks(moves or {}, motion, image)),
        agreement=list(_fit_checks(profiles, viewer, guidance)),
        viewer=viewer.packed(
            {row["label"]: _name(row) for row in regions if _name(row) != str(row["label"])}
        ),
        overview=viewer.overview(),
        findings=None if findings is None else _findings_table(findings, viewer),
        regions=regions and _regions_table(regions, reference_regions),
        kinetics=kinetics and _kinetics_table(kinetics, regions),
        curves=_curves(regions, kinetics),
        activity=[charts.activity_chart(viewer, image.frames)] if image.frame_count > 1 else [],
        motion=charts.motion_charts(motion) if motion else [],
        stages=stages,
        convergence=[charts.convergence_chart(stages)] if stages else [],
        fit=[charts.fit_chart(name, *pair) for name, pair in profiles.items()],
        tuning=tuning,
        tuning_columns=[name for name in columns_of(tuning) if name != "chosen"],
        tuning_charts=[charts.tuning_chart(tuning)] if any("score" in row for row in tuning) else [],
        facts=list(_facts(image)),
        settings=[(name, relative(shown(value))) for name, value in _flattened(settings or {})],
        versions=list((versions or {}).items()),
    )


def guide_name(number: int, count: int) -> str:
    return f"Guide {number}" if count > 1 else "Guide"


def write_page(path: Path, template: str, *, scripts: Sequence[str], **values: Any) -> None:
    """Fill a template. Every value is escaped, and the page forbids any script but its own."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters["shown"] = shown
    environment.filters["link"] = lambda to: "./" + quote(os.fsencode(relative_path(to, path.parent)))
    code = "".join((files(__package__) / "templates" / name).read_text(encoding="utf-8") for name in scripts)
    page = environment.get_template(template).render(
        format_version=FORMAT_VERSION,
        written=datetime.now(UTC),
        script=code,
        script_hash=b64encode(hashlib.sha256(code.encode()).digest()).decode(),
        **values,
    )
    with staged(path) as scratch:
        scratch.write_bytes(page.encode("utf-8", "backslashreplace"))  # a file name need not be UTF-8


def relative_path(path: Path | str, folder: Path) -> str:
    return Path(os.path.relpath(path, folder)).as_posix()


def shown(value: Any) -> str:
    """A setting as a person reads it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None:
        return "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.7g}"
    if isinstance(value, Mapping):
        return "; ".join(f"{key}: {shown(item)}" for key, item in value.items()) or "none"
    if isinstance(value, list | tuple):
        nested = (list, tuple, Mapping)
        return ", ".join(f"({shown(x)})" if isinstance(x, nested) else shown(x) for x in value) or "none"
    return str(value)


# The checks at the top of the page

_LARGE_MOVE = 10.0  # mm; a registration that went so far may have gone wrong
_LARGE_MISFIT = 0.05
_SURE = 3.0  # standard deviations


class Check(NamedTuple):
    """One figure at the top of the page. A concern is marked, and keeps the page from looking clear."""

    name: str
    value: str
    note: str = ""
    is_concern: bool = False


def _stated_corrections(image: Volume) -> dict[str, str]:
    """A header that is silent on a correction does not say that it was left out."""
    codes = image.corrections or ()
    made = {CORRECTIONS[code]: code in codes or None for code in ("NORM", "DTIM", "ATTN", "RAN", "SCAT")}
    made |= {CORRECTIONS.get(code, code): True for code in codes}
    words = {True: "applied, as the image states", False: "not applied", None: "not stated"}
    return {name: words[is_made] for name, is_made in (made | {"decay": image.is_decay_corrected}).items()}


def _alignment_checks(
    moves: Mapping[str, float | None], motion: HeadMotion | None, image: Volume
) -> Iterator[Check]:
    for name, distance in moves.items():
        if not distance:
            yield Check(name, "not checked" if distance is None else "not moved")
        else:
            is_large = distance > _LARGE_MOVE
            note = "That is far: check it in the fusion." if is_large else ""
            yield Check(name, f"moved {distance:.1f} mm", note, is_large)
    if motion and not motion.motion.is_still:
        note = "Corrected." if motion.is_corrected else "Not corrected."
        is_blurred = not motion.is_corrected and motion.extent > NOTABLE
        yield Check("Head", f"moved {motion.extent:.1f} mm", note, is_blurred)
    elif motion and (motion.moments or image.frame_count > 1):
        yield Check("Head", "not seen to move")
    else:
        yield Check("Head", "not checked for motion")


def _fit_checks(
    profiles: Mapping[str, tuple[Array, Array]], viewer: Viewer, guidance: float | None
) -> Iterator[Check]:
    """Without counts, the result is held against the image that it is compared with."""
    reference = next((layer for layer in viewer.layers if layer.role == "reference"), None)
    if profiles:
        misfits = {name: _misfit(*pair) for name, pair in profiles.items()}
        name, misfit = max(misfits.items(), key=lambda item: item[1])
        note = f"Beyond the noise, in the sums by {name.lower()}." if misfit else ""
        value = f"{misfit:.1%}" if misfit else "within the noise"
        yield Check("Misfit to the counts", value, note, misfit > _LARGE_MISFIT)
        yield from _total_check("Fitted counts", *profiles[name][::-1], "Of those measured.")
    elif reference and reference.data.shape == viewer.result.data.shape:
        yield from _total_check(
            "Total activity", viewer.result.data, reference.data, f"Against {reference.name}."
        )
    if guidance is not None:
        yield Check("Guide's detail kept", f"{guidance:.0%}", "As far as the PET bears it out.")


def _total_check(name: str, values: Array, others: Array, note: str) -> Iterator[Check]:
    if total := np.nansum(others, dtype=float):
        ratio = np.nansum(values, dtype=float) / total
        yield Check(name, f"{ratio:.1%}", note, not abs(ratio - 1) <= _LARGE_MISFIT)


def _misfit(measured: Array, fitted: Array) -> float:
    """The relative RMS difference of two profiles of counts, less the share of Poisson noise.

        misfit = sqrt(sum((measured - fitted)^2 - mean) / sum(mean^2)),  mean = (measured + fitted) / 2

    It is 0 where noise alone could give it.
    """
    mean = (measured + fitted) / 2
    excess, power = np.sum((measured - fitted) ** 2 - mean), np.sum(mean**2)
    return 0.0 if excess <= _SURE * math.sqrt(2 * power) else math.sqrt(excess / power)


# Tables and curves

_FIRST_CURVES = 6
_REGION_HEADINGS = {
    "label": "Label",
    "name": "Region",
    "volume_ml": "Volume (ml)",
    "mean": "Mean{units}",
    "sd": "SD",
    "max": "Maximum",
    "peak": "Peak",
    "suv": "SUV",
    "suv_sd": "SUV SD",
    "suv_max": "SUV max",
    "suv_peak": "SUV peak",
    "suvr": "SUVR",
    "suvr_sd": "SUVR SD",
}
_FIT_HEADINGS = {"label": "Label", "name": "Region", "status": "Status"}
_SHARED_BY_FITS = {
    "model": "Model: {}",
    "reference": "Reference region: {}",
    "t_star": "t*: {} min",
    "delay": "Delay: {} s",
}
_CURVE_KEYS = ("times", "measured", "fitted")


class Table(NamedTuple):
    """A table as the page shows it.

    Attributes:
        rows: Each has its "cells" in every frame. A click on it leads to its "voxel" or "label", if it has one.
        download: The rows as they were given, as a CSV file in base64.
        notes: What holds for all rows.
    """

    headings: Sequence[str]
    rows: Sequence[Mapping[str, Any]]
    download: str
    notes: Sequence[str] = ()


def _findings_table(findings: Sequence[Row], viewer: Viewer) -> Table:
    has_regions = any("name" in row for row in findings)
    rows = []
    for number, row in enumerate(findings, 1):
        place, contrast = [row[f"{axis}_mm"] for axis in "xyz"], _finite(row["contrast"])
        cells = [
            str(number),
            *[_rounded(row.get("name"))] * has_regions,
            ", ".join(f"{position:z.1f}" for position in place),
            _rounded(row["volume_ml"], 3),
            "" if contrast is None else f"{contrast:+.0%}",
            f"{row['significance']:+.1f}",
        ]
        rows.append({"cells": [cells], "voxel": viewer.voxel_at(place)})
    headings = [
        "Number",
        *["Region"] * has_regions,
        "Place (RAS, mm)",
        "Volume (ml)",
        "Contrast",
        "Significance",
    ]
    return Table(headings, rows, _as_csv(findings))


def _regions_table(regions: Sequence[Row], reference: Sequence[str]) -> Table:
    """A row for each region. The curves of the largest are drawn at first."""
    columns = [name for name in _REGION_HEADINGS if name in regions[0]]
    by_region = _by_region(regions)
    largest = sorted(by_region, key=lambda frames: -frames[0].get("volume_ml", 0))[:_FIRST_CURVES]
    rows = [
        {
            "cells": [[_rounded(row.get(name)) for name in columns] for row in frames],
            "label": frames[0]["label"],
            "name": _name(frames[0]),
            "is_drawn": any(frames is each for each in largest),
        }
        for frames in by_region
    ]
    headings = [_REGION_HEADINGS[name].format(units=_units(regions)) for name in columns]
    notes = [f"Reference region: {', '.join(reference)}"] if reference else []
    if len(by_region[0]) == 1 and "frame_start" in regions[0]:
        notes.append("From {:.4g} to {:.4g} min".format(*_minutes(regions[0])))
    return Table(headings, rows, _as_csv(regions), notes)


def _kinetics_table(kinetics: Sequence[Row], regions: Sequence[Row]) -> Table:
    """A row for each region. What the fits share is said once, above them."""
    fits = [{name: value for name, value in row.items() if name not in _CURVE_KEYS} for row in kinetics]
    cells = {name: [_rounded(row.get(name), 3) for row in fits] for name in columns_of(fits)}
    shared = [name for name in _SHARED_BY_FITS if len(set(cells.get(name, ()))) == 1]
    notes = [_SHARED_BY_FITS[name].format(value) for name in shared if (value := cells.pop(name)[0])]
    labels = {_name(row): row["label"] for row in regions}
    rows = [
        {"cells": [own], "label": labels.get(_name(row)), "name": _name(row)}
        for row, own in zip(fits, zip(*cells.values(), strict=True), strict=True)
    ]
    return Table([_FIT_HEADINGS.get(name, name) for name in cells], rows, _as_csv(fits), notes)


def _curves(regions: Sequence[Row], kinetics: Sequence[Row]) -> dict[str, Any]:
    """All that `curves.js` reads: the curves of the table's regions, and those of the fits."""
    outcome = next((name for name in ("BPnd", "VT", "Ki") if name in columns_of(kinetics)), "")
    fits = [
        {
            "name": _name(row),
            "times": [float(time) / 60 for time in row["times"]],
            "means": list(map(_finite, row["measured"])),
            "fitted": [] if row["fitted"] is None else list(map(_finite, row["fitted"])),
            "outcome": f"{outcome} {value}"
            if (value := _rounded(row.get(outcome), 3))
            else row.get("status"),
        }
        for row in kinetics
    ]
    is_timed, fit_of = any("frame_start" in row for row in regions), {fit["name"]: fit for fit in fits}
    curves = [
        fit_of.get(_name(frames[0]), {})
        | {
            "name": _name(frames[0]),
            "times": [sum(_minutes(row)) / 2 if is_timed else n for n, row in enumerate(frames, 1)],
            "means": [_finite(row.get("mean")) for row in frames],
            "deviations": [_finite(row.get("sd")) for row in frames],
        }
        for frames in _by_region(regions)
        if len(frames) > 1
    ]
    across = "Middle of the frame (min)" if is_timed or fits else "Frame"
    return {"across": across, "up": f"Mean{_units(regions)}", "regions": curves, "fits": fits}


def _minutes(row: Row) -> tuple[float, float]:
    """When a row's frame starts and ends."""
    return float(row["frame_start"]) / 60, float(row["frame_start"] + row["frame_duration"]) / 60


def _by_region(regions: Sequence[Row]) -> list[list[Row]]:
    """Each region's row in every frame."""
    frames: dict[Any, list[Row]] = {}
    for row in regions:
        frames.setdefault((row["label"], row.get("name")), []).append(row)
    return list(frames.values())


def _name(row: Row) -> str:
    return str(row.get("name", row.get("label")))


def _units(regions: Sequence[Row]) -> str:
    return f" ({regions[0]['units']})" if regions and regions[0].get("units") else ""


def _as_csv(rows: Sequence[Row]) -> str:
    with TemporaryDirectory() as folder:
        write_table(path := Path(folder, "table.csv"), rows)
        return b64encode(path.read_bytes()).decode()


def _finite(value: Any) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _rounded(value: Any, digits: int = 4) -> str:
    if not isinstance(value, numbers.Real) or isinstance(value, numbers.Integral):
        return "" if value is None else str(value)
    if (number := _finite(value)) is None:
        return ""
    return f"{number:.0f}" if 10 ** (digits - 1) <= abs(number) < 1e9 else f"{number:z.{digits}g}"


def _facts(image: Volume) -> Iterator[tuple[str, Any]]:
    yield "Voxels", " x ".join(map(str, image.shape))
    yield "Voxel size (mm)", " x ".join(f"{size:.4g}" for size in image.voxel_size)
    if image.data.ndim == 4:
        yield "Frames", len(image.data)
    yield "Units", image.units or "not calibrated"
    yield "Decay correction", image.decay_correction or "not stated"
    yield "Patient position", image.patient_position or "not stated"


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, list | tuple) and value and all(isinstance(item, Mapping) for item in value):
            value = dict(enumerate(value, 1))
        if isinstance(value, Mapping) and value:
            yield from _flattened(value, f"{prefix}{key} / ")
        else:
            yield f"{prefix}{key}", value
