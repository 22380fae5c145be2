import codecs
import re
import tracemalloc
import unicodedata
from dataclasses import replace

import numpy as np
import pytest

from mkrem_adapters.data import Acquisition, Frame
from mkrem_adapters.formats import sinograms
from mkrem_adapters.formats.scanners import find_model
from mkrem_adapters.formats.sinograms import read_layout, read_sinogram, write_sinogram
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import SinogramLayout, layout_differences
from raw.samples import BY_VIEW, SEGMENTS, SIEMENS, SINOGRAM, VALUES, edited, save

SIGNA = "interfile-headers/GE-Signa-PETMR/template.hs"
ACCENTED = edited(SINOGRAM, "; Hôpital Saint-Éloi")
SPELLINGS = {
    "crlf": SINOGRAM.replace("\n", "\r\n").encode(),
    "cr": SINOGRAM.replace("\n", "\r").encode(),
    "mixed": SINOGRAM.replace("\n", "\r", 5).replace("\n", "\r\n", 7).encode(),
    "bom": codecs.BOM_UTF8 + SINOGRAM.encode(),
    "upper": SINOGRAM.upper().encode(),
    "lower": SINOGRAM.lower().encode(),
    "tight": SINOGRAM.replace(" := ", ":=").replace(" [", "[").encode(),
    "loose": SINOGRAM.replace(" ", " \t ").replace("\n", "  \n\n  ").encode(),
    "no prefixes": SINOGRAM.replace("!", "").encode(),
    "percent": SINOGRAM.replace("\n!", "\n%").encode(),
    "comments": SINOGRAM.replace("\n", " ; a note := 7\n").encode(),
    "continued": SINOGRAM.replace("3,4,3", "3,\\\n4,3").encode(),
    **{name: ACCENTED.encode(name) for name in ("latin-1", "utf-16", "utf-16-le", "utf-16-be", "utf-32")},
}


def values_of(path, **options):
    return np.asarray(read_sinogram(path, **options).data)


@pytest.fixture
def plain(tmp_path):
    return save(tmp_path, SINOGRAM, "scan.s", BY_VIEW)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_header_reads_the_same_however_it_was_saved(tmp_path, spelling):
    sinogram = read_sinogram(save(tmp_path, SPELLINGS[spelling], "scan.s", BY_VIEW))
    assert np.array_equal(sinogram.data, VALUES)
    assert (sinogram.layout.scanner.radius, sinogram.layout.scanner.ring_spacing) == (105, 4)
    assert (sinogram.patient_position, sinogram.layout.arc_bin_size) == ("HFS", None)


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1", "utf-16"])
@pytest.mark.parametrize("form", ["NFC", "NFD"])
def test_a_data_file_may_have_spaces_and_accents(tmp_path, encoding, form):
    name = "Müller é 1.s"
    header = SINOGRAM.replace("scan.s", name).encode(encoding)
    assert np.array_equal(
        values_of(save(tmp_path, header, unicodedata.normalize(form, name), BY_VIEW)), VALUES
    )


@pytest.mark.parametrize("stored", [">f4", "<f8", ">i2", "<u2", ">u4", "u1"])
def test_number_formats_byte_orders_offsets_and_scales(tmp_path, stored):
    dtype = np.dtype(stored)
    path = save(
        tmp_path,
        SINOGRAM,
        "scan.s",
        b"abc" + BY_VIEW.astype(dtype).tobytes(),
        ("float", {"f": "float", "i": "signed integer", "u": "unsigned integer"}[dtype.kind]),
        ("pixel := 4", f"pixel := {dtype.itemsize}"),
        ("LITTLE", "BIG" if stored[0] == ">" else "LITTLE"),
        "data offset in bytes[1] := 3",
        "image scaling factor[1] := 0.5",
    )
    assert np.array_equal(values_of(path), VALUES / 2)


