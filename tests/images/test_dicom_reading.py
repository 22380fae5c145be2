import numpy as np
import pytest
from pydicom import uid

from images.made import image, item, save, stack
from mkrem_adapters.data import Frame
from mkrem_adapters.formats.images import describe_image, input_files, read_image
from mkrem_plugin.errors import InputError

AXIAL = [[-2, 0, 0, 10], [0, -3, 0, 20], [0, 0, 4, 0], [0, 0, 0, 1]]


def position_of_peak(volume):
    return volume.affine[:3] @ [*np.unravel_index(volume.data.argmax(), volume.shape), 1]


@pytest.mark.parametrize("scale", [1, 1e-8])
def test_shuffled_frames_keep_each_slope_and_time(tmp_path, scale):
    slices = []
    for frame, (clock, duration) in enumerate([("235900", 60), ("000000", 120)]):
        for height, piece in enumerate(stack(SeriesDate="20240101", SeriesTime="235830")):
            piece.RescaleSlope = f"{scale * (10 * frame + height + 1):g}"
            piece.AcquisitionDate, piece.AcquisitionTime = f"2024010{frame + 1}", clock
            piece.ActualFrameDuration, piece.InstanceNumber = 1000 * duration, 9 - len(slices)
            slices.append(piece)
    volume = read_image(save(tmp_path, slices))
    np.testing.assert_allclose(volume.data[:, 0, 0] / scale, [[1, 4, 9, 16], [11, 24, 39, 56]], rtol=1e-6)
    np.testing.assert_allclose(volume.affine, AXIAL)
    assert volume.frames == (Frame(30, 60), Frame(90, 120))


@pytest.mark.parametrize("references", [(0, 60, 180), (30, 120, 330)], ids=["starts", "middles"])
def test_frames_that_share_an_acquisition_time_follow_their_reference_times(tmp_path, references):
    slices = [
        piece
        for reference, duration in zip(references, (60, 120, 300), strict=True)
        for piece in stack(
            AcquisitionTime="120000", FrameReferenceTime=1000 * reference, ActualFrameDuration=1000 * duration
        )
    ]
    assert read_image(save(tmp_path, slices)).frames == (Frame(0, 60), Frame(60, 120), Frame(180, 300))


@pytest.mark.parametrize(("maker", "reference"), [("SIEMENS", 450), ("GE MEDICAL SYSTEMS", 150)])
def test_time_zero_is_found_where_the_series_time_was_overwritten(tmp_path, maker, reference):
    times = {"SeriesTime": "130000", "AcquisitionTime": "110230", "ActualFrameDuration": 600_000}
    slices = stack(Manufacturer=maker, FrameReferenceTime=1000 * reference, **times)
    assert read_image(save(tmp_path, slices)).frames == (Frame(150, 600),)


def test_an_oblique_pixel_lies_where_the_standard_says(tmp_path):
    pixels = np.zeros((3, 5, 6))
    pixels[2, 1, 4] = 9
    slices = [
        image(
            plane, ImageOrientationPatient=[0.6, 0.8, 0, 0, 0, -1], ImagePositionPatient=[4 * k, -3 * k, 50]
        )
        for k, plane in enumerate(pixels)
    ]
    # LPS: (8, -6, 50) + 4 columns of 2 mm along (0.6, 0.8, 0) + 1 row of 3 mm along (0, 0, -1)
    np.testing.assert_allclose(position_of_peak(read_image(save(tmp_path, slices))), [-12.8, -0.4, 47])


def test_a_tilted_gantry_is_kept_as_a_shear(tmp_path):
    volume = read_image(save(tmp_path, stack(Modality="CT", ImageOrientationPatient=[1, 0, 0, 0, 0.8, -0.6])))
    np.testing.assert_allclose(volume.affine[:3, :3], [[-2, 0, 0], [0, -2.4, 0], [0, -1.8, 4]], atol=1e-9)


