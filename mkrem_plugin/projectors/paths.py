"""The transaxial half of the sinogram model: how each (view, bin) line crosses the image's columns.

A line steps from row to row along the axis that it follows most closely. In each row it takes the mean
over its own width, or over one voxel if that is more, which is then Joseph's interpolation.
The strips of a view tile the plane, so wide bins leave no voxel out.
"""

import math

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry import ImageGrid, SinogramLayout
from mkrem_plugin.threads import in_parallel

PATH = np.dtype(
    [
        ("view", np.int32),
        ("bin", np.int32),
        ("axis", np.int32),  # the axis it steps along
        ("first", np.int32),  # it meets the support in the rows first <= row < last
        ("last", np.int32),
        ("width", np.float32),  # in voxels along a row
        ("step_length", np.float32),  # mm in the plane
        ("half_length", np.float32),
        ("across", np.float64),  # where it crosses row 0, in voxels
        ("across_step", np.float64),
        ("along", np.float64),  # how far along it row 0 lies, from -1 at its start to 1 at its end
        ("along_step", np.float64),
    ],
    align=True,
)


def trace_paths(layout: SinogramLayout, grid: ImageGrid, footprint: Array) -> Array:
    """The paths of the lines that meet the boolean 2-D `footprint`, in order of view and bin."""
    view, tangential_bin = np.divmod(np.arange(layout.views * layout.bins), layout.bins)
    distance, angle = layout.bin_positions()[tangential_bin], layout.view_angles()[view]
    half_length = np.sqrt(layout.scanner.radius**2 - distance**2)
    bin_width = layout.arc_bin_size or half_length * math.pi / layout.scanner.detectors_per_ring
    size, origin = np.array(grid.voxel_size[:2])[:, None], np.array(grid.origin[:2])[:, None]
    middle = (distance * np.stack([np.cos(angle), np.sin(angle)]) - origin) / size
    direction = np.stack([np.sin(angle), -np.cos(angle)]) / size
    axis = np.argmax(np.abs(direction), axis=0)
    main, other = (axis, np.arange(len(axis))), (1 - axis, np.arange(len(axis)))

    paths = np.zeros(len(axis), PATH)
    paths["view"], paths["bin"], paths["axis"], paths["half_length"] = view, tangential_bin, axis, half_length
    paths["step_length"] = 1 / np.abs(direction[main])
    paths["width"] = np.maximum(bin_width * paths["step_length"] / size.prod(), 1)
    paths["across_step"] = direction[other] / direction[main]
    paths["across"] = middle[other] - middle[main] * paths["across_step"]
    paths["along_step"] = 1 / (direction[main] * half_length)
    paths["along"] = -middle[main] * paths["along_step"]
    reach, rows = half_length * np.abs(direction[main]), np.take(grid.shape, axis)
    paths["first"] = np.clip(np.ceil(middle[main] - reach), 0, rows)
    paths["last"] = np.clip(np.floor(middle[main] + reach) + 1, 0, rows)
    paths = shorten_paths(paths, footprint)
    return paths[paths["first"] < paths["last"]]


def shorten_paths(paths: Array, footprint: Array) -> Array:
    """The same paths, without the steps before they first meet the footprint and after they last do."""
    paths = paths.copy()

    def shorten_along(axis: int) -> None:
        mask = footprint.T if axis else footprint
        rows = np.arange(len(mask))
        low = np.where(mask.any(axis=1), mask.argmax(axis=1), np.inf)
        high = mask.shape[1] - 1 - mask[:, ::-1].argmax(axis=1)
        chosen = np.flatnonzero(paths["axis"] == axis)
        for start in range(0, len(chosen), 256):
            lines = chosen[start : start + 256]
            part = paths[lines][:, None]
            across, reach = part["across"] + part["across_step"] * rows, (part["width"] + 1) / 2
            meets = (across + reach > low) & (across - reach < high)
            meets &= (part["first"] <= rows) & (rows < part["last"])
            paths["first"][lines] = meets.argmax(axis=1)
            paths["last"][lines] = (len(rows) - meets[:, ::-1].argmax(axis=1)) * meets.any(axis=1)

    in_parallel(shorten_along, range(2), steps=len(paths) * len(footprint))
    return paths