def test_storage_by_sinogram_with_the_segments_from_the_middle(tmp_path):
    # The middle segment has as many planes as views.
    path = save(
        tmp_path,
        SINOGRAM,
        "scan.s",
        np.concatenate([VALUES[SEGMENTS[n]] for n in (1, 2, 0)]),
        ("[3] := view\n!matrix size [3]", "[2] := view\n!matrix size [2]"),
        (
            "[2] := axial coordinate\n!matrix size [2] := { 3,4,3}",
            "[3] := axial coordinate\n!matrix size [3] := {4,3,3}",
        ),
        ("{ -1,0,1}", "{0,1,-1}"),
    )
    assert np.array_equal(values_of(path), VALUES)
    write_sinogram(VALUES, read_layout(path), tmp_path / "copy.hs", like=path)
    assert (tmp_path / "copy.s").read_bytes() == (tmp_path / "scan.s").read_bytes()
    assert np.array_equal(values_of(tmp_path / "copy.hs"), VALUES)


def test_time_of_flight_as_stir_wrote_it(data):
    sinogram = read_sinogram(data("stir-layouts/tof.hs"))
    stored = np.fromfile(data("stir-layouts/tof.s"), "<f4").reshape(5, -1)
    central = stored[3, 11 * 64 * 60 : 26 * 64 * 60].reshape(64, 15, 60)
    assert np.array_equal(sinogram.data[3, 11:26], central.swapaxes(0, 1))
    assert sinogram.layout.tof.bin_width == pytest.approx(59.958, abs=1e-3)
    assert sinogram.layout.tof.sigma == pytest.approx(59.958 / 2.35482, abs=1e-3)


def test_a_mashed_timing_bin_is_as_wide_as_its_parts(data):
    """13 bins of 6.846 ps make 89 ps, in which light goes 13.34 mm there and back."""
    tof = read_layout(data("interfile-headers/samples/PET_TOF_Interfile_header_Signa_PETMR.hs")).tof
    assert (tof.bins, tof.bin_width) == (27, pytest.approx(13.34, abs=0.01))


@pytest.mark.parametrize("name", ["arc_corrected", "ge_segments", "mashed", "span1", "tof", "view_offset"])
def test_we_write_the_bytes_that_stir_wrote(data, tmp_path, name):
    sinogram = read_sinogram(data(f"stir-layouts/{name}.hs"))
    write_sinogram(sinogram.data, sinogram.layout, tmp_path / "out.hs")
    assert (tmp_path / "out.s").read_bytes() == sinogram.files[1].read_bytes()
    assert not layout_differences(read_layout(tmp_path / "out.hs"), sinogram.layout)


def numbers_in(header):
    return {
        key.lower(): float(value) for key, value in re.findall(r"(?m)^ *(\w.*?) *:= *(-?[\d.]+) *$", header)
    }


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        (SIGNA, ["inner ring diameter (cm)", "average depth of interaction (cm)", "view offset (degrees)"]),
        ("stir-layouts/arc_corrected.hs", ["default bin size (cm)", "distance between rings (cm)"]),
    ],
)
def test_we_write_the_scanner_that_stir_wrote(data, tmp_path, name, keys):
    layout = replace(read_layout(data(name)), views=4, bins=5)
    write_sinogram(np.zeros(layout.shape, np.float32), layout, tmp_path / "out.hs")
    ours, stirs = (numbers_in(path.read_text()) for path in (tmp_path / "out.hs", data(name)))
    assert [ours[key] for key in keys] == pytest.approx([stirs[key] for key in keys])


def test_a_scanner_known_by_name_is_the_one_that_stir_describes(data):
    known, described = find_model("Signa PET/MR").scanner(), read_layout(data(SIGNA)).scanner
    for field in ("rings", "detectors_per_ring", "radius", "ring_spacing", "view_offset"):
        assert getattr(known, field) == pytest.approx(getattr(described, field))


@pytest.mark.parametrize(("name", "total"), [("smalllong", 102736.76), ("scatter_cylinder", 6996.62)])
def test_sums_of_stirs_examples(data, name, total):
    assert sinograms.describe_sinogram(data(f"interfile-stir/{name}.hs"))["sum"] == pytest.approx(
        total, rel=1e-6
    )


