"""BIDS's inheritance principle: the files higher up in a data set that describe an image."""

import os
from pathlib import Path

DESCRIPTION = "dataset_description.json"
_DEEPEST = 4  # the data set, a subject, a session and a data type


def name_parts(path: Path) -> tuple[dict[str, str], str]:
    """The entities and the suffix: `sub-01_trc-FDG_pet.nii.gz` gives `{"sub": "01", "trc": "FDG"}` and "pet"."""
    *pairs, suffix = path.name.partition(".")[0].split("_")
    return {key: value for key, _, value in (pair.partition("-") for pair in pairs)}, suffix


def dataset_folders(image: Path) -> list[Path]:
    """From the top of the data set down to the image's folder. Empty if it lies in no data set."""
    parents = Path(os.path.abspath(image)).parents[:_DEEPEST]  # noqa: PTH100 (a link must not be followed)
    for depth, folder in enumerate(parents):
        if (folder / DESCRIPTION).is_file():
            return list(parents[depth::-1])
    return []


def inherited_files(image: Path, extension: str) -> list[Path]:
    """Those with the image's suffix and no entity that it lacks, from the most general to the most specific."""
    entities, suffix = name_parts(image)
    found = []
    for folder in dataset_folders(image):
        named = {path: name_parts(path) for path in sorted(folder.iterdir()) if path.suffix == extension}
        fitting = [
            path for path, own in named.items() if own[1] == suffix and own[0].items() <= entities.items()
        ]
        found += sorted(fitting, key=lambda path: len(named[path][0]))
    return found
