"""Fill a template. Every value is escaped, and the page forbids any script but its own."""

import base64
import hashlib
import numbers
from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.formats.output import staged

FORMAT_VERSION = 1


def write_page(path: Path, template: str, *, scripts: Sequence[str] = (), **values: Any) -> None:
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters["shown"] = shown
    code = "".join((files(__package__) / "templates" / name).read_text(encoding="utf-8") for name in scripts)
    page = environment.get_template(template).render(
        format_version=FORMAT_VERSION,
        script=code,
        script_hash=as_base64(hashlib.sha256(code.encode()).digest()),
        **values,
    )
    with staged(path) as scratch:
        scratch.write_bytes(page.encode("utf-8", "backslashreplace"))  # a file name need not be UTF-8


def as_base64(content: bytes) -> str:
    return base64.b64encode(content).decode("ascii")


def shown(value: Any) -> str:
    """A setting as a person reads it."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if value is None:
        return "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return f"{float(value):.7g}"
    if isinstance(value, Mapping):
        return "; ".join(f"{key}: {shown(item)}" for key, item in value.items()) or "none"
    if isinstance(value, list | tuple):
        nested = (list, tuple, Mapping)
        return ", ".join(f"({shown(x)})" if isinstance(x, nested) else shown(x) for x in value) or "none"
    return str(value)
