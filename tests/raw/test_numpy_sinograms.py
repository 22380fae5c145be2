import json

import numpy as np
import pytest

from mkrem_adapters.formats.sinograms import read_sinogram, write_sinogram
from mkrem_plugin.errors import InputError
from raw.samples import SEGMENTS, VALUES


def header(differences=(-1, 0, 1), **changes):
    segments = [
        {"min_ring_difference": n, "max_ring_difference": n, "planes": 4 - abs(n)} for n in differences
    ]
    scanner = {"rings": 4, "detectors_per_ring": 8, "radius": 105, "ring_spacing": 4}
    layout = {"scanner": scanner, "segments": segments, "views": 4, "bins": 5}
    return json.dumps({"format": "mkrem-sinogram", "version": 1, "layout": layout} | changes)


def save_npy(folder, values, text):
    np.save(folder / "scan.npy", values)
    (folder / "scan.json").write_text(text)
    return folder / "scan.npy"


@pytest.mark.parametrize("values", [VALUES, VALUES.astype(">i2"), np.asfortranarray(VALUES, float)])
@pytest.mark.parametrize("write", [np.savez, np.savez_compressed, None])
def test_files_that_numpy_wrote(tmp_path, values, write):
    path = tmp_path / "scan.npz" if write else save_npy(tmp_path, values, header())
    if write:
        write(path, data=values, header=header())
    assert np.array_equal(read_sinogram(path).data, VALUES)


def test_segments_in_another_order_are_sorted(tmp_path):
    stored = np.concatenate([VALUES[SEGMENTS[n]] for n in (1, 2, 0)])
    assert np.array_equal(read_sinogram(save_npy(tmp_path, stored, header((0, 1, -1)))).data, VALUES)


def test_numpy_reads_what_we_write(data, tmp_path):
    sinogram = read_sinogram(data("stir-layouts/tof.hs"))
    for name in ("out.npy", "out.npz"):
        write_sinogram(sinogram.data, sinogram.layout, tmp_path / name)
        assert read_sinogram(tmp_path / name).layout == sinogram.layout
    assert np.array_equal(np.load(tmp_path / "out.npy"), sinogram.data)
    with np.load(tmp_path / "out.npz") as archive:
        assert np.array_equal(archive["data"], sinogram.data)


@pytest.mark.parametrize(
    ("values", "text", "cause"),
    [
        (VALUES.astype(object), header(), "Pickles"),
        (VALUES[:, :3], header(), "shape"),
        (VALUES, header(version=2), "Upgrade"),
        (VALUES, header(layout={}), "not valid"),
        (VALUES, header()[:40], "damaged"),
        (VALUES, header().replace('"views": 4', '"views": 4000000000'), "limit"),
    ],
    ids=["pickle", "shape", "version", "no layout", "cut", "huge"],
)
def test_refusals(tmp_path, values, text, cause):
    with pytest.raises(InputError, match=cause):
        read_sinogram(save_npy(tmp_path, values, text))


@pytest.mark.parametrize("name", ["scan.npy", "scan.npz"])
@pytest.mark.parametrize("length", [0, 20, 500])
def test_a_short_file_is_refused(tmp_path, name, length):
    save_npy(tmp_path, VALUES, header())
    np.savez(tmp_path / "scan.npz", data=VALUES, header=header())
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:length])
    with pytest.raises(InputError):
        read_sinogram(tmp_path / name)


def test_an_array_without_a_header_is_refused(tmp_path):
    np.save(tmp_path / "scan.npy", VALUES)
    with pytest.raises(InputError, match=r"scan\.json is missing"):
        read_sinogram(tmp_path / "scan.npy")
