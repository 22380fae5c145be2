"""`--settings`: carries the choices of an earlier run, or of a file written by hand, into this one."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.jobs import provenance
from mkrem_adapters.jobs.inputs import Inputs
from mkrem_adapters.jobs.options import RIVALS, GuidedOptions
from mkrem_adapters.jobs.parsing import flag
from mkrem_adapters.jobs.stored import read_json
from mkrem_plugin.errors import InputError
from mkrem_plugin.reconstruction.settings import Settings

log = logging.getLogger(__name__)

Guided = TypeVar("Guided", bound=GuidedOptions)

DESTINATIONS = ("output", "pet_only_output", "report", "checkpoint", "settings")
_IN_SETTINGS = ("method", "iterations", "subsets", "prior", "post_filter", "pet_only", "seed", "tune")
_FOR_ANY_SCAN = ("fwhm", "voxel_size", "projector", "register", "tof", "randoms", "decay_correction")
_SCANS = {"reconstruct": "prompts", "enhance": "pet"}


@dataclass(frozen=True)
class Earlier:
    """The settings to repeat, and the hashes of the earlier run's files if it is of the same scan."""

    settings: Settings = field(default_factory=Settings)
    hashes: Mapping[str, str] = field(default_factory=dict)

    def warn_of_changes(self, inputs: Inputs) -> None:
        now = provenance.hashes_by_path(inputs.hashes)
        if changed := [path for path, digest in now.items() if self.hashes.get(path, digest) != digest]:
            others = f" and {len(changed) - 1} more files have" if len(changed) > 1 else " has"
            log.warning(
                "%s%s changed since the run that is repeated, so the image may differ.", changed[0], others
            )


def repeated(options: Guided, command: str, inputs: Inputs) -> tuple[Guided, Earlier]:
    """`options`, with what they leave open taken from the file of `--settings`.

    The earlier run's files, frames and calibration are taken only if no other scan is named.
    """
    if options.settings is None:
        return options, Earlier()
    path = _record_of(options.settings)
    inputs.add("settings", [path])
    with blaming(path):
        if "format" not in (content := read_json(path)):
            return options, Earlier(Settings.from_dict(content))
        record, given = provenance.FORMAT.read(path), options.as_given()
        if record.get("command") != command:
            raise InputError(
                f"it records `mkrem {record.get('command')!s:.40}`. Give the record of a `mkrem {command}`."
            )
        try:
            recorded, settings = {**record["options"]}, Settings.from_dict(record["settings"])
            hashes = provenance.hashes_by_path(record["inputs"])
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"the record is damaged ({error}). Give the file as mkrem wrote it.") from error
        scan = _SCANS[command]
        is_same_scan = scan not in given or _real(given[scan]) == _real(recorded.get(scan))
        taken = {
            name: value
            for name, value in recorded.items()
            if (is_same_scan or name in _FOR_ANY_SCAN) and _is_open(name, given)
        }
        if settings.iterations is None:  # each frame had settings of its own
            taken["iterations"] = recorded.get("iterations")
        merged = options.parse(taken | given)
    for name, value in merged.without_defaults().items():
        if name not in given:
            log.info("From %s: %s", path.name, _as_typed(name, value))
    return merged, Earlier(settings, hashes if is_same_scan else {})


def _record_of(path: Path) -> Path:
    """An output stands for its record."""
    return provenance.beside(path) if os.path.isfile(provenance.beside(path)) else path  # noqa: PTH113


def _is_open(name: str, given: Mapping[str, Any]) -> bool:
    """Whether the user has given neither this option, nor one that it depends on or conflicts with."""
    related = [name, *(other for *pair, _ in RIVALS if name in pair for other in pair)]
    if name.endswith(("_series", "_units")):
        owner = name.rpartition("_")[0]
        related.append("mu_map" if owner == "mu" else owner)
    return given.keys().isdisjoint(related) and name not in (*DESTINATIONS, *_IN_SETTINGS)


def _as_typed(name: str, value: Any) -> str:
    if isinstance(value, bool):
        return flag(name if value else f"no_{name}")
    label = f"{name}:" if name in _SCANS.values() else flag(name)
    return f"{label} {', '.join(map(str, value)) if isinstance(value, list) else value}"


def _real(paths: Any) -> list[str]:
    return [os.path.realpath(str(path)) for path in (paths if isinstance(paths, list) else [paths])]
