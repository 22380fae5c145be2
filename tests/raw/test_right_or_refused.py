"""Raw data and headers whose plain reading would give a wrong value."""

import json
import re
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial import KDTree

from cli.studio import mkrem, refused, stopped
from mkrem_adapters import read_image
from mkrem_adapters.data import Frame
from mkrem_adapters.formats.decay import Moment, zone_between
from mkrem_adapters.formats.label_names import read_label_names
from mkrem_adapters.formats.listmode import open_listmode, parse_frames
from mkrem_adapters.formats.raw import Kind, find_pieces
from mkrem_adapters.refusals import strict_checks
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
    with strict_checks(True):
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


def test_a_petsird_file_with_absolute_efficiencies_gives_its_activity(tmp_path, monkeypatch):
    """Photons fly from a source to the crystals' faces. The factor is the model's: counts over the line integral."""
    petsird = pytest.importorskip("petsird")
    from raw.test_petsird import MODULES, PITCH, RADIUS, block, polygon, write

    header, centres = polygon(edges=(-200, 200))
    annihilations, seconds, rng = 400_000, 10, np.random.default_rng(0)
    points, directions = rng.normal(0, 6, (annihilations, 3)), rng.normal(size=(annihilations, 3))
    angles = 2 * np.pi * np.arange(MODULES) / MODULES
    normals = np.stack([np.cos(angles), np.sin(angles), 0 * angles])
    ends = []
    for sign in (1, -1):
        steps = (RADIUS - points @ normals) / (sign * directions @ normals)
        ends.append(points + sign * directions * np.where(steps > 0, steps, np.inf).min(axis=1)[:, None])
    inside = (np.abs(ends)[:, :, 2] < 3 * PITCH).all(axis=0)
    crystals = KDTree(centres).query(np.array(ends)[:, inside])[1]
    header.scanner.detection_efficiencies.calibration_factor = (
        0.5 * PITCH**4 / (2 * np.pi * (2 * RADIUS) ** 2)
    )
    header.exam.radiopharmaceuticals = [tracer := petsird.DICOMRadiopharmaceuticalInformation()]
    tracer.radionuclide_code_sequence.code_meaning = "Ga-68"
    events = np.column_stack([crystals.max(axis=0), crystals.min(axis=0), 0 * crystals[0]])[
        ::2
    ]  # half are detected
    write(tmp_path / "a.petsird", header, [block(0, 1000 * seconds, events)])
    monkeypatch.chdir(tmp_path)
    terms = "--no-attenuation --method osem --iterations 2 --voxel-size 4"
    mkrem(f"reconstruct a.petsird {terms} -o out.nii")
    becquerels = read_image("out.nii").data.sum() * 0.4**3
    assert becquerels == pytest.approx(annihilations / seconds / 0.889, rel=0.05)


@pytest.mark.parametrize("stored", ["f4", "u2"])
def test_data_in_another_byte_order_than_the_unstated_one_are_refused(tmp_path, stored):
    lines = [line for line in IMAGE.splitlines() if not re.search("byte order|number format|bytes per", line)]
    kind = "float" if stored == "f4" else "unsigned integer"
    lines[1:1] = [f"number format := {kind}", f"number of bytes per pixel := {stored[1]}"]
    (tmp_path / "image.hv").write_text("\n".join(lines))
    with strict_checks(True):
        np.arange(120).astype(f">{stored}").tofile(tmp_path / "image.v")
        assert read_image(tmp_path / "image.hv").data.max() == 119
        np.arange(120).astype(f"<{stored}").tofile(tmp_path / "image.v")
        with pytest.raises(InputError, match="byte order"):
            read_image(tmp_path / "image.hv")


def test_the_end_of_a_frame_has_the_unit_of_its_start(tmp_path):
    (table := tmp_path / "pmod.tsv").write_text("start[minutes]\tend[kBq/cc]\n0\t2\n2\t5\n")
    assert parse_frames(table) == (Frame(0, 120), Frame(120, 180))
    table.write_text("start[minutes]\tduration\n0\t2\n2\t3\n")
    with pytest.raises(InputError, match="unit"):
        parse_frames(table)


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (",name\n0,Background\n1,rim\n", {0: "Background", 1: "rim"}),
        ("Index,SegId,StructName\n1,4,ventricle\n2,17,hippocampus\n", {4: "ventricle", 17: "hippocampus"}),
        (",name\n0,rim\n1,core\n", None),
        ("# ColHeaders Index SegId NVoxels StructName\n1 4 6563 ventricle\n", None),
    ],
)
def test_numbers_that_only_count_rows_are_no_labels(tmp_path, content, names):
    (tmp_path / "names.csv").write_text(content)
    with nullcontext() if names else pytest.raises(InputError, match="`index`"):
        assert read_label_names(tmp_path / "names.csv") == names


def test_regions_of_one_name_are_told_apart_by_their_hemisphere(tmp_path):
    (tmp_path / "names.tsv").write_text("label\tname\themi\n80\tInsula\tL\n29\tInsula\tR\n3\tPons\tB\n")
    assert read_label_names(tmp_path / "names.tsv") == {80: "Left Insula", 29: "Right Insula", 3: "Pons"}
