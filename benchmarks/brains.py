"""Scans of the brains in the test data, on a projector that is only a sparse matrix."""

import os
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from scipy import ndimage, sparse

from mkrem_plugin.arrays import Array

DATA = Path(os.environ.get("MKREM_TEST_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
SIDE, PIXEL_MM, VIEWS, BINS, BIN_MM = 128, 2.0, 157, 219, 1.6
VOLUMES = {
    "BrainWeb": [f"brainweb-t1-gm-wm/{name}.nii.gz" for name in ("t1", "gm", "wm")],
    "Real T1": [f"brain-real-t1-pve/{name}.nii.gz" for name in ("bet", "pve_1", "pve_2")],
}


@dataclass(frozen=True)
class Brain:
    """A slice: grey matter takes up about 4, white matter 1, and a lesion of 10 mm, absent from the guide, 6."""

    truth: Array
    guide: Array
    mu: Array
    lesion: Array

    def scan(self, counts: float, seed: int) -> tuple[Array, dict[str, Array]]:
        """Prompts, a fifth of them a flat background, and the terms of their model."""
        survival = np.exp(-matrix() @ self.mu.ravel())
        trues = survival * (matrix() @ self.truth.ravel())
        scale, background = 0.8 * counts / trues.sum(), np.full(trues.shape, 0.2 * counts / trues.size)
        prompts = np.random.default_rng(seed).poisson(scale * trues + background)
        return prompts, {"multiplicative": scale * survival, "background": background}

    def healthy(self) -> "Brain":
        """For a lesion in white matter of 1."""
        return replace(
            self, truth=np.where(ndimage.binary_dilation(self.lesion, np.ones((3, 3))), 1, self.truth)
        )


@cache
def matrix() -> sparse.csr_array:
    """Parallel beams by Joseph's method."""
    steps, offsets = np.arange(SIDE), (np.arange(BINS)[:, None] - BINS // 2) * BIN_MM / PIXEL_MM
    entries = []
    for view in range(VIEWS):
        cos, sin = np.cos(np.pi * view / VIEWS), np.sin(np.pi * view / VIEWS)
        major, minor, strides = (cos, sin, (SIDE, 1)) if abs(cos) >= abs(sin) else (sin, cos, (1, SIDE))
        across = (offsets - (steps - (SIDE - 1) / 2) * minor) / major + (SIDE - 1) / 2
        rows = np.broadcast_to(view * BINS + np.arange(BINS)[:, None], across.shape)
        for pixel in (np.floor(across), np.floor(across) + 1):
            met = (pixel >= 0) & (pixel < SIDE)
            lengths = (1 - np.abs(across - pixel)) * PIXEL_MM / abs(major)
            entries.append((lengths[met], rows[met], (pixel * strides[0] + steps * strides[1])[met]))
    lengths, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    places = rows.astype(np.int32), columns.astype(np.int32)
    return sparse.csr_array((lengths.astype(np.float32), places), shape=(VIEWS * BINS, SIDE**2))


def study_case() -> Brain:
    with np.load(DATA / "brain-slice/slice.npz") as arrays:
        return Brain(arrays["truth"], arrays["guide"], arrays["mu"], arrays["lesion"] > 0)


def varied_brain(volume: str, first_slice: int) -> Brain:
    """Uptake differs between regions by about 20% in grey matter and 10% in white."""
    guide, grey, white = (_slice(DATA / name, first_slice) for name in VOLUMES[volume])
    random = np.random.default_rng(first_slice)
    head = ndimage.binary_fill_holes(
        ndimage.binary_closing(guide > 0.2 * guide[white > 0.9].mean(), iterations=3)
    )
    scalp = head & ~ndimage.binary_fill_holes(ndimage.binary_closing(grey + white > 0.3, iterations=2))
    fields = [ndimage.gaussian_filter(random.normal(size=guide.shape), width) for width in (9, 14)]
    truth = 4 * grey * np.exp(0.2 * fields[0] / fields[0].std()) + white * np.exp(
        0.1 * fields[1] / fields[1].std()
    )
    depth = ndimage.distance_transform_edt(white > 0.8)
    share = disc(
        random.choice(np.argwhere(depth >= min(3.5, depth.max()))) + random.uniform(-0.5, 0.5, 2), 10
    )
    return Brain((truth + 0.5 * scalp) * (1 - share) + 6 * share, guide, 0.0096 * head, share > 0.9)


def disc(centre: Any, diameter: float) -> Array:
    """The share of each pixel that it covers."""
    fine = (np.arange(4 * SIDE) - 1.5) / 4
    inside = np.hypot(fine[:, None] - centre[0], fine - centre[1]) * PIXEL_MM <= diameter / 2
    return np.asarray(inside.reshape(SIDE, 4, SIDE, 4).mean(axis=(1, 3)))


def _slice(path: Path, first: int) -> Array:
    image: Any = nibabel.load(path)
    plane = np.asarray(image.dataobj[:, :, first : first + 2]).mean(axis=2)
    padded = np.pad(plane, [((2 * SIDE - length) // 2,) * 2 for length in plane.shape])
    return np.asarray(padded.reshape(SIDE, 2, SIDE, 2).mean(axis=(1, 3)))
