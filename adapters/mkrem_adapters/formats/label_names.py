"""The names of a segmentation's regions: a BIDS `dseg.tsv`, or a colour table of FreeSurfer or ITK-SNAP."""

import csv
import os
import re
from collections.abc import Iterator
from pathlib import Path

from mkrem_adapters.formats.bids.inheritance import inherited_files
from mkrem_adapters.formats.limits import MAX_SIDECAR_BYTES
from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.formats.text import read_text
from mkrem_plugin.errors import InputError

FREESURFER_TABLE = "FreeSurferColorLUT.txt"
_SUFFIXES = (".tsv", ".csv", ".ctab", ".lut", ".txt")
_INDEX_HEADERS = ("index", "label", "id", "number", "no", "value")
_NAME_HEADERS = ("name", "label name", "labelname", "structname", "region", "structure", "label")
_WHOLE_NUMBER = re.compile(r"\+?(-?\d{1,9})([.,]0*)?")
_ITK_SNAP = re.compile(r'(\d{1,9})(?:\s+[\d.]+){6}\s+"(.*)"')
_COMMENT = re.compile(r"\s*#(?![0-9a-fA-F]{6}[\t,;])")  # a first column may hold colours
_COLOURS = 4  # red, green, blue and transparency end a line of FreeSurfer's table


def find_label_names(labels: Path) -> Path | None:
    """The table that belongs to the image `labels`, by its name or place."""
    return next((path for path in _candidates(labels) if os.path.isfile(path)), None)  # noqa: PTH113


def _candidates(labels: Path) -> Iterator[Path]:
    stem = Path(labels.name.removesuffix(".gz")).stem
    yield from (labels.parent / (stem + suffix) for suffix in _SUFFIXES)
    if stem.endswith("dseg"):
        yield from reversed(inherited_files(labels, ".tsv"))
    # Another atlas has other numbers, so only FreeSurfer's own segmentations take its names unasked.
    if re.search("aseg|wmparc|gtmseg", stem.lower()):
        homes: list[Path | str] = [
            *labels.absolute().parents[:3],
            *filter(None, [os.environ.get("FREESURFER_HOME")]),
        ]
        yield from (Path(home, FREESURFER_TABLE) for home in homes)


def read_label_names(path: Path) -> dict[int, str]:
    """A table with a header that names an index and a name, or else lines that begin with the two."""
    with blaming(path):
        text = read_text(path, limit=MAX_SIDECAR_BYTES).translate({0xFEFF: None, 0: None, 0xA0: " "})
        lines = [
            (number, line)
            for number, line in enumerate(re.split(r"\r\n?|\n", text), 1)
            if line.strip() and not _COMMENT.match(line)
        ]
        names: dict[int, str] = {}
        for number, index, name in list(_under_header(lines)) or _without_header(lines):
            if not (whole := _WHOLE_NUMBER.fullmatch(index)):
                raise InputError(f"line {number}: {index[:40]!r} is not a region's number. Mend the table.")
            if names.setdefault(int(whole[1]), name) != name:
                raise InputError(f"line {number}: the region {whole[1]} has a second name. Keep one of them.")
        if not names:
            raise InputError("it names no region. Give a table with the columns `index` and `name`.")
        return {index: name for index, name in names.items() if name not in ("", "n/a")}


def _under_header(lines: list[tuple[int, str]]) -> Iterator[tuple[int, str, str]]:
    """Whatever is above the header is a title."""
    for at, (_, line) in enumerate(lines):
        for separator in "\t,;" if not line.lstrip()[0].isdigit() else "":
            header = _cells(line, separator)
            words = [re.sub(r"[\s_.:]+", " ", cell.lower()).strip() for cell in header]
            index = next((words.index(word) for word in _INDEX_HEADERS if word in words), None)
            others = [word for place, word in enumerate(words) if place != index]
            name = next((words.index(word) for word in _NAME_HEADERS if word in others), None)
            if index is not None and name is not None:
                for number, row in lines[at + 1 :]:
                    cells = _cells(row, separator)
                    if any(cells) and cells != header:
                        cells += [""] * len(header)
                        yield number, cells[index], cells[name]
                return


def _without_header(lines: list[tuple[int, str]]) -> Iterator[tuple[int, str, str]]:
    for number, line in lines:
        if found := _ITK_SNAP.fullmatch(line.strip()):
            yield number, found[1], found[2]
        elif found := re.fullmatch(r"(\d+)\s*([,;])(.*)", line.strip()):
            yield number, found[1], (_cells(found[3], found[2]) or [""])[0]
        else:
            index, *words = line.split()
            colours = next((at for at, word in enumerate(words[:0:-1]) if not word.isdigit()), len(words) - 1)
            kept = len(words) - min(colours, _COLOURS) if colours >= _COLOURS - 1 else len(words)
            if _WHOLE_NUMBER.fullmatch(index) or number != lines[0][0]:  # the first line may be a header
                yield number, index, " ".join(words[:kept]).strip('"')


def _cells(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error as error:
        raise InputError(f"this is not a table of names ({error}). Check the path.") from error
