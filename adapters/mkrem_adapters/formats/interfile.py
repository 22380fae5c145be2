"""Interfile headers, in the dialects of STIR and Siemens: their syntax, their data file, and the facts of the scan.

Images and sinograms share these keys. Time zero is the study's time.
"""

import datetime
import logging
import math
import os
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path, PureWindowsPath
from typing import Any, Literal, NamedTuple

import numpy as np

from mkrem_adapters.data import BECQUERELS, Acquisition, Frame, Patient, Timing, Tracer, Volume, corrected_to
from mkrem_adapters.formats import file_start
from mkrem_adapters.formats.decay import (
    HOUR,
    Moment,
    checked_half_life,
    find_nuclide,
    is_unentered,
    nuclide_name,
    parse_clock,
    parse_date,
    time_zero,
)
from mkrem_adapters.formats.scanners import find_model
from mkrem_adapters.formats.tables import decode
from mkrem_adapters.refusals import (
    MAX_FRAMES,
    blaming,
    refuse_unless_forced,
    refuse_unsupported,
    require_at_most,
)
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

MAX_HEADER_BYTES = 2**21

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_INDEXED = re.compile(r"(.*)\[0*(\d{1,9})\]", re.ASCII)


@lru_cache(maxsize=256)
def plain(text: str) -> str:
    """A key or a word without what varies between writers: letter case, spacing, `!`, `%` and `_`."""
    return re.sub(r"[\s!%_\ufeff\u200b]", "", text).lower()


class Payload(NamedTuple):
    """The stretch of a file, in bytes, that holds the data of a header."""

    file: Path
    offset: int
    size: int


class Header:
    """An Interfile header's values by key and index. An empty key gives `None`; no index means `[1]`.

    Errors do not name the file: use it inside `blaming(path)`.
    """

    def __init__(self, path: Path, text: bytes | None = None) -> None:
        """`text` is that of a header inside the file `path`."""
        self.path = path
        self.lines: list[tuple[str, str]] = []  # each plain key with its whole line
        self._values: dict[tuple[str, int], list[str]] = {}
        if path.exists() and not path.is_file():
            raise InputError("this is not a regular file. Name an Interfile header.")
        start = file_start(path, MAX_HEADER_BYTES + 1) if text is None else text
        entries = _entries(start)
        if not entries or plain(entries[0][0]) != "interfile":
            refuse_unsupported(path)
            cause = "it does not start with '!INTERFILE :='" if start else "it is empty"
            raise InputError(f"this is not an Interfile header: {cause}. Name the header, not its data file.")
        for written, value in entries:
            indexed = _INDEXED.fullmatch(plain(written))
            key, index = (indexed[1], int(indexed[2])) if indexed else (plain(written), 1)
            if key == "endofinterfile":
                return
            self.lines.append((key, f"{written.strip()} := {value}".rstrip()))
            if value and not value.startswith(";"):
                self._values.setdefault((key, index), []).append(value)
        if len(start) > MAX_HEADER_BYTES:
            raise InputError(
                f"the header is longer than the limit of {MAX_HEADER_BYTES:,} bytes. Check the file."
            )

    def payload(self) -> Payload | None:
        """Where a container keeps the data. A plain header names their file instead."""
        return None

    @property
    def is_siemens(self) -> bool:
        return any(key.startswith("sms-mi") for key, _ in self.lines)

    def text(self, key: str, index: int = 1) -> str | None:
        """The value as written, with any comment."""
        values = self._values.get((plain(key), index))
        if values and len(set(values)) > 1:
            log.warning("%s gives '%s' more than once: taking the last, %s.", self.path, key, values[-1])
            del values[:-1]
        return values[-1] if values else None

    def value(self, key: str, index: int = 1) -> str:
        return (self.text(key, index) or "").partition(";")[0].strip().strip("\"'")

    def word(self, key: str, index: int = 1) -> str:
        return plain(self.value(key, index))

    def numbers(self, key: str, index: int = 1) -> list[float]:
        """One number, or a list in braces."""
        text = self.value(key, index).replace("\N{MINUS SIGN}", "-")
        listed = text.startswith("{") and text.endswith("}")
        items = re.split(r"\s*,\s*|\s+", text[1:-1].strip().removesuffix(",").strip()) if listed else [text]
        if items == [""]:
            return []
        if not all(
            len(item) < 99 and _NUMBER.fullmatch(item) and math.isfinite(float(item)) for item in items
        ):
            raise self.bad(key, index, "a number such as 2.5, or a list such as {1,2}")
        return [float(item) for item in items]

    def number(self, key: str, index: int = 1) -> float | None:
        values = self.numbers(key, index)
        if len(values) > 1:
            raise self.bad(key, index, "one number")
        return values[0] if values else None

    def positive(self, key: str, index: int = 1) -> float | None:
        """STIR writes 0 or -1 for what it does not know."""
        value = self.number(key, index)
        return value if value is not None and value > 0 else None

    def integers(self, key: str, index: int = 1) -> list[int]:
        values = self.numbers(key, index)
        if not all(value.is_integer() and abs(value) < 2**53 for value in values):
            raise self.bad(key, index, "a whole number of a sensible size")
        return [int(value) for value in values]

    def integer(self, key: str, index: int = 1, *, default: int | None = None, least: int = 1) -> int:
        """One whole number. Without a default the key is required."""
        values = self.integers(key, index)
        if not values and default is not None:
            return default
        if len(values) != 1 or values[0] < least:
            raise self.bad(key, index, f"a whole number of at least {least}")
        return values[0]

    def bad(self, key: str, index: int, wanted: str) -> InputError:
        name = f"{key} [{index}]" if index > 1 or (plain(key), 2) in self._values else key
        text = self.text(key, index)
        found = "is missing" if text is None else f"is {text[:60]!r}"
        return InputError(f"'{name}' {found}, but it must be {wanted}. Correct the header.")


