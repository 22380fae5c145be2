"""What the demo and the study give back."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Outcome:
    """The first of `files` is the picture to open. The rows of `table` have the same keys."""

    files: tuple[Path, ...]
    table: tuple[Mapping[str, str | float], ...]
