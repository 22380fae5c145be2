"""The names of a segmentation's regions: a table, or the colours of FreeSurfer, FSLeyes or ITK-SNAP."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from mkrem_adapters.formats.bids.sidecar import inherited_files, name_parts
from mkrem_adapters.formats.tables import Table, is_comment, is_our_table, read_text, split_line
from mkrem_adapters.refusals import blaming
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
_BACKGROUND = re.compile(r"background|unknown|unlabel|clear|none|n/a|outside|air|^bg$|^\W*$", re.IGNORECASE)
_SIDES = {"L": "Left ", "R": "Right "}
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
        table = Table.read(path, _is_header)
        names: dict[int, str] = {}
        for number, index, text in (table and _under_header(table)) or _without_header(read_text(path)):
            name = text.replace("\xa0", " ").strip("\0")
            if not (whole := _WHOLE_NUMBER.fullmatch(index)):
                raise InputError(f"line {number}: {index[:40]!r} is not a region's number. Mend the table.")
            if names.setdefault(int(whole[1]), name) != name:
                raise InputError(f"line {number}: the region {whole[1]} has a second name. Keep one of them.")
        if all(not name or _WHOLE_NUMBER.fullmatch(name) for name in names.values()):
            raise InputError("it names no region. Give a table with the columns `index` and `name`.")
        return {index: name for index, name in names.items() if name not in ("", "n/a")}


def _is_header(cells: list[str]) -> bool:
    headings = list(map(_heading, cells))
    indices = [
        at
        for at, word in enumerate(headings)
        if word in (*_INDEX_HEADERS, "roi", "region") or not (at or word)
    ]
    names = [at for at, word in enumerate(headings) if word in _NAME_HEADERS]
    return (
        any(index != name for index in indices for name in names)
        and not cells[0][:1].isdigit()
        and cells[0][:1] != "#"
    )


def _under_header(table: Table) -> list[tuple[int, str, str]]:
    """The line, the index and the name of each row."""
    headings, rows = list(map(_heading, table.header)), table.rows.values()
    if all(len(cells) == len(headings) + 1 and cells[0] == str(n) for n, cells in enumerate(rows, 1)):
        headings.insert(0, "")  # R gives its row names no heading
    if "SegId" in table.header:  # in FreeSurfer's statistics, `Index` only counts the rows
        headings = ["row" if word == "index" else word for word in headings]
    chosen = _index_and_name(headings, [[cells[place] for cells in rows] for place in range(len(headings))])
    if not chosen:
        return []
    indices, names = chosen
    side = next((place for place, word in enumerate(headings) if word in ("hemi", "hemisphere")), None)
    if side is not None and len(set(names)) < len(names):
        names = [
            name and _SIDES.get(cells[side][:1].upper(), "") + name
            for name, cells in zip(names, rows, strict=True)
        ]
    return list(zip(table.rows, indices, names, strict=True))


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
        if name and indices and counts_rows(indices[0]) and not _BACKGROUND.search(name[0]):
            raise InputError(
                f"its only numbers count its rows from 0, which would make {name[0][:40]!r} the background. "
                "Add a column `index` with each region's number."
            )
    return (indices[0], name) if indices and name else None


def _without_header(text: str) -> Iterator[tuple[int, str, str]]:
    lines = [
        each for each in enumerate(text.replace("\ufeff", "").splitlines(), 1) if not is_comment(each[1])
    ]
    for number, line in lines:
        if found := _ITK_SNAP.fullmatch(line.strip()) or _FSLEYES.fullmatch(line.strip()):
            yield number, found[1], found[2]
        elif found := re.fullmatch(r"(\d+)\s*([,;])(.*)", line.strip()):
            yield number, found[1], (split_line(found[3], found[2]) or [""])[0]
        else:
            index, *words = line.split()
            if len(words) > 2 and words[0].isdigit() and words[1].isdigit():
                raise InputError(
                    f"line {number} starts with several numbers. Give the columns `index` and `name`."
                )
            colours = next((at for at, word in enumerate(words[:0:-1]) if not word.isdigit()), len(words) - 1)
            kept = len(words) - min(colours, _COLOURS) if colours >= _COLOURS - 1 else len(words)
            if _WHOLE_NUMBER.fullmatch(index) or number != lines[0][0]:  # the first line may be a header
                yield number, index, " ".join(words[:kept]).strip('"')
