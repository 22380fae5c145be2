"""A Siemens mMR's files as they leave the scanner: in containers, and together in a folder."""

import json
from pathlib import Path

import numpy as np
import pydicom
import pytest

from cli.studio import mkrem, reconstructed, record, refused, surprises
from mkrem_adapters import read_sinogram
from mkrem_adapters.formats.listmode import histogram, open_listmode
from mkrem_adapters.formats.raw import read_norm
from raw import mmr
from raw.mmr import MAPS, PLAIN, QUICK, found_ball
from raw.vendor_files import (
    CONTAINERS,
    FRAME_OF_REFERENCE,
    LIST_MODE,
    NORM,
    SINOGRAM,
    STUDY,
    save_hardware,
    save_umap,
    wrap,
)

RUN = f"{QUICK} -q -o out.nii"


def wrap_list(path, **options):
    return wrap(Path(path), LIST_MODE, mmr.LIST_HEADER, mmr.list_words().tobytes(), **options)


def wrap_norm(path, **options):
    return wrap(Path(path), NORM, *mmr.norm_files(), **options)


@pytest.mark.parametrize("options", [{}, {"old": True}, {"implicit": True}], ids=["new", "old", "implicit"])
@pytest.mark.parametrize("suffix", CONTAINERS)
def test_each_container_holds_the_same_numbers(export, suffix, options):
    in_our_order = np.r_[64:127, :64, 127:190]
    listmode = open_listmode(wrap_list(f"a.{suffix}", **options))
    scan = histogram(listmode, listmode.layout)
    np.testing.assert_array_equal([scan.data, scan.delayeds], mmr.counts().sum(axis=0)[:, in_our_order])
    assert listmode.patient.weight == 70

    scan = read_sinogram(wrap(export / f"b.{suffix}", SINOGRAM, *mmr.sinogram_files(), **options))
    np.testing.assert_array_equal([scan.data[...], scan.delayeds[...]], mmr.counts()[0][:, in_our_order])

    norm = read_norm(wrap_norm(f"c.{suffix}", **options))
    assert norm.components.crystals[3, 10] == np.float32(mmr.components()["crystal efficiencies"][3, 9])
    assert norm.quantification == mmr.QUANTIFICATION


def test_each_container_gives_the_same_image(export):
    plain = reconstructed(f"{PLAIN} {QUICK}")
    pairs = [(wrap_list(f"a{n}.{each}"), wrap_norm(f"c{n}.{each}")) for n, each in enumerate(CONTAINERS)]
    for scan, norm in [*pairs, ("a0.bf", "c0.bf")]:
        np.testing.assert_array_equal(reconstructed(f"{scan} --norm {norm} {MAPS} {QUICK}"), plain)
    assert [Path(each["path"]).name for each in record("out.nii")["inputs"]["norm"]] == ["c0.dcm", "c0.bf"]


@pytest.mark.parametrize("name", ["a.IMA", "a.ptd", "c.IMA", "c.ptd", "c.bf", "c.dcm"])
@pytest.mark.parametrize("share", [0.999, 0.7, 0.001])
def test_a_cut_container_is_refused_by_name(export, name, share):
    container = (wrap_list if name[0] == "a" else wrap_norm)(name.replace(".bf", ".dcm"))
    content = Path(name).read_bytes()
    Path(name).write_bytes(content[: int(len(content) * (share / 2 if name == "c.dcm" else share))])
    words = container if name[0] == "a" else f"scan.l.hdr --norm {container}"
    assert container.name in refused(export, f"reconstruct {words} {RUN}")


def test_half_a_pair_is_refused_by_the_name_of_the_other(export):
    wrap_list("a.dcm").with_suffix(".bf").rename("b.bf")
    assert "a.bf is missing" in refused(export, f"reconstruct a.dcm {RUN}")
    assert ".dcm" in refused(export, f"reconstruct b.bf {RUN}")


@pytest.fixture
def folder(export):
    """As the scanner names them: nothing in a name tells a file's kind."""
    folder, (mu, table) = export / "patient", mmr.images()
    (folder / "raw").mkdir(parents=True)
    wrap_list(folder / "raw/1.3.12.1.dcm", TablePositionOrigin=(0, 0, -1200))
    wrap_norm(folder / "raw/1.3.12.2.IMA")
    wrap(folder / "raw/1.3.12.3.dcm", SINOGRAM, *mmr.sinogram_files())
    wrap(folder / "raw/1.3.12.4.dcm", "PET_PHYSIO", mmr.LIST_HEADER, bytes(400))
    (folder / "raw/1.3.12.5.ptd").write_bytes(b"dummy data" + bytes(400))
    save_umap(folder / "7", mu, GantryTableHomeOffset=(1, -150, -1500))
    save_hardware(folder / "umap_PT_2291734.v.hdr", table, (1, -150, -300))
    (folder / "notes.txt").write_text("Patient was calm.")
    return folder


