"""Text files, in whichever encoding an editor saved them."""

import codecs
from pathlib import Path

from mkrem_plugin.errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def read_text(path: Path, *, limit: int) -> str:
    """The text of a file of at most `limit` bytes, without a byte-order mark. Errors do not name the file."""
    if path.stat().st_size > limit:
        raise InputError(
            f"the file is over the limit of {limit:,} bytes. Check that it is the one you meant."
        )
    return decode(path.read_bytes()).lstrip("\ufeff")


def decode(raw: bytes) -> str:
    """Text in UTF-8, UTF-16, UTF-32 or Latin-1. A wide encoding keeps its mark."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return raw.decode(encoding, "replace")
    if 0 in raw[:2]:  # wide characters without a mark: the zero bytes of the first show which kind
        width = 32 if raw[:4].count(0) == 3 else 16
        return raw.decode(f"utf-{width}-{'le' if raw[0] else 'be'}", "replace")
    # Line by line, since an editor may add Latin-1 to UTF-8, and binary data may follow the header.
    return "".join(map(_decode_line, raw.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)))


def _decode_line(line: bytes) -> str:
    try:
        return line.decode("utf-8")
    except UnicodeDecodeError:
        return line.decode("latin-1")
