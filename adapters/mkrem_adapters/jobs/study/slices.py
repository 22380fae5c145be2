"""Pictures of a phantom's slices, for the demo and the study. The face is at the top."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mkrem_plugin.arrays import Array
from mkrem_plugin.evaluation import Phantom, lesion_recovery, mse

_PANEL_INCHES, _TEXT_INCHES = 2.1, 0.55
_CUTOUT_MM = 20.0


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
    return np.asarray(
        phantom.grid.origin + np.argwhere(phantom.lesion).mean(axis=0) * phantom.grid.voxel_size
    )


def _show(axes: Any, phantom: Phantom, image: Array, **style: Any) -> Any:
    grid = phantom.grid
    extent = [
        grid.centres(axis)[end] + side * grid.voxel_size[axis]
        for axis in (0, 1)
        for end, side in ((0, -0.5), (-1, 0.5))
    ]
    return axes.imshow(image.T, origin="lower", extent=extent, interpolation="nearest", **style)
