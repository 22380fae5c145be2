import nibabel
import numpy as np
import pytest

from mkrem_adapters.data import Frame, Volume
from mkrem_adapters.formats.images import read_image, write_image
from mkrem_adapters.formats.images.interfile import read_interfile_image
from mkrem_adapters.formats.placement import default_placement, grid_of
from mkrem_adapters.formats.sinograms import read_layout, read_sinogram
from mkrem_plugin.errors import InputError
from mkrem_plugin.projectors import SinogramProjector
from raw.samples import IMAGE, save

# By value: the index [z, y, x] in the file, and the position (x, y, z) in mm by STIR's conventions.
POINTS = {1: ((0, 1, 5), (4, -3, 0)), 2: ((3, 4, 1), (-4, 6, 12)), 5: ((2, 0, 0), (-6, -6, 8))}
# From STIR's axes to LPS, as in its DiscretisedDensity::swap_axes_based_on_orientation.
POSITIONS = {
    "HFS": ("head_in", "supine", (1, 1, -1)),
    "HFP": ("head_in", "prone", (-1, -1, -1)),
    "FFS": ("feet_in", "supine", (-1, 1, 1)),
    "FFP": ("feet_in", "prone", (1, -1, 1)),
}
STORED = np.zeros((4, 5, 6), "<f4")
for number, (index, _) in POINTS.items():
    STORED[index] = number


def lying(position):
    return ("head_in", POSITIONS[position][0]), ("supine", POSITIONS[position][1])


def offsets(*values):
    return [f"first pixel offset (mm) [{axis}] := {value}" for axis, value in enumerate(values, 1)]


def centroid(values, affine):
    return affine[:3] @ [*np.average(np.argwhere(values), axis=0, weights=values[values != 0]), 1]


@pytest.fixture(scope="module")
def layout(data):
    return read_layout(data("stir-layouts/span3.hs"))  # 8 rings, 6 mm apart


@pytest.mark.parametrize("position", POSITIONS)
@pytest.mark.parametrize("shift", [None, (7, -2, 5)])
def test_three_points_land_at_their_patient_coordinates(tmp_path, position, shift):
    extra = offsets(*np.add((-6, -6, 0), shift)) if shift else []
    write_image(
        read_image(save(tmp_path, IMAGE, "image.v", STORED, *lying(position), *extra)), tmp_path / "x.nii"
    )
    saved = nibabel.load(tmp_path / "x.nii")
    for value, (_, physical) in POINTS.items():
        lps = np.add(physical, shift or 0) * POSITIONS[position][2]
        assert np.allclose(centroid(1.0 * (saved.get_fdata() == value), saved.affine), lps * [-1, -1, 1])


@pytest.mark.parametrize("position", POSITIONS)
def test_a_reordered_image_is_written_in_stirs_order(tmp_path, position):
    volume = read_image(save(tmp_path, IMAGE, "image.v", STORED, *lying(position)))
    turned = nibabel.Nifti1Image(volume.data, volume.affine).as_reoriented([[2, -1], [0, 1], [1, -1]])
    write_image(Volume(turned.get_fdata(), turned.affine, patient_position=position), tmp_path / "out.hv")
    assert (tmp_path / "out.v").read_bytes() == STORED.tobytes()
    assert np.allclose(read_image(tmp_path / "out.hv").affine, volume.affine)


@pytest.mark.parametrize("position", POSITIONS)
def test_the_order_of_the_voxels_survives_a_detour_through_nifti(tmp_path, position):
    write_image(read_image(save(tmp_path, IMAGE, "image.v", STORED, *lying(position))), tmp_path / "x.nii")
    write_image(read_image(tmp_path / "x.nii"), tmp_path / "out.hv")
    assert (tmp_path / "out.v").read_bytes() == STORED.tobytes()


