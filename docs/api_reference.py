"""An MkDocs hook that asks mkdocstrings for each of the promised names."""

import re
from itertools import groupby
from pathlib import Path

PROMISED = Path(__file__).resolve().parents[1] / "tests/public_names.txt"


def on_page_markdown(markdown: str, **_: object) -> str:
    names = re.findall(r"^(\S+):(\w+)(?:\(|$)", PROMISED.read_text(), re.MULTILINE)
    names.sort(key=lambda pair: (pair[0].startswith("mkrem_adapters"), pair[0], pair[1].lower()))
    sections = [
        f"## `{module}`\n\n" + "".join(f"::: {module}.{name}\n\n" for _, name in own)
        for module, own in groupby(names, lambda pair: pair[0])
    ]
    return markdown.replace("<!-- reference -->", "".join(sections))
