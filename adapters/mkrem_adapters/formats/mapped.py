"""A sinogram that stays on disk."""

import errno
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.errors import InputError

PLANES_AT_ONCE = 64


@dataclass(frozen=True)
class Block:
    """Consecutive planes of one timing bin. `offset` and the `strides` of plane, view and bin are in bytes."""

    timing_bin: int
    planes: slice
    offset: int
    strides: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class MappedSinogram:
    """A read-only float32 array whose indexing reads only what is asked for, such as `data[..., 3::14, :]`.

    A few planes are mapped at a time, and unmapped again, so the file never stays in the process.
    """

    path: Path
    shape: Shape
    stored_type: np.dtype[Any]
    blocks: Sequence[Block]
    scale: float = 1.0
    intercept: float = 0.0

    dtype = np.dtype(np.float32)
    is_thread_safe = True

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if copy is False:
            raise ValueError("a sinogram on disk cannot become an array without a copy")
        return np.asarray(self[...], dtype=dtype)

    def __getitem__(self, key: Any) -> Array:
        parts = list(key) if isinstance(key, tuple) else [key]
        if not all(
            part is ... or type(part) in (int, slice) or isinstance(part, np.integer) for part in parts
        ):
            return self[...][key]
        rest = next((place for place, part in enumerate(parts) if part is ...), len(parts))
        given = parts[:rest] + parts[rest + 1 :]
        if len(given) > self.ndim:
            raise IndexError(f"too many indices for a sinogram of {self.ndim} dimensions")
        parts[rest : rest + 1] = [slice(None)] * (self.ndim - len(given))
        picked = [range(size)[part] for size, part in zip(self.shape, parts, strict=True)]
        slices = [
            slice(pick, pick + 1) if isinstance(pick, int) else part
            for pick, part in zip(picked, parts, strict=True)
        ]
        values = self._read(*[slice(None)] * (4 - self.ndim), *slices)
        return values.reshape([len(pick) for pick in picked if isinstance(pick, range)])[()]

    def _read(self, *slices: slice) -> Array:
        timing_bins, planes, views, bins = (
            range(size)[part] for size, part in zip((1, *self.shape)[-4:], slices, strict=True)
        )
        values = np.empty((len(timing_bins), len(planes), len(views), len(bins)), np.float32)
        wanted = np.asarray(planes)
        for block in self.blocks:
            if block.timing_bin not in timing_bins:
                continue
            rows = np.flatnonzero((wanted >= block.planes.start) & (wanted < block.planes.stop))
            for first in range(0, rows.size, PLANES_AT_ONCE):
                run = slice(rows[first], rows[first:][:PLANES_AT_ONCE][-1] + 1)
                source = self._map(block)[planes[run][0] - block.planes.start :: planes.step]
                with np.errstate(over="ignore", invalid="ignore"):
                    target = values[timing_bins.index(block.timing_bin), run]
                    target[...] = source[: len(target), slices[2], slices[3]]
                    if self.scale != 1:
                        target *= self.scale
                    if self.intercept:
                        target += self.intercept
        return values

    def _map(self, block: Block) -> Array:
        shape = (block.planes.stop - block.planes.start, *self.shape[-2:])
        last = sum((size - 1) * stride for size, stride in zip(shape, block.strides, strict=True))
        try:
            raw = np.memmap(self.path, np.uint8, "r", block.offset, (last + self.stored_type.itemsize,))
        except (OSError, ValueError) as error:
            if getattr(error, "errno", None) == errno.ENOMEM:
                raise MemoryError(f"{self.path} is too large to map") from error
            raise InputError(f"{self.path}: cannot be read ({error}). Was it moved or changed?") from error
        return np.ndarray(shape, self.stored_type, raw, strides=block.strides)
