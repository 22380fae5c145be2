"""The corrections of a scan, one step to a file.

To add one, put a subclass of `Correction` in a new file of this folder. It is found there, and what its
`describe` says reaches the log, the provenance record, the report, DICOM and the BIDS sidecar.
"""

import importlib
import pkgutil

from mkrem_adapters.scans.corrections.effects import Corrections, Effect
from mkrem_adapters.scans.corrections.step import Correction, Model, Stage
from mkrem_adapters.scans.measured import Measured

__all__ = ["Correction", "Corrections", "Effect", "Model", "Stage", "open_corrections"]


def open_corrections(scan: Measured) -> list[Correction]:
    """The steps that apply to `scan`, in the order of their stages."""
    modules = [importlib.import_module(f"{__name__}.{each.name}") for each in pkgutil.iter_modules(__path__)]
    kinds = [
        kind
        for module in modules
        for kind in vars(module).values()
        if isinstance(kind, type) and issubclass(kind, Correction) and kind is not Correction
        if kind.__module__ == module.__name__
    ]
    return [kind(scan) for kind in sorted(kinds, key=lambda kind: kind.stage) if kind.applies_to(scan)]
