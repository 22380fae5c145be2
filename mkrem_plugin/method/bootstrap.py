"""The bootstrap: the noise of an image, from replicates whose counts are drawn as `y* ~ Poisson(y)`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError, whole_number
from mkrem_plugin.likelihood import Likelihood, Scan
from mkrem_plugin.method.monitor import Monitor

MOST_REPLICATES = 1000


@dataclass(frozen=True, eq=False)
class Replicates:
    """A sequence of replicate images. It gives whole NumPy arrays, but keeps only the voxels in the support.

    For each frame there is a boolean image in `supports`, and in `values` an array of replicates by voxels.
    """

    values: Sequence[Array]
    supports: Sequence[Array]
    has_frames: bool = False

    def __len__(self) -> int:
        return len(self.values[0])

    def __getitem__(self, index: int) -> Array:
        return self._image([each[index] for each in self.values])

    def __iter__(self) -> Iterator[Array]:
        return (self[index] for index in range(len(self)))

    def deviation(self) -> Array:
        """Each voxel's standard deviation."""
        return self._image([each.std(axis=0, ddof=1, dtype=np.float64) for each in self.values])

    def _image(self, values: Sequence[Array]) -> Array:
        frames = np.zeros((len(values), *self.supports[0].shape), np.float32)
        for frame, support, own in zip(frames, self.supports, values, strict=True):
            frame[support] = own
        return frames if self.has_frames else frames[0]


def replicate_count(uncertainty: int | None, scan: Scan) -> int:
    """0 if none are asked for."""
    if uncertainty is None or uncertainty == 0:
        return 0
    require_whole_counts(scan, "error bars come from resampling the counts, so they need")
    return whole_number(uncertainty, "uncertainty", 2, MOST_REPLICATES)


def require_whole_counts(scan: Scan, need: str) -> None:
    if not scan.is_integer:
        raise InputError(
            f"{need} raw whole counts, and these prompts have fractions. "
            "Give the uncorrected prompts, with the corrections as multiplicative and background terms."
        )


def bootstrap(
    likelihood: Likelihood,
    refit: Callable[[Likelihood], Array],
    count: int,
    seed: Sequence[int],
    monitor: Monitor,
    name: str = "Replicates",
) -> Array:
    """What `refit` makes of `count` resampled scans, stacked. Each has a seed of its own, so a run can resume."""

    def replicate(index: int) -> dict[str, Array]:
        return {"values": refit(likelihood.resampled(np.random.default_rng([*seed, index, 1])))}

    values = []
    for index in range(count):
        monitor.report(name, index, count)
        values.append(monitor.remember(f"{name} {index + 1}", partial(replicate, index))["values"])
    monitor.report(name, count, count)
    return np.stack(values)