def is_interfile(path: str | Path) -> bool:
    """Whether the file starts as an Interfile header does, whatever its name and encoding."""
    try:
        entries = _entries(file_start(Path(path), 2**14))
    except OSError:
        return False
    return bool(entries) and plain(entries[0][0]) == "interfile"


def write_header(path: Path, lines: Iterable[str]) -> None:
    lines = ["!INTERFILE :=", *lines, "!END OF INTERFILE :=", ""]
    single = (re.sub(r"[\x00-\x1f]", " ", line).rstrip("\\") for line in lines)
    path.write_bytes("\n".join(single).encode("utf-8", "surrogateescape"))


def _entries(raw: bytes) -> list[tuple[str, str]]:
    text = re.sub(r"\r\n?", "\n", decode(raw).replace("\0", "").replace("\x1a", ""))
    lines = text.replace("\\\n", "").split("\n")  # a backslash continues a line
    parts = (line.replace("\ufeff", "").partition(":=") for line in lines)
    return [
        (key, value.strip())
        for key, assigned, value in parts
        if not key.lstrip().startswith(";") and (assigned or plain(key) in ("interfile", "endofinterfile"))
    ]


_MOST_PADDING = 4096  # bytes
_KINDS = {"float": "f", "shortfloat": "f", "longfloat": "f", "signedinteger": "i", "unsignedinteger": "u"}


def kind_of(header: Header) -> Literal["image", "sinogram", "listmode"]:
    if header.word("data format") == "coincidencelist" or header.text("LM event and tag words format (bits)"):
        return "listmode"
    labels = {header.word("matrix axis label", axis) for axis in range(1, 6)}
    projections = (
        labels & {"segment", "view", "projection", "sinogramviews", "bincoordinate"}
        or header.word("data format") in ("sinogram", "normalization")
        or header.word("process status") == "acquired"
        or header.text("minimum ring difference per segment")
        or header.text("number of normalization components")
    )
    return "sinogram" if projections else "image"


