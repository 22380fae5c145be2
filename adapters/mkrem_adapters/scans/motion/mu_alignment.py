"""A head's mu-map, held against the counts and moved onto them."""

import logging
from dataclasses import replace

import numpy as np

from mkrem_adapters.alignment.mu_map import clear_shift
from mkrem_adapters.formats.doubts import doubt
from mkrem_adapters.scans.binned import BinnedScan
from mkrem_adapters.scans.corrections import Stage
from mkrem_adapters.scans.motion.counted import coarse_image

log = logging.getLogger(__name__)


def align_mu_map(scan: BinnedScan) -> None:
    """In place. The steps before `Stage.HEAD` must be ready, and the others not yet."""
    measured = scan.measured
    if not (measured.mu and (head := coarse_image(scan, Stage.DETECTORS, Stage.HARDWARE))):
        return
    if (shift := clear_shift(head, measured.mu.values, measured.mu.grid)) is None:
        return
    path, distance = measured.options.mu_map, float(np.linalg.norm(shift))
    if measured.options.register is False:
        doubt(
            "%s is not aligned with the counts, which lie %.1f mm away. Leave out --no-register.",
            path,
            distance,
        )
        return
    log.info("%s is moved by %.1f mm, onto the head in the counts.", path, distance)
    scan.take(replace(measured, mu=measured.mu.shifted(shift)))
    for step in scan.model.of(Stage.HEAD, Stage.SCATTER).steps:
        step.scan = scan.measured