def test_an_image_without_a_position_takes_that_of_its_source(tmp_path):
    source = read_image(save(tmp_path, IMAGE, "image.v", STORED, *lying("FFP")))
    write_image(Volume(source.data, source.affine), tmp_path / "out.hv", source=source)
    assert (tmp_path / "out.v").read_bytes() == STORED.tobytes()


def test_a_missing_position_is_reported_and_an_unknown_one_refused(tmp_path, caplog):
    path = save(tmp_path, IMAGE, "image.v", STORED, ("head_in", "unknown"), ("supine", ""))
    assert read_image(path).patient_position is None
    assert "no patient position" in caplog.text
    with pytest.raises(InputError, match="HFDR"):
        read_image(save(tmp_path, IMAGE, "image.v", STORED, ("supine", "right")))
    with pytest.raises(InputError, match="patient rotation"):
        read_image(save(tmp_path, IMAGE, "image.v", STORED, ("head_in", "feet_in"), ("supine", "")))


def test_the_half_life_follows_from_the_nuclide_and_is_written_again(tmp_path):
    volume = read_image(save(tmp_path, IMAGE, "image.v", STORED, "radionuclide name[1] := ^11^Carbon"))
    write_image(volume, tmp_path / "out.hv")
    assert read_image(tmp_path / "out.hv").half_life == pytest.approx(20.36 * 60, abs=1)


def test_stirs_reference_image(data):
    volume = read_image(data("interfile-stir/test_image_PM_QP_6.hv"))
    assert volume.shape == (60, 60, 31)
    assert volume.voxel_size == pytest.approx((4.44114, 4.44114, 3.375))
    assert volume.data.sum() == pytest.approx(2500.396)


def test_the_simulated_lesion_is_where_it_was_put(data):
    volume = read_image(data("stir-brain/lesion.hv"))
    assert centroid(volume.data, volume.affine) == pytest.approx((-22.7, -0.4, -35.3), abs=0.5)


def test_big_endian_integers_with_a_factor_for_each_plane_and_two_frames(tmp_path):
    changes = [("float", "signed integer"), ("pixel := 4", "pixel := 2"), ("LITTLE", "BIG")]
    changes += ["number of time frames := 2", "image scaling factor [2] := {1,2,3,4}"]
    changes += [f"image duration (sec) [{n}] := {10 * n}" for n in (1, 2)]
    changes += ["image relative start time (sec) [2] := 10"]
    volume = read_image(save(tmp_path, IMAGE, "image.v", np.array([STORED, -STORED], ">i2"), *changes))
    assert np.array_equal(volume.data, [STORED.T, -STORED.T * [1, 2, 3, 4]])
    assert volume.frames == (Frame(0, 10), Frame(10, 20))
    assert volume.units is None


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (("[1] := 6", "[1] := 7"), "bytes"),
        (("[1] := 6", "[1] := 2000000000"), "limit"),
        (("[1] := 2", "[1] := 0"), "voxel's size"),
        (("[1] := x", "[1] := y"), "order x, y, z"),
        (("[1] := x", "[1] := view"), "sinogram"),
    ],
)
def test_refusals(tmp_path, change, cause):
    with pytest.raises(InputError, match=cause):
        read_interfile_image(save(tmp_path, IMAGE, "image.v", STORED, change))


@pytest.mark.parametrize("position", POSITIONS)
def test_an_image_projects_as_in_stir_in_any_position_and_format(data, tmp_path, layout, position):
    header, values = data("stir-layouts/blobs.hv").read_text(), data("stir-layouts/blobs.v").read_bytes()
    write_image(read_image(save(tmp_path, header, "blobs.v", values, *lying(position))), tmp_path / "x.nii")
    nibabel.save(nibabel.as_closest_canonical(nibabel.load(tmp_path / "x.nii")), tmp_path / "ras.nii")
    volume, wanted = (
        read_image(tmp_path / "ras.nii"),
        np.asarray(read_sinogram(data("stir-layouts/span3.hs")).data),
    )
    placement = grid_of(volume, layout, position)
    projected = SinogramProjector(layout, placement.grid)(placement.data_of(volume)) / 3
    assert np.linalg.norm(projected - wanted) < 0.05 * np.linalg.norm(wanted)