def interfile_files(path: str | Path) -> tuple[Path, Path]:
    """A header and the data file that it names."""
    with blaming(Path(path)):
        return Path(path), find_data_file(Header(Path(path)))


def data_file_for(header: str | Path) -> Path:
    """The data file that is written beside a header."""
    path = Path(header)
    suffix = {".hs": ".s", ".hv": ".v"}.get(path.suffix.lower())
    return path.with_suffix(suffix) if suffix else path.with_name(path.name + ".raw")


def check_data_replaceable(header: Path) -> None:
    """Raise if the data of the output `header` would replace a file that is not the earlier output's.

    ECAT images end in .v too, and Siemens keeps its own data in .v and .s.
    """
    data = data_file_for(header)
    if not os.path.lexists(data):
        return
    with suppress(InputError, OSError):
        if find_data_file(Header(header)).samefile(data):
            return
    raise InputError(
        f"{header}: its data would replace {data}, which no header of this name describes. "
        "Choose another name, or remove that file."
    )


def storage_lines(header: Path) -> list[str]:
    name = data_file_for(header).name
    if name != name.strip() or any(character < " " for character in name):
        raise InputError("Interfile cannot hold a name with a line break or an outer space. Choose another.")
    return [
        f"name of data file := {name}",
        "imagedata byte order := LITTLEENDIAN",
        "!number format := float",
        "!number of bytes per pixel := 4",
    ]


def stored_type(header: Header) -> np.dtype[Any]:
    if header.word("compression") not in ("", "off", "none", "no", "false", "0"):
        raise InputError(
            "the data use Siemens' compression, which is not supported. Uncompress them with the vendor's "
            "e7 tools (intfcompr), or histogram the list-mode file with `mkrem histogram`."
        )
    for key in ("data compression", "data encode"):
        if header.word(key) not in ("", "none"):
            raise header.bad(key, 1, "'none': only uncompressed data are supported")
    kind = _KINDS.get(header.word("number format") or "unsignedinteger")
    if kind is None:
        raise header.bad("number format", 1, "float, signed integer or unsigned integer")
    size = header.integer("number of bytes per pixel")
    if size not in ((4, 8) if kind == "f" else (1, 2, 4, 8)):
        raise header.bad("number of bytes per pixel", 1, "4 or 8, or for integers also 1 or 2")
    default = "littleendian" if header.is_siemens or size == 1 else "bigendian"
    if not header.word("number format"):
        (refuse_unless_forced if size >= 4 else log.warning)(  # wider values are far more often floats
            "%s states no 'number format': taking Interfile's default, unsigned integer. State it.",
            header.path,
        )
    stored = np.dtype(f"{byte_order(header, default)}{kind}{size}")
    if size > 1 and not header.word("imagedata byte order"):
        (refuse_unless_forced if _looks_swapped(header, stored) else log.warning)(
            "%s states no 'imagedata byte order': taking %s. State it.", header.path, default.upper()
        )
    return stored


