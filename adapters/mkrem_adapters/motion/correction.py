"""Motion correction: a scan or its finished frames, brought to the head's reference pose.

Each event is moved to the LOR that it would have crossed in that pose. What belongs to the scanner is moved the other
way and averaged over the poses: the efficiencies, the hardware's attenuation and the randoms. The head's attenuation
and its scatter are then those of a head that lies still.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage

from mkrem_adapters.alignment.coarse import SIZE, CoarseImage
from mkrem_adapters.alignment.resample import coverage, resample
from mkrem_adapters.data import Frame, Sinogram, Volume, keeping_last
from mkrem_adapters.formats.listmode import EventModel, ListMode, surviving
from mkrem_adapters.motion.poses import HeadMotion, Motion, MotionRequest, MotionTable, frame_edges
from mkrem_adapters.motion.search import search_frames
from mkrem_plugin.arrays import Array
from mkrem_plugin.corrections.moved_lines import MovedLines, ring_difference_spans
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid, SinogramLayout
from mkrem_plugin.images import transformed
from mkrem_plugin.quantification.regions import without_data
from mkrem_plugin.threads import in_parallel

log = logging.getLogger(__name__)

_MOST_LOST = 0.1  # of the prompts
_BINS_AT_ONCE = 2**20
_NOISY_EDGE = 12.0  # mm
_MOST_PADDING = 0.1  # of a moved voxel


class MovedSinograms:
    """The sinograms of `frames` in the reference pose, from list mode or from a sinogram for each frame.

    `motion` is along the scanner's axes.
    """

    def __init__(
        self,
        source: ListMode | Sequence[Sinogram],
        layout: SinogramLayout,
        frames: Sequence[Frame],
        motion: Motion,
    ) -> None:
        self._source, self._frames, self._motion, self._lors = source, frames, motion, MovedLines(layout)
        self._tallies: dict[int, Array] = {}  # by frame: each pose's delayeds and prompts
        self.prompts = keeping_last(self._prompts)

    @property
    def blur(self) -> float:
        """The FWHM in mm by which moving the events blurs the whole scan."""
        return self._lors.blur(self._motion.moves, self._motion.durations())

    def _prompts(self, frame: int) -> Array:
        counts, random = np.zeros(self._lors.layout.shape, np.float32), np.random.default_rng(frame)
        tally, lost = np.zeros((2, len(self._motion.moves))), 0
        for pose, delayeds, bins, spans in self._events(frame):
            moved = self._lors.events(bins, self._motion.moves[pose], random, spans)
            tally[:, pose] += delayeds, len(bins)
            lost += int(np.count_nonzero((bins >= 0) & (moved < 0)))
            np.add.at(counts.reshape(-1), moved[moved >= 0], np.float32(1))
        if frame not in self._tallies and lost:
            share = lost / tally[1].sum()
            log.log(
                logging.WARNING if share > _MOST_LOST else logging.INFO,
                "From %g s on, %.1f%% of the prompts leave the sinogram when their LORs are moved. The model allows "
                "for that.",
                *(self._frames[frame].start, 100 * share),
            )
        self._tallies[frame] = tally
        return counts

    def averaged(self, term: Any, frame: int, *, is_randoms: bool = False) -> Array:
        """A term that stays with the scanner, as the head saw it.

        A pose weighs as its share of the trues, or of the delayeds: time alone would miss inflow and decay.
        """
        if frame not in self._tallies:
            self.prompts(frame)
        delayeds, prompts = self._tallies[frame]
        choices = (
            delayeds if is_randoms else (prompts - delayeds).clip(0),
            prompts,
            self._motion.durations(),
        )
        shares = np.maximum(
            next(each for each in choices if each.any()), 1e-3 * prompts
        )  # no count without a chance
        held = np.flatnonzero(shares)
        return self._lors.sinogram(
            term, [self._motion.moves[pose] for pose in held], shares[held] / shares.sum()
        )

    def _events(self, frame: int) -> Iterator[tuple[int, int, Array, Array]]:
        """Batches of one pose: it, its number of delayeds, and the bin and the ring differences of each prompt."""
        source, layout, times = self._source, self._lors.layout, self._frames[frame]
        finest = source.layout if isinstance(source, ListMode) else layout
        spans, per_plane = ring_difference_spans(finest), finest.views * finest.bins
        if not isinstance(source, ListMode):
            pose = int(self._motion.pose_at(np.array(times.start + times.duration / 2)))
            yield from (
                (pose, 0, bins, spans[bins // per_plane % finest.planes])
                for bins in _as_events(source[frame])
            )
            return
        binning, finest_binning = source.binning(layout), source.binning(finest)
        for events, when, is_prompt in source.batches(times):
            poses = self._motion.pose_at(when / 1000)
            for pose in np.flatnonzero(np.bincount(poses)).tolist():
                own, delayeds = (
                    events[is_prompt & (poses == pose)],
                    np.count_nonzero(poses[~is_prompt] == pose),
                )
                yield (
                    pose,
                    int(delayeds),
                    binning(own),
                    spans[finest_binning(own) // per_plane % finest.planes],
                )


def _as_events(sinogram: Sinogram) -> Iterator[Array]:
    """Each count as the flat index of its bin."""
    shape, done = sinogram.layout.shape, 0
    step = max(_BINS_AT_ONCE // math.prod(shape[-2:]), 1)
    for tof_bin, first in product(np.ndindex(shape[:-3]), range(0, shape[-3], step)):
        counts = np.ravel(sinogram.data[*tof_bin, first : first + step])
        bins = np.flatnonzero(counts)
        if (counts[bins] % 1).any():
            raise InputError(
                f"{sinogram.files[0]}: the head moved, but counts that are not whole cannot follow it. Give the "
                "prompts as they were measured, or `motion='off'`."
            )
        yield np.repeat(done + bins, counts[bins].astype(int))
        done += len(counts)


class MovedEventModel(EventModel):
    """The system model of events on the LORs that they crossed in the reference pose. No LOR is lost or blurred.

    `head` and `hardware` are mu-maps with their grids. With a `pose`, the head stays in that one.
    """

    def __init__(
        self,
        listmode: ListMode,
        grid: ImageGrid,
        motion: Motion,
        head: tuple[Array, ImageGrid] | None,
        hardware: tuple[Array, ImageGrid] | None,
        fwhm: float | Sequence[float],
        pose: int | None = None,
    ) -> None:
        super().__init__(listmode, grid, fwhm=fwhm)
        self._motion, self._pose = motion, pose
        self._head, self._hardware = head or (None, grid), hardware or (None, grid)

    def shares(self, frame: Frame) -> Array:
        """A pose weighs as its share of the frame's prompts: time alone would miss inflow and decay."""
        counts = 1e-9 * self._motion.durations()
        for _, times, is_prompt in self._listmode.batches(frame):
            counts += np.bincount(self._motion.pose_at(times[is_prompt] / 1000), minlength=len(counts))
        return np.asarray(counts / counts.sum())

    def _lines(self, first: Array, second: Array, times: Array) -> tuple[Array, Array, Array]:
        start, end = self._crystals.positions[first], self._crystals.positions[second]
        survival, poses = surviving(start, end, *self._hardware), np.full(len(times), self._pose)
        if self._pose is None:
            poses = self._motion.pose_at((times - self._listmode.zero) / 1000)
        for pose in np.unique(poses):
            back, own = self._motion.moves[pose].inverse(), poses == pose
            start[own], end[own] = back(start[own]), back(end[own])
        return start, end, survival * surviving(start, end, *self._head)


