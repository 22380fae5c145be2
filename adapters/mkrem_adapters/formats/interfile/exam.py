"""The keys that describe the patient, the tracer and the timing."""

import re
from collections.abc import Sequence

from mkrem_adapters.formats.interfile.header import Header
from mkrem_adapters.formats.limits import MAX_FRAMES, require_at_most
from mkrem_adapters.formats.scan import Acquisition
from mkrem_adapters.formats.volume import Frame

_ORIENTATIONS = {"HF": "head_in", "FF": "feet_in"}
_ROTATIONS = {"S": "supine", "P": "prone", "DR": "right", "DL": "left"}
_HISTOGRAMMED = "data are histogrammed"  # a key of our own; STIR skips it
# Half-life in seconds and positron fraction, for headers that only name the nuclide.
_NUCLIDES = {
    ("18", "f", "fluorine"): (6586.2, 0.9686),
    ("11", "c", "carbon"): (1221.66, 0.9975),
    ("13", "n", "nitrogen"): (597.9, 0.9982),
    ("15", "o", "oxygen"): (122.24, 0.999),
    ("68", "ga", "gallium"): (4062.6, 0.889),
}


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
    return Frame(start or 0.0, duration) if duration else None


def read_acquisition(header: Header, frame: int = 1) -> Acquisition:
    half_life, branching = nuclide_facts(header.word("radionuclide name") or header.word("isotope name"))
    bed = [header.number(f"start {direction} bed position (mm)") for direction in ("horizontal", "vertical")]
    return Acquisition(
        patient_position=read_position(header),
        frame=read_frame(header, frame),
        half_life=header.positive("radionuclide halflife (sec)")
        or header.positive("isotope gamma halflife (sec)")
        or half_life,
        branching_fraction=header.positive("radionuclide branching factor")
        or header.positive("isotope branching factor")
        or branching,
        calibration_factor=header.positive("calibration factor"),
        bed_position=None if bed == [None, None] else (bed[0] or 0.0, bed[1] or 0.0),
        histogrammed=header.is_siemens or header.word(_HISTOGRAMMED) == "yes",
    )


def nuclide_facts(name: str) -> tuple[float | None, float | None]:
    """The half-life and the positron fraction, from a name such as "F-18" or "^18^Fluorine"."""
    mass, element = re.sub(r"\D", "", name), re.sub(r"[^a-z]", "", name.lower())
    return next(
        (facts for key, facts in _NUCLIDES.items() if mass == key[0] and element in key[1:]), (None, None)
    )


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
    return [
        *position_lines(acquisition.patient_position),
        *(f"{key} := {value:.12g}" for key, value in numbers.items() if value is not None),
        *([f"{_HISTOGRAMMED} := yes"] if acquisition.histogrammed else []),
        *frame_lines([acquisition.frame] if acquisition.frame else []),
    ]
