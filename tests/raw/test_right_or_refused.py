"""Raw data and headers whose plain reading would give a wrong value."""

import json
from pathlib import Path

import numpy as np
import pytest

from cli.studio import mkrem, refused, stopped
from mkrem_adapters import read_image
from mkrem_adapters.data import Frame
from mkrem_adapters.formats.decay import Moment, zone_between
from mkrem_adapters.formats.listmode import open_listmode, parse_frames
from mkrem_adapters.formats.raw import Kind, find_pieces
from mkrem_adapters.refusals import stopping_at_doubts
from mkrem_plugin import InputError
from raw import mmr
from raw.mmr import PLAIN, QUICK
from raw.samples import IMAGE, prompt, save_petlink, tag


def test_an_export_without_a_mu_map_is_refused_or_is_not_in_bq_per_ml(export):
    Path("mu.nii").unlink()
    assert "--no-attenuation" in refused(export, f"reconstruct . {QUICK} -o out.nii")
    mkrem(f"reconstruct . {QUICK} --no-attenuation -o out.nii")
    assert read_image("out.nii").units is None


def test_several_hardware_maps_in_a_folder_are_not_summed(export):
    mmr.images()[1].to_filename("coil.nii")
    assert "--hardware-mu-map" in refused(export, f"reconstruct . {QUICK} -o out.nii")


def test_a_clock_that_runs_backwards_is_refused(export):
    words = mmr.list_words().copy()
    words[np.flatnonzero(words >> 29 == 0b100)[3]] += 10**6
    words.tofile("scan.l")
    assert "backwards" in stopped(f"reconstruct {PLAIN} {QUICK} -o out.nii")


@pytest.mark.parametrize(
    ("middle", "cause"),
    [
        ([], "records nothing from 2 to 4 s"),
        ([*map(tag, range(2000, 4000)), 0xB8000000 + 2**17], "lost 12.5%"),
    ],
)
def test_only_a_frame_that_lacks_events_is_refused(tmp_path, middle, cause):
    words = [*map(tag, range(2000)), prompt(1), 0xB8000000, *middle, *map(tag, range(4000, 6000))]
    save_petlink(tmp_path, words)
    with stopping_at_doubts(True):
        listmode = open_listmode(tmp_path / "scan.l")
        assert listmode.recorded(Frame(0, 2)) == Frame(0, 2)
        with pytest.raises(InputError, match=cause):
            listmode.recorded(Frame(1, 4))


def test_the_images_behind_a_mu_map_are_no_mu_maps(tmp_path):
    for name, kind in {"in": "IN_PHASE", "W": "WATER", "in_UMAP": "MRPET_UMAP3D"}.items():
        mmr.images()[0].to_filename(tmp_path / f"MRAC_{name}.nii")
        (tmp_path / f"MRAC_{name}.json").write_text(json.dumps({"ImageType": ["DERIVED", kind]}))
    assert [each.path.name for each in find_pieces(tmp_path) if each.kind == Kind.MU_MAP] == [
        "MRAC_in_UMAP.nii"
    ]


def test_a_mu_map_of_pet_rd_tools_is_placed_by_its_metaimage_header(tmp_path):
    (header := tmp_path / "image.hv").write_text(
        IMAGE.replace("\n", "\n%comment:=created with nm_mrac2mu\n", 1)
    )
    np.ones(120, "<f4").tofile(tmp_path / "image.v")
    with pytest.raises(InputError, match="orientation"):
        read_image(header)
    geometry = "TransformMatrix = 1 0 0 0 1 0 0 0 1\nOffset = 5 6 7\nElementSpacing = 2 3 4\n"
    (tmp_path / "image.mhd").write_text(geometry)
    assert (read_image(header).affine @ [1, 1, 1, 1]).tolist() == [-7, -9, 11, 1]


