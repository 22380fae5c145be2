"""One call from the frames of a dynamic scan to a series of images."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array, to_numpy
from mkrem_plugin.reconstruction.frames import Frames, naming
from mkrem_plugin.reconstruction.monitor import Checkpoint, Progress
from mkrem_plugin.reconstruction.settings import Settings
from mkrem_plugin.reconstruction.static import Reconstruction, reconstruct


@dataclass(frozen=True)
class _Within:
    checkpoint: Checkpoint
    prefix: str

    def load(self, name: str) -> Mapping[str, Array] | None:
        return self.checkpoint.load(f"{self.prefix} {name}")

    def save(self, name: str, arrays: Mapping[str, Array]) -> None:
        self.checkpoint.save(f"{self.prefix} {name}", arrays)


def reconstruct_frames(
    projector: Any,
    prompts: Any,
    guide: Any = None,
    *,
    durations: Sequence[float] | Array,
    background: Any = None,
    additive: Any = None,
    multiplicative: Any = None,
    sensitivity: Any = None,
    method: str | None = None,
    iterations: int | None = None,
    pet_only: bool | None = None,
    priors: Any = None,
    seed: int | None = None,
    voxel_size: float | Sequence[float] | None = None,
    settings: Settings | None = None,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
) -> Reconstruction:
    """Reconstruct each frame of a dynamic scan."""
    frames = Frames(
        projector,
        durations,
        None,
        prompts=prompts,
        background=background,
        additive=additive,
        multiplicative=multiplicative,
        sensitivity=sensitivity,
    )
    method = method or (settings and settings.method) or ("osem" if guide is None else None)
    results = []
    for frame in range(len(frames)):
        if progress:
            progress("Frames", frame, len(frames))
        with naming(frame):
            results.append(
                reconstruct(
                    **frames.arguments(frame),
                    guide=guide,
                    method=method,
                    iterations=iterations,
                    pet_only=pet_only,
                    priors=priors,
                    seed=seed,
                    voxel_size=voxel_size,
                    settings=settings,
                    checkpoint=checkpoint and _Within(checkpoint, f"Frame {frame + 1}"),
                )
            )
    if progress:
        progress("Frames", len(frames), len(frames))
    return replace(results[-1], image=np.stack([to_numpy(each.image) for each in results]), pet_only=None)
