"""A folder of plain arrays, from which a killed run carries on."""

import hashlib
import json
import logging
import os
import re
import zipfile
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.formats.output import check_writable, staged
from mkrem_adapters.options.declaration import Scope
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.stored import Format, as_stored, write_json
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.reconstruction.settings import Settings

log = logging.getLogger(__name__)

# A stage whose arrays change their meaning must get a new name. Older checkpoints then redo just that stage.
FORMAT = Format("mkrem-checkpoint", 1)
MANIFEST = "mkrem-checkpoint.json"


class ForeignCheckpointError(InputError):
    """The checkpoint belongs to another run."""


def checkpoint_of(
    options: ReconstructOptions, settings: Settings, inputs: Inputs
) -> "FolderCheckpoint | None":
    """Files count by their content, so a run may carry on where they have been moved."""
    if options.checkpoint is None:
        return None
    former, values = options.former_values(), options.to_dict()
    deciding = (options.without_defaults().keys() | former.keys()) - options.names_in(Scope.DESTINATION)
    run = {
        "command": options.command,
        **{
            name: value
            for name, value in values.items()
            if name in deciding and value != former.get(name, ...)
        },
        **{role: [file["sha256"] for file in files] for role, files in inputs.hashes.items()},
        "settings": {name: value for name, value in settings.given().items() if name != "revision"},
    }
    return FolderCheckpoint(options.checkpoint, run, {name: values[name] for name in former})


def options_begun_with(folder: Path | None) -> Mapping[str, Any] | None:
    """Those that have a former value, if `folder` holds a run. The earliest checkpoints name none."""
    if folder is None or not os.path.isfile(folder / MANIFEST):  # noqa: PTH113
        return None
    options = FORMAT.read(folder / MANIFEST).get("options")
    return options if isinstance(options, dict) else {}


class FolderCheckpoint:
    """Holds the stages of one run, each in a file that is replaced atomically.

    `run` names all that decides the result. It must leave out what is at its default, so that a release which
    adds an option still knows its predecessors' runs. `options` are kept for `options_begun_with`.
    """

    def __init__(
        self, folder: Path, run: Mapping[str, Any], options: Mapping[str, Any] | None = None
    ) -> None:
        self._folder, self._manifest, self._run = folder, folder / MANIFEST, as_stored(run)
        self._options = options or {}
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: a checkpoint is a folder, but this is a file. Name a new folder.")
        check_writable(self._manifest)
        if self._manifest.exists():
            self._resume(FORMAT.read(self._manifest))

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
        if not self._manifest.exists():
            made_by = {**FORMAT.stamp(), "mkrem": metadata.version("mkrem")}
            write_json(self._manifest, {**made_by, "run": self._run, "options": self._options})
        with staged(self._path(name)) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())

    def _resume(self, manifest: Mapping[str, Any]) -> None:
        saved = manifest["run"] if isinstance(manifest.get("run"), dict) else {}
        names = {**saved, **self._run}
        if changed := [name for name in names if saved.get(name, ...) != self._run.get(name, ...)]:
            raise ForeignCheckpointError(
                f"{self._folder}: it holds a run with other inputs or settings ({', '.join(changed):.200}). "
                "Run as before to carry on, or delete it, or name a new folder."
            )
        log.info("Carrying on from the checkpoint in %s.", self._folder)
        if manifest.get("mkrem") != metadata.version("mkrem"):
            log.warning(
                "%s was begun by mkrem %.40s, so the result may differ from that of an unbroken run of either "
                "version. To rule that out, delete it and start again.",
                self._folder, manifest.get("mkrem"),
            )  # fmt: skip

    def _path(self, name: str) -> Path:
        """The run is hashed into the name, so that a stage of another run is never read."""
        digest = hashlib.sha256(json.dumps([self._run, name], sort_keys=True).encode()).hexdigest()[:16]
        return self._folder / f"{re.sub('[^a-z0-9]+', '-', name.lower())[:60]}-{digest}.npz"
