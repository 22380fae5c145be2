"""What a Siemens Biograph mMR exports beside its counts: the normalisation and the mu-maps.

The normalisation is `.n` with `.n.hdr`, or a container, and carries the dead time and the calibration. The patient's
mu-map is a DICOM series. Those of table and coils are Interfile, and come with the scanner.
"""

import datetime
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mkrem_adapters.data import Volume
from mkrem_adapters.formats.decay import parse_date
from mkrem_adapters.formats.interfile import (
    Header,
    byte_order,
    is_interfile,
    kind_of,
    locate_data_sets,
    plain,
    read_energy_window,
    stored_type,
)
from mkrem_adapters.formats.raw.containers import csa_point, header_kind, open_header
from mkrem_adapters.formats.raw.interfile import read_norm_arrangement, read_rescaling
from mkrem_adapters.formats.scanners import MMR, find_model
from mkrem_adapters.refusals import MAX_LENGTH, blaming, check_image_size
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout

if TYPE_CHECKING:  # it is imported on use, since it brings Numba
    from mkrem_plugin.corrections import NormComponents

BUCKETS = 224
_BUCKET = (8, 18)  # rings and crystals
_BINS, _BLOCK = 344, 9
_CALIBRATION_LENGTH = 2.05  # mm: NiftyPET's measured factor between Siemens' line integrals and true ones
_COMPONENTS, _DATE = "number of normalization components", "calibration date (yyyy:mm:dd)"
_PLAUSIBLE = (0.05, 20.0)  # for the mean of a component


