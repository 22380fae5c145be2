"""The charts of a report, each as an SVG picture."""

import io
from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np

from mkrem_adapters.data import Frame
from mkrem_adapters.motion.poses import HeadMotion, Moments
from mkrem_adapters.report.viewer import Viewer, peak
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

BLUE, ORANGE, GREY = "#1f5fa8", "#d9480f", "#6b7280"
LONGEST_LABEL = 40


@dataclass(frozen=True)
class Chart:
    caption: str
    svg: str  # in base64


def convergence_chart(stages: Mapping[str, Array]) -> Chart:
    """On one scale, so that a stage which has settled looks flat."""
    (axes,) = _new_axes("Iteration")
    done = 0
    for values, colour in zip(stages.values(), cycle((BLUE, ORANGE))):
        axes.plot(done + np.arange(1, len(values) + 1), values, ".-", color=colour, markersize=4)
        done += len(values)
    axes.set_ylabel("Objective")
    return _chart("What each stage minimises: the misfit to the counts, plus its priors", axes)


def profiles(
    name: str, measured: Sequence[float] | Array, fitted: Sequence[float] | Array
) -> tuple[Array, Array]:
    counts, model = np.asarray(measured, float), np.asarray(fitted, float)
    if counts.ndim != 1 or counts.shape != model.shape:
        raise InputError(f"{name}: profiles need one length, not shapes {counts.shape} and {model.shape}.")
    return counts, model


def fit_chart(name: str, counts: Array, model: Array) -> Chart:
    """Two profiles of counts, over their difference in units of Poisson noise."""
    upper, lower = _new_axes(name, heights=(2, 1))
    places = np.arange(1, len(counts) + 1)
    upper.plot(places, counts, ".", color=GREY, markersize=4, label="measured")
    upper.plot(places, model, color=ORANGE, linewidth=1.2, label="fitted")
    upper.set_ylabel("Counts")
    upper.legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.97), borderpad=0)
    lower.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0)
    lower.plot(places, (counts - model) / np.sqrt(np.maximum(model, 1)), ".", color=BLUE, markersize=3)
    lower.set_ylabel("Residual (SD)")
    ratio = f"{model.sum() / counts.sum():.2%} of those measured" if counts.sum() else f"{model.sum():.4g}"
    return _chart(f"{name}: the fitted counts are {ratio}", upper)


def tuning_chart(candidates: Sequence[Mapping[str, Any]]) -> Chart:
    (axes,) = _new_axes("Candidate")
    scores = np.array([candidate.get("score") for candidate in candidates], float)
    colours = [ORANGE if candidate.get("chosen") else BLUE for candidate in candidates]
    axes.scatter(np.arange(1, len(scores) + 1), scores, color=colours, zorder=2)
    axes.set_ylabel("Score")
    return _chart(
        "Misfit to counts that were held out: lower is better. The chosen candidate is orange.", axes
    )


def activity_chart(viewer: Viewer, frames: Sequence[Frame]) -> Chart:
    """The mean over the bright voxels, frame by frame."""
    count, mean = len(viewer.result.data), viewer.mean
    bright = mean >= min(0.2 * peak(mean), mean.max())
    times = [frame.start + frame.duration / 2 for frame in frames] or np.arange(1, count + 1)
    (axes,) = _new_axes("Time (s)" if frames else "Frame")
    for layer in viewer.layers:
        if layer.role in ("reference", "result") and len(layer.data) == count:
            name, colour = layer.name[:LONGEST_LABEL], ORANGE if layer.role == "result" else GREY
            axes.plot(
                times, np.nan_to_num(layer.data[:, bright]).mean(axis=1), ".-", color=colour, label=name
            )
    axes.set_ylabel(viewer.result.units[:LONGEST_LABEL], parse_math=False)
    for label in axes.legend(frameon=False).get_texts():
        label.set_parse_math(False)
    return _chart("Mean activity of the bright voxels", axes)


def _new_axes(label: str, *, heights: Sequence[int] = (1,)) -> list[Any]:
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    figure = Figure(figsize=(5.2, 3.2), layout="constrained")
    column = list(figure.subplots(len(heights), sharex=True, squeeze=False, height_ratios=heights)[:, 0])
    for axes in column:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    column[-1].set_xlabel(label[:LONGEST_LABEL], parse_math=False)
    column[-1].xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    return column


def _chart(caption: str, axes: Any) -> Chart:
    picture = io.BytesIO()
    axes.figure.savefig(picture, format="svg", metadata={"Date": None, "Creator": None})
    return Chart(caption, b64encode(picture.getvalue()).decode())


_AXES = {"right": BLUE, "front": ORANGE, "top": "#2b8a3e"}
_LEAST_RANGE = 2.0  # mm or degrees to either side, so that noise looks small


def motion_charts(found: HeadMotion) -> list[Chart]:
    charts = [] if found.moments is None else [_trace_chart(found.moments, found)]
    return charts if found.motion.is_still and charts else [*charts, _pose_chart(found)]


def _trace_chart(moments: Moments, found: HeadMotion) -> Chart:
    column = _new_axes("Time (s)", heights=(1, 1))
    changes = found.motion.times[1:-1]
    for axes, values, label in zip(column, moments[1:], ("Centre (mm)", "Spread (mm)"), strict=True):
        for curve, (name, colour) in zip((values - np.median(values, axis=0)).T, _AXES.items(), strict=True):
            axes.plot(moments.times, curve, ".-", color=colour, linewidth=1, markersize=2, label=name)
        axes.vlines(changes[:100], 0, 1, GREY, "dotted", transform=axes.get_xaxis_transform())
        _label(axes, label)
    _legend(column[0])
    return _chart(
        "The centre and the spread of the counts, less their medians. A changing uptake shifts them too, so a change "
        "is taken for a move (dotted) only if quick images show one.",
        column[0],
    )


def _pose_chart(found: HeadMotion) -> Chart:
    column, parameters = _new_axes("Time (s)", heights=(1, 1)), found.motion.parameters()
    parts = {"Translation (mm)": parameters[:, :3], "Rotation (degrees)": np.degrees(parameters[:, 3:])}
    for axes, (label, values) in zip(column, parts.items(), strict=True):
        for curve, (name, colour) in zip(values.T, _AXES.items(), strict=True):
            axes.stairs(curve, found.motion.times, baseline=None, color=colour, linewidth=1.4, label=name)
        _label(axes, label)
    _legend(column[0])
    state = "corrected" if found.is_corrected else "not corrected"
    reference = found.reference and f" The reference pose is {found.reference}."
    return _chart(f"The head's poses lie up to {found.extent:.1f} mm apart: {state}.{reference}", column[0])


def _label(axes: Any, label: str) -> None:
    low, high = axes.get_ylim()
    axes.set(ylabel=label, ylim=(min(low, -_LEAST_RANGE), max(high, _LEAST_RANGE)))


def _legend(axes: Any) -> None:
    axes.legend(frameon=False, ncols=3, loc="lower right", bbox_to_anchor=(1, 0.97), borderpad=0)
