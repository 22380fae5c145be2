import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

from mkrem_adapters.data import Frame
from mkrem_adapters.formats.listmode import (
    counted,
    describe_listmode,
    histogram,
    histogram_layout,
    is_listmode,
    open_listmode,
    parse_frames,
)
from mkrem_adapters.formats.placement import default_placement
from mkrem_adapters.formats.sinograms import read_layout, read_sinogram
from mkrem_plugin import SinogramProjector, reconstruct
from mkrem_plugin.corrections import detector_factors, estimate_randoms
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import layout_differences
from raw.samples import PETLINK, address, prompt, save, save_petlink, tag

REAL = "mmr-listmode/PET_ACQ_small.l.hdr.STIR"


def filled(sinogram):
    return {tuple(index.tolist()): int(sinogram[tuple(index)]) for index in np.argwhere(sinogram)}


def histogram_of(path, frame=None, **options):
    listmode = open_listmode(path)
    return histogram(listmode, histogram_layout(listmode, **options), frame)


def test_span_11_of_a_real_mmr_scan_equals_stirs(data, caplog):
    sinogram = histogram_of(data(REAL))
    assert "254816 of the 331257106 words" in caplog.text
    template = read_layout(data("interfile-headers/Siemens-mMR/template_span11.hs"))
    assert not layout_differences(sinogram.layout, template)
    stored = np.concatenate(
        [sinogram.data[planes].swapaxes(0, 1).ravel() for planes in template.segment_planes()]
    )
    with np.load(data("mmr-listmode/stir_span11_prompts.npz")) as stir:
        assert np.array_equal(stored[stir["index"]], stir["counts"])
    assert (stored.sum(), sinogram.delayeds.sum()) == (218881, 35320)
    assert sinogram.frame == Frame(0, 0.613)


def test_the_data_file_finds_its_header(data):
    path = data("mmr-listmode/small_listmode_file.l")
    assert is_listmode(path)
    assert is_listmode(data(REAL))
    assert not is_listmode(data("stir-brain/prompts.hs"))
    facts = describe_listmode(path)
    assert (facts["prompts"], facts["delayeds"], facts["patient_position"]) == (218881, 35320, "HFS")
    with pytest.raises(InputError, match="mkrem histogram"):
        read_sinogram(data(REAL))


@pytest.mark.slow
def test_the_real_scan_shows_a_brain_with_a_bright_rim(data):
    scan = histogram_of(data(REAL), span=33)
    grid = default_placement(scan.layout, scan.patient_position, 8.125).grid
    result = reconstruct(
        SinogramProjector(scan.layout, grid),
        scan.data,
        multiplicative=detector_factors(scan.layout, scan.data, histogrammed=scan.histogrammed),
        background=estimate_randoms(scan.layout, scan.delayeds),
        method="osem",
    )
    summed = result.image.sum(axis=2)
    inside = np.argwhere(summed > summed.max() / 2)
    assert (np.ptp(inside, axis=0) + 1) * 8.125 == pytest.approx((128, 180), abs=12)
    x, y = inside.mean(axis=0).round().astype(int)
    assert summed[x - 2 : x + 3, y - 2 : y + 3].mean() < 0.8 * np.quantile(summed[tuple(inside.T)], 0.9)


@pytest.mark.parametrize("word_type", ["<u4", ">u4"])
def test_addresses_by_hand(tmp_path, word_type):
    # The file's planes: 64 of ring difference 0, 63 of -1, 63 of +1, 62 of -2 and 62 of +2.
    places = [address(5, 7, 3), address(64 + 5, 251, 0), address(127 + 5, 251, 0), address(252 + 61, 0, 9)]
    words = [tag(0), *map(prompt, places), 0xFFFF0001, 0xA0000005, address(190, 1, 1)]
    order = f"image data byte order:={'BIG' if word_type[0] == '>' else 'LITTLE'}ENDIAN"
    path = save_petlink(tmp_path, words, order, word_type=word_type)
    fine, coarse = histogram_of(path), histogram_of(path, span=3)
    assert filled(fine.data) == {(130, 7, 3): 1, (67, 251, 0): 1, (194, 251, 0): 1, (313, 0, 9): 1}
    assert filled(fine.delayeds) == {(0, 1, 1): 1}
    assert filled(coarse.data) == {(62 + 10, 7, 3): 1, (62 + 11, 251, 0): 2, (62 + 127 + 61, 0, 9): 1}
    mashed = histogram(open_listmode(path), replace(coarse.layout, views=63, bins=5))
    assert filled(mashed.data) == {(72, 1, 0): 1}


def test_timing_bins_count_from_the_middle(tmp_path):
    changes = [
        ("2008", "1104"),
        ("bins:=1", "bins:=13"),
        ("views:=252", "views:=4"),
        ("difference:=2", "difference:=0"),
    ]
    size = 55 * 4 * 10
    path = save_petlink(
        tmp_path, [tag(0), prompt(0), prompt(size + 1), prompt(12 * size + 2), 3 * size + 4], *changes
    )
    timed = histogram_of(path)
    assert filled(timed.data) == {(6, 0, 0, 0): 1, (7, 0, 0, 1): 1, (0, 0, 0, 2): 1}
    assert filled(timed.delayeds) == {(0, 0, 4): 1}
    assert np.array_equal(histogram_of(path, timing=False).data, timed.data.sum(axis=0))


