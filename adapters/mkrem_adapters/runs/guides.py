"""The guides of a job: read, registered if they need it, and put on the image grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Self

import numpy as np

from mkrem_adapters.alignment import registration
from mkrem_adapters.alignment.check import misalignment
from mkrem_adapters.alignment.resample import MisplacedError, check_frames_of_reference, coverage, resample
from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.formats.volume import Volume
from mkrem_adapters.options.guided import GuidedOptions
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.log import step
from mkrem_adapters.runs.provenance import beside
from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry.rigid import RigidMove
from mkrem_plugin.reconstruction.monitor import Monitor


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
