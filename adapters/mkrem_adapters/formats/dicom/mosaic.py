"""Mosaics: the slices of a stack as tiles of one large image, placed by their vendor's private header."""

import math
import re
from dataclasses import replace

import numpy as np
from pydicom import Dataset

from mkrem_adapters.formats.dicom.archive import File
from mkrem_adapters.formats.dicom.slices import Slice, slices_of
from mkrem_adapters.formats.dicom.values import numbers, parts, private
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

SIEMENS_PROTOCOL = 0x00291020
UNITED_IMAGING_SLICES = 0x00651051


def tiles_of(header: Dataset, path: File) -> list[Slice]:
    """The slices of a mosaic; none for any other image."""
    if "PerFrameFunctionalGroupsSequence" in header:
        return []
    if "MOSAIC" in parts(header, "ImageType"):
        return _siemens_tiles(slices_of(header, path)[0], header)
    items = private(header, UNITED_IMAGING_SLICES) if "VFRAME" in parts(header, "ImageType") else None
    return _united_imaging_tiles(header, items, path) if items else []


def _united_imaging_tiles(header: Dataset, items: list[Dataset], path: File) -> list[Slice]:
    """Only the tiles have positions."""
    placed = Dataset(dict(header.items()))
    placed.ImagePositionPatient = [0, 0, 0]
    (image,) = slices_of(placed, path)
    across = math.ceil(math.sqrt(len(items)))
    shape = (image.shape[0] // math.ceil(len(items) / across), image.shape[1] // across)
    positions = [numbers(item, "ImagePositionPatient", 3) for item in items]
    if any(position is None for position in positions) or min(shape) < 1:
        raise _lost_header(image)
    return _tiles(image, shape, across, np.array(positions))


def _siemens_tiles(mosaic: Slice, header: Dataset) -> list[Slice]:
    """The stated position is that of one large slice, centred on the first tile."""
    count, normal = _from_image_header(header) or _from_protocol(header, mosaic.normal)
    if not mosaic.thickness or not 0 < count <= min(mosaic.shape) ** 2 or abs(normal @ mosaic.normal) < 0.99:
        raise _lost_header(mosaic)
    across = math.ceil(math.sqrt(count))
    rows, columns = (size // across for size in mosaic.shape)
    first = mosaic.position + np.array([mosaic.shape[1] - columns, mosaic.shape[0] - rows]) / 2 @ mosaic.steps
    positions = first + np.outer(np.arange(count), mosaic.thickness * normal)
    return _tiles(mosaic, (rows, columns), across, positions)


def _from_image_header(header: Dataset) -> tuple[int, Array] | None:
    """The number of tiles, and the direction in which they advance."""
    from nibabel.nicom import csareader

    fields = csareader.get_csa_header(header)
    if not fields:
        return None
    count, normal = csareader.get_n_mosaic(fields), csareader.get_slice_normal(fields)
    return (count, normal) if count and normal is not None else None


def _from_protocol(header: Dataset, normal: Array) -> tuple[int, Array]:
    """The same from the scan protocol, which anonymisers more often leave. It omits fields that are 0."""
    protocol = bytes(private(header, SIEMENS_PROTOCOL) or b"").decode("latin-1")
    fields = dict(re.findall(r"^sSliceArray\.(\S+)\s*=\s*(\S+)", protocol, re.MULTILINE))
    axes = ("Sag", "Cor", "Tra")
    stated = np.array([float(fields.get(f"asSlice[0].sNormal.d{axis}", 0)) for axis in axes])
    is_reversed = int(fields.get(f"ucImageNumb{axes[np.abs(normal).argmax()]}", "0"), 0)
    return int(fields.get("lSize", 0)), -stated if is_reversed else stated


def _tiles(mosaic: Slice, shape: tuple[int, int], across: int, positions: Array) -> list[Slice]:
    corners = [(index // across * shape[0], index % across * shape[1]) for index in range(len(positions))]
    return [
        replace(mosaic, corner=corner, shape=shape, position=position)
        for corner, position in zip(corners, positions, strict=True)
    ]


def _lost_header(mosaic: Slice) -> InputError:
    return InputError(f"{mosaic.path}: this mosaic has lost its vendor's header. Export it slice by slice.")
