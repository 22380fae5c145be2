"""`--scatter-output` of a reconstruction."""

from collections.abc import Sequence
from pathlib import Path

from mkrem_adapters.formats.scan import Acquisition
from mkrem_adapters.formats.sinograms import write_sinogram
from mkrem_adapters.scans import CorrectedScan
from mkrem_adapters.scans.corrections.effects import SCATTER
from mkrem_adapters.scans.corrections.scatter import EstimatedScatter


def write_scatter(scan: CorrectedScan, paths: Sequence[Path]) -> None:
    """Each frame's estimate in counts, as `--scatter` takes it."""
    stated, frames = scan.measured.acquisition, scan.timeline.frames
    for frame, path in enumerate(paths):
        (estimate,) = (step for step in scan.model.steps if isinstance(step, EstimatedScatter))
        sinogram = estimate.sinogram(frame)
        acquisition = Acquisition(
            patient_position=stated.patient_position,
            bed_position=stated.bed_position,
            frame=frames[frame] if frames else None,
            holds=(SCATTER.name,),
        )
        write_sinogram(sinogram, sinogram.layout, path, acquisition=acquisition)