def _looks_swapped(header: Header, stored: np.dtype[Any]) -> bool:
    """Whether the values are nearer to 1 in the other byte order. The wrong one scatters them over all magnitudes."""
    file, start, size = find_payload(header)
    count = size // stored.itemsize
    values = np.memmap(file, stored, "r", start, count)[:: count // 10_000 | 1] if count else np.zeros(0)
    values = values[values != 0]
    with np.errstate(all="ignore"):
        own, other = (
            np.fmin(abs(np.log2(abs(each.astype(float)))), 128).sum() for each in (values, values.byteswap())
        )
    return bool(other < 0.9 * own)


def byte_order(header: Header, default: str) -> str:
    """NumPy's sign for it."""
    order = header.word("imagedata byte order").replace("-", "") or default
    if order not in ("littleendian", "bigendian"):
        raise header.bad("imagedata byte order", 1, "LITTLEENDIAN or BIGENDIAN")
    return "<" if order == "littleendian" else ">"


def scale_factors(header: Header, data_set: int) -> list[float]:
    """One factor, or one for each plane."""
    factors = header.numbers("image scaling factor", data_set)
    if set(factors) <= {1.0}:
        with suppress(InputError):  # Siemens gives a unit's name here, and STIR a factor
            factors = header.numbers("quantification units")
    return factors or [1.0]


def locate_data_sets(header: Header, sizes: list[int]) -> tuple[Path, list[int]]:
    """The data file, and the offset of each data set of these sizes in bytes. All must be there in full."""
    offsets: list[int] = []
    following = 2048 * header.integer("data starting block", default=0, least=0)
    for number, size in enumerate(sizes, 1):
        offsets.append(header.integer("data offset in bytes", number, default=following, least=0))
        following = offsets[-1] + size
    end = 0
    for offset, size in sorted(zip(offsets, sizes, strict=True)):
        if offset < end:
            raise InputError("the data sets overlap. Check 'data offset in bytes' and the matrix sizes.")
        end = offset + size
    path, start, length = find_payload(header)
    if length < end:
        raise InputError(
            f"the data file {path} has {length:,} bytes, but the header describes {end:,}. "
            "Copy the file again, or correct the header."
        )
    if length > end:
        (refuse_unless_forced if length - end > max(_MOST_PADDING, end / 100) else log.warning)(
            "%s has %d bytes more than %s describes: ignoring them. Check the header's sizes and number format.",
            *(path, length - end, header.path),
        )
    return path, [start + offset for offset in offsets]


def find_payload(header: Header) -> Payload:
    if payload := header.payload():
        return payload
    file = find_data_file(header)
    return Payload(file, 0, file.stat().st_size)


def find_data_file(header: Header) -> Path:
    """The file as named or, after a move from another system, the one beside the header that is meant."""
    written = header.text("name of data file")
    if not written:
        raise header.bad("name of data file", 1, "the name of the file that holds the numbers")
    names = [written, written.strip("\"'"), header.value("name of data file")]
    with suppress(UnicodeError):  # the name on disk may have the very bytes of the header
        names.append(os.fsdecode(written.encode("windows-1252")))
    folders = dict.fromkeys([header.path.parent, header.path.resolve().parent])
    for path in (
        folder / each for folder in folders for name in names for each in (name, name.replace("\\", "/"))
    ):
        if os.path.isfile(path):  # noqa: PTH113 (unlike Path.is_file, it takes any name)
            return _readable(path)
    wanted = {_folded(PureWindowsPath(name).name) for name in names}
    alike = [path for path in header.path.parent.iterdir() if _folded(path.name) in wanted and path.is_file()]
    if len(alike) != 1:
        raise InputError(
            f"its data file {written[:200]!r} is missing. Put it beside the header, or correct 'name of data file'."
        )
    log.warning("%s names the data file %r, which is not there: taking %s.", header.path, written, alike[0])
    return _readable(alike[0])


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _readable(path: Path) -> Path:
    if not os.access(path, os.R_OK):
        raise InputError(f"its data file {path} cannot be read. Check its permissions.")
    return path


_INJECTION = "relative time of tracer injection (sec)"
_DOSE = "tracer activity at time of injection ({})"
# Keys of our own, which STIR skips. Given a nuclide under its key, it would prefer its table to our numbers.
_NUCLIDE, _SCAN_START = "tracer radionuclide", "relative time of scan start (sec)"
_UNSET = Moment(0, datetime.date(1970, 1, 1))  # Siemens' word for "unknown"
_REFERENCE = "relative time of decay correction (sec)"
_DECAY_CORRECTIONS = {
    **dict.fromkeys(("none", "n", "no", "false"), "NONE"),
    **dict.fromkeys(("start", "scanstart", "studystart"), "START"),
    **dict.fromkeys(("admin", "injection", "injectiontime"), "ADMIN"),
}


def read_timing(header: Header, half_life: float | None) -> Timing:
    zero, injected = _moment(header, "study"), _moment(header, "tracer injection")
    injection = _number(header, _INJECTION)
    if header.is_siemens and injection == 0:  # it writes 0, whatever the time
        injection = None
    if zero and injected:
        injection = zero.seconds_to(injected, half_life=half_life)
        # Siemens' times are in GMT, where any whole or half hour is some place's midnight.
        may_be_midnight = header.is_siemens and injected.clock % (HOUR / 2) == 0
        dose = read_tracer(header).dose
        if (header.is_siemens and _number(header, _DOSE.format("Bq")) == 0) or is_unentered(
            may_be_midnight, injection, dose, half_life
        ):
            injection = None
    timing = zero.after(_zone(header, "study")).as_time_zero() if zero else Timing()  # in local time
    return replace(timing, injection=injection, scan_start=_number(header, _SCAN_START) or 0.0)


def read_decay(header: Header, timing: Timing, half_life: float | None) -> tuple[str | None, Timing]:
    """An image's decay correction, and `timing` with the time that it is corrected to."""
    word = header.word("decay correction") or header.word("decay corrected")
    if not word or word in _DECAY_CORRECTIONS:
        return _DECAY_CORRECTIONS.get(word), timing
    zero, stated = _moment(header, "study"), _moment(header, "decay correction reference")
    reference = _number(header, "image relative start time (sec)" if word == "framestart" else _REFERENCE)
    if zero and stated:
        reference = zero.seconds_to(stated, half_life=half_life, latest=12 * HOUR)
    return corrected_to(reference, timing)


def read_tracer(header: Header) -> Tracer:
    doses = ((_number(header, _DOSE.format(unit)) or 0) * size for unit, size in BECQUERELS.items())
    nuclide = header.value("radionuclide name") or header.value("isotope name") or header.value(_NUCLIDE)
    return Tracer(
        name=_stated(header.text("radiopharmaceutical")),
        radionuclide=nuclide_name(_stated(nuclide)),
        dose=next((dose for dose in doses if dose > 0), None),
    )


def read_patient(header: Header) -> Patient:
    height = _number(header, "patient height (cm)")
    return Patient.stated(
        _number(header, "patient weight (kg)"), height and height / 100, header.value("patient sex")
    )


def exam_lines(timing: Timing, tracer: Tracer, patient: Patient) -> list[str]:
    zero = time_zero(timing)
    values = {
        "study date": timing.date and timing.date.isoformat().replace("-", ":"),
        "study time": zero and zero.time_text(),
        _SCAN_START: timing.scan_start or None,
        _INJECTION: timing.injection,
        "radiopharmaceutical": tracer.name,
        _NUCLIDE: tracer.radionuclide,
        _DOSE.format("Bq"): tracer.dose,
        "patient weight (kg)": patient.weight,
        "patient height (cm)": patient.height and 100 * patient.height,
        "patient sex": patient.sex,
    }
    return [
        f"{key} := {value if isinstance(value, str) else format(value, '.12g')}"
        for key, value in values.items()
        if value is not None
    ]


def decay_lines(volume: Volume) -> list[str]:
    if volume.decay_correction or not volume.is_decay_corrected:
        return [f"decay correction := {volume.decay_correction}"] if volume.decay_correction else []
    reference = volume.decay_reference
    return [
        "decay correction := reftime",
        *([] if reference is None else [f"{_REFERENCE} := {reference:.12g}"]),
    ]


def _stated(text: str | None) -> str | None:
    return None if plain(text or "") in ("", "unknown", "none", "n/a") else text


def _number(header: Header, key: str) -> float | None:
    """An image can be had without these keys, so a slip in one is no reason to refuse it."""
    try:
        return header.number(key)
    except InputError:
        log.warning("%s: '%s' is not a number, and is ignored.", header.path, key)
        return None


def _key(header: Header, start: str) -> str:
    """The key that is `start`, with or without a format in brackets."""
    return next((key for key, _ in header.lines if key.partition("(")[0] == plain(start)), start)


def _zone(header: Header, name: str) -> float:
    """Seconds ahead of UTC. Siemens puts them in the key, and STIR after the time."""
    key = _key(header, f"{name} time")
    match = re.search(r"([+-])(\d\d):?(\d\d)?\)?$", key) or re.search(
        r"([+-])(\d\d):?(\d\d)?$", header.value(key)
    )
    return float(f"{match[1]}1") * (HOUR * int(match[2]) + 60 * int(match[3] or 0)) if match else 0.0


def _moment(header: Header, name: str) -> Moment | None:
    """In UTC, as far as the header tells."""
    text = header.value(_key(header, f"{name} time"))
    if (clock := parse_clock(text)) is None:
        if text:
            log.warning("%s: '%s time' is not a time such as 09:30:00, and is ignored.", header.path, name)
        return None
    moment = Moment(clock, parse_date(header.value(_key(header, f"{name} date"))))
    return None if moment == _UNSET else moment.after(-_zone(header, name))


_ORIENTATIONS = {"HF": "head_in", "FF": "feet_in"}
_ROTATIONS = {"S": "supine", "P": "prone", "DR": "right", "DL": "left"}
# Keys of our own, which STIR skips.
_HISTOGRAMMED, _SINGLES, _HOLDS = "data are histogrammed", "bucket singles rates", "effects held"
_GANTRY_OFFSET = "gantry offset (mm)"
_MOST_BUCKETS = 4096


def read_position(header: Header) -> str | None:
    orientation, rotation = header.word("patient orientation"), header.word("patient rotation")
    if re.fullmatch("(hf|ff)(s|p|dr|dl)", orientation):  # Siemens
        return orientation.upper()
    entry = _code(header, "patient orientation", _ORIENTATIONS)
    side = _code(header, "patient rotation", _ROTATIONS)
    if entry and side:
        return entry + side
    if (entry or "HF") + (side or "S") != "HFS":  # half a position, and the default contradicts it
        key, words = ("patient rotation", _ROTATIONS) if entry else ("patient orientation", _ORIENTATIONS)
        raise header.bad(
            key, 1, f"one of {', '.join(words.values())}, to go with '{rotation or orientation}'"
        )
    return None


def _code(header: Header, key: str, words: dict[str, str]) -> str | None:
    word = header.word(key).replace("-", "")
    codes = {name.replace("_", ""): code for code, name in words.items()}
    if word not in (*codes, "", "other", "unknown"):
        raise header.bad(key, 1, f"one of {', '.join(words.values())} or unknown")
    return codes.get(word)


def count_frames(header: Header) -> int:
    count = max(header.integer("number of time frames", default=1, least=0), 1)
    require_at_most(count, MAX_FRAMES, "time frames")
    return count


def read_frame(header: Header, number: int = 1) -> Frame | None:
    duration = header.positive("image duration (sec)", number)
    start = header.number("image relative start time (sec)", number)
    recorded = (header.positive("image duration from timing tags (msec)", number) or 0) / 1000
    if recorded and abs(recorded - (duration or 0)) > 1:  # the scan was stopped before its preset time
        duration = recorded
    return Frame(start or 0.0, duration) if duration else None


def read_acquisition(header: Header, frame: int = 1) -> Acquisition:
    tracer = read_tracer(header)
    nuclide = find_nuclide(tracer.radionuclide)
    stated = (
        header.positive("radionuclide halflife (sec)")
        or header.positive("isotope gamma halflife (sec)")
        or header.positive("isotope beta halflife (sec)")
    )
    half_life = checked_half_life(stated, tracer.radionuclide, header.path)
    bed = [header.number(f"start {direction} bed position (mm)") for direction in ("horizontal", "vertical")]
    model = find_model(header.value("originating system"))
    resolution, offset = header.positive("energy resolution"), header.numbers(_GANTRY_OFFSET)
    if resolution and resolution < 1:  # STIR writes more for what it does not know
        resolution *= math.sqrt((header.positive("reference energy (in keV)") or 511) / 511)
    else:
        resolution = model.energy_resolution if model else None
    holds = header.value(_HOLDS)
    return Acquisition(
        patient_position=read_position(header),
        frame=read_frame(header, frame),
        half_life=half_life,
        branching_fraction=header.positive("radionuclide branching factor")
        or header.positive("isotope branching factor")
        or (nuclide.positron_fraction if nuclide else None),
        calibration_factor=header.positive("calibration factor"),
        bed_position=None if bed == [None, None] else (bed[0] or 0.0, bed[1] or 0.0),
        histogrammed=header.is_siemens or header.word(_HISTOGRAMMED) == "yes",
        energy_window=read_energy_window(header) or (model.energy_window if model else None),
        energy_resolution=resolution,
        bucket_singles=_bucket_singles(header),
        gantry_offset=(offset[0], offset[1], offset[2]) if len(offset) == 3 else None,
        holds=tuple(re.findall(r"[a-z][a-z ]*", holds.lower())) if holds else None,
        timing=read_timing(header, half_life),
        tracer=tracer,
        patient=read_patient(header),
    )


def read_energy_window(header: Header) -> tuple[float, float] | None:
    low, high = (
        header.positive(f"energy window {end} level (keV)") or header.positive(f"energy window {end} level")
        for end in ("lower", "upper")
    )
    return (low, high) if low and high and low < high else None


def _bucket_singles(header: Header) -> tuple[float, ...] | None:
    count = min(header.integer("number of buckets", default=0, least=0), _MOST_BUCKETS)
    rates = header.numbers(_SINGLES) or [
        header.number("bucket singles rate", n + 1) or 0 for n in range(count)
    ]
    return tuple(rates) if any(rates) and min(rates) >= 0 else None


def position_lines(position: str | None) -> list[str]:
    if position is None:
        return []
    return [
        f"patient orientation := {_ORIENTATIONS.get(position[:2], 'other')}",
        f"patient rotation := {_ROTATIONS.get(position[2:], 'other')}",
    ]


def frame_lines(frames: Sequence[Frame], count: int = 1) -> list[str]:
    lines = [f"number of time frames := {count}"]
    for number, frame in enumerate(frames, 1):
        lines.append(f"image duration (sec) [{number}] := {frame.duration:.12g}")
        lines.append(f"image relative start time (sec) [{number}] := {frame.start:.12g}")
    return lines


def acquisition_lines(acquisition: Acquisition) -> list[str]:
    """The nuclide gets no name, since STIR would prefer its own table to these numbers."""
    horizontal, vertical = acquisition.bed_position or (None, None)
    numbers = {
        "radionuclide halflife (sec) [1]": acquisition.half_life,
        "radionuclide branching factor [1]": acquisition.branching_fraction,
        "calibration factor": acquisition.calibration_factor,
        "start horizontal bed position (mm)": horizontal,
        "start vertical bed position (mm)": vertical,
    }
    if acquisition.energy_window:
        numbers["number of energy windows"] = 1
        numbers["energy window lower level [1]"], numbers["energy window upper level [1]"] = (
            acquisition.energy_window
        )
    lists = {_SINGLES: acquisition.bucket_singles, _GANTRY_OFFSET: acquisition.gantry_offset}
    return [
        *position_lines(acquisition.patient_position),
        *(f"{key} := {{{','.join(f'{each:.7g}' for each in row)}}}" for key, row in lists.items() if row),
        *([] if acquisition.holds is None else [f"{_HOLDS} := {{{', '.join(acquisition.holds)}}}"]),
        *(f"{key} := {value:.12g}" for key, value in numbers.items() if value is not None),
        *([f"{_HISTOGRAMMED} := yes"] if acquisition.histogrammed else []),
        *exam_lines(acquisition.timing, acquisition.tracer, acquisition.patient),
        *frame_lines([acquisition.frame] if acquisition.frame else []),
    ]
