"""The report's charts of head motion."""

from typing import Any

import numpy as np

from mkrem_adapters.alignment.motion.summary import HeadMotion, Moments
from mkrem_adapters.report.charts import BLUE, GREY, ORANGE, Chart, finished_chart, new_axes

_AXES = {"right": BLUE, "front": ORANGE, "top": "#2b8a3e"}
_LEAST_RANGE = 2.0  # mm or degrees to either side, so that noise looks small


def motion_charts(found: HeadMotion) -> list[Chart]:
    charts = [] if found.moments is None else [_trace_chart(found.moments, found)]
    return charts if found.motion.is_still and charts else [*charts, _pose_chart(found)]


def _trace_chart(moments: Moments, found: HeadMotion) -> Chart:
    column = new_axes("Time (s)", heights=(1, 1))
    changes = found.motion.times[1:-1]
    for axes, values, label in zip(column, moments[1:], ("Centre (mm)", "Spread (mm)"), strict=True):
        for curve, (name, colour) in zip((values - np.median(values, axis=0)).T, _AXES.items(), strict=True):
            axes.plot(moments.times, curve, ".-", color=colour, linewidth=1, markersize=2, label=name)
        axes.vlines(changes[:100], 0, 1, GREY, "dotted", transform=axes.get_xaxis_transform())
        _label(axes, label)
    _legend(column[0])
    return finished_chart(
        "The centre and the spread of the counts, less their medians. A changing uptake shifts them too, so a change "
        "is taken for a move (dotted) only if quick images show one.",
        column[0],
    )


def _pose_chart(found: HeadMotion) -> Chart:
    column, parameters = new_axes("Time (s)", heights=(1, 1)), found.motion.parameters()
    parts = {"Shift (mm)": parameters[:, :3], "Turn (degrees)": np.degrees(parameters[:, 3:])}
    for axes, (label, values) in zip(column, parts.items(), strict=True):
        for curve, (name, colour) in zip(values.T, _AXES.items(), strict=True):
            axes.stairs(curve, found.motion.times, baseline=None, color=colour, linewidth=1.4, label=name)
        _label(axes, label)
    _legend(column[0])
    state = "corrected" if found.is_corrected else "not corrected"
    reference = found.reference and f" The reference pose is {found.reference}."
    return finished_chart(
        f"The head's poses lie up to {found.extent:.1f} mm apart: {state}.{reference}", column[0]
    )


def _label(axes: Any, label: str) -> None:
    low, high = axes.get_ylim()
    axes.set(ylabel=label, ylim=(min(low, -_LEAST_RANGE), max(high, _LEAST_RANGE)))


def _legend(axes: Any) -> None:
    axes.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 0.97), borderpad=0)
