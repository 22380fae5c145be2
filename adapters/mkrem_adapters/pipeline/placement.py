"""Where a scan's images lie in the scanner: the image grid, and the mu-maps of the patient and the hardware.

STIR's coordinates have z = 0 at the first ring. Those of a PET/MR's own images have the isocentre near their origin.
No image says which it has, so each is held against the counts along the bore.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mkrem_adapters.alignment.coarse import LARGEST_SECTION, CoarseImage
from mkrem_adapters.alignment.registration import blurred, scaled
from mkrem_adapters.alignment.resample import resample
from mkrem_adapters.data import DEFAULT_POSITION, RAS_SIGNS, Sinogram, Volume
from mkrem_adapters.formats.listmode import ListMode
from mkrem_adapters.formats.placement import Placement, default_placement, grid_around, grid_of
from mkrem_adapters.formats.raw.mmr import with_vendor_units
from mkrem_adapters.formats.scanners import find_model
from mkrem_adapters.refusals import blaming, refuse_unless_forced
from mkrem_plugin.arrays import Array
from mkrem_plugin.corrections import attenuation_map
from mkrem_plugin.corrections.attenuation import Survival
from mkrem_plugin.corrections.normalisation import ring_pair_counts
from mkrem_plugin.geometry import ImageGrid, RigidMove, SinogramLayout
from mkrem_plugin.images import transformed
from mkrem_plugin.registration import RIGID, Registration, advantage, mutual_information

log = logging.getLogger(__name__)

STIR, ISOCENTRE = "stir", "isocentre"
_WORDS = {STIR: "STIR's coordinates, with z = 0 at the first ring", ISOCENTRE: "isocentre coordinates"}
_SAMPLED_CHUNKS, _SAMPLED_VOXELS = 4, 64
_LARGEST_GANTRY_OFFSET = 20.0  # mm
_CLEAR_COUNTS, _CLEAR_LENGTH = 0.1, 0.25  # differences between the shares that two placings cover
_TISSUE = 0.003  # 1/mm
_RIM = 16.0  # mm of air around a mu-map, so that its outline counts
_MU_FWHM = 8.0  # mm
_LEAST_FILLED = 0.4  # of the map, by activity; the outline of a small source would draw the map's onto it
_LEAST_MOVE = 2.5  # mm
_LEAST_GAIN, _LEAST_RATIO = 0.04, 1.08  # in mutual information


class Coordinates:
    """The judge of which coordinates each image of a scan is in. `own` are those of the output.

    `counts` is the list mode, or the last frame's sinogram. `stated` names the coordinates of all images, if known.
    """

    def __init__(self, counts: ListMode | Sinogram, layout: SinogramLayout, stated: str | None) -> None:
        self._scan, self._layout, self._stated = counts, layout, stated
        scan, scanner = counts, layout.scanner
        self._length = (scanner.rings - 1) * scanner.ring_spacing
        self._is_pet_mr = bool((model := find_model(scanner.name)) and model.has_isocentre)
        bed = scan.bed_position[0] if scan.bed_position and self._is_pet_mr else 0.0
        if (offset := math.hypot(*scan.gantry_offset or ())) > _LARGEST_GANTRY_OFFSET:
            refuse_unless_forced(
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
        self.own, scan = self.judged(like), self._scan
        low, high = self._extent(like)
        is_scanners_own = like.modality == "PT" and abs(high - low - self._length) < 3 * max(like.voxel_size)
        if self.own == ISOCENTRE and (self._stated or (self._is_pet_mr and not is_scanners_own)):
            return grid_around(like, self._centres[ISOCENTRE], scan.patient_position)
        return grid_of(like, self._layout, scan.patient_position)

    def place_by_default(self, voxel_size: float | tuple[float, ...] | None, own: str) -> Placement:
        """The output covers the field of view, in the coordinates `own`."""
        self.own, scan = own, self._scan
        placement = default_placement(self._layout, scan.patient_position, voxel_size)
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
        centre = self._centres[ISOCENTRE] - (self._scan.gantry_offset or 0.0)
        return replace(placement, patient_position=DEFAULT_POSITION).centred_at(centre)

    def shift(self, volume: Volume, placement: Placement, path: Path) -> Array | None:
        """The transform from the coordinates of `volume` to the output's, if they differ."""
        transform, own = np.eye(4), self.for_image(self.judged(volume), placement, path)
        transform[:3, 3] = placement.affine[:3, 3] - own.affine[:3, 3]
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
        """The edges of slabs, and for each the prompts of a direct LOR above the least of any."""
        layout, scan = self._layout, self._scan
        direct = np.flatnonzero(np.abs(layout.plane_drops()) == np.abs(layout.plane_drops()).min())
        if isinstance(scan, ListMode):
            binning, totals = scan.binning(layout), np.zeros(layout.planes)
            for chunk in scan.chunks[:: -(-len(scan.chunks) // _SAMPLED_CHUNKS)]:
                events, _, is_prompt = scan.read(chunk)
                bins = binning(events[is_prompt])
                planes = bins[bins >= 0] // (layout.views * layout.bins) % layout.planes
                totals += np.bincount(planes, minlength=layout.planes)
            totals = totals[direct]
        else:
            totals = np.array([scan.data[..., int(plane), :, :].sum(dtype=float) for plane in direct])
        pairs = ring_pair_counts(layout)[direct] if self._scan.histogrammed else None
        scanner, positions = layout.scanner, layout.plane_positions()[direct]
        edges = np.linspace(-0.5, 0.5, min(scanner.rings, 16) + 1) * scanner.rings * scanner.ring_spacing
        lors = np.histogram(positions, edges, weights=pairs)[0]
        means = np.nan_to_num(np.histogram(positions, edges, weights=totals)[0] / np.maximum(lors, 1))
        return edges, means - 0.9 * means.min()


class MuMap(NamedTuple):
    """Attenuation coefficients in 1/mm, on a grid in the scanner. The maps of a scan share the image's lattice."""

    values: Array
    grid: ImageGrid

    @classmethod
    def of(cls, mu: Volume, path: Path, placement: Placement, bore: tuple[float, float]) -> "MuMap":
        """The grid reaches beyond the image's, as far as the `bore`'s radius and half its length in mm."""
        with blaming(path):
            wide = placement.covering(mu, radius=bore[0], half_length=bore[1])
        return cls(resample(mu, wide.grid.shape, wide.affine, name=str(path)), wide.grid)

    def factors(self, layout: SinogramLayout) -> Survival:
        return Survival(layout, self.grid, self.values)

    def share_within(self, other: "MuMap") -> float:
        """How much of what attenuates in this map does so in `other` too."""
        shift = np.rint(np.subtract(other.grid.origin, self.grid.origin) / self.grid.voxel_size).astype(int)
        low = np.maximum(shift, 0)
        high = np.maximum(np.minimum(shift + other.grid.shape, self.grid.shape), low)
        both = self.values[*map(slice, low, high)], other.values[*map(slice, low - shift, high - shift)]
        return float(np.minimum(*both).sum(dtype=float) / (self.values.sum(dtype=float) or 1))

    def moved(self, move: RigidMove) -> "MuMap":
        """On the same lattice. A neck that the map cuts off goes on beyond its end."""
        size, old = np.array(self.grid.voxel_size), self.grid
        corners = np.array(list(product(*((0, count - 1) for count in old.shape)))) * size + old.origin
        indices = np.rint((move(corners) - old.origin) / size).astype(int)
        low, high = (
            np.append(indices.min(axis=0)[:2], 0),
            np.append(indices.max(axis=0)[:2] + 1, old.shape[2]),
        )
        grid = ImageGrid((high - low).tolist(), old.voxel_size, (old.origin + low * size).tolist())
        padded = self._in_air(1)
        return MuMap(
            transformed(padded.data, padded.affine, move.inverse().matrix, onto=(grid.shape, grid.affine)),
            grid,
        )

    def shows_a_head(self, counts: CoarseImage) -> bool:
        """Whether the map can be held against the counts: it is no trunk, and activity fills much of it."""
        body = self._body(counts)
        sections = body.sum(axis=(0, 1)) * np.prod(counts.grid.voxel_size[:2])
        filled = np.count_nonzero((counts.reliability > 0.2) & (counts.level > 0.5))
        return bool(
            body.any()
            and filled > _LEAST_FILLED * body.sum()
            and np.median(sections[sections > 0]) < LARGEST_SECTION
        )

    def misalignment(self, counts: CoarseImage) -> tuple[RigidMove, float] | None:
        """The move after which the map shares clearly more information with an image that lacks its correction, and
        that move's mean length in mm. Unless the crown is in view, the map only moves within the slices.
        """
        body, is_seen = self._body(counts), counts.reliability > 0.2
        near = is_seen & ndimage.maximum_filter(body, 2 * round(_RIM / counts.grid.voxel_size[0]) + 1)
        samples = counts.samples(scaled(counts.flattened, near), near, 20_000)
        samples = samples._replace(weights=samples.weights / len(samples.points))
        image = blurred(self._in_air(8), _MU_FWHM)
        match = Registration(samples, scaled(image.data), image.affine, mutual_information)
        sections = body.sum(axis=(0, 1))[is_seen.any(axis=(0, 1))]
        freedoms = RIGID if sections[[0, -1]].min() < 0.15 * sections.max() else (0, 1, 5)
        shifted = match.solve(np.eye(4), [each for each in freedoms if each < 3])
        rotated = match.solve(shifted, freedoms)
        # A head's outline is nearly round, so a rotation must prove itself.
        is_rotated = (
            advantage(samples.points, *(match.terms(each, samples) for each in (rotated, shifted))) > 3
        )
        best = rotated if is_rotated else shifted
        score, still = match.score(best, samples), match.score(np.eye(4), samples)
        move = RigidMove.from_matrix(np.linalg.inv(best), counts.points.mean(axis=0))
        distance = move.mean_displacement(samples.points)
        is_clear = distance > _LEAST_MOVE and score > max(still + _LEAST_GAIN, still * _LEAST_RATIO)
        return (move, distance) if is_clear else None

    def _in_air(self, voxels: int) -> Volume:
        """With so many voxels of air around each slice."""
        affine = self.grid.affine.copy()
        affine[:2, 3] -= voxels * np.array(self.grid.voxel_size[:2])
        return Volume(np.pad(self.values, ((voxels, voxels), (voxels, voxels), (0, 0))), affine)

    def _body(self, counts: CoarseImage) -> Array:
        on_counts = transformed(
            self.values, self.grid.affine, onto=(counts.grid.shape, counts.grid.affine), outside=0
        )
        return np.asarray((counts.reliability > 0.2) & (on_counts > _TISSUE))


def summed(maps: Sequence[MuMap | None]) -> MuMap | None:
    """One map of all that attenuates. Nothing is interpolated."""
    parts = [each for each in maps if each]
    if len(parts) < 2:
        return next(iter(parts), None)
    size, origin = parts[0].grid.voxel_size, np.min([each.grid.origin for each in parts], axis=0)
    starts = [np.rint((each.grid.origin - origin) / size).astype(int) for each in parts]
    shape = np.max([start + each.grid.shape for start, each in zip(starts, parts, strict=True)], axis=0)
    values = np.zeros(shape, np.float32)
    for start, each in zip(starts, parts, strict=True):
        values[tuple(map(slice, start, start + each.grid.shape))] += each.values
    return MuMap(values, ImageGrid(values.shape, size, origin.tolist()))


def in_per_mm(volume: Volume, path: Path, units: str | None) -> Volume:
    with blaming(path):
        kvp = volume.tube_voltage or getattr(volume.dicom_header, "KVP", None)
        units = units or with_vendor_units(volume).units
        return replace(volume, data=attenuation_map(volume.data, units=units, kvp=kvp), units="1/mm")
