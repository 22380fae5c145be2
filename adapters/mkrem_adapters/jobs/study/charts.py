"""The study's curves. A method has one colour throughout."""

from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from mkrem_plugin.evaluation import methods
from mkrem_plugin.evaluation.phantom import LESION_DIAMETER, LESION_UPTAKE
from mkrem_plugin.evaluation.plan import TRUTH, Row

_COLOURS = {
    TRUTH: "black",
    methods.MLEM.name: "#bbbbbb",
    methods.FILTERED.name: "#777777",
    methods.KEM.name: "#0072b2",
    methods.HKEM.name: "#56b4e9",
    methods.BOWSHER.name: "#009e73",
    methods.AS_PRINTED: "#8c6d31",
    methods.KREM.name: "#cc79a7",
    methods.MKREM.name: "#e69f00",
    methods.PAPER: "#7b3294",
    methods.DEFAULT: "#d52d00",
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


def where(rows: Iterable[Row], **wanted: Any) -> list[Row]:
    return [row for row in rows if all(row[key] == value for key, value in wanted.items())]


def distinct(rows: Iterable[Row], key: str) -> list[Any]:
    return list(dict.fromkeys(row[key] for row in rows))


def profiles(rows: Sequence[Row]) -> Figure:
    shown = (
        TRUTH,
        methods.FILTERED.name,
        methods.KEM.name,
        methods.KREM.name,
        methods.MKREM.name,
        methods.DEFAULT,
    )
    figure, levels = _by_counts(rows, 1, width=5.2)
    for counts, (axes,) in levels.items():
        _lines(axes, [row for row in where(rows, counts=counts) if row["method"] in shown], "x", "activity")
        axes.set(xlabel="Position along the row through the lesion (mm)", ylabel="Activity")
    return _with_legend(figure)


def iterations(mean: Sequence[Row], single: Sequence[Row], comparison: Sequence[Row]) -> Figure:
    figure, levels = _by_counts(mean, 2)
    for counts, (upper, lower) in levels.items():
        (default,) = where(comparison, counts=counts, method=methods.DEFAULT)
        _lines(upper, where(mean, counts=counts), "iteration", "mse")
        upper.axhline(default["mse"], color=_COLOURS[methods.DEFAULT], linestyle="--", label=methods.DEFAULT)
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
        points += where(comparison, counts=counts, method=methods.DEFAULT)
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
