"""An mMR's export becomes Bq/ml in a few lines of Python."""

import pytest

from mkrem_adapters import open_scan, write_image
from mkrem_plugin import reconstruct
from raw.mmr import found_ball


def test_the_ball_has_its_concentration(export):
    maps = {"mu_map": "mu.nii", "hardware_mu_map": "table.nii"}
    scan = open_scan("scan.l.hdr", norm="norm.n.hdr", **maps, voxel_size=6, estimate_scatter=False)
    result = reconstruct(scan.projector, scan.prompts, **scan.terms, method="osem")
    write_image(volume := scan.volume(result.image), "out.nii")
    assert volume.units == "Bq/ml"
    assert found_ball("out.nii")[0] == pytest.approx(1, abs=0.025)
