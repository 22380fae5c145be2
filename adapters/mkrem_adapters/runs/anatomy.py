"""The guides and labels of a job, as the plugin is given them."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mkrem_adapters.alignment.fine import DividedGrid
from mkrem_adapters.formats.volume import Volume
from mkrem_adapters.runs.guides import Guide, covered_by_all
from mkrem_adapters.runs.resources import require_memory
from mkrem_plugin.arrays import Array
from mkrem_plugin.reconstruction.methods import DEFAULT_METHOD
from mkrem_plugin.reconstruction.settings import Settings

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class GivenAnatomy:
    """`images` and `labels` are on one grid. `covered` is on the image's, and marks where all guides have data."""

    images: Sequence[Array]
    labels: Array | None
    covered: Array

    def record(self) -> dict[str, Any]:
        """What the provenance record says of it."""
        if not self.images:
            return {}
        return {"anatomy": {"shape": list(self.images[0].shape), "label_prior": self.labels is not None}}


def given_anatomy(guides: Sequence[Guide], labels: Volume | None, settings: Settings) -> GivenAnatomy:
    """The default gets the guides at their own resolution, with the labels. Other methods use the image's grid."""
    on_grid = [guide.image for guide in guides if guide.image is not None]
    if not guides or settings.method not in (None, DEFAULT_METHOD):
        if labels:
            log.info(
                "The labels are only measured. They guide the method %s, if it has a guide.", DEFAULT_METHOD
            )
        return GivenAnatomy(on_grid, None, covered_by_all(guides))
    assert guides[0].affine is not None
    volumes = [guide.placed for guide in guides]
    grid = DividedGrid.for_guides(volumes, on_grid[0].shape, guides[0].affine)
    sizes = " x ".join(f"{size:.3g}" for size in np.linalg.norm(grid.fine_affine[:3, :3], axis=0))
    require_memory(
        4.0 * math.prod(grid.fine_shape) * (len(guides) + bool(labels)),
        f"{guides[0].path}: holding it on voxels of {sizes} mm",
        "Give the image a smaller field of view, or ask for more memory.",
    )
    log.info("The guide is used on voxels of %s mm.", sizes)
    if labels:
        log.info("The labels guide the image too. With --no-label-prior they are only measured.")
    return GivenAnatomy(
        [grid.image(volume) for volume in volumes],
        grid.labels(_without_negatives(labels)) if labels else None,
        np.logical_and.reduce([grid.covered(volume) for volume in volumes]),
    )


def _without_negatives(labels: Volume) -> Volume:
    """A file may number a region below 0, which the plugin refuses. Such a region gets an unused number."""
    numbers = labels.data
    if numbers.min() >= 0:
        return labels
    return replace(labels, data=np.where(numbers < 0, max(numbers.max(), 0) - numbers, numbers))
