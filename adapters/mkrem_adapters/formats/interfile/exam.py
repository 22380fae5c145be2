"""The keys that describe the patient, the tracer and the timing."""

import math
import re
from collections.abc import Sequence

from mkrem_adapters.formats.interfile import times
from mkrem_adapters.formats.interfile.header import Header
from mkrem_adapters.formats.limits import MAX_FRAMES, require_at_most
from mkrem_adapters.formats.nuclides import checked_half_life, find_nuclide
from mkrem_adapters.formats.scan import Acquisition
from mkrem_adapters.formats.scanners import find_model
from mkrem_adapters.formats.volume import Frame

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
    tracer = times.read_tracer(header)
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
        timing=times.read_timing(header, half_life),
        tracer=tracer,
        patient=times.read_patient(header),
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
        *times.exam_lines(acquisition.timing, acquisition.tracer, acquisition.patient),
        *frame_lines([acquisition.frame] if acquisition.frame else []),
    ]