def test_info_lists_what_a_folder_holds_and_lacks(folder):
    (folder / "raw/1.3.12.2.IMA").unlink()
    facts = json.loads(mkrem("info patient --json").stdout)
    names = {kind: [Path(each["path"]).name for each in facts[kind]] for kind in list(facts)[2:]}
    assert names == {
        "list_mode": ["1.3.12.1.dcm"],
        "sinogram": ["1.3.12.3.dcm"],
        "normalisation": [],
        "mu_map": ["7"],
        "hardware_mu_map": ["umap_PT_2291734.v.hdr"],
        "image": [],
        "unused_raw_data": ["1.3.12.4.dcm", "1.3.12.5.ptd"],
    }
    assert "physiological signals" in refused(folder, f"reconstruct patient/raw/1.3.12.4.dcm {RUN}")


def test_a_folder_gives_the_image_of_its_pieces_again_and_again(folder):
    plain = reconstructed(f"{PLAIN} {QUICK}")
    result = mkrem(f"reconstruct patient {QUICK} -o patient/mu_corrected.nii")
    assert not surprises(result)
    for words in (f"patient {QUICK}", "--settings patient/mu_corrected.nii"):
        np.testing.assert_allclose(reconstructed(words), plain, atol=0.01 * mmr.ACTIVITY)


def test_a_folder_in_doubt_lists_the_candidates(folder):
    wrap_norm(folder / "second.IMA")
    message = refused(folder, f"reconstruct patient {RUN}")
    assert all(word in message for word in ("second.IMA", "1.3.12.2.IMA", "--norm"))
    save_umap(folder / "8", mmr.images()[0])
    assert "--mu-series" in refused(folder, f"reconstruct patient --norm patient/second.IMA {RUN}")
    assert "neither list mode nor a sinogram" in refused(folder, f"reconstruct patient/7 {RUN}")


def test_a_container_and_what_was_extracted_from_it_are_one_piece(export):
    wrap_list("scan.dcm")
    wrap_norm("norm.IMA")
    mkrem(f"reconstruct . {RUN}")
    assert Path(record("out.nii")["inputs"]["prompts"][0]["path"]).name == "scan.dcm"
    assert found_ball("out.nii")[0] == pytest.approx(1, abs=0.025)


def test_a_damaged_piece_is_listed_and_stops_the_run(export):
    Path("patient").mkdir()
    Path("patient/a.IMA").write_bytes(wrap_list("a.IMA").read_bytes()[:50_000])
    assert "cut short" in mkrem("info patient").stdout
    assert "a.IMA: it is cut short" in refused(export, f"reconstruct patient {RUN}")


def test_one_list_of_corrections_reaches_every_output(folder):
    log = mkrem(f"reconstruct patient {QUICK} --no-dead-time -o out.nii --report out.html").stderr
    listed, sidecar = record("out.nii")["corrections"], json.loads(Path("out.json").read_text())
    page = Path("out.html").read_text(encoding="utf-8")
    assert {name for name, how in listed.items() if how == "not applied"} == {
        "dead time",
        "scatter",
    }
    assert all(f"Correction for {name}: {how}." in log and how in page for name, how in listed.items())
    assert all("no correction for scatter" in text for text in (log, page))
    assert sidecar["Corrections"] == listed
    assert sidecar["AttenuationCorrection"] == listed["attenuation"]

    mkrem(f"reconstruct patient {QUICK} --no-dead-time -o series")
    image = pydicom.dcmread(next(Path("series").glob("*.dcm")))
    assert image.CorrectedImage == sidecar["CorrectedImage"] == ["DECY", "NORM", "ATTN", "RAN", "DCAL"]
    assert (image.Units, sidecar["Units"]) == ("BQML", "Bq/mL")


@pytest.mark.parametrize("coordinates", ["isocentre", "stir"])
def test_dicom_joins_the_study_of_its_container(export, coordinates):
    mkrem(f"reconstruct {wrap_list('a.IMA')} {QUICK} --coordinates {coordinates} -o series")
    image = pydicom.dcmread(next(Path("series").glob("*.dcm")))
    assert (image.PatientID, image.StudyInstanceUID, image.SeriesTime) == ("BALL", STUDY, "100000")
    assert (image.FrameOfReferenceUID == FRAME_OF_REFERENCE) == (coordinates == "isocentre")
