"""The data of the report's viewer: its images, on one grid whose axes are nearest to right, anterior and superior.

Each is packed for the page's script. One small picture of them stands for the run in a cohort's index.
"""

import io
import math
import zlib
from base64 import b64encode
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from mkrem_adapters.alignment.resample import resample
from mkrem_adapters.data import Volume
from mkrem_plugin.arrays import Array, as_float32
from mkrem_plugin.errors import InputError

MOST_VOXELS = 16_000_000  # over all images and frames; it bounds the page's size
FAINT = 0.03  # of the peak; margins fainter than this are cropped
MARGIN = 12.0  # mm


@dataclass(frozen=True, eq=False)
class Layer:
    """`data` is indexed by frame, then by the grid's axes."""

    name: str
    role: Literal["reference", "result", "component", "guide", "noise", "labels"]
    data: Array


@dataclass(frozen=True, eq=False)
class DisplayImages:
    """Every layer on the one grid that `affine` places."""

    layers: list[Layer]
    affine: Array
    notes: list[str]  # what the page shows otherwise than it was given

    @property
    def result(self) -> Layer:
        return next(layer for layer in self.layers if layer.role == "result")

    @property
    def voxel_size(self) -> Array:
        return np.asarray(np.linalg.norm(self.affine[:3, :3], axis=0))

    @property
    def centre(self) -> list[int]:
        """The voxel at the activity's centre of mass."""
        mass = np.maximum(self.result.data.sum(axis=0, dtype=float), 0)
        mass = mass if mass.any() else mass + 1
        profiles = (mass.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1)))
        return [round(np.average(np.arange(len(profile)), weights=profile)) for profile in profiles]

    def voxel_at(self, position: Sequence[float]) -> list[int]:
        """The voxel that is nearest to a point in RAS."""
        indices = np.rint(np.linalg.solve(self.affine, [*position, 1])[:3])
        return list(map(int, np.clip(indices, 0, np.subtract(self.result.data.shape[1:], 1))))


def peak(values: Array) -> float:
    """A top for the colour scale that a few hot voxels do not set."""
    bright = values[values > max(values.mean(dtype=float), 0)]
    return float(np.percentile(bright, 99.8) if bright.size else np.abs(values).max()) or 1.0


def on_display_grid(image: Volume, sources: Sequence[tuple[Layer, Array | None]]) -> DisplayImages:
    """Each source is a layer, and its affine if it does not lie on the grid of `image`."""
    notes, layers = [], []
    for layer, affine in sources:
        data = as_float32(layer.data, layer.name)
        if lost := data.size - np.count_nonzero(np.isfinite(data)):
            notes.append(f"{layer.name}: {lost:,} voxels are NaN or infinite, and are shown as 0.")
            data = np.nan_to_num(data, posinf=0, neginf=0)
        if affine is not None:
            try:
                data = resample(Volume(data, affine), image.shape, image.affine, min_overlap=0)
            except InputError:
                notes.append(f"{layer.name} lies outside the image, and is not shown.")
                continue
        layers.append(replace(layer, data=_with_frames(data, image, layer.name)))
    return _coarsened(_upright(_cropped(DisplayImages(layers, image.affine, notes))))


def _with_frames(data: Array, image: Volume, name: str) -> Array:
    count = len(image.data) if image.data.ndim == 4 else 1
    grids = {image.shape, image.shape[:2] if image.shape[2] == 1 else image.shape}
    if not any(data.shape in (grid, (1, *grid), (count, *grid)) for grid in grids):
        raise InputError(f"{name} has shape {data.shape}, but the image has {image.data.shape}.")
    return data.reshape(-1, *image.shape)


def _cropped(images: DisplayImages) -> DisplayImages:
    """Without empty margins. A bright rim or any other artefact stays in view."""
    active = np.zeros(images.result.data.shape[1:], bool)
    for frame in images.result.data:
        active |= np.abs(frame) > FAINT * peak(frame)
    if not active.any():
        return images
    box, shift = [], np.eye(4)
    for axis, others in enumerate(((1, 2), (0, 2), (0, 1))):
        found, margin = np.flatnonzero(active.any(axis=others)), math.ceil(MARGIN / images.voxel_size[axis])
        box.append(slice(max(found[0] - margin, 0), found[-1] + margin + 1))
        shift[axis, 3] = box[-1].start
    layers = [replace(layer, data=layer.data[:, *box]) for layer in images.layers]
    return replace(images, layers=layers, affine=images.affine @ shift)


def _upright(images: DisplayImages) -> DisplayImages:
    from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

    orientation = io_orientation(images.affine)
    layers = [
        replace(layer, data=np.stack([apply_orientation(frame, orientation) for frame in layer.data]))
        for layer in images.layers
    ]
    return replace(
        images, layers=layers, affine=images.affine @ inv_ornt_aff(orientation, images.result.data.shape[1:])
    )


