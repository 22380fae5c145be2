"""A scan's image, with all that is known of its time, tracer and corrections.

A scan's corrections as sinograms for another program, each with a list of the effects that it holds.
"""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from mkrem_adapters.data import Volume
from mkrem_adapters.formats.raw.containers import study_of
from mkrem_adapters.formats.raw.scan import Acquisition, find_model
from mkrem_adapters.pipeline.coordinates import ISOCENTRE
from mkrem_adapters.pipeline.effects import CorrectedScan, Stage, product, reciprocal
from mkrem_adapters.pipeline.given import OVER_FACTORS
from mkrem_adapters.pipeline.terms import BinnedScan
from mkrem_adapters.pipeline.timeline import DURATION
from mkrem_adapters.runs.log import Progress
from mkrem_plugin.arrays import Array
from mkrem_plugin.method.monitor import Monitor

log = logging.getLogger(__name__)


def log_scan(scan: CorrectedScan) -> None:
    """What will be reconstructed, with a warning for each correction that it lacks."""
    grid, timeline = scan.placement.grid, scan.timeline
    sizes = " x ".join(f"{size:.4g}" for size in grid.voxel_size)
    frames = f", in {len(timeline)} time frames" if len(timeline) > 1 else ""
    log.info("Image: %s voxels of %s mm%s.", " x ".join(map(str, grid.shape)), sizes, frames)
    log.info("Units: %s.", timeline.units)
    log.info(
        "Patient position: %s. Projector: %s.",
        scan.placement.patient_position,
        scan.measured.options.projector,
    )
    scan.corrections.log()


def study_source(image: Volume, scan: CorrectedScan) -> Volume | None:
    """What gives a DICOM output the patient and the study of a scan that came in a container.

    It has the scan's frame of reference only if the image has the scanner's own coordinates.
    """
    options, coordinates = scan.measured.options, scan.measured.coordinates
    if (study := study_of(options.prompts[0])) is None:
        return None
    is_scanners_own = coordinates and coordinates.own == ISOCENTRE and not options.like
    frame = str(study.get("FrameOfReferenceUID") or "") if is_scanners_own else ""
    return replace(image, dicom_header=study, frame_of_reference=frame or None)


def volume_of(data: Array, scan: CorrectedScan, method: str) -> Volume:
    """`data` were reconstructed from `scan` by `method`."""
    timeline, measured = scan.timeline, scan.measured
    fields = {
        "ReconMethodName": method.upper(),
        **scan.corrections.sidecar_fields(),
        **({"AcquisitionMode": "list mode"} if measured.listmode else {}),
    }
    if measured.counts and (model := find_model(measured.counts.layout.scanner.name)):
        maker, _, name = model.names[0].partition(" ")
        if maker in ("Siemens", "GE"):
            fields |= {"Manufacturer": maker, "ManufacturersModelName": name}
    return Volume(
        data,
        scan.placement.affine,
        modality="PT",
        units="Bq/ml" if timeline.is_activity else None,
        frames=timeline.frames,
        decay_correction="START" if timeline.is_decay_corrected else "NONE",
        patient_position=scan.placement.patient_position,
        half_life=timeline.half_life,
        timing=measured.acquisition.timing,
        tracer=measured.acquisition.tracer,
        patient=measured.acquisition.patient,
        corrections=scan.corrections.codes,
        bids_fields=fields,
    )


_BACKGROUND = (Stage.RANDOMS, Stage.SCATTER)


class ExportedTerms:
    def __init__(self, scan: BinnedScan) -> None:
        self._scan = scan

    def prepare(self, progress: Progress) -> dict[str, str]:
        """Do the long work, and return what the provenance record says of the corrections."""
        self._scan.corrections.log()
        self._scan.prepare(Monitor(progress))
        return self._scan.corrections.record()

    def term(self, name: str, frame: int) -> tuple[Any, Acquisition]:
        """A frame's "multiplicative", "background", "additive" or "scatter_output" term, and what its header says."""
        scan, layout = self._scan, self._scan.layout
        factors = _spread(scan.model.factors(frame), 1.0, layout.shape[-3:])
        if name == "multiplicative":
            values, steps = factors, scan.model.without(*_BACKGROUND)
        else:
            steps = scan.model.of(Stage.SCATTER) if name == "scatter_output" else scan.model.of(*_BACKGROUND)
            values = _spread(steps.background(frame), 0.0, layout.shape)
        held = [effect for effect, how in steps.corrections.items() if how]
        held += [DURATION] if name == "multiplicative" and scan.timeline.is_rate else []
        held += [OVER_FACTORS] if name == "additive" else []
        acquisition = Acquisition(
            patient_position=scan.measured.acquisition.patient_position,
            bed_position=scan.measured.acquisition.bed_position,
            frame=scan.timeline.frames[frame],
            holds=tuple(held),
        )
        return product(values, reciprocal(factors)) if name == "additive" else values, acquisition


def _spread(term: Any, neutral: float, shape: tuple[int, ...]) -> Any:
    """A term in this shape, though it may be absent, a number, or the same in all timing bins."""
    if term is not None and np.shape(term) == shape:
        return term
    ones = np.broadcast_to(np.float32(1), shape)
    return product(ones, neutral if term is None else term)