@pytest.mark.parametrize(("content", "cause"), [("#DIV/0!,60", "no number"), ('60,"1,200"', "thousands")])
def test_a_frame_that_a_spreadsheet_spoilt_is_refused(tmp_path, content, cause):
    (tmp_path / "frames.csv").write_text(f"start,duration\n0,60\n{content}\n")
    with pytest.raises(InputError, match=cause):
        parse_frames(str(tmp_path / "frames.csv"))


def test_ges_list_mode_is_named_as_unsupported(tmp_path):
    (tmp_path / "LIST0000.BLF").write_bytes(b"\x89HDF\r\n\x1a\n" + bytes(100))
    assert "not supported" in refused(
        tmp_path, "reconstruct --method osem -o out.nii", tmp_path / "LIST0000.BLF"
    )


def test_two_clocks_show_their_zones():
    assert zone_between(Moment(3620.0), Moment(23 * 3600.0), 60) == 7200
    assert zone_between(Moment(3600.0), Moment(3000.0), 60) is None


@pytest.mark.parametrize(("hours", "dose", "is_known"), [(0, 0, False), (0, 2e8, False), (9.25, 2e8, True)])
def test_an_injection_at_the_consoles_midnight_was_not_entered(tmp_path, hours, dose, is_known):
    mmr.images()[0].to_filename(tmp_path / "pet.nii")
    fields = {
        "TracerRadionuclide": "F18",
        "TimeZero": "10:00:00",
        "RadiopharmaceuticalStartTime": f"{int(hours):02}:{int(60 * (hours % 1)):02}:00",
        "RadionuclideTotalDose": dose,
    }
    (tmp_path / "pet.json").write_text(json.dumps(fields))
    assert read_image(tmp_path / "pet.nii").timing.injection == (-2700 if is_known else None)


@pytest.mark.parametrize(("scale", "per_ml"), [(1.0, 1000), (1e-3, 1), (1e4, None)])
def test_petsirds_efficiencies_show_their_unit(tmp_path, scale, per_ml):
    pytest.importorskip("petsird")
    from raw.test_petsird import block, point_events, polygon, write

    header, centres = polygon()
    write(tmp_path / "a.petsird", header, [block(0, 1000, point_events(centres))])
    crystals = open_listmode(tmp_path / "a.petsird").crystals
    geometric = crystals.width**4 / (2 * np.pi * (2 * crystals.radius) ** 2)
    header.scanner.detection_efficiencies.calibration_factor = 0.3 * scale * geometric
    write(tmp_path / "a.petsird", header, [block(0, 1000, point_events(centres))])
    assert open_listmode(tmp_path / "a.petsird").per_ml == per_ml


@pytest.mark.parametrize(("flag", "stored", "value"), [(0, 100, 2e9), (1, 100, 100), (1, 1e-4, 2000)])
def test_an_ecat_image_is_calibrated_once(tmp_path, flag, stored, value):
    from nibabel import ecat

    main, sub = (np.zeros((), kind.newbyteorder(">")) for kind in (ecat.hdr_dtype, ecat.subhdr_dtype))
    facts = {"magic_number": b"MATRIX72v", "sw_version": 72, "file_type": 7, "num_frames": 1}
    for key, each in (facts | {"calibration_unitS": flag, "ecat_calibration_factor": 2e7}).items():
        main[key] = each
    sub["data_type"], sub["scale_factor"] = 6, stored
    for axis in "xyz":
        sub[f"{axis}_dimension"], sub[f"{axis}_pixel_size"] = 2, 0.2
    parts = (main, np.array([30, 2, 0, 1, 0x01010001, 3, 4, 1], ">i4"), sub, np.ones(8, ">i2"))
    (tmp_path / "pet.v").write_bytes(b"".join(part.tobytes().ljust(512, b"\0") for part in parts))
    image = read_image(tmp_path / "pet.v")
    assert (image.data.max(), image.units) == (pytest.approx(value), "Bq/ml")
