"""Radioactive decay over frames and bed positions."""

import math
from dataclasses import replace

import numpy as np

from mkrem_adapters.formats.exam import Frame
from mkrem_adapters.formats.volume import Volume
from mkrem_plugin.arrays import Array

MOST_HALF_LIVES = 60  # beyond it a time or the half-life is in the wrong unit, and float32 overflows


def decay_factor(frame: Frame, reference: float, half_life: float) -> float:
    """What takes a frame's mean activity to that at the time `reference`. All are in seconds.

    With r = ln 2 / half_life, it is exp(r (start - reference)) r duration / (1 - exp(-r duration)).
    """
    spread = math.log(2) * frame.duration / half_life
    within = spread / -math.expm1(-spread) if spread > 0 else 1.0
    return 2 ** min(max((frame.start - reference) / half_life, -MOST_HALF_LIVES), MOST_HALF_LIVES) * within


def time_of_mean_activity(duration: float, half_life: float | None) -> float:
    """Seconds into a frame at which the activity equals its mean over the frame."""
    if not half_life:
        return duration / 2
    return half_life * math.log2(decay_factor(Frame(0, duration), 0, half_life))


def frame_at(volume: Volume, number: int, height: float) -> Frame:
    """When the slice at `height` mm along S of a frame was acquired."""
    beds = [bed for bed in volume.timing.beds if bed.frame == number]
    if not beds:
        return volume.frames[number]
    nearest = min(beds, key=lambda bed: max(bed.lowest - height, height - bed.highest))
    return Frame(nearest.start, nearest.duration)


def decay_factors(volume: Volume, reference: float, half_life: float) -> Array:
    """`decay_factor` of each frame, and of each bed position. It broadcasts against `[frame, i, j, k]`."""
    axis = int(np.abs(volume.affine[2, :3] / volume.voxel_size).argmax())
    count = volume.shape[axis] if volume.timing.beds else 1
    middle = volume.affine[2] @ [*((size - 1) / 2 for size in volume.shape), 1]
    heights = middle + (np.arange(count) - (count - 1) / 2) * volume.affine[2, axis]
    factors = [
        [decay_factor(frame_at(volume, number, height), reference, half_life) for height in heights]
        for number in range(len(volume.frames))
    ]
    return np.moveaxis(np.array(factors)[:, :, None, None], 1, axis + 1)


def as_one_bed(volume: Volume) -> Volume:
    """`volume` as if all its slices had been acquired during its frames, so that they may be mixed or moved."""
    if not volume.timing.beds:
        return volume
    level = replace(volume, timing=replace(volume.timing, beds=()))
    if volume.decay_correction != "NONE":
        return level
    if not (volume.frames and volume.half_life):
        return volume
    start = volume.frames[0].start
    factors = decay_factors(volume, start, volume.half_life) / decay_factors(level, start, volume.half_life)
    return replace(level, data=scaled(volume.data, factors))


def scaled(data: Array, factors: Array) -> Array:
    """One image or several frames, times factors that broadcast against `[frame, i, j, k]`."""
    return np.asarray(data * factors.astype(np.float32)).reshape(data.shape)
