"""Mu-maps in the vendor's coordinates and in STIR's, with the bed and the gantry moved."""

import re
from pathlib import Path

import nibabel
import numpy as np
import pytest

from cli.studio import mkrem, refused, surprises
from raw import mmr
from raw.mmr import CENTRE, PLAIN, QUICK, found_ball
from raw.vendor_files import LIST_MODE, save_hardware, save_umap, wrap

FIRST_RING = np.array([0, 0, -31.5 * mmr.PITCH])  # the scanner's centre, in RAS that counts from it


def run(words):
    return surprises(mkrem(f"reconstruct {words} {QUICK} -o out.nii"))


def assert_is_the_ball(shift=0):
    means, distance = found_ball("out.nii", CENTRE + shift)
    assert means == pytest.approx(1, abs=0.025)
    assert distance < 1


@pytest.mark.parametrize("table", [0, FIRST_RING], ids=["vendors-table", "stirs-table"])
@pytest.mark.parametrize("mu", [0, FIRST_RING], ids=["vendors-mu", "stirs-mu"])
def test_each_map_lands_in_its_place_and_the_image_in_the_mu_maps(export, mu, table):
    mmr.images(mu)[0].to_filename("mu.nii")
    mmr.images(table)[1].to_filename("table.nii")
    assert not run(PLAIN)
    assert_is_the_ball(mu)


def test_the_image_has_the_coordinates_of_the_guide(export):
    mmr.images(FIRST_RING)[0].to_filename("t1.nii")
    run(f"{PLAIN} --guide t1.nii")
    assert_is_the_ball(FIRST_RING)


@pytest.mark.parametrize(("old", "size_key"), [(False, "scale"), (True, "scaling")])
def test_the_vendors_maps_follow_the_bed_and_the_gantry(export, old, size_key):
    """The MR sees the scanner's centre at RAS (gx, -gy, h - gz), for a gantry offset g and a bed position h."""
    bed, gantry = -19, np.array([3.0, -4.0, 5.0])
    header = mmr.LIST_HEADER.replace("position (mm):=0", f"position (mm):={bed}")
    points = {"GantryOffset": -gantry if old else gantry, "TablePositionOrigin": (0, 0, -1200)}
    wrap(Path("a.IMA"), LIST_MODE, header, mmr.list_words().tobytes(), old=old, **points)
    centre = gantry * (1, -1, -1) + (0, 0, bed)
    save_umap(Path("umap"), mmr.images(centre)[0], GantryTableHomeOffset=(1, -150, -1500))
    table = mmr.images((0, 0, bed))[1]
    save_hardware(Path("umap_PT.v.hdr"), table, (1, -150, -300), f"{size_key} factor (mm/pixel)")
    assert not run("a.IMA --norm norm.n.hdr --mu-map umap --hardware-mu-map umap_PT.v.hdr")
    assert_is_the_ball(centre)


def test_a_hardware_map_that_cannot_be_placed_is_refused(export):
    save_hardware(Path("umap_PT.v.hdr"), mmr.images()[1], (0, 0, 0))
    message = refused(export, "reconstruct scan.l.hdr --hardware-mu-map umap_PT.v.hdr -q -o out.nii")
    assert "umap_PT.v.hdr" in message
    assert "TablePositionOrigin" in message


def test_hardware_maps_add_up_and_are_missed(export):
    table = mmr.images()[1]
    for name, part in {"left.nii": np.s_[:20], "right.nii": np.s_[20:]}.items():
        table.slicer[part].to_filename(name)
    without = "scan.l.hdr --norm norm.n.hdr --mu-map mu.nii"
    assert not run(f"{without} --hardware-mu-map left.nii --hardware-mu-map right.nii")
    assert_is_the_ball()
    assert (
        "no correction for attenuation in table" in mkrem(f"reconstruct {without} {QUICK} -o out.nii").stderr
    )
    assert found_ball("out.nii")[0] < 0.94


@pytest.mark.parametrize("shift", [(25, 0, 0), (0, 0, -30)])
def test_a_mu_map_beside_the_body_is_moved_back(export, shift):
    mmr.images(shift)[0].to_filename("mu.nii")
    log = mkrem(f"reconstruct {PLAIN} {mmr.QUICK} -o out.nii").stderr
    assert float(re.search(r"mu.nii is moved by (\S+) mm", log)[1]) == pytest.approx(
        np.linalg.norm(shift), abs=1
    )


def test_a_table_that_the_mu_map_holds_already_is_refused(export):
    mu, table = mmr.images()
    nibabel.Nifti1Image(np.float32(mu.get_fdata() + table.get_fdata()), mu.affine).to_filename("mu.nii")
    assert "mu.nii and table.nii hold the same matter" in refused(export, f"reconstruct {PLAIN} -o out.nii")
    assert "given twice" in refused(export, f"reconstruct {PLAIN} --hardware-mu-map table.nii -q -o out.nii")
