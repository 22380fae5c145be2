"""The guides of a job: read, checked against the PET, registered if asked, and put on the image grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from mkrem_adapters.alignment import registration
from mkrem_adapters.alignment.check import misalignment
from mkrem_adapters.alignment.resample import check_frames_of_reference, coverage, resample
from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.formats.volume import Volume
from mkrem_adapters.jobs.inputs import Inputs
from mkrem_adapters.jobs.options import GuidedOptions
from mkrem_adapters.jobs.provenance import beside
from mkrem_plugin.arrays import Array, Shape, require_finite
from mkrem_plugin.errors import InputError
from mkrem_plugin.reconstruction.monitor import Monitor


@dataclass(frozen=True, eq=False)
class Guide:
    """`volume` is as in the file. `transform` takes its coordinates to the PET's, if it was registered."""

    path: Path
    volume: Volume
    transform: Array | None = None
    image: Array | None = None
    covered: Array | None = None

    def on_grid(self, shape: Shape, affine: Array) -> Self:
        volume = self.volume if self.transform is None else registration.moved(self.volume, self.transform)
        image = resample(volume, shape, affine, name=str(self.path))
        return replace(self, image=image, covered=coverage(volume, shape, affine))


def open_guides(
    options: GuidedOptions, inputs: Inputs, shape: Shape, affine: Array, pet: Volume | None
) -> list[Guide]:
    """Without `--register` they are put on the grid at once, so that one that misses it is refused early."""
    guides = [
        Guide(path, inputs.still_image("guide", path, pick)) for path, pick in options.guides_with_series()
    ]
    if options.register:
        if not guides:
            raise InputError("--register moves the guide, but there is none. Give one with --guide.")
        registration.require_simpleitk()
        for guide in guides:
            require_finite(guide.volume.data, str(guide.path))
        return guides
    for guide in guides:
        check_frames_of_reference(pet or guide.volume, guide.volume)
    return [guide.on_grid(shape, affine) for guide in guides]


def aligned(guides: Sequence[Guide], pet: Volume, monitor: Monitor, *, register: bool) -> list[Guide]:
    """Register each guide to `pet`, a 3-D image on the job's grid; or else warn of one that seems to need it."""
    stage, done = "Registering the guide" if register else "Checking the guide's alignment", []
    for number, guide in enumerate(guides):
        monitor.report(stage, number, len(guides))
        with blaming(guide.path):
            if register:
                guide = _registered(guide, pet, monitor, f"Transform {number + 1}")
            elif guide.image is not None:
                misalignment(guide.image, pet.data, pet.voxel_size, covered=guide.covered)
        done.append(guide)
        monitor.report(stage, number + 1, len(guides))
    return done


def covered_by_all(guides: Sequence[Guide]) -> Array:
    return np.logical_and.reduce([guide.covered for guide in guides if guide.covered is not None])


def transform_paths(options: GuidedOptions) -> list[Path]:
    numbers = [""] if len(options.guide) == 1 else range(1, len(options.guide) + 1)
    return [beside(options.output, f".guide{number}.tfm") for number in numbers if options.register]


def _registered(guide: Guide, pet: Volume, monitor: Monitor, name: str) -> Guide:
    found = monitor.remember(name, lambda: {"transform": registration.register(guide.volume, pet)})
    return replace(guide, transform=found["transform"]).on_grid(pet.shape, pet.affine)
