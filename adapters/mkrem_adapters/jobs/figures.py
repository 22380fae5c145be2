"""The figures of the study and the demo.

In the curves a method has one colour throughout. In the pictures of a phantom's slice, the face is at the top.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from mkrem_plugin.arrays import Array
from mkrem_plugin.evaluation import Phantom, bench, lesion_recovery, mse
from mkrem_plugin.evaluation.bench import PAPER_MKREM
from mkrem_plugin.evaluation.phantom import LESION_DIAMETER, LESION_UPTAKE
from mkrem_plugin.evaluation.study import BEST, DISEASE, PATIENT, PET_ONLY, TRUTH, Findings, Row

_COLOURS = {
    TRUTH: "black",
    bench.MLEM.name: "#bbbbbb",
    bench.FILTERED.name: "#777777",
    bench.KEM.name: "#0072b2",
    bench.HKEM.name: "#56b4e9",
    bench.BOWSHER.name: "#009e73",
    bench.AS_PRINTED: "#8c6d31",
    bench.KREM.name: "#cc79a7",
    bench.PAPER_MKREM.name: "#e69f00",
    bench.PAPER: "#7b3294",
    bench.DEFAULT: "#d52d00",
}
_PARAMETERS = {
    "window": "Window, $J_a$",
    "sigma": r"Kernel width, $\sigma$",
    "dictionary": r"Dictionary weight, $\beta_1$",
    "graph": r"Graph weight, $\beta_2$",
    "depth": "Kernels in the product, $G$",
    "fwhm": "Filter FWHM (mm)",
    "pet_sigma": "HKEM's PET width",
    "bowsher": "Bowsher's weight",
    "neighbors": "Bowsher's neighbours",
    "reach": "Bowsher's window",
}
_PANEL_INCHES, _TEXT_INCHES = 2.1, 0.55
_CUTOUT_MM = 20.0
_COLUMNS = 6


def draw_figures(phantom: Phantom, findings: Findings) -> dict[str, Figure]:
    """Every figure of the study, by the name of its file."""
    tables = findings.tables
    others = [name for name in distinct(tables["sweeps"], "parameter") if name not in PAPER_MKREM.grids]
    return {
        "images": _images(phantom, findings),
        "patient": _patient(phantom, findings),
        "profiles": profiles(tables["profiles"]),
        "iterations": iterations(tables["iterations"], tables["long_run"], tables["comparison"]),
        "bias_variance": bias_against_variance(tables["iterations"], tables["comparison"]),
        "sweeps": sweeps(tables["sweeps"], list(PAPER_MKREM.grids)),
        "sweeps_of_rivals": sweeps(tables["sweeps"], others),
        "lesions": lesions(tables["lesions"]),
        "contributions": contributions(tables["contributions"]),
        **{
            f"detuned_{counts}": _detuned(phantom, findings, where(tables["detuned"], counts=counts))
            for counts in distinct(tables["detuned"], "counts")
        },
    }


def where(rows: Iterable[Row], **wanted: Any) -> list[Row]:
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def distinct(rows: Iterable[Row], key: str) -> list[Any]:
    return list(dict.fromkeys(row[key] for row in rows))


def profiles(rows: Sequence[Row]) -> Figure:
    methods = bench.FILTERED, bench.KEM, bench.KREM, bench.PAPER_MKREM
    shown = (TRUTH, bench.DEFAULT, *(method.name for method in methods))
    figure, levels = _by_counts(rows, 1, width=5.2)
    for counts, (axes,) in levels.items():
        _lines(axes, [row for row in where(rows, counts=counts) if row["method"] in shown], "x", "activity")
        axes.set(xlabel="Position along the row through the lesion (mm)", ylabel="Activity")
    return _with_legend(figure)


def iterations(mean: Sequence[Row], single: Sequence[Row], comparison: Sequence[Row]) -> Figure:
    figure, levels = _by_counts(mean, 2)
    for counts, (upper, lower) in levels.items():
        (default,) = where(comparison, counts=counts, method=bench.DEFAULT)
        _lines(upper, where(mean, counts=counts), "iteration", "mse")
        upper.axhline(default["mse"], color=_COLOURS[bench.DEFAULT], linestyle="--", label=bench.DEFAULT)
        upper.set(xlabel="Iteration", ylabel="Mean MSE")
        _lines(lower, where(single, counts=counts), "iteration", "mse")
        lower.set(xlabel="Iteration with momentum", ylabel="MSE of one realisation")
        for axes in (upper, lower):
            _log_height(axes)
    return _with_legend(figure)


def bias_against_variance(rows: Sequence[Row], comparison: Sequence[Row]) -> Figure:
    """At iterations 3, 13 and so on to 93, as in the paper."""
    figure, levels = _by_counts(rows, 1)
    for counts, (axes,) in levels.items():
        points = [row for row in where(rows, counts=counts) if row["iteration"] in range(3, 94, 10)]
        points += where(comparison, counts=counts, method=bench.DEFAULT)
        _lines(axes, points, "variance", "squared_bias", marker="o")
        axes.set(xlabel="Variance", ylabel="Squared bias", xscale="log")
        _log_height(axes)
    return _with_legend(figure)


def sweeps(rows: Sequence[Row], parameters: Sequence[str]) -> Figure:
    """The values tried are evenly spaced."""
    levels = distinct(rows, "counts")
    figure, table = _axes(len(levels), len(parameters), 2.9, 2.7)
    for counts, line in zip(levels, table, strict=True):
        line[0].set_ylabel(f"Lowest MSE, {counts:,} counts")
        for parameter, axes in zip(parameters, line, strict=True):
            swept = where(rows, counts=counts, parameter=parameter)
            values = distinct(swept, "value")
            _lines(
                axes, [row | {"rung": values.index(row["value"])} for row in swept], "rung", "mse", marker="o"
            )
            axes.set_xticks(range(len(values)), [f"{value:g}" for value in values], rotation=45)
            axes.set(xlabel=_PARAMETERS[parameter])
            axes.set_ylim(0, 1.1 * max(row["mse"] for row in swept))
            axes.tick_params(labelsize=8)
    return _with_legend(figure)


def lesions(rows: Sequence[Row]) -> Figure:
    figure, levels = _by_counts(rows, 2)
    for counts, (upper, lower) in levels.items():
        hot = where(rows, counts=counts, tissue="white")
        _lines(upper, where(hot, uptake=LESION_UPTAKE), "diameter", "recovery", marker="o")
        upper.set_xlabel(f"Diameter in mm, at an uptake of {LESION_UPTAKE:g}")
        _lines(lower, where(hot, diameter=LESION_DIAMETER), "uptake", "recovery", marker="o")
        lower.set_xlabel(f"Uptake at {LESION_DIAMETER:g} mm; white matter is 1")
        for axes in (upper, lower):
            axes.axhline(1, color="black", linewidth=0.8)
            axes.set(ylabel="Lesion recovery", ylim=(0, None))
    return _with_legend(figure)


def contributions(rows: Sequence[Row]) -> Figure:
    figure, levels = _by_counts(rows, 2, width=6.0, height=2.8)
    for counts, column in levels.items():
        variants = where(rows, counts=counts)
        for axes, (key, label) in zip(
            column, {"mse": "MSE", "recovery": "Lesion recovery"}.items(), strict=True
        ):
            values, spreads = ([row[name] for row in variants] for name in (key, f"{key}_sd"))
            colours = [_COLOURS[row["method"]] for row in variants]
            axes.barh(range(len(variants)), values, xerr=spreads, color=colours)
            axes.set_yticks(range(len(variants)), [row["variant"] for row in variants])
            axes.set_xlabel(f"{label}, mean and standard deviation")
            axes.invert_yaxis()
    patches = [Patch(color=_COLOURS[name], label=name) for name in distinct(rows, "method")]
    figure.legend(handles=patches, loc="outside lower center", ncols=len(patches), frameon=False)
    return figure


def _axes(rows: int, columns: int, width: float, height: float) -> tuple[Figure, Any]:
    figure = Figure(figsize=(columns * width, rows * height + 0.5), layout="constrained")
    table = figure.subplots(rows, columns, squeeze=False)
    for axes in table.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
    return figure, table


def _by_counts(
    rows: Sequence[Row], panels: int, width: float = 4.6, height: float = 3.1
) -> tuple[Figure, dict[int, Any]]:
    """A column of axes for each count level."""
    levels = distinct(rows, "counts")
    figure, table = _axes(panels, len(levels), width, height)
    for counts, axes in zip(levels, table[0], strict=True):
        axes.set_title(f"{counts:,} counts")
    return figure, dict(zip(levels, table.T, strict=True))


def _lines(axes: Any, rows: Sequence[Row], x: str, y: str, marker: str = "") -> None:
    for name in distinct(rows, "method"):
        points = [[row[key] for row in where(rows, method=name)] for key in (x, y)]
        size = 7 if len(points[0]) == 1 else 3.5
        axes.plot(*points, color=_COLOURS[name], label=name, marker=marker, markersize=size, linewidth=1.4)


def _log_height(axes: Any) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def _with_legend(figure: Figure) -> Figure:
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    named = [lines[name] for name in _COLOURS if name in lines]
    figure.legend(handles=named, loc="outside lower center", ncols=6, frameon=False)
    return figure


def panels(phantom: Phantom, rows: int, columns: int, *, margin: float = 0.3) -> tuple[Figure, Any]:
    """A figure, and its `[row, column]` axes without frames or ticks."""
    width, height = np.multiply(phantom.grid.shape, phantom.grid.voxel_size)
    size = (columns * _PANEL_INCHES + margin, rows * (_PANEL_INCHES * height / width + _TEXT_INCHES))
    figure = Figure(figsize=size, layout="compressed")
    table = figure.subplots(rows, columns, squeeze=False)
    for axes in table.flat:
        axes.set(xticks=[], yticks=[], frame_on=False)
    return figure, table


def show_activity(axes: Any, phantom: Phantom, image: Array, *, cutout: bool = False) -> Any:
    style = {"cmap": "inferno", "vmin": 0, "vmax": float(phantom.activity.max())}
    if cutout:
        x, y = lesion_centre(phantom)
        corner = axes.inset_axes((0.66, 0, 0.34, 0.3), xticks=[], yticks=[])
        _show(corner, phantom, image, **style)
        corner.set(xlim=(x - _CUTOUT_MM, x + _CUTOUT_MM), ylim=(y - _CUTOUT_MM, y + _CUTOUT_MM), anchor="SE")
        corner.spines[:].set_color("white")
    return _show(axes, phantom, image, **style)


def show_guide(axes: Any, phantom: Phantom) -> None:
    """A ring marks where the lesion is, which the guide does not show."""
    _show(axes, phantom, phantom.guide, cmap="gray", vmin=0, vmax=np.percentile(phantom.guide, 99.9))
    axes.plot(*lesion_centre(phantom), "o", color="#d9480f", markerfacecolor="none", markersize=13)


def show_error(axes: Any, phantom: Phantom, image: Array) -> Any:
    return show_difference(axes, phantom, image - phantom.activity)


def show_difference(axes: Any, phantom: Phantom, difference: Array) -> Any:
    reach = 0.5 * float(phantom.activity.max())
    return _show(axes, phantom, difference, cmap="RdBu_r", vmin=-reach, vmax=reach)


def scores_text(phantom: Phantom, image: Array) -> str:
    recovery = lesion_recovery(image, phantom.activity, phantom.lesion)
    return f"MSE {mse(image, phantom.activity):.3f}, lesion {recovery:.0%}"


def lesion_centre(phantom: Phantom) -> Array:
    """In mm."""
    return np.asarray(phantom.grid.affine[:-1] @ [*np.argwhere(phantom.lesion).mean(axis=0), 1])


def _show(axes: Any, phantom: Phantom, image: Array, **style: Any) -> Any:
    sizes = phantom.grid.voxel_size
    extent = np.ravel(
        [phantom.grid.centres(axis)[[0, -1]] + (-sizes[axis] / 2, sizes[axis] / 2) for axis in (0, 1)]
    )
    return axes.imshow(image.T, origin="lower", extent=extent, interpolation="nearest", **style)


def _images(phantom: Phantom, findings: Findings) -> Figure:
    """Two rows for each count level, which begin with the truth and with the guide."""
    rows = findings.tables["comparison"]
    levels = distinct(rows, "counts")
    figure, table = panels(phantom, 2 * len(levels), _COLUMNS)
    for counts, pair in zip(levels, table.reshape(-1, 2, _COLUMNS), strict=True):
        show_activity(pair[0, 0], phantom, phantom.activity, cutout=True)
        show_guide(pair[1, 0], phantom)
        for axes, title in zip(pair[:, 0], (TRUTH, "MR guide"), strict=True):
            axes.set_title(title, fontsize=10)
            axes.set_ylabel(f"{counts:,} counts")
        for name, axes in zip(distinct(rows, "method"), pair[:, 1:].flat, strict=False):
            image = findings.images[counts, BEST, name]
            show_activity(axes, phantom, image, cutout=True)
            axes.set_title(f"{name}\n{scores_text(phantom, image)}", fontsize=10)
        show_activity(pair[-1, -1], phantom, findings.images[counts, BEST, PET_ONLY], cutout=True)
        pair[-1, -1].set_title(PET_ONLY, fontsize=10)
    return figure


def _patient(phantom: Phantom, findings: Findings) -> Figure:
    """Two rows for each count level: one scan of the patient, and the mean difference from the control."""
    rows = findings.tables["detection"]
    levels, names = distinct(rows, "counts"), [TRUTH, *distinct(rows, "method")]
    figure, table = panels(phantom, 2 * len(levels), len(names))
    for counts, pair in zip(levels, table.reshape(-1, 2, len(names)), strict=True):
        pair[0, 0].set_ylabel(f"{counts:,} counts")
        pair[1, 0].set_ylabel(DISEASE)
        for name, (upper, lower) in zip(names, pair.T, strict=True):
            show_activity(upper, phantom, findings.images[counts, PATIENT, name])
            show_difference(lower, phantom, findings.images[counts, DISEASE, name])
            upper.set_title(name, fontsize=10)
    return figure


def _detuned(phantom: Phantom, findings: Findings, rows: Sequence[Row]) -> Figure:
    figure, table = panels(phantom, len(distinct(rows, "scenario")), len(distinct(rows, "method")))
    for scenario, line in zip(distinct(rows, "scenario"), table, strict=True):
        line[0].set_ylabel(scenario)
        for row, axes in zip(where(rows, scenario=scenario), line, strict=True):
            image = findings.images[row["counts"], scenario, row["method"]]
            show_activity(axes, phantom, image)
            axes.set_title(f"{row['method']}\n{scores_text(phantom, image)}", fontsize=10)
    return figure
