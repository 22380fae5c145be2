"""The findings that the demo scan lists, with its lesion and without: python benchmarks/findings.py [SCANS]"""

import sys
from functools import partial
from unittest import mock

import numpy as np
from measure import print_table

from mkrem_adapters import grid_of
from mkrem_adapters.jobs import demo as demo_scan
from mkrem_plugin import Finding, SinogramProjector, locate_findings, reconstruct
from mkrem_plugin.evaluation import brain_phantom


def listed(seed: int, *, lesion: bool) -> list[Finding]:
    with mock.patch.object(demo_scan, "brain_phantom", partial(brain_phantom, lesion=lesion)):
        scan = demo_scan.simulate_demo_scan(seed)
    placement = grid_of(scan.images["truth"], scan.layout, "HFS")
    survival = np.exp(
        -SinogramProjector(scan.layout, placement.grid)(placement.data_of(scan.images["mu"]) / 10)
    )
    result = reconstruct(
        SinogramProjector(scan.layout, placement.grid, fwhm=4),
        scan.sinograms["prompts"],
        placement.data_of(scan.images["t1"]),
        background=scan.sinograms["background"],
        multiplicative=scan.sinograms["efficiencies"] * survival,
    )
    return locate_findings(result.image, result.pet_only, result.significance, placement.grid.voxel_size)


if __name__ == "__main__":
    healthy = range(1, 1 + int(sys.argv[1] if sys.argv[1:] else 20))
    found = {
        "The demo scan": listed(0, lesion=True),
        f"{len(healthy)} scans without its lesion": [
            each for seed in healthy for each in listed(seed, lesion=False)
        ],
    }
    rows = [
        [name, len(own), " ".join(f"{each.significance:.1f}" for each in own)] for name, own in found.items()
    ]
    print_table("Findings listed.", ["Scans", "Findings", "Their significance"], rows)