def _coarsened(images: DisplayImages) -> DisplayImages:
    excess = sum(layer.data.size for layer in images.layers) / MOST_VOXELS
    if excess <= 1:
        return images
    shape = np.array(images.result.data.shape[1:])
    counts = np.maximum((shape / excess ** (1 / max(int((shape > 1).sum()), 1))).astype(int), 1)
    to_old = np.diag([*(shape / counts), 1])
    to_old[:3, 3] = (shape / counts - 1) / 2
    affine = images.affine @ to_old
    layers = [
        replace(layer, data=resample(Volume(layer.data, images.affine), counts.tolist(), affine))
        for layer in images.layers
    ]
    return DisplayImages(layers, affine, images.notes)


LEVELS = 2**12 - 1
OVERVIEW_SIDE = 128  # pixels along the longest axis
OPACITY = 0.5
HEADROOM = 1.25  # above the peak, so that a small lesion still outshines the cortex


def viewer_data(images: DisplayImages, image: Volume) -> dict[str, Any]:
    return {
        "shape": images.result.data.shape[1:],
        "voxelSize": images.voxel_size.tolist(),
        "affine": images.affine[:3].tolist() if image.has_position else None,
        "centre": images.centre,
        "units": image.units or "",
        "times": [[float(frame.start), float(frame.start + frame.duration)] for frame in image.frames],
        "palette": _palette().tolist(),
        "layers": [_packed(layer) for layer in images.layers],
    }


def shaded_labels(labels: Volume) -> Volume:
    """Steps of the golden ratio give neighbouring numbers very different shades."""
    shades = 0.25 + 0.75 * (labels.data * 0.618034 % 1)
    return replace(labels, data=np.where(labels.data != 0, shades, 0).astype(np.float32))


def _palette() -> Array:
    from matplotlib import colormaps

    return np.asarray(colormaps["inferno"](np.arange(256), bytes=True)[:, :3])


def _packed(layer: Layer) -> dict[str, Any]:
    """Each frame as `low + step * code`. High bytes come before low bytes, which compresses better."""
    frames = []
    for frame in layer.data:
        low, high = min(float(frame.min()), 0.0), max(float(frame.max()), 0.0)
        step = (high - low) / LEVELS or 1.0
        low = round(low / step) * step  # so that 0 stays 0
        codes = np.rint((frame.astype(float) - low) / step).astype(">u2").reshape(-1)
        content = zlib.compress(codes.view(np.uint8).reshape(-1, 2).T.tobytes(), 3)
        bottom, top = _window(layer, frame)
        frames.append(
            {"low": low, "step": step, "bottom": bottom, "top": top, "codes": b64encode(content).decode()}
        )
    return {"name": layer.name, "role": layer.role, "frames": frames}


def _window(layer: Layer, frame: Array) -> tuple[float, float]:
    bottom = min(float(np.percentile(frame, 1)), 0.0) if layer.role == "guide" else 0.0  # air in a CT
    return bottom, bottom + HEADROOM * peak(frame - np.float32(bottom))


def overview(images: DisplayImages) -> str:
    """A PNG of three planes through the centre: the mean of the frames, over the first guide."""
    from matplotlib.image import imsave

    guide = next((layer for layer in images.layers if layer.role == "guide"), None)
    extent = images.voxel_size * images.result.data.shape[1:]
    pixels = np.maximum(np.round(extent / extent.max() * OVERVIEW_SIDE).astype(int), 1)
    activity, anatomy = _shades(images.result), _shades(guide) if guide else None
    tiles = []
    for axis in planes(images):
        colours = _palette()[_cut(activity, axis, images.centre[axis], pixels)].astype(float)
        if anatomy is not None:
            grey = _cut(anatomy, axis, images.centre[axis], pixels)[..., None]
            colours = OPACITY * colours + (1 - OPACITY) * grey
        spare = OVERVIEW_SIDE - len(colours)
        tiles.append(np.pad(colours, [(spare // 2, spare - spare // 2), (2, 2), (0, 0)]))
    picture = io.BytesIO()
    imsave(picture, np.hstack(tiles).astype(np.uint8), format="png", metadata={"Software": "mkrem"})
    return b64encode(picture.getvalue()).decode()


def planes(images: DisplayImages) -> list[int]:
    """The axes to cut across: axial, coronal, sagittal. A single slice has only its own."""
    shape = images.result.data.shape[1:]
    return [axis for axis in (2, 1, 0) if shape[axis] == 1][:1] or [2, 1, 0]


def _shades(layer: Layer) -> Array:
    mean = layer.data.mean(axis=0)
    bottom, top = _window(layer, mean)
    return np.asarray(np.clip((mean.astype(float) - bottom) / (top - bottom), 0, 1) * 255, dtype=np.uint8)


def _cut(volume: Array, axis: int, index: int, pixels: Array) -> Array:
    """Rows from the top, with the patient's right, or else the front, at the left."""
    plane = volume.take(index, axis)[::-1, ::-1].T
    rows, columns = (
        ((np.arange(count) + 0.5) * size / count).astype(int)
        for count, size in zip(np.delete(pixels, axis)[::-1], plane.shape, strict=True)
    )
    return np.asarray(plane[np.ix_(rows, columns)])
