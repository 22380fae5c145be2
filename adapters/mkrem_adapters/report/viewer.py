"""The data of the report's viewer: its images, on one grid whose axes are nearest to right, anterior and superior.

No value of the result is interpolated or averaged, so the viewer reads what the file holds. An image that is too
large for a page loses whole planes of voxels instead, and the page says so.
"""

import io
import math
import zlib
from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

from mkrem_adapters.alignment.resample import resample
from mkrem_adapters.data import Volume
from mkrem_plugin.arrays import Array, as_float32
from mkrem_plugin.errors import InputError
from mkrem_plugin.images import transformed
from mkrem_plugin.threads import in_parallel

MOST_VOXELS = 2**24  # of the result over all frames, and as many of its reference; it bounds the page's size
_SHARE_OF_OTHERS = 0.25  # of that, for each other image
_FAINT = 0.03  # of the peak; margins fainter than this are cropped
_MARGIN = 12.0  # mm
_HEADROOM = {
    "result": 1.25,
    "guide": 1.15,
}  # above the peak, so that a small lesion still outshines the cortex
_OVERVIEW_SIDE = 128  # pixels along the longest axis
_OTHER_AXES = ((1, 2), (0, 2), (0, 1))

Role = Literal["reference", "result", "guide", "component", "map", "noise", "mu", "labels"]


@dataclass(frozen=True, eq=False)
class Layer:
    """One image of the viewer. `data` is indexed by frame, then by the viewer's axes.

    The values of labels are places in `regions`, which holds their numbers.
    """

    name: str
    role: Role
    data: Array
    units: str = ""
    regions: Sequence[int] = ()


