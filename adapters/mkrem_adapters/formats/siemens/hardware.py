"""Siemens' own mu-maps: the patient's DICOM series, and the maps of table and coils that come with the scanner."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.formats.interfile import siemens, storage
from mkrem_adapters.formats.interfile.header import Header, is_interfile
from mkrem_adapters.formats.limits import MAX_LENGTH, check_image_size
from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.formats.siemens.positions import csa_point
from mkrem_adapters.formats.volume import Volume
from mkrem_plugin.errors import InputError

_ORIGIN = "$umap origin (pixels)"
_SIZES = ("scale factor (mm/pixel)", "scaling factor (mm/pixel)")


def is_umap(header: Any) -> bool:
    """Whether a DICOM header, or the sidecar that was made of it, is that of an MR-based mu-map."""
    words = f"{header.get('ImageType')} {header.get('ImageComments')}".lower()
    return "mrpet_umap3d" in words or "mr based umap" in words


def with_vendor_units(volume: Volume) -> Volume:
    """The vendor's mu-maps state no unit. Theirs is 1e-4/cm, unless a program has rescaled the values."""
    headers = (volume.dicom_header or {}, volume.bids_fields)
    if any(map(is_umap, headers)) and volume.data.max() > 10:
        return replace(volume, units="1e-4/cm")
    return volume


def is_hardware_map(path: Path) -> bool:
    """Whether the file is the header of one of the scanner's own, such as `umap_PT_2291734.v.hdr`."""
    with blaming(path):
        return is_interfile(path) and Header(path).text(_ORIGIN) is not None


def read_hardware_map(path: Path, *, scan: Any, mu_map: Any) -> Volume:
    """The map in 1/cm, at the isocentre coordinates of a patient who lies head first, supine.

    It is fixed to the table, whose position takes the DICOM headers of the `scan` and of the patient's `mu_map`.
    """
    with blaming(path):
        table, home = csa_point(scan, "TablePositionOrigin"), csa_point(mu_map, "GantryTableHomeOffset")
        if table is None or home is None:
            lacking = (
                "TablePositionOrigin. Give the scan as it was exported, in .dcm or .IMA"
                if table is None
                else "GantryTableHomeOffset. Give --mu-map as the scanner's DICOM series"
            )
            raise InputError(
                f"this map is fixed to the table, and cannot be placed without {lacking}; "
                "or give a hardware map that is already in place, such as NiftyPET's hardware_umap.nii.gz."
            )
        header, axes = Header(path), (1, 2, 3)
        size_key = next(filter(header.text, _SIZES), _SIZES[0])
        shape = [header.integer("matrix size", axis) for axis in axes]
        check_image_size(path, shape)
        size, origin, offset = (
            np.array([header.number(key, axis) or 0.0 for axis in axes])
            for key in (size_key, _ORIGIN, "$origin offset (mm)")
        )
        if not (size.min() > 1 / MAX_LENGTH and size.max() < MAX_LENGTH):
            raise header.bad(size_key, int(size.argmin()) + 1, "the voxel's size in mm")
        is_typed = header.text("number format") and header.text("imagedata byte order")
        stored = storage.stored_type(header) if is_typed else np.dtype("<f4")
        file, (start,) = storage.locate_data_sets(header, [stored.itemsize * math.prod(shape)])
        slope, intercept = siemens.read_rescaling(header)
        data = (
            np.fromfile(file, stored, math.prod(shape), offset=start).reshape(shape[::-1]).T * slope
            + intercept
        )
    corner = (offset - origin * size) * (1, 1, -1) + home - table
    affine = np.diag([*-size, 1.0])
    affine[:3, 3] = corner * (-1, -1, 1)
    return Volume(data.astype(np.float32), affine, units="1/cm", patient_position="HFS")