def test_every_real_template_has_a_layout(data):
    layouts = {path.name: read_layout(path) for path in data("interfile-headers").glob("*/*.hs")}
    assert len(layouts) == 9
    assert layouts["template_span11.hs"].shape == (837, 252, 344)
    siemens = read_layout(data("interfile-headers/samples/mMR_sinogram.s.hdr"))
    assert not layout_differences(siemens, layouts["template_span1.hs"])
    signa = layouts["template.hs"]
    assert SinogramLayout.from_span(signa.scanner, bins=signa.bins, span=2).segments == signa.segments


@pytest.mark.parametrize(
    "key", [..., 4, -1, np.s_[2:9:3], np.s_[::-2], np.s_[..., 1::2, :], np.s_[8, 2, 3], np.s_[5:5], [7, 1]]
)
def test_a_mapped_sinogram_is_indexed_as_an_array(plain, key):
    assert np.array_equal(read_sinogram(plain).data[key], VALUES[key])


def test_a_large_sinogram_stays_on_disk(data, tmp_path):
    template = data("interfile-headers/Siemens-mMR/template_span11.hs").read_text()
    name = next(line for line in template.splitlines() if line.startswith("name of data file"))
    path = save(tmp_path, template, "scan.s", b"", (name, "name of data file := scan.s"))
    with (tmp_path / "scan.s").open("wb") as file:
        file.truncate(837 * 252 * 344 * 4)
    tracemalloc.start()
    sinogram = read_sinogram(path)
    assert sinograms.check_values(sinogram) == 0
    assert sinogram.data[..., 3::14, :].shape == (837, 18, 344)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def test_one_of_several_time_frames(tmp_path):
    times = ["image duration (sec)[2] := 30", "image relative start time (sec)[2] := 10"]
    path = save(
        tmp_path, SINOGRAM, "scan.s", np.append(BY_VIEW, 2 * BY_VIEW), "number of time frames := 2", *times
    )
    assert np.array_equal(values_of(path, frame=2), 2 * VALUES)
    assert read_sinogram(path, frame=2).frame == Frame(10, 30)
    with pytest.raises(InputError, match="2 time frame"):
        read_sinogram(path)


@pytest.mark.parametrize("order", [("prompts", "randoms"), ("randoms", "prompts")])
def test_siemens_prompts_and_randoms_in_one_file(tmp_path, order):
    stored = np.arange(2 * 190 * 24, dtype="<i2").reshape(2, 190, 4, 6)
    names = ("[1]:=prompts", f"[1]:={order[0]}"), ("[2]:=randoms", f"[2]:={order[1]}")
    sinogram = read_sinogram(save(tmp_path, SIEMENS, "scan.s", stored, *names))
    rising = np.r_[64:127, 0:64, 127:190]  # the file has ring differences 0, -1, +1
    assert np.array_equal(sinogram.data, stored[order.index("prompts"), rising])
    assert np.array_equal(sinogram.delayeds, stored[order.index("randoms"), rising])
    assert (sinogram.patient_position, sinogram.frame, sinogram.histogrammed) == ("FFS", Frame(0, 60), True)


def test_siemens_timing_bins_come_from_the_middle_outwards(tmp_path):
    """The order is 0, +1, -1, +2, ..., as in STIR's find_timing_poss_sequence."""
    changes = [("2008", "1104"), ("{64,63,63}", "{55,54,54}"), (":=190", ":=163"), ("types:=2", "types:=1")]
    stored = np.repeat(np.arange(13, dtype="<i2"), 163 * 24)
    path = save(tmp_path, SIEMENS, "scan.s", stored, *changes, "%number of TOF time bins:=13")
    assert values_of(path)[:, 0, 0, 0].tolist() == [12, 10, 8, 6, 4, 2, 0, 1, 3, 5, 7, 9, 11]


def test_siemens_compression_is_refused_by_name(data):
    with pytest.raises(InputError, match=r"compression.*e7 tools"):
        read_sinogram(data("interfile-headers/samples/mMR_sinogram.s.hdr"))