@pytest.mark.parametrize(
    ("first_voxel", "origin"),
    [
        (None, (-6, -6, -6)),
        ((-5, -4, 0), (-5, -4, -6)),
        ((-6, -6, 8), (-6, -6, 2)),
        ((-6, -6, -6), (-6, -6, -6)),
    ],
    ids=["default", "across", "along the bore", "centred on zero"],
)
def test_offsets_move_an_interfile_image_in_the_scanner_as_in_stir(tmp_path, layout, first_voxel, origin):
    volume = read_image(save(tmp_path, IMAGE, "image.v", STORED, *offsets(*first_voxel or ())))
    placement = grid_of(volume, layout, "HFS")
    assert placement.grid.origin == pytest.approx(origin)
    assert np.allclose(placement.affine, volume.affine)


@pytest.mark.parametrize(("planes", "offset"), [(11, 2), (11, 1), (19, -2), (7, -3), (6, 3)])
def test_whole_planes_of_offset_count_from_the_centre_whatever_the_length(tmp_path, layout, planes, offset):
    """So STIR 6.5 projects them: also an image that would lie evenly about the rings, or about z = 0."""
    changes = [("size [3] := 4", f"size [3] := {planes}"), ("pixel) [3] := 4", "pixel) [3] := 3")]
    path = save(
        tmp_path, IMAGE, "image.v", np.ones((planes, 5, 6), "<f4"), *changes, *offsets(-6, -6, 3 * offset)
    )
    assert grid_of(read_image(path), layout, "HFS").grid.centres(2).mean() == pytest.approx(3 * offset)


@pytest.mark.parametrize("position", POSITIONS)
@pytest.mark.parametrize("voxel_size", [None, 2.0, (4.0, 4.0, 5.0)])
def test_every_default_grid_and_a_crop_of_it_agree_on_where_the_patient_is(layout, position, voxel_size):
    whole = default_placement(layout, position, voxel_size)
    cropped = whole.affine.copy()
    cropped[:, 3] = whole.affine @ [20, 22, 4, 1]
    part = grid_of(Volume(np.zeros((9, 10, 5)), cropped), layout, position)
    for placement in (
        whole,
        part,
        grid_of(Volume(np.zeros(whole.grid.shape), whole.affine), layout, position),
    ):
        centre = -np.divide(placement.grid.origin, placement.grid.voxel_size)
        assert placement.affine[:3] @ [*centre, 1] == pytest.approx((0, 0, 21 * POSITIONS[position][2][2]))


def test_a_scanners_own_image_is_centred_wherever_the_table_was(layout):
    affine = np.diag([3.0, 3.0, 3.0, 1.0])
    affine[:3, 3] = (-30, -30, -50)
    assert grid_of(Volume(np.zeros((21, 21, 15)), affine), layout, "HFS").grid.origin == (-30, -30, -21)


def test_an_image_whose_origin_is_its_corner_is_centred(layout, caplog):
    assert grid_of(Volume(np.zeros((21, 21, 15)), np.diag([3.0, 3, 3, 1])), layout, "HFS").grid.origin == (
        -30,
        -30,
        -21,
    )
    assert "on the axis" in caplog.text


def test_an_image_of_another_position_or_an_oblique_one_is_no_grid(tmp_path, layout):
    with pytest.raises(InputError, match=r"HFS.*FFS"):
        grid_of(read_image(save(tmp_path, IMAGE, "image.v", STORED)), layout, "FFS")
    with pytest.raises(InputError, match="oblique"):
        grid_of(Volume(STORED, np.eye(4) + 0.1 * np.eye(4, k=1)), layout, "HFS")
    with pytest.raises(InputError, match="limit"):
        default_placement(layout, "HFS", 0.01)
