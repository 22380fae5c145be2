"""Scanners: those that a header may give by name alone, with the constants of STIR 6.5, and their sinograms."""

import math
import re
from typing import Any, NamedTuple

from mkrem_adapters.refusals import (
    MAX_DETECTORS_PER_RING,
    MAX_LENGTH,
    MAX_PLANES,
    MAX_RINGS,
    MAX_SINOGRAM_BINS,
    MAX_TOF_BINS,
    require_at_most,
)
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import Scanner, SinogramLayout


class TofBins(NamedTuple):
    """A scanner's unmashed time-of-flight bins. Times are in ps, and the resolution is a FWHM."""

    bins: int
    bin_width: float
    resolution: float


class Model(NamedTuple):
    """A model of scanner. Lengths are in mm, and the view offset in degrees. The first name is written."""

    names: tuple[str, ...]
    rings: int
    detectors_per_ring: int
    inner_radius: float
    interaction_depth: float
    ring_spacing: float
    arc_bin_size: float
    view_offset: float = 0.0
    timing: TofBins | None = None
    gaps: tuple[int, ...] = ()
    energy_resolution: float | None = None  # the FWHM at 511 keV, over 511 keV
    energy_window: tuple[float, float] | None = None  # keV
    has_isocentre: bool = (
        False  # its other images count from the MR's isocentre, which the bed's position gives
    )

    @property
    def is_mirrored(self) -> bool:
        """STIR reads GE's raw data mirrored in x and z against the scanner's own images."""
        return self.names[0].startswith("GE ")

    def scanner(self) -> Scanner:
        return Scanner(
            rings=self.rings,
            detectors_per_ring=self.detectors_per_ring,
            radius=self.inner_radius + self.interaction_depth,
            ring_spacing=self.ring_spacing,
            view_offset=math.radians(self.view_offset),
            name=self.names[0],
            gaps=self.gaps,
        )


def _discovery_mi(blocks: int, *aliases: str) -> Model:
    names = (f"GE Discovery MI {blocks} rings", f"Discovery MI{blocks}", *aliases)
    timing = TofBins(377, 13.0, 375.4)
    return Model(names, 9 * blocks, 544, 371.1, 9.4, 5.52296, 2.206, -4.399, timing, energy_resolution=0.0944)


_VISION = (798, 410.0, 7.0, 3.29114, 1.6, math.degrees(0.0324), TofBins(264, 143.231 / 8, 214.0))


# fmt: off
MMR = Model(("Siemens mMR", "mMR", "2008"), 64, 504, 328.0, 7.0, 4.0625, 2.08626, gaps=tuple(range(0, 504, 9)),
            energy_resolution=0.145, energy_window=(430.0, 610.0), has_isocentre=True)