class FrameAlignment:
    """The correction of a reconstructed image with time frames. Its moves are in RAS, about the image's centre.

    Making one holds the table of moves against the frames' times.
    """

    def __init__(self, pet: Volume, request: MotionRequest, table: MotionTable | None) -> None:
        self._pet, self._request, self._affine = pet, request, np.array(pet.affine, float)
        self._affine[:3, 3] = -pet.affine[:3, :3] @ (np.subtract(pet.shape, 1) / 2)
        self._centre = pet.affine[:3, 3] - self._affine[:3, 3]
        self._frames = pet.frames or [Frame(float(number), 1.0) for number in range(pet.frame_count)]
        self.has_work = pet.frame_count > 1 and not pet.gates and not request.is_off
        start = pet.timing.scan_start or self._frames[0].start
        self._given = (
            table.motion(self._frames, self._centre, by_frame=True, scan_start=start) if table else None
        )

    def aligned(self, guides: Sequence[Array]) -> tuple[Volume, HeadMotion | None]:
        """The image in the pose that fits the guides, which are on its grid; and the motion, if it was followed."""
        pet, request, edges = self._pet, self._request, frame_edges(self._frames)
        if not self.has_work:
            still = HeadMotion(
                motion=Motion.still(edges[0], edges[-1]), centre=self._centre, is_corrected=False
            )
            return pet, still if request.wants_poses else None
        poses = search_frames(self._coarse_images(), edges, self._given)
        found = poses.summary(request, {"the guide": [Volume(each, self._affine) for each in guides]})
        found.log()
        return self._moved(found.motion) if found.is_corrected else pet, replace(found, centre=self._centre)

    def _moved(self, motion: Motion) -> Volume:
        """Cubic splines blur least. A frame that did not move is left as it is."""
        pet, data = self._pet, self._pet.data.astype(np.float32)

        def move_back(frame: Array, missing: Array, pose: int) -> None:
            if (move := motion.moves[pose]).angle + move.shift > 1e-6:
                moved = np.maximum(transformed(frame, self._affine, move.matrix, order=3), frame.min())
                # Padding stays exactly 0, and takes in the voxels that it would have darkened.
                padding = transformed(missing.astype(np.float32), self._affine, move.matrix)
                frame[...] = moved * (padding < _MOST_PADDING)

        in_parallel(lambda each: move_back(*each), zip(data, without_data(data), motion.poses, strict=True))
        corrections = pet.corrections and tuple(dict.fromkeys([*pet.corrections, "PMOT"]))
        return replace(pet, data=data, corrections=corrections)

    def _coarse_images(self) -> list[CoarseImage]:
        volumes = [Volume(data, self._affine) for data in self._pet.data]
        extent = np.abs(self._affine[:3, :3]) @ self._pet.shape
        grid = ImageGrid(np.ceil(extent / SIZE).astype(int).tolist(), SIZE)
        covered = np.pad(coverage(volumes[0], grid.shape, grid.affine), 1)
        depth = ndimage.distance_transform_edt(covered, SIZE)[1:-1, 1:-1, 1:-1] - SIZE
        reliability = (depth / _NOISY_EDGE).clip(0, 1).astype(np.float32)
        return [
            CoarseImage(
                resample(each, grid.shape, grid.affine, min_overlap=0) * np.float32(frame.duration),
                grid,
                reliability,
            )
            for each, frame in zip(volumes, self._frames, strict=True)
        ]
