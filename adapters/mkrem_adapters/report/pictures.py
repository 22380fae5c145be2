"""The images as the page's viewer takes them, and as one small picture."""

import io
import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from mkrem_adapters.formats.volume import Volume
from mkrem_adapters.report.display_images import DisplayImages, Layer, peak
from mkrem_adapters.report.markup import as_base64
from mkrem_plugin.arrays import Array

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
        frames.append({"low": low, "step": step, "bottom": bottom, "top": top, "codes": as_base64(content)})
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
    return as_base64(picture.getvalue())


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
