"""The report of one run: one HTML file that needs no other."""

import hashlib
import math
import numbers
from base64 import b64encode
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.alignment.motion.course import HeadMotion
from mkrem_adapters.data import Volume, check_volume
from mkrem_adapters.formats.output import staged, without_absolute_paths
from mkrem_adapters.formats.tables import Row
from mkrem_adapters.report import charts, viewer
from mkrem_adapters.report.viewer import DisplayImages, Layer, on_display_grid
from mkrem_plugin.arrays import Array

FORMAT_VERSION = 1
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
) -> None:
    """Write the report whole or not at all. It has a section for each thing that is given.

    `reference` is an image to compare with. An array lies on the grid of `image`;
    a `Volume` may have any grid. `convergence` maps each stage to its
    objective at each iteration. `fit` maps the name of an axis to the measured and the fitted counts along it.
    Each row of `tuning` holds a candidate's settings, its "score", and "chosen" if it won.
    `regions` and `findings` are the rows of those two tables, and `uncertainty` is a map of standard deviation.
    `labels` are shown in shades of grey, to check their place by.

    Examples:
        >>> from mkrem_adapters import Volume
        >>> from mkrem_adapters.report import write_report
        >>> volume = Volume(np.ones((4, 4, 3), np.float32), np.diag([2.0, 2.0, 3.0, 1.0]))
        >>> write_report("report.html", volume, title="sub-01")
    """
    others = [(reference_name, "reference", reference), ("PET-only component", "component", pet_only)]
    others += [("Noise (SD)", "noise", uncertainty)]
    others += [(f"Guide {n}" if len(guides) > 1 else "Guide", "guide", x) for n, x in enumerate(guides, 1)]
    others += [("Labels", "labels", labels and viewer.shaded_labels(labels))]
    others = [other for other in others if other[2] is not None]
    images = _display_images(image, [(method, "result", image.data), *others], path)
    is_dynamic = len(images.result.data) > 1
    stages = {name: np.asarray(values, float) for name, values in (convergence or {}).items() if len(values)}
    told = partial(without_absolute_paths, folder=Path(path).parent)
    write_page(
        Path(path),
        "report.html",
        scripts=["viewer.js", "tables.js"],
        title=title,
        warnings=[*map(told, dict.fromkeys(warnings)), *images.notes],
        viewer=viewer.viewer_data(images, image),
        planes=viewer.planes(images),
        overview=viewer.overview(images),
        activity=[charts.activity_chart(images, image.frames)] if is_dynamic else [],
        findings=None if findings is None else findings_table(findings, images),
        regions=regions_table(regions) if regions else None,
        motion=charts.motion_charts(motion) if motion else [],
        stages=stages,
        convergence=[charts.convergence_chart(stages)] if stages else [],
        fit=[charts.fit_chart(name, *profiles) for name, profiles in (fit or {}).items()],
        tuning=tuning,
        tuning_columns=list(dict.fromkeys(key for row in tuning for key in row if key != "chosen")),
        tuning_charts=[charts.tuning_chart(tuning)] if any("score" in row for row in tuning) else [],
        facts=list(_facts(image)),
        settings=[(name, told(shown(value))) for name, value in _flattened(settings or {})],
        versions=list((versions or {}).items()),
    )


def _display_images(image: Volume, named: Sequence[tuple[str, Any, Any]], path: Path | str) -> DisplayImages:
    check_volume(image, path)
    sources: list[tuple[Layer, Array | None]] = []
    for name, role, source in named:
        data, affine = (source.data, source.affine) if isinstance(source, Volume) else (source, None)
        sources.append((Layer(name, role, data), affine))
    return on_display_grid(image, sources)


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


def regions_table(rows: Sequence[Row]) -> dict[str, Any]:
    """One row for each region, with its cells in each frame. The curves of the largest are drawn at first."""
    by_label: dict[Any, list[Row]] = {}
    for row in rows:
        by_label.setdefault(row["label"], []).append(row)
    columns = [name for name in _REGION_HEADINGS if name in rows[0]]
    units = f" ({rows[0]['units']})" if rows[0].get("units") else ""
    largest = sorted(by_label, key=lambda label: -by_label[label][0].get("volume_ml", 0))[:_FIRST_CURVES]
    return {
        "headings": [_REGION_HEADINGS[name].format(units=units) for name in columns],
        "rows": [
            {
                "name": str(frames[0].get("name", label)),
                "cells": [[_rounded(row.get(name)) for name in columns] for row in frames],
                "means": [_finite(row.get("mean")) for row in frames],
                "deviations": [_finite(row.get("sd")) for row in frames],
                "is_drawn": label in largest,
            }
            for label, frames in by_label.items()
        ],
        "curves": _curve_axes(by_label[rows[0]["label"]], units),
        "has_noise": "sd" in columns,
    }


def findings_table(rows: Sequence[Row], images: DisplayImages) -> dict[str, Any]:
    """Each row's cells, and the viewer's voxel at its place."""
    has_regions = any("name" in row for row in rows)
    shown = []
    for row in rows:
        place, contrast = [row[f"{axis}_mm"] for axis in "xyz"], _finite(row["contrast"])
        cells = [
            ", ".join(f"{position:z.1f}" for position in place),
            *[_rounded(row.get("name"))] * has_regions,
            _rounded(row["volume_ml"], 3),
            "" if contrast is None else f"{contrast:+.0%}",
            f"{row['significance']:+.1f}",
        ]
        shown.append({"cells": cells, "voxel": images.voxel_at(place)})
    headings = ["Place (RAS, mm)", *["Region"] * has_regions, "Volume (ml)", "Contrast", "Significance"]
    return {"headings": headings, "rows": shown}


def _curve_axes(frames: Sequence[Row], units: str) -> dict[str, Any] | None:
    if len(frames) < 2:
        return None
    if "frame_start" not in frames[0]:
        return {"times": list(range(1, len(frames) + 1)), "across": "Frame", "up": f"Mean{units}"}
    times = [float(row["frame_start"] + row["frame_duration"] / 2) / 60 for row in frames]
    return {"times": times, "across": "Middle of the frame (min)", "up": f"Mean{units}"}


def _finite(value: Any) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _rounded(value: Any, digits: int = 4) -> str:
    if not isinstance(value, numbers.Real) or isinstance(value, numbers.Integral):
        return "" if value is None else str(value)
    number = _finite(value)
    if number is None:
        return ""
    return f"{number:.0f}" if 10 ** (digits - 1) <= abs(number) < 1e9 else f"{number:z.{digits}g}"


def write_page(path: Path, template: str, *, scripts: Sequence[str] = (), **values: Any) -> None:
    """Fill a template. Every value is escaped, and the page forbids any script but its own."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters["shown"] = shown
    code = "".join((files(__package__) / "templates" / name).read_text(encoding="utf-8") for name in scripts)
    page = environment.get_template(template).render(
        format_version=FORMAT_VERSION,
        script=code,
        script_hash=b64encode(hashlib.sha256(code.encode()).digest()).decode(),
        **values,
    )
    with staged(path) as scratch:
        scratch.write_bytes(page.encode("utf-8", "backslashreplace"))  # a file name need not be UTF-8


def shown(value: Any) -> str:
    """A setting as a person reads it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None:
        return "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return f"{float(value):.7g}"
    if isinstance(value, Mapping):
        return "; ".join(f"{key}: {shown(item)}" for key, item in value.items()) or "none"
    if isinstance(value, list | tuple):
        nested = (list, tuple, Mapping)
        return ", ".join(f"({shown(x)})" if isinstance(x, nested) else shown(x) for x in value) or "none"
    return str(value)
