"""What a header states that changes the meaning of its counts, and that the model does not follow."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.formats.interfile import siemens
from mkrem_adapters.formats.interfile.header import Header, is_interfile
from mkrem_adapters.formats.scan import blaming
from mkrem_adapters.formats.scanners import find_model
from mkrem_adapters.formats.siemens.containers import find_container, open_header
from mkrem_plugin.geometry import Scanner

_NEUTRAL = {
    "gantry tilt angle (degrees)": (0, "the image is not tilted to match"),
    "bed zero offset (mm)": (0, "the image is not moved by it"),
    "GIM loss fraction": (1, "the events that the electronics lost are not made up for"),
    "PDR loss fraction": (1, "the events that the electronics lost are not made up for"),
    "decay correction factor": (1, "the counts are taken as not corrected for decay"),
    "number of energy windows": (1, "only the first is used"),
}
_METHODS = (
    "method of attenuation correction",
    "method of scatter correction",
    "method of random correction",
    "decay correction",
    "decay corrected",
)
_NOTHING = ("", "none", "no", "n", "false", "arccorrection", "radialarc-correction", "radialarccorrection")


def check_header(path: Path) -> None:
    """`path` is a file of prompts, in any format."""
    if is_interfile(path) or find_container(path):
        with blaming(path):
            for each in _doubts(open_header(path)):
                doubt("%s: %s. Correct the header if it is wrong.", path, each)


def check_axes(scanner: Scanner, path: Path) -> None:
    if (model := find_model(scanner.name)) and model.names[0].startswith("GE "):
        doubt(
            "%s is of a %s. STIR reads GE's raw data mirrored in x and z against the scanner's own images, so "
            "left and right, and head and feet, may be swapped. Compare the image with the scanner's, and if it "
            "is flipped, mirror the mu-map and the guide to match.",
            path, model.names[0],
        )  # fmt: skip


def _doubts(header: Header) -> Iterator[str]:
    for key, (neutral, outcome) in _NEUTRAL.items():
        if (value := header.number(key)) and abs(value - neutral) > 1e-3:
            yield f"'{key}' is {value:g}, but {outcome}"
    start, end = (header.number(f"{which} horizontal bed position (mm)") for which in ("start", "end"))
    if start is not None and end is not None and abs(end - start) > 1:
        yield f"the bed moves from {start:g} to {end:g} mm, but is taken to stay where it starts"
    if start and abs(start) > 1 and header.is_siemens and header.word("patient orientation").startswith("ff"):
        yield (
            f"the bed is at {start:g} mm and the patient lies feet first, for which the direction of that move is "
            "not confirmed. Check that the mu-map fits the image along the bore"
        )
    yield from _of_siemens(header) if header.is_siemens else ()
    if header.integer("number of detector layers", default=1, least=-1) > 1:
        yield "its scanner has several layers of crystals, but all are taken to lie at one depth"
    applied = [
        each for each in header.word("applied corrections").strip("{}").split(",") if each not in _NOTHING
    ]
    applied += [key.removeprefix("method of ") for key in _METHODS if header.word(key) not in _NOTHING]
    if applied:
        yield (
            f"its values are corrected already ({', '.join(applied)[:200]}), but are taken for prompts as they were "
            "counted. Give those, or leave out what would be corrected twice"
        )
    if (kind := header.word("PET data type")) not in ("", "emission"):
        yield f"its 'PET data type' is {kind[:40]}, but it is taken for emission data"


def _of_siemens(header: Header) -> Iterator[str]:
    types = siemens.read_data_types(header)
    if len(types) == 1 and types[0] not in ("", "prompts"):
        yield f"it holds {header.value('scan data type description')[:40]}, but they are taken for prompts"
    offset = re.findall(
        r"[xyz]=\s*(-?\d+\.?\d*)", "".join(line for _, line in header.lines if "gantry offset" in line)
    )
    if any(abs(float(each)) > 0.5 for each in offset):
        yield f"its comment gives a gantry offset of ({', '.join(offset[:3])}) mm, but the mu-map is not moved by it"
    if model := find_model(header.value("originating system")):
        lengths = {
            "distance between rings (cm)": model.ring_spacing,
            "gantry crystal radius (cm)": model.inner_radius,
        }
        for key, known in lengths.items():
            if (value := header.positive(key)) and not math.isclose(10 * value, known, rel_tol=0.025):
                yield f"'{key}' is {value:g}, but the {known / 10:g} cm of the {model.names[0]} are used"
