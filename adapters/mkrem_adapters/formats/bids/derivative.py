"""The folder of a BIDS derivative: its names, its description, and what its sidecars add to a raw image's."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import quote

from mkrem_adapters.formats.bids.fields import Fields
from mkrem_adapters.formats.bids.inheritance import DESCRIPTION
from mkrem_adapters.formats.bids.layout import PetScan
from mkrem_adapters.formats.bids.sidecar import SOFTWARE, sidecar_path
from mkrem_adapters.formats.output import check_writable, staged
from mkrem_plugin.errors import InputError

BIDS_VERSION = "1.10.0"
# BIDS has no names yet for these.
_IGNORED = ("*.html", "*.log", "*.mkrem.json", "*.tfm", "*_regions.tsv", "*_findings.tsv", "*_motion.tsv*")
_README = """PET images that mkrem has sharpened and denoised with each subject's T1.

Each image has the voxels of its source. Beside it are its report, its regional values (if there was a
segmentation), its findings, the T1's registration, and a record of how it was made. index.html lists every scan
with its warnings, and regions.tsv holds the regional values of all.

This is the work of research software, and is not for diagnosis.
"""


@dataclass(frozen=True)
class Derivative:
    """`folder` is made from the data set at `source`. Both are absolute."""

    folder: Path
    source: Path

    def check(self) -> None:
        """Refuse a folder in which it would spoil another data set."""
        inside = (
            self.folder.relative_to(self.source).parts if self.folder.is_relative_to(self.source) else None
        )
        if (
            self.source.is_relative_to(self.folder)
            or inside == ("derivatives",)
            or "".join(inside or ()).startswith("sub-")
        ):
            raise InputError(
                f"{self.folder}: the results need a folder of their own, such as {self.source}/derivatives/mkrem."
            )
        description = self.folder / DESCRIPTION
        check_writable(description)
        if description.exists() and not _is_ours(description):
            raise InputError(
                f"{self.folder}: it holds a data set that mkrem did not make. Name a new folder."
            )

    def path(self, scan: PetScan, ending: str) -> Path:
        """`sub-01/pet/sub-01_pet.nii` gives `sub-01/pet/sub-01_desc-mkrem_` and the `ending`."""
        name, _, earlier = scan.name.partition("_desc-")
        label = earlier + SOFTWARE.capitalize() if earlier else SOFTWARE
        return self.folder / scan.pet.parent.relative_to(self.source) / f"{name}_desc-{label}_{ending}"

    def describe(self, also_ignored: Sequence[str]) -> None:
        """What a user has added to these files is kept."""
        source, path = Fields.load(self.source / DESCRIPTION), self.folder / DESCRIPTION
        link = quote(os.fsencode(Path(os.path.relpath(self.source, self.folder)).as_posix()))
        origin = {"URL": "bids:raw:", "DOI": source.text("DatasetDOI")}
        _update(
            path,
            {
                "Name": (path.exists() and Fields.load(path).text("Name")) or "MR-guided PET, by mkrem",
                "BIDSVersion": BIDS_VERSION,
                "DatasetType": "derivative",
                "DatasetLinks": {"raw": link},
                "SourceDatasets": [{key: value for key, value in origin.items() if value}],
                "GeneratedBy": [{"Name": SOFTWARE, "Version": version("mkrem")}],
            },
        )
        for name, text in {
            "README": _README,
            ".bidsignore": "\n".join([*_IGNORED, *also_ignored, ""]),
        }.items():
            if not (self.folder / name).exists():
                _write(self.folder / name, text)

    def complete_sidecar(self, scan: PetScan, image: Path) -> None:
        sources = [path.relative_to(self.source).as_posix() for path in (scan.pet, scan.guide) if path]
        _update(
            sidecar_path(image),
            {
                "Description": "Sharpened and denoised by MKREM, with the T1 as its guide.",
                "Sources": [f"bids:raw:{source}" for source in sources],
                "SkullStripped": False,
            },
        )


def _is_ours(description: Path) -> bool:
    makers = Fields.load(description).value("GeneratedBy")
    first = makers[0] if isinstance(makers, list) else None
    return isinstance(first, dict) and first.get("Name") == SOFTWARE


def _update(path: Path, fields: Mapping[str, Any]) -> None:
    present = json.loads(path.read_bytes()) if path.exists() else {}
    if (updated := {**present, **fields}) != present:
        _write(path, json.dumps(updated, indent=2) + "\n")


def _write(path: Path, text: str) -> None:
    with staged(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
