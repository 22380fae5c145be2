"""The tables of regions and findings, as the report shows them."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

from mkrem_adapters.formats.tables import Row
from mkrem_adapters.report.display_images import DisplayImages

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
