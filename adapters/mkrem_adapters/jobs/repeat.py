"""`--settings`: carries the choices of an earlier run, or of a file written by hand, into this one."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.jobs import provenance
from mkrem_adapters.jobs.inputs import Inputs
from mkrem_adapters.jobs.options import RIVALS, GuidedOptions
from mkrem_adapters.jobs.parsing import flag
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
        now = _by_path(inputs.hashes)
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
    content = provenance.read_json(path)
    inputs.add("settings", [path])
    with blaming(path):
        if content.get("format") != provenance.FORMAT:
            return options, Earlier(Settings.from_dict(content))
        provenance.require_version(content, provenance.VERSION, path)
        if content.get("command") != command:
            raise InputError(
                f"it records `mkrem {content.get('command')!s:.40}`, not `mkrem {command}`. Give another."
            )
        try:
            recorded, given = {**content["options"]}, options.to_dict()
            settings, hashes = Settings.from_dict(content["settings"]), _by_path(content["inputs"])
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"the record is damaged ({error}). Give the file as mkrem wrote it.") from error
        scan = _SCANS[command]
        is_same_scan = scan not in given or _real(given[scan]) == _real(recorded.get(scan))
        taken = {
            name: value
            for name, value in recorded.items()
            if (is_same_scan or name in _FOR_ANY_SCAN)
            and _is_open(name, options)
            and value != given.get(name)
        }
        if settings.iterations is None and "iterations" in recorded:  # each frame had settings of its own
            taken["iterations"] = given.get("iterations", recorded["iterations"])
        for name, value in taken.items():
            log.info("From %s: %s %s", path.name, flag(name), value)
        return options.parse(given | taken), Earlier(settings, hashes if is_same_scan else {})


def _record_of(path: Path) -> Path:
    """An output stands for its record."""
    return provenance.beside(path) if os.path.isfile(provenance.beside(path)) else path  # noqa: PTH113


def _is_open(name: str, options: GuidedOptions) -> bool:
    """Whether the user has given neither this option, nor one that it depends on or conflicts with."""
    defaults = {each.name: each.default for each in fields(options)}
    related = [name, *(other for *pair, _ in RIVALS if name in pair for other in pair)]
    if name.endswith(("_series", "_units")):
        owner = name.rpartition("_")[0]
        related.append("mu_map" if owner == "mu" else owner)
    is_given = any(getattr(options, each) != defaults[each] for each in related if each in defaults)
    return not is_given and name not in (*DESTINATIONS, *_IN_SETTINGS)


def _real(paths: Any) -> list[str]:
    return [os.path.realpath(str(path)) for path in (paths if isinstance(paths, list) else [paths])]


def _by_path(hashes: Mapping[str, Any]) -> dict[str, str]:
    return {file["path"]: file["sha256"] for files in hashes.values() for file in files}
