"""A checkpoint: a folder of plain arrays, from which a killed run carries on."""

import hashlib
import json
import logging
import os
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.formats.output import check_writable, staged
from mkrem_adapters.options.declaration import Scope
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.provenance import Format, as_stored, write_json
from mkrem_plugin import __version__
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.method.settings import Settings

log = logging.getLogger(__name__)

FORMAT = Format("mkrem-checkpoint", 2)
MANIFEST = "mkrem-checkpoint.json"


class ForeignCheckpointError(InputError):
    """The checkpoint belongs to another run."""


def checkpoint_of(
    options: ReconstructOptions, settings: Settings, inputs: Inputs
) -> "FolderCheckpoint | None":
    """Files count by their content, so a run may carry on where they have been moved."""
    if options.checkpoint is None:
        return None
    destinations = options.names_in(Scope.DESTINATION)
    run = {
        "command": options.command,
        **{name: value for name, value in options.without_defaults().items() if name not in destinations},
        **{role: [file["sha256"] for file in files] for role, files in inputs.hashes.items()},
        "settings": settings.given(),
    }
    return FolderCheckpoint(options.checkpoint, run)


class FolderCheckpoint:
    """A folder with the stages of one run, each in a file that is replaced atomically.

    `run` names all that decides the result. Stages that another version of mkrem saved are never read, as their
    arrays may be of another method.
    """

    def __init__(self, folder: Path, run: Mapping[str, Any]) -> None:
        self._folder, self._manifest, self._run = folder, folder / MANIFEST, as_stored(run)
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: a checkpoint is a folder, but this is a file. Name a new folder.")
        check_writable(self._manifest)
        self._is_begun = self._manifest.exists() and self._resumes(FORMAT.read(self._manifest))

    def load(self, name: str) -> Mapping[str, Array] | None:
        path = self._path(name)
        if not path.exists():
            return None
        try:
            with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                return {key: archive[key] for key in archive.files}
        except (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile):
            log.warning("%s is damaged, so the stage %r starts again.", path, name)
            return None

    def save(self, name: str, arrays: Mapping[str, Array]) -> None:
        if not self._is_begun:
            write_json(self._manifest, {**FORMAT.stamp(), "mkrem": __version__, "run": self._run})
            self._is_begun = True
        with staged(self._path(name)) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())

    def _resumes(self, manifest: Mapping[str, Any]) -> bool:
        saved = manifest["run"] if isinstance(manifest.get("run"), dict) else {}
        is_own = manifest.get("mkrem") == __version__
        # Another version has other options and settings, so only what both know can tell another run.
        names = {**saved, **self._run} if is_own else sorted(saved.keys() & self._run.keys() - {"settings"})
        if changed := [name for name in names if saved.get(name, ...) != self._run.get(name, ...)]:
            raise ForeignCheckpointError(
                f"{self._folder}: it holds a run with other inputs or settings ({', '.join(changed):.200}). "
                "Run as before to carry on, or delete it, or name a new folder."
            )
        if is_own:
            log.info("Carrying on from the checkpoint in %s.", self._folder)
        else:
            log.warning(
                "%s was begun by mkrem %.40s, whose method may differ, so the run starts again.",
                *(self._folder, manifest.get("mkrem")),
            )
        return is_own

    def _path(self, name: str) -> Path:
        """The version and the run are hashed into the name, so that a stage of another is never read."""
        key = json.dumps([__version__, self._run, name], sort_keys=True)
        digest = hashlib.sha256(key.encode()).hexdigest()[:16]
        return self._folder / f"{re.sub('[^a-z0-9]+', '-', name.lower())[:60]}-{digest}.npz"