@dataclass(kw_only=True, eq=False)
class MmrNorm:
    """The mMR's `Norm`. The dead times are each ring's, in seconds; `quantification` is in Bq s / count."""

    components: "NormComponents"
    paralysing: Array
    non_paralysing: Array
    quantification: float | None
    cross_calibration: float | None
    energy_window: tuple[float, float] | None
    date: datetime.date | None
    files: tuple[Path, ...]
    buckets: int = BUCKETS

    def calibration(self, branching_fraction: float) -> float | None:
        return self.quantification and _CALIBRATION_LENGTH * self.quantification / branching_fraction

    def live_fractions(self, bucket_singles: Any) -> Array:
        """Each of a bucket's two blocks sees half of its singles."""
        from mkrem_plugin.corrections import live_fractions

        rates = np.reshape(bucket_singles, (MMR.rings // _BUCKET[0], -1))
        singles = _to_detectors(rates.repeat(_BUCKET[0], 0).repeat(_BUCKET[1], 1)) / 2
        return live_fractions(singles, self.paralysing[:, None], self.non_paralysing[:, None])

    def require_fitting(self, layout: SinogramLayout, energy_window: tuple[float, float] | None) -> None:
        from mkrem_plugin.corrections.normalisation import require_fitting

        model = find_model(layout.scanner.name)
        with blaming(self.files[0]):
            if model not in (None, MMR):
                raise InputError(
                    f"it is of the {MMR.names[0]}, but the data are of the {layout.scanner.name}. "
                    "Give that scanner's normalisation as a sinogram, with --normalisation."
                )
            require_fitting(layout, self.components)
            own, other = self.energy_window, energy_window
            if own and other and math.dist(own, other) > 1:
                raise InputError(
                    f"it was measured at {own[0]:g} to {own[1]:g} keV, but the data at {other[0]:g} to "
                    f"{other[1]:g} keV. Give the normalisation of this energy window."
                )

    def describe(self) -> dict[str, Any]:
        crystals = self.components.crystals[:, np.arange(MMR.detectors_per_ring) % _BLOCK > 0]
        return {
            "kind": "normalisation",
            "format": "Siemens' components",
            "files": [str(file) for file in self.files],
            "scanner": MMR.names[0],
            "date": self.date and self.date.isoformat(),
            "quantification_factor": self.quantification,
            "cross_calibration_factor": self.cross_calibration,
            "energy_window": self.energy_window and list(self.energy_window),
            "crystal_efficiencies": [round(float(end(crystals)), 4) for end in (np.min, np.max)],
        }


def is_norm(path: Path) -> bool:
    return header_kind(path) == "sinogram" and bool(open_header(path).text(_COMPONENTS))


def calibration_time(path: Path) -> str:
    header = open_header(path)
    return f"{header.value(_DATE).replace(':', '-')} {header.value('calibration time (hh:mm:ss GMT+00:00)')}".strip()


def read_mmr_norm(path: Path) -> MmrNorm:
    from mkrem_plugin.corrections import NormComponents
    from mkrem_plugin.corrections.normalisation import ring_pair_planes

    header = open_header(path)
    with blaming(header.path):
        if not header.text(_COMPONENTS):
            kind = kind_of(header)
            raise InputError(
                f"it holds {kind} data, not the components of a normalisation. Give the scanner's .n.hdr file"
                f"{', or give a sinogram as --normalisation or --multiplicative' if kind == 'sinogram' else ''}."
            )
        if (model := find_model(header.value("originating system"))) is not MMR:
            raise InputError(
                f"it is of the scanner {model.names[0] if model else header.value('originating system')[:40]!r}, "
                f"but only the components of the {MMR.names[0]} are supported. Expand it to a sinogram with the "
                "vendor's tools, and give that as --normalisation."
            )
        arrangement = read_norm_arrangement(header, bins=_BINS)
        layout = arrangement.layout
        file, (geometric, interference, stored, axial, paralysing, non_paralysing) = _read_parts(
            header, layout.planes
        )
        _check_values([geometric, interference, stored, axial], [paralysing, non_paralysing], axial)
        crystals = _to_detectors(stored)
        crystals[:, list(MMR.gaps)] = 0
        by_plane = np.zeros(layout.planes + 1)  # the last is for rings that have no plane
        by_plane[arrangement.stored_planes()] = 1 / axial
        by_rings = by_plane[ring_pair_planes(layout)]
        return MmrNorm(
            components=NormComponents(
                crystals=crystals, axial=by_rings, geometric=geometric, interference=interference
            ),
            paralysing=-paralysing.astype(float),  # the file holds the exponent's sign
            non_paralysing=non_paralysing.astype(float),
            quantification=header.positive("scanner quantification factor (Bq*s/ECAT counts)"),
            cross_calibration=header.positive("cross calibration factor"),
            energy_window=read_energy_window(header),
            date=parse_date(header.value(_DATE)),
            files=tuple(dict.fromkeys([header.path, file])),
        )


def _to_detectors(values: Array) -> Array:
    """The file numbers the crystals of a ring one lower than the events do."""
    return np.roll(values, 1, axis=1)


def _read_parts(header: Header, planes: int) -> tuple[Path, list[Array]]:
    shapes = {
        "geometric effects": (2 * MMR.rings - 1, _BINS),
        "crystal interference": (_BINS, _BLOCK),
        "crystal efficiencies": (MMR.rings, MMR.detectors_per_ring),
        "axial effects": (planes,),
        "paralyzing ring DT parameters": (MMR.rings,),
        "non-paralyzing ring DT parameters": (MMR.rings,),
    }
    count = header.integer(_COMPONENTS)
    if count > 32:
        raise header.bad(_COMPONENTS, 1, "at most 32")
    kind, width = header.word("number format"), header.value("number of bytes per pixel")
    if (kind or "float", width or "4") != ("float", "4"):
        raise header.bad("number format", 1, "float, of 4 bytes")
    names = [header.word("normalization component", number) for number in range(1, count + 1)]
    sizes = [header.integers("matrix size", number)[::-1] for number in range(1, count + 1)]
    for name, shape in shapes.items():
        if plain(name) not in names:
            raise InputError(f"it lacks the component '{name}'. Export the normalisation again.")
        if tuple(sizes[index := names.index(plain(name))]) != shape:
            wanted = f"{{{','.join(map(str, shape[::-1]))}}} for the {name} of the {MMR.names[0]}"
            raise header.bad("matrix size", index + 1, wanted)
    file, offsets = locate_data_sets(header, [4 * max(math.prod(size), 0) for size in sizes])
    stored = f"{byte_order(header, 'littleendian')}f4"
    return file, [
        np.fromfile(file, stored, math.prod(shape), offset=offsets[names.index(plain(name))]).reshape(shape)
        for name, shape in shapes.items()
    ]


def _check_values(factors: list[Array], dead_times: list[Array], divisors: Array) -> None:
    with np.errstate(all="ignore"):
        are_factors = all(each.min() >= 0 and _PLAUSIBLE[0] < each.mean() < _PLAUSIBLE[1] for each in factors)
        if not (are_factors and divisors.all() and all(np.abs(each).max() < 1e-3 for each in dead_times)):
            raise InputError(
                "its data are not a normalisation's: the factors must be positive and near 1. "
                "Check that the data file belongs to the header, or export the normalisation again."
            )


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
        shape = tuple(header.integer("matrix size", axis) for axis in axes)
        check_image_size(path, shape)
        size, origin, offset = (
            np.array([header.number(key, axis) or 0.0 for axis in axes])
            for key in (size_key, _ORIGIN, "$origin offset (mm)")
        )
        if not (size.min() > 1 / MAX_LENGTH and size.max() < MAX_LENGTH):
            raise header.bad(size_key, int(size.argmin()) + 1, "the voxel's size in mm")
        is_typed = header.text("number format") and header.text("imagedata byte order")
        stored = stored_type(header) if is_typed else np.dtype("<f4")
        file, (start,) = locate_data_sets(header, [stored.itemsize * math.prod(shape)])
        slope, intercept = read_rescaling(header)
        data = np.memmap(file, stored, "r", start, shape[::-1]).T * slope + intercept
    corner = (offset - origin * size) * (1, 1, -1) + home - table
    affine = np.diag([*-size, 1.0])
    affine[:3, 3] = corner * (-1, -1, 1)
    return Volume(np.array(data, np.float32), affine, units="1/cm", patient_position="HFS")
