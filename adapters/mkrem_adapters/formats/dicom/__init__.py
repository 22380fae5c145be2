"""DICOM series of PET, MR and CT images."""

from pathlib import Path


def is_dicom(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(132)[128:] == b"DICM"
