"""A scan's image, with all that is known of its time, tracer and corrections."""

import logging
from dataclasses import replace

from mkrem_adapters.formats.scanners import find_model
from mkrem_adapters.formats.siemens.containers import study_of
from mkrem_adapters.formats.volume import Volume
from mkrem_adapters.scans.coordinates import ISOCENTRE
from mkrem_adapters.scans.terms import CorrectedScan
from mkrem_plugin.arrays import Array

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
