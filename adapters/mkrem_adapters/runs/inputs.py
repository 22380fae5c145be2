"""A job's input files: opened, and remembered for their hashes and so that none is overwritten.

The sinograms of several time frames are put in order by their headers' times, or else by the numbers in their names.
"""

import hashlib
import logging
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mkrem_adapters.data import Frame, Volume, without_nan
from mkrem_adapters.formats import images
from mkrem_adapters.formats.frames import parse_frames
from mkrem_adapters.formats.moves import read_motion_table
from mkrem_adapters.formats.sinograms import Sinogram, count_frames, read_layout, read_sinogram
from mkrem_adapters.motion.poses import MotionTable
from mkrem_adapters.refusals import blaming
from mkrem_adapters.runs.provenance import Format, beside, read_json
from mkrem_adapters.runs.resources import require_memory
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout

if TYPE_CHECKING:
    from mkrem_adapters.formats.listmode import ListMode

log = logging.getLogger(__name__)


MOTION_SIDECAR = Format("mkrem motion", 1)
_COPIES_TO_RESAMPLE = 2
_SERIES_FLAGS = {
    "guide": "--guide-series",
    "mu_map": "--mu-series",
    "like": "--like-series",
    "source": "--source-series",
}


class Inputs:
    """The files that a job has read. Each has a role: the name of the option that gave it."""

    def __init__(self) -> None:
        self._files: dict[str, list[Path]] = defaultdict(list)
        self._prompts: list[Sinogram] = []
        self._previews: dict[tuple[Path, str | None], Volume] = {}
        self.protected: list[Path] = []

    def add(self, role: str, files: Iterable[Path]) -> None:
        files = list(files)
        self._files[role] += files
        self.protected += files

    def files_of(self, role: str) -> list[Path]:
        return self._files[role]

    def preview(self, role: str, path: Path, series: str | None = None) -> Volume:
        """An image that is needed before its turn. It is kept until `image` opens it, and so read only once."""
        try:
            if (path, series) not in self._previews:
                self._previews[path, series] = images.read_image(path, series=series)
        except InputError as error:
            if "Pick one" not in str(error):
                raise
            raise InputError(
                f"{error}\nThe flag for that is {_SERIES_FLAGS.get(role, '--series')}."
            ) from error
        return self._previews[path, series]

    def image(self, role: str, path: Path, series: str | None = None) -> Volume:
        volume = self.preview(role, path, series)
        del self._previews[path, series]
        self.add(role, images.input_files(path, series=series))
        self.protected.append(path)
        return volume

    def still_image(self, role: str, path: Path, series: str | None = None) -> Volume:
        """An image that must not have several frames. NaN becomes empty space."""
        volume = self.image(role, path, series)
        if volume.data.ndim == 4 and len(volume.data) > 1:
            raise InputError(
                f"{path}: it holds {len(volume.data)} volumes, but one is needed. Export that one."
            )
        need = _COPIES_TO_RESAMPLE * volume.data.nbytes
        require_memory(need, f"{path}: resampling it", "Crop it, or ask for more memory.")
        return without_nan(replace(volume, data=volume.data.reshape(volume.shape)), path)

    def dicom_source(self, path: Path | None, series: str | None = None) -> Volume | None:
        if path is None:
            return None
        volume = self.image("source", path, series)
        if volume.dicom_header is None:
            raise InputError(
                f"{path}: this is not DICOM, so it names no patient or study. Give a DICOM series."
            )
        return volume

    def sinograms(self, role: str, paths: Sequence[Path]) -> list[Sinogram]:
        """Every time frame of every file, in order of time, left on disk. Open the prompts first."""
        found = []
        for path in in_numbered_order(paths):
            found += [(number, read_sinogram(path, frame=number + 1)) for number in range(count_frames(path))]
        named = [sinogram for _, sinogram in found]
        order = order_in_time(named, self._prompts)
        if role == "prompts":
            self._prompts = named
        self.add(role, (file for index in order if found[index][0] == 0 for file in named[index].files))
        return [named[index] for index in order]

    def template(self, role: str, path: Path) -> SinogramLayout:
        """A sinogram's layout. Its data file need not exist."""
        layout = read_layout(path)
        self.add(role, [path])
        with suppress(InputError):
            self.protected += read_sinogram(path, frame=1).files
        return layout

    def listmode(self, role: str, path: Path) -> "ListMode":
        from mkrem_adapters.formats.listmode import (
            open_listmode,
        )  # it loads Numba, which `measure` does without

        listmode = open_listmode(path)
        self.add(role, listmode.files)
        return listmode

    def motion_table(self, path: Path) -> MotionTable:
        """With the centre of rotation that its sidecar states."""
        onsets, parameters = read_motion_table(path)
        has_sidecar = (sidecar := beside(path, ".json")).is_file()
        self.add("motion", [path, *[sidecar] * has_sidecar])
        fields = read_json(sidecar) if has_sidecar else {}
        if "format" in fields:
            MOTION_SIDECAR.read(sidecar)
        with suppress(TypeError, ValueError):
            centre = np.array(fields.get("CentreOfRotation", (0, 0, 0)), float)
            if centre.shape == (3,) and np.isfinite(centre).all() and fields.get("Axes", "RAS") == "RAS":
                return MotionTable(path, onsets, parameters, centre if "CentreOfRotation" in fields else None)
        raise InputError(
            f"{sidecar}: CentreOfRotation must be three numbers in mm, and Axes must be RAS. Mend it."
        )

    def frames(self, spec: str) -> tuple[Frame, ...]:
        frames = parse_frames(spec)
        if os.path.isfile(spec):  # noqa: PTH113 (unlike Path.is_file, it takes any text)
            self.add("frames", [Path(spec)])
        return frames

    @cached_property
    def hashes(self) -> dict[str, list[dict[str, str]]]:
        """By role, each file's path and SHA-256. Ask only when all are opened."""
        return {
            role: [{"path": str(file.absolute()), "sha256": sha256(file)} for file in files]
            for role, files in self._files.items()
            if files
        }