@pytest.mark.parametrize("scaling", ["rescale", "mapping", "both"])
def test_an_enhanced_dynamic_pet_is_sorted_and_scaled(tmp_path, scaling):
    groups = []
    for time, height in [(2, 4), (1, 0), (2, 0), (1, 4)]:
        slope = 10 * time + height
        content = item(
            TemporalPositionIndex=time,
            FrameAcquisitionDateTime=f"2024010112{time:02}00+0100",
            FrameAcquisitionDuration=60_000.0,
        )
        rescale, real, unit = (1, slope, "Bq/ml") if scaling == "mapping" else (slope, 0.5, "g/ml{SUVbw}")
        mapping = item(RealWorldValueSlope=real, MeasurementUnitsCodeSequence=[item(CodeValue=unit)])
        groups.append(
            item(
                PlanePositionSequence=[item(ImagePositionPatient=[-10, -20, height])],
                FrameContentSequence=[content],
                PixelValueTransformationSequence=[item(RescaleSlope=rescale, RescaleType="BQML")],
                RealWorldValueMappingSequence=None if scaling == "rescale" else [mapping],
            )
        )
    shared = item(
        PixelMeasuresSequence=[item(PixelSpacing=[3, 2])],
        PlaneOrientationSequence=[item(ImageOrientationPatient=[1, 0, 0, 0, 1, 0])],
    )
    enhanced = image(
        np.full((4, 5, 6), 2),
        SOPClassUID=uid.EnhancedPETImageStorage,
        NumberOfFrames=4,
        PerFrameFunctionalGroupsSequence=groups,
        SharedFunctionalGroupsSequence=[shared],
        DecayCorrectionDateTime="20240101120000",
        **dict.fromkeys(["Units", "PixelSpacing", "ImageOrientationPatient"]),
    )
    volume = read_image(save(tmp_path, [enhanced]))
    np.testing.assert_array_equal(volume.data[:, 0, 0], [[20, 28], [40, 48]])
    np.testing.assert_allclose(volume.affine, AXIAL)
    assert (volume.units, volume.decay_correction) == ("Bq/ml", "START")
    assert volume.frames == (Frame(60, 60), Frame(120, 60))


@pytest.mark.parametrize(("flag", "height"), [("", 8), ("sSliceArray.ucImageNumbTra = 0x1", -8)])
def test_a_siemens_mosaic_is_placed_by_its_protocol(tmp_path, flag, height):
    pixels = np.zeros((10, 12))
    pixels[5 + 1, 4] = 9  # the third tile, row 1, column 4
    mosaic = image(pixels, Modality="MR", ImageType=["ORIGINAL", "MOSAIC"], ImagePositionPatient=[0, 0, 0])
    protocol = f"sSliceArray.lSize = 3\nsSliceArray.asSlice[0].sNormal.dTra = 1\n{flag}\n"
    mosaic.add_new(0x00291020, "OB", protocol.encode())
    volume = read_image(save(tmp_path, [mosaic]))
    assert volume.shape == (6, 5, 3)
    np.testing.assert_allclose(position_of_peak(volume), [-(3 + 4) * 2, -(2.5 + 1) * 3, height])


def test_a_united_imaging_mosaic_is_placed_by_its_tiles(tmp_path):
    tiles = np.kron([[1, 2, 3], [4, 5, 0]], np.ones((5, 6)))
    mosaic = image(tiles, Modality="MR", ImageType=["ORIGINAL", "VFRAME"])
    mosaic.add_new(0x00651051, "SQ", [item(ImagePositionPatient=[-10, -20, 16 - 4 * k]) for k in range(5)])
    volume = read_image(save(tmp_path, [mosaic]))
    np.testing.assert_array_equal(volume.data[0, 0], [5, 4, 3, 2, 1])
    np.testing.assert_allclose(volume.affine, AXIAL)


@pytest.mark.parametrize("syntax", [uid.ImplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian, None])
def test_other_encodings_read_the_same(tmp_path, syntax):
    for index, piece in enumerate(stack()):
        if syntax:
            piece.file_meta.TransferSyntaxUID = syntax
            piece.save_as(tmp_path / f"é {index}", enforce_file_format=True)
        else:  # no preamble and no meta header, as old archives store files
            del piece.file_meta
            piece.save_as(tmp_path / f"é {index}", implicit_vr=True)
    np.testing.assert_array_equal(read_image(tmp_path).data[0, 0], [1, 2, 3, 4])


