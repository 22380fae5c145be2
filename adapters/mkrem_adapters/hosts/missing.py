"""Importing a host, or saying how to install it."""

import warnings
from importlib import import_module
from typing import Any

from mkrem_plugin.errors import InputError

_REMEDIES = {
    "parallelproj": "Install it with `conda install -c conda-forge parallelproj`, or use the built-in projector.",
    "pytomography": "Install the extra mkrem[pytomography]. In mkrem's checkout, run: pip install '.[pytomography]'",
    "sirf": "It is not on PyPI: install it with STIR as SyneRBI/SIRF describes, and put it on PYTHONPATH.",
}


class MissingHostError(InputError, ImportError):
    """A host that is absent, broken or too old."""


def require(module: str) -> Any:
    """A host's module."""
    host = module.partition(".")[0]
    try:
        with warnings.catch_warnings():  # PyTomography would switch off all warnings for good
            return import_module(module)
    except (ImportError, OSError) as error:
        absent = isinstance(error, ModuleNotFoundError) and (error.name or "").partition(".")[0] == host
        cause = "is not installed" if absent else f"cannot be imported ({error})"
        raise MissingHostError(f"{host} {cause}. {_REMEDIES[host]}") from error
