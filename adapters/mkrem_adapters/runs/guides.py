"""The guides of a job: read, registered if they need it, and put on the image grid.

The guides and labels of a job, as the plugin is given them.
"""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from mkrem_adapters.alignment import registration
from mkrem_adapters.alignment.checks import misalignment
from mkrem_adapters.alignment.resample import (
    DividedGrid,
    MisplacedError,
    check_frames_of_reference,
    coverage,
    resample,
)
from mkrem_adapters.data import Volume
from mkrem_adapters.formats.raw.scan import blaming
from mkrem_adapters.options.guided import GuidedOptions
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.log import step
from mkrem_adapters.runs.provenance import beside
from mkrem_adapters.runs.resources import require_memory
from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import RigidMove
from mkrem_plugin.method.methods import DEFAULT_METHOD
from mkrem_plugin.method.monitor import Monitor
from mkrem_plugin.method.settings import Settings


@dataclass(frozen=True, eq=False)
class Guide:
    """`volume` is as in the file. `transform` takes its coordinates to the PET's, if it was moved.

    `image` and `covered` are on the grid of `affine`.
    """

    path: Path
    volume: Volume
    transform: Array | None = None
    image: Array | None = None
    covered: Array | None = None
    affine: Array | None = None
    is_registered: bool = False

    @property
    def placed(self) -> Volume:
        """The file's voxels, in the PET's coordinates."""
        return self.volume if self.transform is None else registration.moved(self.volume, self.transform)

    def on_grid(self, shape: Shape, affine: Array) -> Self:
        image = resample(self.placed, shape, affine, name=str(self.path))
        return replace(self, image=image, covered=coverage(self.placed, shape, affine), affine=affine)

    def after(self, move: RigidMove | None) -> Self:
        """After a fine alignment, whose move is in mm along the grid's axes."""
        if move is None or self.image is None or self.affine is None:
            return self
        to_patient = self.affine / [*np.linalg.norm(self.affine[:3, :3], axis=0), 1]
        fine = to_patient @ move.matrix @ np.linalg.inv(to_patient)
        transform = fine if self.transform is None else fine @ self.transform
        return replace(self, transform=transform).on_grid(self.image.shape, self.affine)


def open_guides(
    options: GuidedOptions,
    inputs: Inputs,
    shape: Shape,
    affine: Array,
    pet: Volume | None,
    shift: Callable[[Volume, Path], Array | None] | None = None,
) -> list[Guide]:
    """Each is put on the grid by its header, unless it is to be registered anyway, or its header cannot be right.

    `shift` gives the transform from an image's coordinates to those of `affine`, if they differ.
    """
    guides = [
        Guide(path, inputs.still_image("guide", path, pick)) for path, pick in options.guides_with_series()
    ]
    if options.register:
        if not guides:
            raise InputError("--register moves the guide, but there is none. Give one with --guide.")
        return guides
    for number, guide in enumerate(guides):
        if options.register is False:
            check_frames_of_reference(pet or guide.volume, guide.volume)
        try:
            transform = shift(guide.volume, guide.path) if shift else None
            guides[number] = replace(guide, transform=transform).on_grid(shape, affine)
        except MisplacedError:
            if options.register is False:
                raise
    return guides


def registered(
    guides: Sequence[Guide],
    pet: Callable[[], Volume],
    monitor: Monitor,
    glance: Callable[[], Volume] | None = None,
) -> list[Guide]:
    """`pet` makes a 3-D image on the job's grid. `glance` makes a cheaper one, which may show that none must move."""
    stage, done, images = "Placing the guide", [], [cache(each) for each in (glance, pet) if each]
    for number, guide in enumerate(guides):
        monitor.report(stage, number, len(guides))
        with blaming(guide.path):
            is_off = guide.image is None or all(
                registration.needs_registration(guide.placed, each()) for each in images
            )
            done.append(
                _registered(guide, images[-1](), monitor, f"Registration {number + 1}") if is_off else guide
            )
        monitor.report(stage, number + 1, len(guides))
    return done


def after_moves(guides: Sequence[Guide], moves: Sequence[RigidMove | None]) -> list[Guide]:
    return [guide.after(move) for guide, move in zip(guides, moves or [None] * len(guides), strict=True)]


def warn_of_misalignment(guides: Sequence[Guide], pet: Volume, monitor: Monitor) -> None:
    with step(monitor.report, "Checking the guide's alignment"):
        for guide in guides:
            assert guide.image is not None
            with blaming(guide.path):
                misalignment(guide.image, pet.data, pet.voxel_size, covered=guide.covered)


def covered_by_all(guides: Sequence[Guide]) -> Array:
    return np.logical_and.reduce([guide.covered for guide in guides if guide.covered is not None])


def transform_paths(options: GuidedOptions) -> list[Path]:
    numbers = [""] if len(options.guide) == 1 else range(1, len(options.guide) + 1)
    return [
        beside(options.output, f".guide{number}.tfm") for number in numbers if options.register is not False
    ]


def _registered(guide: Guide, pet: Volume, monitor: Monitor, name: str) -> Guide:
    found = monitor.remember(name, lambda: {"transform": registration.register(guide.placed, pet)})[
        "transform"
    ]
    transform = found if guide.transform is None else found @ guide.transform
    return replace(guide, transform=transform, is_registered=True).on_grid(pet.shape, pet.affine)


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
