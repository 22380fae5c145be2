"""Which coordinates the images of a scan in sinograms are in.

STIR's have z = 0 at the first ring. Those of a PET/MR's own images have the isocentre near their origin. No image
says which it has, so each is held against the counts along the bore.
"""

import logging
import math
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from mkrem_adapters.data import DEFAULT_POSITION, RAS_SIGNS, Volume
from mkrem_adapters.formats.listmode import ListMode
from mkrem_adapters.formats.placement import Placement, default_placement, grid_around, grid_of
from mkrem_adapters.formats.raw.scan import MMR, find_model
from mkrem_adapters.pipeline.counts import Counts
from mkrem_adapters.refusals import doubt
from mkrem_plugin.arrays import Array
from mkrem_plugin.corrections.normalisation import ring_pair_counts

log = logging.getLogger(__name__)

STIR, ISOCENTRE = "stir", "isocentre"
_WORDS = {STIR: "STIR's coordinates, with z = 0 at the first ring", ISOCENTRE: "isocentre coordinates"}
_SAMPLED_CHUNKS, _SAMPLED_VOXELS = 4, 64
_LARGEST_GANTRY_OFFSET = 20.0  # mm
_CLEAR_COUNTS, _CLEAR_LENGTH = 0.1, 0.25  # differences between the shares that two placings cover


