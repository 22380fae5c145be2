"""The files in a zip archive, read in place: nothing is unpacked to disk, so a name can lead nowhere."""

import zipfile
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO

from mkrem_adapters.formats.limits import MAX_FOLDER_FILES, MAX_UNPACKED_BYTES, MAX_UNPACKING_RATIO
from mkrem_plugin.errors import InputError

_ALWAYS_SAFE = 2**29  # bytes; a small series that is mostly zeros packs a thousandfold
_ENCRYPTED = 1


@dataclass(frozen=True, eq=False)
class Member:
    """Has what the reader asks of a `Path`."""

    archive: zipfile.ZipFile
    entry: zipfile.ZipInfo

    @property
    def name(self) -> str:
        return PurePosixPath(self.entry.filename).name

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.entry.filename).suffix

    def open(self, mode: str = "rb") -> IO[bytes]:
        return self.archive.open(self.entry)

    def __str__(self) -> str:
        return f"{self.archive.filename}/{self.entry.filename}"


File = Path | Member


def size_of(file: File) -> int:
    return file.stat().st_size if isinstance(file, Path) else file.entry.file_size


def is_zip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in (b"PK\x03\x04", b"PK\x05\x06")


def members(path: Path) -> list[Member]:
    """All but folders and hidden files. None gives more bytes than the archive's index states for it."""
    try:
        archive = zipfile.ZipFile(path)
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise InputError(f"{path}: the archive is cut short or damaged ({error}). Copy it again.") from error
    entries = [entry for entry in archive.infolist() if not entry.is_dir()]
    total, most = sum(entry.file_size for entry in entries), MAX_UNPACKING_RATIO * path.stat().st_size
    most = min(max(most, _ALWAYS_SAFE), MAX_UNPACKED_BYTES)
    if total > most or len(entries) > MAX_FOLDER_FILES:
        raise InputError(
            f"{path}: it unpacks to {total:,} bytes in {len(entries):,} files, but the limit for it is {most:,} "
            f"bytes and {MAX_FOLDER_FILES:,} files. Unpack the series, and give its folder."
        )
    if any(entry.flag_bits & _ENCRYPTED for entry in entries):
        raise InputError(f"{path}: the archive needs a password. Unpack it, and give the folder.")
    # Other methods unpack without bound before the stated size is checked.
    if any(entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for entry in entries):
        raise InputError(
            f"{path}: only zip's usual compression, deflate, is read. Unpack it, and give the folder."
        )
    shown = (
        entry for entry in entries if not any(map(_is_hidden, entry.filename.replace("\\", "/").split("/")))
    )
    return [Member(archive, entry) for entry in sorted(shown, key=lambda entry: entry.filename)]


def _is_hidden(name: str) -> bool:
    return name.startswith(".") and name not in (".", "..")