@pytest.mark.parametrize("chunk", [1, 4, 2**20])
def test_each_count_lands_in_one_frame(tmp_path, monkeypatch, chunk):
    monkeypatch.setattr("mkrem_adapters.formats.raw.petlink.EVENTS_AT_ONCE", chunk)
    words, events = [], iter(range(20))
    for time, count in [(None, 2), (0, 5), (99, 4), (100, 0), (199, 0), (200, 1), (250, 5), (299, 3)]:
        words += ([] if time is None else [tag(time)]) + [prompt(next(events)) for _ in range(count)]
    listmode = open_listmode(save_petlink(tmp_path, words))
    scans = [histogram(listmode, listmode.layout, frame) for frame in parse_frames("3x0.1")]
    direct = [scan.data[125].ravel()[:20].tolist() for scan in scans]
    assert direct == [[1] * 11 + [0] * 9, [0] * 20, [0] * 11 + [1] * 9]
    assert [scan.frame for scan in scans] == [Frame(0, 0.1), Frame(0.1, 0.1), Frame(0.2, 0.1)]


def test_a_frame_past_the_end_has_the_duration_that_was_recorded(tmp_path, caplog):
    path = save_petlink(tmp_path, [tag(0), prompt(1), tag(1499), prompt(2)])
    assert histogram_of(path, Frame(1, 60)).frame == Frame(1, 0.5)
    assert "cut to 0.5 s" in caplog.text
    assert not histogram_of(path, Frame(2, 60)).data.any()


@pytest.mark.parametrize(
    ("tail", "warning"), [(b"\x01\x02", "middle of a word"), (bytes(9000), "run of zeros")]
)
def test_a_damaged_end_is_left_out(tmp_path, caplog, tail, warning):
    words = np.array([tag(0), prompt(5), 7], "<u4")
    listmode = open_listmode(save(tmp_path, PETLINK, "scan.l", words.tobytes() + tail))
    assert (listmode.prompts, listmode.delayeds) == (1, 1)
    assert warning in caplog.text


def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch):
    monkeypatch.setattr("mkrem_adapters.formats.raw.petlink.EVENTS_AT_ONCE", 2**14)
    words = prompt(np.arange(2**22) % 5000)
    words[::1024] = tag(np.arange(2**12))
    path = save_petlink(tmp_path, words, ("difference:=2", "difference:=0"))
    histogram_of(path, Frame(0, 0.001))  # so that imports are not counted
    tracemalloc.start()
    total = histogram_of(path).data.sum()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == 2**22 - 2**12
    assert peak < 4e6  # the file has 16 MB


@pytest.mark.parametrize(
    ("words", "changes", "cause"),
    [
        ([], [], "no prompt"),
        ([prompt(2**29)] * 9, [], "outside the header's sinogram"),
        ([prompt(1)], [("(bits):=32", "(bits):=64")], "64-bit"),
        ([prompt(1)], ["horizontal bed translation:=continuous"], "continuous bed"),
        ([prompt(1)], [("scan.l", "gone.l")], "missing"),
        ([prompt(1)], [("views:=252", "views:=2000000000")], "limit"),
    ],
)
def test_refusals(tmp_path, words, changes, cause):
    with pytest.raises(InputError, match=cause):
        open_listmode(save_petlink(tmp_path, words, *changes))


@pytest.mark.parametrize(("size", "cause"), [(2**36, "no prompt"), (2**40, "limit")])
def test_a_huge_file_of_nothing_is_refused_unread(tmp_path, size, cause):
    path = save_petlink(tmp_path, [])
    with (tmp_path / "scan.l").open("wb") as file:
        file.truncate(size)
    with pytest.raises(InputError, match=cause):
        open_listmode(path)


def test_a_sinogram_that_the_events_cannot_fill_is_refused(data, tmp_path):
    listmode = open_listmode(save_petlink(tmp_path, [prompt(1)], ("compression:=1", "compression:=3")))
    for span, cause in [(1, "stored at span 3"), (0, "at least 1"), (99, "ring differences")]:
        with pytest.raises(InputError, match=cause):
            histogram_layout(listmode, span=span)
    with pytest.raises(InputError, match="different scanners"):
        histogram(listmode, read_layout(data("stir-brain/prompts.hs")))


@pytest.mark.parametrize("count", [255, 700])
def test_a_bin_may_hold_more_than_a_byte_does(tmp_path, count):
    listmode = open_listmode(save_petlink(tmp_path, [tag(0), *[prompt(address(5, 7, 3))] * count, prompt(0)]))
    counts = counted(listmode, histogram_layout(listmode), None)
    assert sorted(filled(counts).values()) == [1, count]
    assert counts.itemsize == (1 if count < 256 else 4)
