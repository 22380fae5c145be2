"""MR guidance for an image that is already reconstructed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mkrem_plugin.arrays import as_float32, require_finite
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.reconstruction.monitor import Progress
from mkrem_plugin.reconstruction.settings import Settings
from mkrem_plugin.reconstruction.static import Reconstruction, reconstruct


def enhance(
    image: Any,
    guide: Any,
    *,
    voxel_size: float | Sequence[float],
    fwhm: float | Sequence[float] | None = None,
    covered: Any = None,
    pet_only: bool | None = None,
    iterations: int | None = None,
    settings: Settings | None = None,
    progress: Progress | None = None,
) -> Reconstruction:
    """Sharpen and denoise a PET image with the help of a guide."""
    values = as_float32(image, "the image")
    require_finite(values, "the image")
    positive = np.maximum(values, 0)
    scale = 30 * positive.sum(dtype=np.float64) / max(np.square(positive, dtype=np.float64).sum(), 1e-300)
    blur = GaussianBlur(values.shape, voxel_size, 5.0 if fwhm is None else fwhm)
    result = reconstruct(
        blur,
        scale * positive,
        guide,
        pet_only=pet_only,
        iterations=iterations,
        settings=settings,
        progress=progress,
    )
    enhanced = result.image * np.float32(values.sum(dtype=np.float64) / max(result.image.sum(), 1e-30))
    return replace(
        result, image=enhanced if covered is None else np.where(covered, enhanced, values), pet_only=None
    )