MODELS = (
    MMR,
    Model(("Siemens mCT", "mCT", "2011", "1104", "1094"), 55, 672, 421.0, 7.0, 4.054, 2.005, 0.0,
          TofBins(13, 312.0, 555.0), energy_window=(435.0, 650.0)),
    Model(("Siemens Vision 600", "Vision 600", "1208"), 80, *_VISION),
    Model(("Siemens Quadra", "Quadra", "1232"), 323, *_VISION),
    Model(("ECAT 1080", "Biograph 16", "1080"), 41, 672, 412.0, 7.0, 4.0, 2.0),
    Model(("ECAT 931",), 8, 512, 510.0, 7.0, 13.5, 3.129),
    Model(("ECAT 951",), 16, 512, 510.0, 7.0, 6.75, 3.12932),
    Model(("ECAT 953",), 16, 384, 382.5, 7.0, 6.75, 3.12932, -15.0),
    Model(("ECAT 921", "ECAT EXACT", "EXACT"), 24, 384, 412.5, 7.0, 6.75, 3.375, -15.0),
    Model(("ECAT 925", "ECAT ART"), 24, 384, 412.5, 7.0, 6.75, 3.375, -15.0),
    Model(("ECAT 961", "ECAT HR"), 24, 784, 412.0, 7.0, 6.25, 1.65, -13.0),
    Model(("ECAT 962", "ECAT HR+"), 32, 576, 412.0, 7.0, 4.85, 2.25),
    Model(("ECAT EXACT 3D", "EXACT 3D", "ECAT HR++", "ECAT 966"), 48, 576, 412.0, 7.0, 4.85, 2.25),
    Model(("HRRT",), 104, 576, 234.765, 7.0, 2.4375, 1.21875),
    Model(("PRT-1", "RPT"), 16, 384, 373.0, 7.0, 6.75, 3.1088),
    Model(("GE Advance", "Advance"), 18, 672, 463.475, 8.4, 8.5, 1.970177),
    Model(("GE Discovery LS", "Discovery LS"), 18, 672, 463.475, 8.4, 8.5, 1.970177),
    Model(("GE Discovery ST", "Discovery ST"), 24, 420, 443.1, 8.4, 6.54, 3.195, -4.54224),
    Model(("GE Discovery STE", "Discovery STE"), 24, 560, 443.1, 8.4, 6.54, 2.397, -4.549, energy_resolution=0.22),
    Model(("GE Discovery RX", "Discovery RX"), 24, 630, 443.1, 9.4, 6.54, 2.13, -4.595),
    Model(("GE Discovery 600", "Discovery 600"), 24, 512, 404.95, 8.4, 6.54, 2.3974, -4.549),
    Model(("GE Discovery 690", "Discovery 690", "GE Discovery 710", "Discovery 710"),
          24, 576, 405.1, 9.4, 6.54, 2.1306, -5.021, TofBins(55, 89.0, 550.0)),
    Model(("GE Signa PET/MR", "PET/MR Signa", "Signa PET/MR"),
          45, 448, 311.8, 8.5, 5.56, 2.01565, -5.23, TofBins(351, 13.02, 390.0), energy_resolution=0.105),
    _discovery_mi(3, "Discovery MI"), _discovery_mi(4), _discovery_mi(5), _discovery_mi(6),
    Model(("GeminiTF", "Philips GeminiTF"), 44, 644, 450.17, 8.0, 4.0, 4.0),
)
# fmt: on


def find_model(name: str) -> Model | None:
    """The scanner of this name, in any letter case and spacing."""
    return next((model for model in MODELS if _plain(name) in map(_plain, model.names)), None)


def _plain(name: str) -> str:
    return re.sub(r"[\s_]", "", name).lower()


def require_within_limits(layout: SinogramLayout) -> SinogramLayout:
    scanner = layout.scanner
    require_at_most(scanner.rings, MAX_RINGS, "rings")
    require_at_most(scanner.detectors_per_ring, MAX_DETECTORS_PER_RING, "detectors in a ring")
    require_at_most(max(scanner.radius, scanner.ring_spacing), MAX_LENGTH, "mm of radius or ring spacing")
    require_at_most(max(layout.views, layout.bins), MAX_DETECTORS_PER_RING, "views or tangential bins")
    require_at_most(layout.planes, MAX_PLANES, "planes")
    require_at_most(layout.tof.bins if layout.tof else 1, MAX_TOF_BINS, "TOF bins")
    require_at_most(math.prod(layout.shape), MAX_SINOGRAM_BINS, "sinogram bins")
    for segment in layout.segments:
        if (segment.planes - 1) * segment.plane_step > 2 * scanner.rings:
            raise InputError(
                f"a segment of {segment.planes} planes does not fit a scanner of {scanner.rings} rings. "
                "Check the sizes and the axis labels."
            )
    return layout


def describe_layout(layout: SinogramLayout) -> dict[str, Any]:
    scanner, tof = layout.scanner, layout.tof
    central = min(layout.segments, key=lambda segment: abs(segment.mean_ring_difference))
    return {
        "scanner": scanner.name or None,
        "rings": scanner.rings,
        "detectors_per_ring": scanner.detectors_per_ring,
        "radius": scanner.radius,
        "ring_spacing": scanner.ring_spacing,
        "view_offset_degrees": round(math.degrees(scanner.view_offset), 9),
        "shape": list(layout.shape),
        "segments": len(layout.segments),
        "span": central.max_ring_difference - central.min_ring_difference + 1,
        "max_ring_difference": max(segment.max_ring_difference for segment in layout.segments),
        "planes": layout.planes,
        "views": layout.views,
        "bins": layout.bins,
        "arc_bin_size": layout.arc_bin_size,
        "time_of_flight": tof and dict(vars(tof)),
    }
