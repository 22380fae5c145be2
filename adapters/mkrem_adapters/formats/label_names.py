"""The names of a segmentation's regions: a table, or the colours of FreeSurfer, FSLeyes or ITK-SNAP."""

import csv
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from mkrem_adapters.formats.bids.sidecar import inherited_files, name_parts
from mkrem_adapters.formats.limits import MAX_SIDECAR_BYTES
from mkrem_adapters.formats.raw.scan import blaming
from mkrem_adapters.formats.tables import is_comment, is_our_table, read_text
from mkrem_plugin.errors import InputError

FREESURFER_TABLE = "FreeSurferColorLUT.txt"
_SUFFIXES = (".tsv", ".csv", ".ctab", ".lut", ".txt")
# The last word of a column's heading, the likeliest first.
_INDEX_HEADERS = ("index", "id", "label", "number", "no", "value", "idx", "num", "code")
_NAME_HEADERS = (
    "name",
    "names",
    "label",
    "labels",
    "region",
    "structure",
    "roi",
    "description",
    "abbreviation",
)
_BIDS_NAMES = (
    *("Gray Matter", "White Matter", "Cerebrospinal Fluid", "Bone", "Soft Tissue", "Non-brain", "Lesion"),
    *("Cortical Gray Matter", "Subcortical Gray Matter", "Brainstem", "Cerebellum"),
)
_WHOLE_NUMBER = re.compile(r"\+?(-?\d{1,9})([.,]0*)?")
_ITK_SNAP = re.compile(r'(\d{1,9})(?:\s+[\d.]+){6}\s+"(.*)"')
_FSLEYES = re.compile(r"(\d{1,9})(?:\s+\d*\.?\d+){3}\s+(.*[^\d\s.].*)")
_HEX_COLOUR = re.compile(r"\s*#[0-9a-fA-F]{6}[\t,;]")  # a first column may hold colours
_COLOURS = 4  # red, green, blue and transparency end a line of FreeSurfer's table


def find_label_names(labels: Path) -> Path | None:
    """The table that belongs to the image `labels`, by its name or place."""
    tables = filter(os.path.isfile, _candidates(labels))
    return next((path for path in tables if not is_our_table(path)), None)


def standard_names(labels: Path, numbers: Sequence[int]) -> dict[int, str]:
    """BIDS's own names, which hold for a `dseg` that has no table and names no atlas."""
    entities, suffix = name_parts(labels)
    names = dict(enumerate(_BIDS_NAMES, 1))
    is_plain = (
        suffix == "dseg"
        and "sub" in entities
        and entities.keys().isdisjoint(("atlas", "seg", "desc", "label"))
    )
    return names if is_plain and names.keys() >= set(numbers) else {}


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
            if _HEX_COLOUR.match(line) or not is_comment(line)
        ]
        names: dict[int, str] = {}
        for number, index, name in list(_under_header(lines)) or _without_header(lines):
            if not (whole := _WHOLE_NUMBER.fullmatch(index)):
                raise InputError(f"line {number}: {index[:40]!r} is not a region's number. Mend the table.")
            if names.setdefault(int(whole[1]), name) != name:
                raise InputError(f"line {number}: the region {whole[1]} has a second name. Keep one of them.")
        if all(map(_WHOLE_NUMBER.fullmatch, names.values())):
            raise InputError("it names no region. Give a table with the columns `index` and `name`.")
        return {index: name for index, name in names.items() if name not in ("", "n/a")}


def _under_header(lines: list[tuple[int, str]]) -> Iterator[tuple[int, str, str]]:
    """Whatever is above the header is a title."""
    for at, (_, line) in enumerate(lines):
        for separator in "\t,;" if not line.lstrip()[0].isdigit() else "":
            header = _cells(line, separator)
            headings = [_heading(cell) for cell in header]
            if len(header) < 2 or set(headings).isdisjoint(_NAME_HEADERS):
                continue
            rows = {number: _cells(row, separator) for number, row in lines[at + 1 :]}
            rows = {number: cells for number, cells in rows.items() if any(cells) and cells != header}
            if all(
                len(cells) == len(header) + 1 and cells[0] == str(n)
                for n, cells in enumerate(rows.values(), 1)
            ):
                headings.insert(0, "")  # R gives its row names no heading
            columns = [
                [[*cells, *[""] * len(headings)][place] for cells in rows.values()]
                for place in range(len(headings))
            ]
            if chosen := _index_and_name(headings, columns):
                yield from zip(rows, *chosen, strict=True)
                return


def _heading(cell: str) -> str:
    """`roi_id`, `ROI ID` and `RoiId` give "id". The heading that pandas gives a nameless column is none."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", cell).lower())
    if not words or words == ["unnamed"]:
        return ""
    word = re.sub(r"^(label|roi|struct|region|seg)(?=name|id|index)", "", words[-1])
    return word if words[0] not in ("color", "colour", "parent", "network") else cell


def _index_and_name(headings: list[str], columns: list[list[str]]) -> tuple[list[str], list[str]] | None:
    def under(wanted: Sequence[str]) -> list[list[str]]:
        return [
            column
            for word in wanted
            for heading, column in zip(headings, columns, strict=True)
            if heading == word
        ]

    def is_numeric(column: list[str]) -> bool:
        return any(map(_WHOLE_NUMBER.fullmatch, column))

    def counts_rows(column: list[str]) -> bool:
        return column == list(map(str, range(len(column))))

    name = next(
        (column for column in under(_NAME_HEADERS) if not all(map(_WHOLE_NUMBER.fullmatch, column))), None
    )
    indices = [column for column in under(_INDEX_HEADERS) if column is not name]
    # pandas adds a column that counts the rows from 0, with no heading or as `index`.
    indices.sort(key=lambda column: (not is_numeric(column), counts_rows(column)))
    if not any(map(is_numeric, indices)):
        indices = [*filter(is_numeric, under(("roi", "region", ""))), *indices]
    return (indices[0], name) if indices and name else None


def _without_header(lines: list[tuple[int, str]]) -> Iterator[tuple[int, str, str]]:
    for number, line in lines:
        if found := _ITK_SNAP.fullmatch(line.strip()) or _FSLEYES.fullmatch(line.strip()):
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