class Coordinates:
    """`stated` names the coordinates of all images; without it each is judged. `own` are those of the output."""

    def __init__(self, counts: Counts, listmode: ListMode | None, stated: str | None) -> None:
        self._counts, self._listmode, self._stated = counts, listmode, stated
        scan, scanner = counts.first, counts.layout.scanner
        self._length = (scanner.rings - 1) * scanner.ring_spacing
        self._is_pet_mr = find_model(scanner.name) is MMR
        bed = scan.bed_position[0] if scan.bed_position and self._is_pet_mr else 0.0
        if (offset := math.hypot(*scan.gantry_offset or ())) > _LARGEST_GANTRY_OFFSET:
            doubt(
                "%s states a gantry offset of %.0f mm, but a scanner's is a few mm at most. Export it again.",
                *(scan.files[0], offset),
            )
        self._centres = {
            STIR: np.array([0, 0, self._length / 2]),
            ISOCENTRE: np.add(scan.gantry_offset or 0.0, (0, 0, -bed)),
        }
        self._signs = np.array(RAS_SIGNS.get(scan.patient_position or "", RAS_SIGNS[DEFAULT_POSITION]))
        self.own: str | None = stated

    def place_like(self, like: Volume) -> Placement:
        """The output gets the voxels and the coordinates of `like`."""
        self.own, scan = self.judged(like), self._counts.first
        low, high = self._extent(like)
        is_scanners_own = like.modality == "PT" and abs(high - low - self._length) < 3 * max(like.voxel_size)
        if self.own == ISOCENTRE and (self._stated or (self._is_pet_mr and not is_scanners_own)):
            return grid_around(like, self._centres[ISOCENTRE], scan.patient_position)
        return grid_of(like, scan.layout, scan.patient_position)

    def place_by_default(self, voxel_size: float | tuple[float, ...] | None, own: str) -> Placement:
        """The output covers the field of view, in the coordinates `own`."""
        self.own, scan = own, self._counts.first
        placement = default_placement(scan.layout, scan.patient_position, voxel_size)
        if own == STIR:
            return placement
        centre = ", ".join(f"{each + 0:g}" for each in self._signs * self._centres[own])
        log.info("The image is in %s: the scanner's centre is at (%s) mm in RAS.", _WORDS[own], centre)
        return placement.centred_at(self._centres[own])

    def for_image(self, kind: str | None, placement: Placement, path: Path) -> Placement:
        """The output's voxels, in the coordinates of an image of this kind."""
        if None in (kind, self.own) or kind == self.own:
            return placement
        log.info("%s is in %s, and is moved to match the output.", path, _WORDS[str(kind)])
        return placement.centred_at(self._centres[str(kind)])

    def for_table(self, placement: Placement) -> Placement:
        """The output's voxels, in the coordinates of the vendor's hardware maps. These ignore the MR's offset."""
        centre = self._centres[ISOCENTRE] - (self._counts.first.gantry_offset or 0.0)
        return replace(placement, patient_position=DEFAULT_POSITION).centred_at(centre)

    def shift(self, volume: Volume, placement: Placement, path: Path) -> Array | None:
        """The transform from the coordinates of `volume` to the output's, if they differ."""
        transform = np.eye(4)
        transform[:, 3] += (placement.affine - self.for_image(self.judged(volume), placement, path).affine)[
            :, 3
        ]
        return transform if transform[:3, 3].any() else None

    def judged(self, volume: Volume, *, holds_activity: bool = True) -> str | None:
        """`None` for an image that neither coordinates put in the scanner, or of which it cannot be told."""
        if self._stated:
            return self._stated
        low, high = self._extent(volume)
        is_centred = abs(low + high) <= max(volume.voxel_size)
        if abs(low + volume.voxel_size[2] / 2) < 1e-2:  # its first plane is at z = 0
            return STIR
        if not (self._is_pet_mr or is_centred):
            return None
        half, kinds = self._length / 2, list(self._centres)
        inside = np.array([min(high, z + half) - max(low, z - half) for *_, z in self._centres.values()])
        inside = inside / max(min(high - low, self._length), 1e-3)
        if inside.max() <= 0:
            return None
        evidence = [(inside, _CLEAR_LENGTH)] if self._is_pet_mr else []
        if holds_activity and inside.min() > 0:
            covered, likeness = np.transpose([self._agreement(volume, kind) for kind in kinds])
            evidence = [
                (covered, _CLEAR_COUNTS),
                *evidence,
                (likeness, 0.02 if self._is_pet_mr else math.inf),
            ]
        clear = (kinds[scores.argmax()] for scores, margin in evidence if np.ptp(scores) > margin)
        return next(clear, None)

    def _extent(self, volume: Volume) -> tuple[float, float]:
        """Along the bore."""
        row = self._signs[2] * volume.affine[2]
        middle, half = row @ [*np.subtract(volume.shape, 1) / 2, 1], np.abs(row[:3]) @ volume.shape / 2
        return float(middle - half), float(middle + half)

    def _agreement(self, volume: Volume, kind: str) -> tuple[float, float]:
        """The share of the counts in slabs that hold matter, and the cosine between counts and matter by slab."""
        edges, counts = self._counts_along_bore
        steps = [-(-size // _SAMPLED_VOXELS) for size in volume.shape]
        sample = np.nan_to_num(
            volume.data.reshape(-1, *volume.shape)[-1][:: steps[0], :: steps[1], :: steps[2]]
        )
        sample = sample - max(sample.min(), -1000)  # the air of a CT
        indices = np.argwhere(sample > 0.1 * np.quantile(sample, 0.999)) * steps
        row = self._signs[2] * volume.affine[2]
        spread = np.random.default_rng(0).uniform(-0.5, 0.5, indices.shape) * steps  # a slab may be thinner
        matter = np.histogram((indices + spread) @ row[:3] + row[3] - self._centres[kind][2], edges)[0]
        if not (matter.any() and counts.any()):
            return 0.0, 0.0
        covered = counts @ np.minimum(10 * matter / matter.max(), 1) / counts.sum()
        return float(covered), float(counts @ matter / np.linalg.norm(counts) / np.linalg.norm(matter))

    @cached_property
    def _counts_along_bore(self) -> tuple[Array, Array]:
        """The edges of slabs, and for each the prompts of a direct line above the least of any."""
        layout, listmode = self._counts.layout, self._listmode
        direct = np.flatnonzero(np.abs(layout.plane_drops()) == np.abs(layout.plane_drops()).min())
        if listmode:
            binning, totals = listmode.binning(layout), np.zeros(layout.planes)
            for chunk in listmode.chunks[:: -(-len(listmode.chunks) // _SAMPLED_CHUNKS)]:
                events, _, is_prompt = listmode.read(chunk)
                bins = binning(events[is_prompt])
                planes = bins[bins >= 0] // (layout.views * layout.bins) % layout.planes
                totals += np.bincount(planes, minlength=layout.planes)
            totals = totals[direct]
        else:
            data = self._counts.frame(-1).data
            totals = np.array([data[..., int(plane), :, :].sum(dtype=float) for plane in direct])
        pairs = ring_pair_counts(layout)[direct] if self._counts.first.histogrammed else None
        scanner, positions = layout.scanner, layout.plane_positions()[direct]
        edges = np.linspace(-0.5, 0.5, min(scanner.rings, 16) + 1) * scanner.rings * scanner.ring_spacing
        lines = np.histogram(positions, edges, weights=pairs)[0]
        means = np.nan_to_num(np.histogram(positions, edges, weights=totals)[0] / np.maximum(lines, 1))
        return edges, means - 0.9 * means.min()
