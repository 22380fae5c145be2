"""Siemens' normalisation components (`.n` with `.n.hdr`, or in a container), and the calibration that they carry."""

import datetime
import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.formats.interfile import exam, siemens, storage
from mkrem_adapters.formats.interfile.header import Header, is_interfile, plain
from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.formats.scanners import MMR, find_model
from mkrem_adapters.formats.siemens.containers import find_container, open_header
from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.corrections import NormComponents, live_fractions
from mkrem_plugin.corrections.normalisation import require_fitting
from mkrem_plugin.corrections.pairs import ring_pair_planes
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout

BUCKETS = 224
_BUCKET = (8, 18)  # rings and crystals
_BINS, _BLOCK = 344, 9
_CALIBRATION_LENGTH = 2.05  # mm: NiftyPET's measured factor between Siemens' line integrals and true ones
_PLAUSIBLE = (0.05, 20.0)  # for the mean of a component


@dataclass(frozen=True, kw_only=True, eq=False)
class Norm:
    """A normalisation file. The dead times are each ring's, in seconds; `quantification` is in Bq s / count."""

    components: NormComponents
    paralysing: Array
    non_paralysing: Array
    quantification: float | None
    cross_calibration: float | None
    energy_window: tuple[float, float] | None
    date: datetime.date | None
    files: tuple[Path, ...]

    def calibration(self, branching_fraction: float) -> float | None:
        """The Bq/ml that give one count a second for each mm of a line whose efficiency is 1."""
        return self.quantification and _CALIBRATION_LENGTH * self.quantification / branching_fraction

    def live_fractions(self, bucket_singles: Any) -> Array:
        """`[ring, detector]`, from each bucket's singles a second. Each of a bucket's two blocks sees half."""
        rates = np.reshape(bucket_singles, (MMR.rings // _BUCKET[0], -1))
        singles = _to_detectors(rates.repeat(_BUCKET[0], 0).repeat(_BUCKET[1], 1)) / 2
        return live_fractions(singles, self.paralysing[:, None], self.non_paralysing[:, None])

    def require_fitting(self, layout: SinogramLayout, energy_window: tuple[float, float] | None) -> None:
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
        """Facts fit for JSON."""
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


def is_norm(header: Header) -> bool:
    return bool(header.text("number of normalization components"))


def holds_norm(path: Path) -> bool:
    """Whether the file is the header, the data or the container of a normalisation."""
    path = _with_header(path)
    return bool(is_interfile(path) or find_container(path)) and is_norm(open_header(path))


def read_norm(path: str | Path) -> Norm:
    """Read a Biograph mMR's normalisation by its header, its data file or its container."""
    header = open_header(_with_header(Path(path)))
    with blaming(header.path):
        if not is_norm(header):
            kind = storage.kind_of(header)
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
        arrangement = siemens.read_norm_arrangement(header, bins=_BINS)
        rings, layout = MMR.rings, arrangement.layout
        file, (geometric, interference, stored, axial, paralysing, non_paralysing) = _read_parts(
            header,
            {
                "geometric effects": (2 * rings - 1, _BINS),
                "crystal interference": (_BINS, _BLOCK),
                "crystal efficiencies": (rings, MMR.detectors_per_ring),
                "axial effects": (layout.planes,),
                "paralyzing ring DT parameters": (rings,),
                "non-paralyzing ring DT parameters": (rings,),
            },
        )
        _check_values([geometric, interference, stored, axial], [paralysing, non_paralysing], axial)
        crystals = _to_detectors(stored)
        crystals[:, list(MMR.gaps)] = 0
        by_plane = np.zeros(layout.planes + 1)  # the last is for rings that have no plane
        by_plane[arrangement.stored_planes()] = 1 / axial
        return Norm(
            components=NormComponents(
                crystals=crystals,
                axial=by_plane[ring_pair_planes(layout)],
                geometric=geometric,
                interference=interference,
            ),
            paralysing=-paralysing.astype(float),  # the file holds the exponent's sign
            non_paralysing=non_paralysing.astype(float),
            quantification=header.positive("scanner quantification factor (Bq*s/ECAT counts)"),
            cross_calibration=header.positive("cross calibration factor"),
            energy_window=exam.read_energy_window(header),
            date=_date(header),
            files=tuple(dict.fromkeys([header.path, file])),
        )


def _with_header(path: Path) -> Path:
    """A data file stands for the header of its name."""
    beside = path.with_name(f"{path.name}.hdr") if path.name else path
    return beside if is_interfile(beside) and not (is_interfile(path) or find_container(path)) else path


def _to_detectors(values: Array) -> Array:
    """The file numbers the crystals of a ring one lower than the events do."""
    return np.roll(values, 1, axis=1)


def _read_parts(header: Header, shapes: dict[str, Shape]) -> tuple[Path, list[Array]]:
    count = header.integer("number of normalization components")
    if count > 32:
        raise header.bad("number of normalization components", 1, "at most 32")
    if header.word("number format") not in ("", "float") or header.value("number of bytes per pixel") not in (
        "",
        "4",
    ):
        raise header.bad("number format", 1, "float, of 4 bytes")
    names = [header.word("normalization component", number) for number in range(1, count + 1)]
    sizes = [header.integers("matrix size", number)[::-1] for number in range(1, count + 1)]
    for name, shape in shapes.items():
        if plain(name) not in names:
            raise InputError(f"it lacks the component '{name}'. Export the normalisation again.")
        if tuple(sizes[index := names.index(plain(name))]) != shape:
            wanted = f"{{{','.join(map(str, shape[::-1]))}}} for the {name} of the {MMR.names[0]}"
            raise header.bad("matrix size", index + 1, wanted)
    file, offsets = storage.locate_data_sets(header, [4 * max(math.prod(size), 0) for size in sizes])
    stored = f"{storage.byte_order(header, 'littleendian')}f4"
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


def _date(header: Header) -> datetime.date | None:
    with suppress(ValueError):
        return datetime.date.fromisoformat(header.value("calibration date (yyyy:mm:dd)").replace(":", "-"))
    return None
