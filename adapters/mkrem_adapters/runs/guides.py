"""The guides of a run: read, registered if they need it, and put on the image grid with their labels."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from mkrem_adapters.alignment import registration
from mkrem_adapters.alignment.resample import (
    DividedGrid,
    MisplacedError,
    check_frames_of_reference,
    coverage,
    resample,
)
from mkrem_adapters.data import Volume
from mkrem_adapters.refusals import blaming
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.resources import require_memory
from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import RigidMove
from mkrem_plugin.method.methods import DEFAULT_METHOD
from mkrem_plugin.method.monitor import Monitor

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Guide:
    """An MR image on its way to the PET's grid.

    Attributes:
        volume: As it is in the file.
        transform: From its coordinates to the PET's, if they differ or it was moved.
        move: The part of that which registration and fine alignment found, in the PET's RAS.
        image: On the grid of `affine`, where `covered` marks its field of view.
    """

    path: Path
    volume: Volume
    transform: Array | None = None
    image: Array | None = None
    covered: Array | None = None
    affine: Array | None = None
    is_registered: bool = False
    move: Array | None = None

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
        return self.moved(to_patient @ move.matrix @ np.linalg.inv(to_patient)).on_grid(
            self.image.shape, self.affine
        )

    def moved(self, move: Array) -> Self:
        transform, whole = (move if each is None else move @ each for each in (self.transform, self.move))
        return replace(self, transform=transform, move=whole)


def open_guides(
    files: Sequence[tuple[Path, str | None]],
    register: bool | None,
    inputs: Inputs,
    shape: Shape,
    affine: Array,
    shift: Callable[[Volume, Path], Array | None] | None = None,
) -> list[Guide]:
    """Each is put on the grid by its header, unless it is to be registered anyway, or its header cannot be right.

    `files` have their DICOM series. `shift` gives the transform from an image's coordinates to those of `affine`.
    """
    guides = [Guide(path, inputs.still_image("guide", path, series)) for path, series in files]
    if register and not guides:
        raise InputError("`register` moves the guide, but there is none. Give one with `guide`.")
    for number, guide in enumerate(() if register else guides):
        try:
            transform = shift(guide.volume, guide.path) if shift else None
            guides[number] = replace(guide, transform=transform).on_grid(shape, affine)
        except MisplacedError:
            if register is False:
                raise
    return guides


def registered(
    guides: Sequence[Guide], pet: Callable[[bool], Volume], grid: tuple[Shape, Array], monitor: Monitor
) -> list[Guide]:
    """`pet(False)` makes a cheap 3-D image, which may show that no guide must move, and `pet(True)` a sharp one."""
    stage, done, pet = "Placing the guide", list(guides), cache(pet)

    def found(guide: Guide) -> dict[str, Array]:
        if guide.image is not None and not registration.needs_registration(guide.placed, pet(False)):
            return {"transform": np.eye(4)}
        return {"transform": registration.register(guide.placed, pet(True))}

    for number, guide in enumerate(guides):
        monitor.report(stage, number, len(guides))
        with blaming(guide.path):
            move = monitor.remember(f"Registration {number + 1}", partial(found, guide))["transform"]
            if guide.image is None or (move != np.eye(4)).any():
                done[number] = replace(guide.moved(move), is_registered=True).on_grid(*grid)
        monitor.report(stage, number + 1, len(guides))
    return done


def after_moves(guides: Sequence[Guide], moves: Sequence[RigidMove | None]) -> list[Guide]:
    return [guide.after(move) for guide, move in zip(guides, moves or [None] * len(guides), strict=True)]


def warn_of_misalignment(guides: Sequence[Guide], pet: Volume, series: Volume | None) -> None:
    """For guides that the user has kept from being registered. `series` may state the PET's frame of reference."""
    for guide in guides:
        check_frames_of_reference(series or guide.volume, guide.volume)
        if distance := registration.misalignment(guide.placed, pet):
            log.warning(
                "The guide looks misaligned: it fits the PET better when moved by about %.0f mm. "
                "A misaligned guide puts false edges into the image. Leave out `register=False`.",
                distance,
            )


@dataclass(frozen=True, eq=False)
class GivenAnatomy:
    """The guides and labels as the plugin takes them, on one grid. All cover the image's `covered` voxels."""

    images: Sequence[Array]
    labels: Array | None
    covered: Array

    def record(self) -> dict[str, Any]:
        """What the provenance record says of it."""
        if not self.images:
            return {}
        return {"anatomy": {"shape": list(self.images[0].shape), "label_prior": self.labels is not None}}


def given_anatomy(guides: Sequence[Guide], labels: Volume | None, *, is_fine: bool) -> GivenAnatomy:
    """The default gets the guides at their own resolution, with the labels. Other methods use the image's grid."""
    on_grid = [guide.image for guide in guides if guide.image is not None]
    if not guides or not is_fine:
        if labels:
            log.info(
                "The labels are only measured. They guide the method %s, if it has a guide.", DEFAULT_METHOD
            )
        return GivenAnatomy(
            on_grid,
            None,
            np.logical_and.reduce([each.covered for each in guides if each.covered is not None]),
        )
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
        [grid.image(guide.placed, was_moved=guide.is_registered) for guide in guides],
        grid.labels(_without_negatives(labels)) if labels else None,
        np.logical_and.reduce([grid.covered(volume) for volume in volumes]),
    )


def _without_negatives(labels: Volume) -> Volume:
    """A file may number a region below 0, which the plugin refuses. Such a region gets an unused number."""
    numbers = labels.data
    if numbers.min() >= 0:
        return labels
    return replace(labels, data=np.where(numbers < 0, max(numbers.max(), 0) - numbers, numbers))