class Viewer:
    """The images of a report. Their grid is that of `image`, cropped, turned upright, and thinned if it is large.

    Attributes:
        affine: From the viewer's voxels to RAS.
        warnings: What the page shows otherwise than it was given.
    """

    def __init__(self, image: Volume, name: str) -> None:
        self._image = image
        self.layers: list[Layer] = []
        self.warnings: list[str] = []
        box = _active_box(image)
        lengths = [each.stop - each.start for each in box]
        self._steps = _steps(lengths, image.voxel_size, MOST_VOXELS / image.frame_count)
        self._box = [slice(each.start, each.stop, step) for each, step in zip(box, self._steps, strict=True)]
        self._orientation = io_orientation(image.affine)
        to_image = np.diag([*self._steps, 1.0])
        to_image[:3, 3] = [each.start for each in box]
        kept = np.ceil(np.divide(lengths, self._steps))
        self.affine = image.affine @ to_image @ inv_ornt_aff(self._orientation, kept)
        self.voxel_size = np.linalg.norm(self.affine[:3, :3], axis=0)
        self.add(name, "result", image, image.units)
        self.result = self.layers[0]
        self.shape = self.result.data.shape[1:]
        self.mean = _zeroed(self.result.data).mean(axis=0)

    def add(self, name: str, role: Role, source: Volume | Array | None, units: str | None = None) -> None:
        """An array lies on the image's grid. A `Volume` on another grid is resampled."""
        if source is None:
            return
        data = as_float32(source.data if isinstance(source, Volume) else source, name)
        if role != "map" and (lost := data.size - np.count_nonzero(np.isfinite(data))):
            self.warnings.append(f"{name}: {lost:,} voxels are NaN or infinite, and are left black.")
        if isinstance(source, Volume) and not self._is_on_the_grid(source):
            try:
                data = resample(Volume(_zeroed(data), source.affine), self.shape, self.affine, min_overlap=0)
            except InputError:
                self.warnings.append(f"{name} lies outside the image, and is not shown.")
                return
            data = data.reshape(-1, *self.shape)
        else:
            frames = self._frames(data, name)[:, *self._box]
            data = np.stack([apply_orientation(frame, self._orientation) for frame in frames])
        if len(data) not in (1, self._image.frame_count):
            raise InputError(f"{name} has {len(data)} frames, but the image has {self._image.frame_count}.")
        self.layers.append(Layer(name, role, data, "" if units in (None, "unitless") else str(units)))

    def add_labels(self, labels: Volume) -> None:
        """Each voxel gets the label at its centre."""
        nudged = self.affine.copy()
        nudged[:3, 3] += 1e-3  # settles centres that lie midway between two labels all the same way
        numbers = transformed(
            labels.data, labels.affine, onto=(self.shape, nudged), order=0, outside=0
        ).astype(int)
        regions = np.unique(numbers)
        self.layers.append(
            Layer("Labels", "labels", regions.searchsorted(numbers)[None], "", tuple(regions.tolist()))
        )

    @property
    def planes(self) -> list[int]:
        """The axes to cut across: axial, coronal, sagittal. A single slice has only its own."""
        return [axis for axis in (2, 1, 0) if self.shape[axis] == 1][:1] or [2, 1, 0]

    @property
    def centre(self) -> list[int]:
        """The voxel at the activity's centre of mass."""
        mass = np.maximum(self.mean, 0) if self.mean.max() > 0 else np.ones(self.shape)
        profiles = (mass.sum(axis=others, dtype=float) for others in _OTHER_AXES)
        return [round(np.average(np.arange(len(profile)), weights=profile)) for profile in profiles]

    def voxel_at(self, position: Sequence[float]) -> list[int]:
        """The voxel that is nearest to a point in RAS."""
        indices = np.rint(np.linalg.solve(self.affine, [*position, 1])[:3])
        return list(map(int, np.clip(indices, 0, np.subtract(self.shape, 1))))

    def packed(self, region_names: Mapping[Any, str]) -> dict[str, Any]:
        """All that `viewer.js` reads."""
        image = self._image
        return {
            "shape": self.shape,
            "voxelSize": self.voxel_size.tolist(),
            "thinning": math.prod(self._steps),
            "affine": self.affine[:3].tolist() if image.has_position else None,
            "planes": self.planes,
            "centre": self.centre,
            "times": [[float(frame.start), float(frame.start + frame.duration)] for frame in image.frames],
            "palettes": {name: _palette(name).tolist() for name in ("inferno", "viridis")},
            "layers": in_parallel(lambda layer: self._packed(layer, region_names), self.layers),
        }

    def overview(self) -> str:
        """A PNG in base64 of three planes through the centre: the mean of the frames, over the first guide."""
        from matplotlib.image import imsave

        extent, centre = self.voxel_size * self.shape, self.centre
        pixels = np.maximum(np.round(extent / extent.max() * _OVERVIEW_SIDE).astype(int), 1)
        activity = _shades(self.mean, "result")
        guides = [_shades(layer.data[0], "guide") for layer in self.layers if layer.role == "guide"]
        tiles = []
        for axis in self.planes:
            colours = _palette("inferno")[_cut(activity, axis, centre[axis], pixels)].astype(float)
            if guides:
                colours = 0.6 * colours + 0.4 * _cut(guides[0], axis, centre[axis], pixels)[..., None]
            spare = _OVERVIEW_SIDE - len(colours)
            tiles.append(np.pad(colours, [(spare // 2, spare - spare // 2), (2, 2), (0, 0)]))
        picture = io.BytesIO()
        imsave(picture, np.hstack(tiles).astype(np.uint8), format="png", metadata={"Software": "mkrem"})
        return b64encode(picture.getvalue()).decode()

    def _is_on_the_grid(self, volume: Volume) -> bool:
        return volume.shape == self._image.shape and np.allclose(volume.affine, self._image.affine, 0, 1e-4)

    def _frames(self, data: Array, name: str) -> Array:
        """`[frame, i, j, k]`, though the data of a single slice may lack the last axis."""
        shape = self._image.shape
        if data.shape[-3:] != shape and not (shape[2] == 1 and data.shape[-2:] == shape[:2]):
            raise InputError(f"{name} has shape {data.shape}, but the image has {self._image.data.shape}.")
        return data.reshape(-1, *shape)

    def _packed(self, layer: Layer, region_names: Mapping[Any, str]) -> dict[str, Any]:
        """The reference must show the result's slices, and labels compress so well that they can."""
        is_whole = layer.role in ("result", "reference", "labels")
        most = math.inf if is_whole else _SHARE_OF_OTHERS * MOST_VOXELS / len(layer.data)
        steps = _steps(self.shape, self.voxel_size, most)
        layer = replace(layer, data=layer.data[:, :: steps[0], :: steps[1], :: steps[2]])
        return vars(layer) | {
            "data": [_packed_frame(frame, layer.role) for frame in layer.data],
            "shape": layer.data.shape[1:],
            "steps": steps,
            "names": [region_names.get(label, f"Label {label}" if label else "") for label in layer.regions],
        }


def peak(values: Array) -> float:
    """A top for the colour scale that a few hot voxels do not set."""
    bright = values[values > max(values.mean(dtype=float), 0)]
    return float(np.percentile(bright, 99.8) if bright.size else np.abs(values).max()) or 1.0


def _zeroed(values: Array) -> Array:
    return np.where(np.isfinite(values), values, np.float32(0))


def _active_box(image: Volume) -> list[slice]:
    """All but the empty margins. A bright rim or any other artefact stays in view."""
    active = np.zeros(image.shape, bool)
    for frame in map(_zeroed, image.data.reshape(-1, *image.shape)):
        active |= np.abs(frame) > _FAINT * peak(frame)
    box = []
    for others, length, size in zip(_OTHER_AXES, image.shape, image.voxel_size, strict=True):
        found, margin = (
            np.flatnonzero(active.any(axis=others)).tolist() or [0, length],
            math.ceil(_MARGIN / size),
        )
        box.append(slice(max(found[0] - margin, 0), min(found[-1] + margin + 1, length)))
    return box


def _steps(shape: Sequence[int], voxel_size: Sequence[float] | Array, most: float) -> list[int]:
    """Along each axis, every how many planes to keep for at most `most` voxels. The finest axis gives way first."""
    steps = np.ones(3, int)
    while (kept := np.ceil(np.divide(shape, steps))).prod() > max(most, 1):
        steps[np.where(kept > 1, (steps + 1) * voxel_size, np.inf).argmin()] += 1
    return list(map(int, steps))


def _packed_frame(frame: Array, role: Role) -> dict[str, Any]:
    """Each value is `scale` times a half-precision float, which keeps it to 0.05% however hot another voxel is."""
    if role == "labels":
        return {"codes": _compressed(frame.astype(">u2")), "window": (0, 1)}
    finite = _zeroed(frame)
    scale = 2.0 ** math.frexp(np.abs(finite).max())[1]
    codes = _compressed((frame / np.float64(scale)).astype(">f2"))
    return {"codes": codes, "scale": scale, "window": _window(finite, role)}


def _compressed(codes: Array) -> str:
    """All high bytes come before all low bytes, which compresses better."""
    return b64encode(zlib.compress(codes.reshape(-1).view(np.uint8).reshape(-1, 2).T.tobytes(), 3)).decode()


def _window(frame: Array, role: Role) -> tuple[float, float]:
    low = min(float(np.percentile(frame, 1)), 0.0) if role == "guide" else 0.0  # air in a CT
    return low, low + _HEADROOM.get(role, 1) * peak(frame - np.float32(low))


def _palette(name: str) -> Array:
    from matplotlib import colormaps

    return np.asarray(colormaps[name](np.arange(256), bytes=True)[:, :3])


def _shades(values: Array, role: Role) -> Array:
    values = _zeroed(values)
    return np.asarray(np.interp(values, _window(values, role), (0, 255)), np.uint8)


def _cut(volume: Array, axis: int, index: int, pixels: Array) -> Array:
    """Rows from the top, with the patient's right, or else the front, at the left."""
    plane = volume.take(index, axis)[::-1, ::-1].T
    rows, columns = (
        ((np.arange(count) + 0.5) * size / count).astype(int)
        for count, size in zip(np.delete(pixels, axis)[::-1], plane.shape, strict=True)
    )
    return np.asarray(plane[np.ix_(rows, columns)])
