"""The sinogram projector's loops for one direct plane, where there is no z to fill a vector with.

The weights and the partition among threads are those of `path_loops`. All the bins of one line are the same bin.
"""

from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.projectors.compiled.path_loops import Lines
from mkrem_plugin.projectors.compiled.vectors import float32, inner_loop, outer_loop, uint64


@inner_loop
def _walk(value: Any, path: Any, first: int, last: int, pixels: Array, rows: int) -> float:
    """Add `value` along the path in the rows `first <= row < last` or, without one, sum along it."""
    columns = len(pixels) // rows
    row_pitch, pitch, size = (columns, 1, columns) if path.axis == 0 else (1, columns, rows)
    width, density = path.width, path.step_length / path.width
    widest, total = int(np.ceil(width)) + 1, float32(0)
    edge, edge_step = path.across + 0.5 - 0.5 * width + path.across_step * first, path.across_step
    for row in range(first, last):
        left = np.floor(edge)
        column, overlap = int(left), float32(left + 1 - edge)
        place, rest = uint64(row * row_pitch + column * pitch), width - overlap
        if widest <= 3 and 0 <= column < size - 2:  # the usual case, unrolled
            middle = min(rest, float32(1))
            second, third = place + uint64(pitch), place + uint64(2 * pitch)
            if value is None:
                total += overlap * pixels[place] + middle * pixels[second] + (rest - middle) * pixels[third]
            else:
                pixels[place] += value * density * overlap
                pixels[second] += value * density * middle
                pixels[third] += value * density * (rest - middle)
        else:
            for each in range(column, column + widest):
                if 0 <= each < size:
                    if value is None:
                        total += overlap * pixels[place]
                    else:
                        pixels[place] += value * density * overlap
                place, overlap = place + uint64(pitch), min(rest, float32(1))
                rest -= overlap
        edge += edge_step
    return total * density


@outer_loop
def project(part: int, pixels: Array, rows: int, bins: Array, lines: Lines) -> None:
    for line in range(lines.runs[part], lines.runs[part + 1]):
        path = lines.paths[line]
        total = _walk(None, path, path.first, path.last, pixels, rows)
        for index in range(lines.starts[line], lines.starts[line + 1]):
            bins[index] = total


@outer_loop
def back_project(part: int, axis: int, pixels: Array, rows: int, bins: Array, lines: Lines) -> None:
    """Add the lines that step along `axis`."""
    for line in range(len(lines.paths)):
        path, value = lines.paths[line], float32(0)
        first, last = max(path.first, lines.slabs[axis, part]), min(path.last, lines.slabs[axis, part + 1])
        if path.axis == axis and first < last:
            for index in range(lines.starts[line], lines.starts[line + 1]):
                value += bins[index]
            _walk(value, path, first, last, pixels, rows)