@pytest.mark.parametrize(
    ("header", "change", "cause"),
    [
        (SIEMENS, ("data sets:=1", "data sets:=3"), "several beds"),
        (SIEMENS, "%number of normalization components:=8", "normalisation components"),
        (SIEMENS, ("{64,63,63}", "{64,63,62}"), "segment table"),
        (SIEMENS, ("2008", "9999"), "originating system"),
        (SINOGRAM, "Scanner geometry (BlocksOnCylindrical/Cylindrical/Generic) := Generic", "'Generic'"),
        (SINOGRAM, "!type of data := Tomographic", "SPECT"),
        (SINOGRAM, "data compression := huffman", "data compression"),
        (SINOGRAM, ("float", "ascii"), "number format"),
        (SINOGRAM, ("[3] := view", "[3] := energy"), "storage orders"),
        (SINOGRAM, ("{ -1,0,1}", "{0,0,1}"), "overlap"),
        (SINOGRAM, ("0.4", "0,4"), "distance between rings"),
        (SINOGRAM, ("scan.s", "gone.s"), "gone.s.* is missing"),
        (SINOGRAM, ("[3] := 4", "[3] := 40"), "has 800 bytes.* 8,000"),
        (SINOGRAM, ("[3] := 4", "[3] := 4000000000"), "limit"),
        (SINOGRAM, ("rings := 4", "rings := 1e12"), "limit"),
        (SINOGRAM, "number of time frames := 1e12", "limit"),
        (SINOGRAM, (SINOGRAM, ""), "empty"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_cannot_be_read_is_refused_with_its_cause(tmp_path, header, change, cause):
    path = save(tmp_path, header, "scan.s", BY_VIEW, change)
    with pytest.raises(InputError, match=cause) as refusal:
        read_sinogram(path)
    assert str(refusal.value).startswith(str(path))


@pytest.mark.parametrize("name", ["absent.hs", "absent.npy", "absent.npz", "."])
def test_an_absent_file_is_refused(tmp_path, name):
    with pytest.raises(InputError):
        read_sinogram(tmp_path / name)


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "NaN"), (np.inf, "infinite"), (-1, "negative")])
def test_bad_values_are_refused(tmp_path, value, cause):
    sinogram = read_sinogram(save(tmp_path, SINOGRAM, "scan.s", np.append(BY_VIEW[:-1], np.float32(value))))
    with pytest.raises(InputError, match=cause):
        sinograms.check_values(sinogram)


def test_sinograms_of_one_shape_but_different_scanners_are_refused(plain):
    first = read_sinogram(plain)
    second = read_sinogram(save(plain.parent, SINOGRAM, "scan.s", BY_VIEW, ("(cm) := 20", "(cm) := 30")))
    with pytest.raises(InputError, match="radius in mm: 155 against 105"):
        sinograms.require_same_scan(second, first)


def test_a_template_does_not_lend_its_nuclide(tmp_path):
    """STIR goes by the name, and would correct carbon's decay as fluorine's."""
    like = save(tmp_path, SINOGRAM, "scan.s", BY_VIEW, "radionuclide name[1] := ^18^Fluorine")
    carbon = Acquisition(half_life=1221.66)
    write_sinogram(VALUES, read_layout(like), tmp_path / "out.hs", acquisition=carbon, like=like)
    lines = [line for line in (tmp_path / "out.hs").read_text().splitlines() if "radionuclide" in line]
    assert lines == ["radionuclide halflife (sec) [1] := 1221.66"]


@pytest.mark.parametrize("suffix", [".hs", ".npy", ".npz"])
def test_the_acquisition_is_kept_and_a_projection_is_not_called_a_histogram(plain, suffix):
    layout, path = read_layout(plain), plain.parent / f"é out{suffix}"
    acquisition = Acquisition(
        patient_position="FFP",
        frame=Frame(5, 2.5),
        half_life=1221.66,
        bed_position=(-3, 1),
        histogrammed=True,
    )
    assert all(file.exists() for file in write_sinogram(VALUES, layout, path, acquisition=acquisition))
    assert read_sinogram(path).acquisition() == acquisition
    assert np.array_equal(values_of(path), VALUES)
    write_sinogram(VALUES, layout, plain.parent / "projected.hs", like=path)
    assert sinograms.read_acquisition(plain.parent / "projected.hs") == replace(
        acquisition, histogrammed=False
    )
