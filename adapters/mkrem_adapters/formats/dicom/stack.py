"""Stack slices into a grid. Only their positions count, never file names or the stated thickness."""

import logging
from pathlib import Path

import numpy as np

from mkrem_adapters.formats.dicom.slices import Slice
from mkrem_adapters.formats.limits import check_image_size
from mkrem_adapters.formats.volume import RAS_TO_LPS
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

SAME_POSITION = 0.01  # mm
ROUNDING = 0.06  # mm; some headers give positions to one decimal


def by_position(slices: list[Slice]) -> list[list[Slice]]:
    """The slices at each position along the normal, in order of time."""
    normal = slices[0].normal
    planes: list[list[Slice]] = []
    for piece in sorted(slices, key=lambda piece: piece.position @ normal):
        if not planes or (piece.position - planes[-1][0].position) @ normal > SAME_POSITION:
            planes.append([])
        planes[-1].append(piece)
    return [sorted(plane, key=lambda piece: piece.order) for plane in planes]


def as_frames(slices: list[Slice], path: Path) -> list[tuple[Slice, ...]]:
    """The stack of slices of each time frame."""
    planes = by_position(slices)
    counts = [len(plane) for plane in planes]
    if min(counts) != max(counts):
        raise InputError(
            f"{path}: slices are missing or repeated: some positions have {max(counts)} images and others "
            f"{min(counts)}. Copy the whole series again, and nothing else."
        )
    if any(
        np.abs(piece.position - plane[0].position).max() > ROUNDING for plane in planes for piece in plane
    ):
        raise InputError(f"{path}: its frames lie at different places. Give each a folder of its own.")
    return list(zip(*planes, strict=True))


def place(stack: tuple[Slice, ...], path: Path) -> tuple[Array, Array | None]:
    """The affine from column, row and slice to RAS; and each slice's index on it, if they lie unevenly."""
    first, normal = stack[0], stack[0].normal
    offsets = np.array([piece.position - first.position for piece in stack])
    step, indices = normal * (first.thickness or 1.0), None
    if len(stack) > 1:
        heights = offsets @ normal
        direction = _direction(offsets, normal, path)
        count = _even_count(heights, stack, path)
        spacing = heights[-1] / (count - 1)
        step, indices = direction * spacing, None if _is_even(heights) else heights / spacing
    affine = np.eye(4)
    affine[:3] = np.column_stack([*first.steps, step, first.position])
    return RAS_TO_LPS @ affine + 0.0, indices


def evened(data: Array, indices: Array, path: Path) -> Array:
    """Slices that lie at `indices` along the second axis, interpolated to whole ones."""
    count = round(indices[-1]) + 1
    check_image_size(path, (len(data), count, *data.shape[2:]))
    even = np.empty((len(data), count, *data.shape[2:]), np.float32)
    for index, between in enumerate(np.interp(np.arange(count), indices, np.arange(len(indices)))):
        below = min(int(between), len(indices) - 2)
        share = float(between - below)
        even[:, index] = (1 - share) * data[:, below] + share * data[:, below + 1]
    return even


def _direction(offsets: Array, normal: Array, path: Path) -> Array:
    """How far the stack moves for each mm along the normal."""
    heights = offsets @ normal
    if np.abs(offsets - np.outer(heights, normal)).max() < ROUNDING:
        return normal
    direction = offsets[-1] / heights[-1]
    if np.abs(offsets - np.outer(heights, direction)).max() > 4 * ROUNDING:
        raise InputError(
            f"{path}: the slices do not lie along one line. Give each stack a folder of its own."
        )
    if (tilt := np.degrees(np.arccos(min(1 / np.linalg.norm(direction), 1)))) > 0.1:
        log.info("%s: the gantry was tilted by %.1f degrees. The image keeps that as a shear.", path, tilt)
    return np.asarray(direction)


def _is_even(heights: Array) -> bool:
    even = np.linspace(0, heights[-1], len(heights))
    return bool(np.abs(heights - even).max() <= min(max(2 * ROUNDING, 0.02 * even[1]), 0.15 * even[1]))


def _even_count(heights: Array, stack: tuple[Slice, ...], path: Path) -> int:
    """How many even slices span the stack. Raises if slices are missing."""
    if _is_even(heights):
        return len(heights)
    gaps = np.diff(heights)
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    spans = gaps / gaps.min()
    is_one_thickness = len({round(piece.thickness, 2) for piece in stack}) == 1
    if is_one_thickness and (gaps.max() > 1.8 * usual or np.abs(spans - spans.round()).max() < 0.05):
        widest = int(gaps.argmax())
        raise InputError(
            f"{path}: slices are missing: the spacing is {gaps.min():.4g} mm, but {gaps[widest]:.4g} mm "
            f"between {stack[widest].path.name} and {stack[widest + 1].path.name}. "
            "Copy the whole series again."
        )
    count = round(heights[-1] / max(gaps.min(), usual / 4)) + 1
    log.warning(
        "%s: the slice spacing is uneven, from %.4g to %.4g mm. %d slices are interpolated to %d.",
        *(path, gaps.min(), gaps.max(), len(heights), count),
    )
    return int(count)