def sha256(path: Path) -> str:
    with blaming(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def natural_key(path: Path) -> list[int | str]:
    """Sorts f2 before f10."""
    return [int(part) if odd % 2 else part for odd, part in enumerate(re.split(r"([0-9]{1,18})", str(path)))]


def in_numbered_order(paths: Sequence[Path]) -> list[Path]:
    """Undo a shell's alphabetical order, f1 f10 f2. Any other order was meant."""
    numbered, names = sorted(paths, key=natural_key), list(map(str, paths))
    is_alphabetical = names in (
        sorted(names),
        sorted(names, key=lambda name: re.sub(r"[\W_]", "", name.lower())),
    )
    if list(paths) == numbered or not is_alphabetical or not _are_numbered(paths):
        return list(paths)
    log.info("The files %s to %s are taken in the order of their numbers.", numbered[0], numbered[-1])
    return numbered


def order_in_time(sinograms: Sequence[Sinogram], prompts: Sequence[Sinogram] = ()) -> list[int]:
    """The indices that sort `sinograms`. Those without times stay paired with `prompts`, as they were named."""
    starts = [each.frame.start for each in sinograms if each.frame]
    if len(set(starts)) == len(sinograms):
        order = sorted(range(len(starts)), key=starts.__getitem__)
        if order != sorted(order):
            log.info(
                "%s and the files after it are taken in the order of their times.", sinograms[0].files[0]
            )
        return order
    names = [each.files[0] for each in sinograms]
    if len(prompts) == len(sinograms):
        order, own, theirs = (
            order_in_time(prompts),
            _numbers(names),
            _numbers([each.files[0] for each in prompts]),
        )
        is_numbered_alike = sorted(own) == sorted(theirs) and len(set(own)) == len(own)
        return [own.index(theirs[index]) for index in order] if is_numbered_alike else order
    if _are_numbered(names) and names != sorted(names, key=natural_key):
        log.warning(
            "%s and the files after it state no times, and are not in the order of their numbers. They are taken in "
            "the order given.",
            names[0],
        )
    return list(range(len(sinograms)))


def _are_numbered(paths: Sequence[Path]) -> bool:
    """Whether the names differ in nothing but numbers."""
    return len({tuple(natural_key(path)[::2]) for path in paths}) == 1


def _numbers(paths: Sequence[Path]) -> list[tuple[int | str, ...]]:
    """For each name, the numbers that tell it from the others."""
    if not _are_numbered(paths):
        return [()] * len(paths)
    varying = [column for column in zip(*map(natural_key, paths), strict=True) if len(set(column)) > 1]
    return [tuple(column[index] for column in varying) for index in range(len(paths))]
