"""Interfile sinograms: either dialect in, and STIR's out."""

import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.formats.interfile import exam, siemens, stir, storage
from mkrem_adapters.formats.interfile.arrangement import Arrangement
from mkrem_adapters.formats.interfile.header import Header, plain, write_header
from mkrem_adapters.formats.mapped import MappedSinogram
from mkrem_adapters.formats.output import staged
from mkrem_adapters.formats.scan import Acquisition, Sinogram, blaming
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout

# The starts of a template's keys that describe its values and not its geometry.
_NOT_INHERITED = re.compile(
    plain(
        "interfile|name of data file|image|number (format|of bytes|of time frames)|data|quantification units"
        "|compression|patient|radionuclide|isotope|calibration factor|start (horizontal|vertical)"
        "|study (date|time)|(maximum|minimum) pixel|relative time of|radiopharmaceutical|tracer"
        "|(number of )?energy window|bucket singles|gantry offset|effects held"
    )
)


def read_arrangement(header: Header) -> Arrangement:
    kind = storage.kind_of(header)
    if kind == "listmode":
        raise InputError("this is list-mode data, not a sinogram. Make one with `mkrem histogram`.")
    if kind == "image":
        raise InputError("this header describes no sinogram. Is it an image's?")
    if header.word("type of data") == "tomographic" or header.word("imaging modality") in ("nm", "nucmed"):
        raise InputError(
            "SPECT projections are not supported. Reconstruct them from Python with a host's projector."
        )
    is_siemens = header.is_siemens and not header.text("minimum ring difference per segment")
    return (siemens if is_siemens else stir).read_arrangement(header)


def read_interfile_sinogram(
    path: str | Path, *, frame: int | None = None, header: Header | None = None
) -> Sinogram:
    """`frame` counts from 1, and is needed only for a file of several time frames. `header` is a container's."""
    path = Path(path)
    with blaming(path):
        header = header or Header(path)
        arrangement, stored = read_arrangement(header), storage.stored_type(header)
        frames, types = exam.count_frames(header), siemens.read_data_types(header)
        if (frame is None and frames > 1) or not 1 <= (1 if frame is None else frame) <= frames:
            raise InputError(f"the file holds {frames} time frame(s). Choose one, from 1 to {frames}.")
        if len(types) > 1 and (frames > 1 or "prompts" not in types):
            raise InputError(
                f"the file holds {frames} frame(s) of the data types {types}, but only one frame with prompts "
                "is supported. Export the prompts to a file of their own."
            )
        # Siemens keeps no timing bins for the delayed coincidences.
        untimed = replace(arrangement, layout=replace(arrangement.layout, tof=None), timing_bins=(0,))
        delayed = [len(types) > 1 and name in ("randoms", "delayeds", "delayed") for name in types] * frames
        sets = [untimed if each else arrangement for each in delayed]
        sizes = [math.prod(each.layout.shape) * stored.itemsize for each in sets]
        data_file, offsets = storage.locate_data_sets(header, sizes)

        def mapped(index: int) -> MappedSinogram:
            factors = set(storage.scale_factors(header, index + 1))
            if len(factors) > 1:
                raise header.bad("image scaling factor", index + 1, "one factor for the whole sinogram")
            blocks = sets[index].blocks(offsets[index], stored.itemsize)
            slope, intercept = siemens.read_rescaling(header)
            shape = sets[index].layout.shape
            return MappedSinogram(
                data_file.absolute(), shape, stored, blocks, factors.pop() * slope, intercept
            )

        return Sinogram(
            layout=arrangement.layout,
            data=mapped(types.index("prompts") if len(types) > 1 else (frame or 1) - 1),
            delayeds=mapped(delayed.index(True)) if any(delayed) else None,
            files=tuple(dict.fromkeys([header.path, data_file])),
            **vars(exam.read_acquisition(header, frame or 1)),
        )


def write_interfile_sinogram(
    data: Any, layout: SinogramLayout, path: Path, acquisition: Acquisition, like: Path | None = None
) -> None:
    """Write float32 values. `like` is a header of the same layout, whose order and scanner keys are kept."""
    arrangement = Arrangement.rising(layout)
    lines = stir.geometry_lines(arrangement)
    if like is not None:
        with blaming(like):
            template = Header(like)
            arrangement = read_arrangement(template)
        inherited = [line for key, line in template.lines if not _NOT_INHERITED.match(key)]
        lines = stir.geometry_lines(arrangement) if template.is_siemens else inherited
    with blaming(path), staged(path) as scratch:
        write_header(scratch, [*lines, *storage.storage_lines(path), *exam.acquisition_lines(acquisition)])
        with storage.data_file_for(scratch).open("wb") as file:
            for block in arrangement.blocks(0, 4):
                values = np.asarray(
                    data[block.timing_bin, block.planes] if layout.tof else data[block.planes]
                )
                file.write(
                    np.ascontiguousarray(values.swapaxes(0, 1) if arrangement.by_view else values, "<f4").data
                )
