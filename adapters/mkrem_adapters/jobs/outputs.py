"""A job's outputs: checked before the work, and written all together or not at all."""

import logging
import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import permutations
from pathlib import Path
from typing import Any

from mkrem_adapters.formats import images, sinograms
from mkrem_adapters.formats.output import check_writable, refuse_overwriting
from mkrem_adapters.jobs import provenance
from mkrem_adapters.jobs.inputs import Inputs
from mkrem_adapters.jobs.stored import write_json
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)


def is_dicom_output(path: Path) -> bool:
    return not path.name.lower().endswith(tuple(images.SUFFIXES))


class Outputs:
    """Each image and sinogram gets a provenance record beside it."""

    def __init__(
        self,
        *,
        image: Sequence[Path | None] = (),
        sinogram: Sequence[Path | None] = (),
        other: Sequence[Path | None] = (),
    ) -> None:
        self._recorded = [path for path in (*image, *sinogram) if path]
        self._named = [*self._recorded, *filter(None, other)]
        self._files: list[Path] = []
        for path in filter(None, image):
            images.check_image_output(path)
            self._files += images.output_files(path)
        plain = [file for path in filter(None, sinogram) for file in sinograms.output_files(path)]
        for path in (*plain, *filter(None, other), *map(provenance.beside, self._recorded)):
            check_writable(path)
            self._files.append(path)
        self.keep_apart_from(None)

    def keep_apart_from(self, folder: Path | None) -> None:
        """Refuse outputs that are one and the same, or lie in one another, `folder` included."""
        real = {Path(os.path.realpath(path)): path for path in self._files}
        named = [Path(os.path.realpath(path)) for path in (*self._named, *filter(None, [folder]))]
        if len(real) < len(self._files) or len(set(named)) < len(named):
            raise InputError(
                f"{self._named[0]}: two outputs would share a file. Give each a name of its own."
            )
        for inner, outer in permutations(named, 2):
            if outer in real and outer in inner.parents:
                raise InputError(
                    f"{inner}: it lies inside the output {real[outer]}. Put it beside that instead."
                )

    def spare(self, inputs: Inputs) -> None:
        refuse_overwriting(self._files, inputs.protected)

    @contextmanager
    def writing(self, record: Mapping[str, Any]) -> Iterator[None]:
        """The records go first and come back last, so that one vouches only for a whole set of outputs."""
        new = [path for path in self._files if not os.path.lexists(path)]
        try:
            for path in self._recorded:
                provenance.beside(path).unlink(missing_ok=True)
            yield
            for path in self._recorded:
                write_json(provenance.beside(path), record)
        except BaseException:
            for path in new:
                with suppress(OSError):
                    shutil.rmtree(path) if path.is_dir() else path.unlink()
            raise
        for path in self._named:
            log.info("Wrote %s", path)