def test_stray_files_and_second_copies_change_nothing(tmp_path):
    slices = stack()
    capture = image(np.ones((8, 8)), SOPClassUID=uid.SecondaryCaptureImageStorage)
    save(tmp_path / "a" / "b", [*slices, capture])
    save(tmp_path / "copy", slices[:2])
    for name, content in {"notes.txt": b"hello", "empty": b"", "._I0": b"\0" * 200}.items():
        (tmp_path / name).write_bytes(content)
    np.testing.assert_array_equal(read_image(tmp_path).data[0, 0], [1, 2, 3, 4])
    assert len(input_files(tmp_path)) == 4


def test_several_series_are_listed_and_picked(tmp_path):
    other = {"SeriesInstanceUID": "2.25.5", "SeriesNumber": 12, "Modality": "MR"}
    save(tmp_path, stack(SeriesDescription="FDG") + stack((0, 4), SeriesDescription="T1 MPRAGE", **other))
    with pytest.raises(
        InputError, match=r"2 series.*3 \(PT 'FDG', 4 slices\); 12 \(MR 'T1 MPRAGE', 2 slices\)"
    ):
        read_image(tmp_path)
    for choice in (12, "12", "2.25.5", "mr", "mprage"):
        assert read_image(tmp_path, series=choice).shape == (6, 5, 2)
    with pytest.raises(InputError, match="0 series match 1"):
        read_image(tmp_path, series=1)
    assert [series["number"] for series in describe_image(tmp_path)["series"]] == ["3", "12"]


def test_echoes_are_series_and_not_frames(tmp_path):
    save(tmp_path, stack(Modality="MR", EchoTime=2) + stack(Modality="MR", EchoTime=5, RescaleSlope=10))
    np.testing.assert_array_equal(read_image(tmp_path, series="3.2").data[0, 0], [10, 20, 30, 40])


@pytest.mark.parametrize(
    ("slices", "cause"),
    [
        (lambda: stack((0, 4, 12, 16)), "slices are missing: the spacing is 4 mm, but 8 mm"),
        (lambda: stack() + stack((0, 4, 8)), "missing or repeated"),
        (lambda: stack(PixelSpacing=None), "pixel spacing is missing"),
        (lambda: stack(ImageOrientationPatient=[1, 0, 0, 1, 0, 0]), "not valid"),
        (lambda: stack(SamplesPerPixel=3), "colour"),
        (lambda: stack(Rows=60_000, Columns=60_000), "more than the limit"),
        (lambda: stack(Rows=500), "cut short"),
        (lambda: stack((0, 4)) + stack((8, 12), Units="CNTS"), "different units"),
        (lambda: stack(ImageType=["ORIGINAL", "MOSAIC"]), "mosaic has lost"),
        (list, "no DICOM image"),
    ],
)
def test_a_faulty_series_is_refused(tmp_path, slices, cause):
    with pytest.raises(InputError, match=cause):
        read_image(save(tmp_path, slices()))


def test_uneven_spacing_is_reported_and_keeps_each_slice_in_place(tmp_path, caplog):
    volume = read_image(save(tmp_path, stack((0, 2, 4, 7, 10))))
    assert "spacing is uneven" in caplog.text
    assert volume.voxel_size[2] == 2
    np.testing.assert_allclose(volume.data[0, 0], [1, 2, 3, 3 + 2 / 3, 4 + 1 / 3, 5], rtol=1e-6)


def test_a_slice_lost_at_the_end_is_reported(tmp_path, caplog):
    read_image(save(tmp_path, stack(NumberOfSlices=5)))
    assert "counts 5, but 4 are here" in caplog.text


def test_rounded_positions_are_even(tmp_path, caplog):
    volume = read_image(save(tmp_path, stack(np.round(2.03125 * np.arange(17), 1).tolist())))
    assert volume.voxel_size[2] == pytest.approx(2.03125)
    assert not caplog.text
