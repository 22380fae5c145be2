"""A folder of plain arrays, from which a killed run carries on."""

import hashlib
import logging
import os
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mkrem_adapters.formats.output import check_writable, staged
from mkrem_adapters.jobs.provenance import read_json, require_version, write_json
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

FORMAT, VERSION = "mkrem-checkpoint", 1
_MANIFEST = "mkrem-checkpoint.json"


class ForeignCheckpointError(InputError):
    """The checkpoint belongs to another run."""


class FolderCheckpoint:
    """Holds the stages of the one run that has this `fingerprint`. Each is a file that is replaced atomically."""

    def __init__(self, folder: Path, fingerprint: str) -> None:
        self._folder, self._manifest, self._fingerprint = folder, folder / _MANIFEST, fingerprint
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: a checkpoint is a folder, but this is a file. Name a new folder.")
        check_writable(self._manifest)
        if not self._manifest.exists():
            return
        manifest = read_json(self._manifest)
        require_version(manifest, VERSION, self._manifest)
        if manifest.get("fingerprint") != fingerprint:
            raise ForeignCheckpointError(
                f"{folder}: this checkpoint is of a run with other inputs or settings, or of another version "
                "of mkrem. Delete it, or name a new folder."
            )
        log.info("Carrying on from the checkpoint in %s.", folder)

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
            write_json(
                self._manifest, {"format": FORMAT, "version": VERSION, "fingerprint": self._fingerprint}
            )
        with staged(self._path(name)) as scratch, scratch.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]
            file.flush()
            os.fsync(file.fileno())

    def _path(self, name: str) -> Path:
        """The fingerprint is part of the name, so that a stage of another run is never read."""
        digest = hashlib.sha256((self._fingerprint + name).encode()).hexdigest()[:16]
        return self._folder / f"{re.sub('[^a-z0-9]+', '-', name.lower())[:60]}-{digest}.npz"
