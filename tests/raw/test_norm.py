"""Siemens' normalisation components, and the dead time and calibration that come with them."""

import numpy as np
import pytest

from cli.studio import difference, mkrem, reconstructed, record, refused, surprises
from mkrem_adapters import read_sinogram
from mkrem_adapters.formats.raw import read_norm
from mkrem_adapters.formats.scanners import MMR
from mkrem_plugin import SinogramLayout
from mkrem_plugin.corrections import normalisation_factors
from mkrem_plugin.corrections.normalisation import live_fractions
from raw import mmr
from raw.mmr import MAPS, PLAIN, QUICK, found_ball
from raw.samples import SINOGRAM, VALUES, edited, save


def edit(path, *changes):
    path.write_text(edited(path.read_text(), *changes))


@pytest.mark.parametrize(
    ("span", "views", "segment", "plane", "pairs"),
    [
        (1, 252, 60 + 18, 20, [(20, 38)]),
        (1, 252, 60 - 60, 3, [(63, 3)]),
        (11, 252, 5, 13, [(9, 4), (8, 5), (7, 6), (6, 7), (5, 8), (4, 9)]),
        (11, 252, 5 - 1, 2, [(7, 1), (8, 0)]),
        (11, 126, 5 + 5, 0, [(0, 50)]),
    ],
)
def test_a_bin_adds_up_its_pairs_of_crystals(export, span, views, segment, plane, pairs):
    layout = SinogramLayout.from_span(MMR.scanner(), bins=344, views=views, span=span, max_ring_difference=60)
    norm, singles = read_norm("norm.n.hdr"), np.linspace(1e4, 3e5, 224)
    factors = normalisation_factors(layout, norm.components, norm.live_fractions(singles))
    lines = np.arange(252)[:, None], np.arange(344) - 172
    expected = sum(mmr.efficiency(*np.array(pair), *lines, singles) for pair in pairs)
    found = factors[layout.segment_planes()[segment].start + plane]
    np.testing.assert_allclose(found, expected.reshape(views, -1, 344).sum(axis=1), rtol=1e-5)


@pytest.mark.parametrize("bins", [95, 96])
def test_fewer_bins_are_the_middle_ones(export, bins):
    components = read_norm("norm.n.hdr").components
    whole, part = (
        normalisation_factors(
            SinogramLayout.from_span(MMR.scanner(), bins=count, span=11, max_ring_difference=60), components
        )[400]
        for count in (344, bins)
    )
    np.testing.assert_allclose(part, whole[:, 172 - bins // 2 :][:, :bins], rtol=1e-6)


@pytest.mark.parametrize("flags", ["", "--span 3", "--voxel-size 9,9,4", "--frames 2x30", "--frames 20-60"])
def test_the_image_is_in_becquerels_at_the_start(export, flags):
    result = mkrem(f"reconstruct {PLAIN} {QUICK} {flags} -o out.nii")
    means, distance = found_ball("out.nii")
    assert means == pytest.approx(1, abs=0.025)
    assert distance < 1
    assert not surprises(result)


def test_a_sinogram_brings_its_own_singles_and_delayeds(export):
    header, data = mmr.sinogram_files()
    save(export, header, "scan.s", data)
    reconstructed(f"header.hdr --norm norm.n {MAPS} {QUICK}")
    assert found_ball("out.nii")[0] == pytest.approx(1, abs=0.025)
    assert "23.2%" in record("out.nii")["corrections"]["dead time"]


def test_a_file_without_singles_is_refused_as_it_would_be_too_low(export):
    words = mmr.list_words()
    words[words >> 29 != 0b101].tofile("scan.l")
    command = f"reconstruct {PLAIN} {QUICK} --frames 30 -o out.nii"
    assert "--no-dead-time" in refused(export, command)
    (warning,) = surprises(mkrem(command, "--force"))
    assert "no singles" in warning
    assert found_ball("out.nii")[0] == pytest.approx(1 - 0.232, abs=0.02)
    assert record("out.nii")["corrections"]["dead time"] == "not applied"


def test_a_calibration_replaces_that_of_the_file(export):
    own = 2.05 * mmr.QUANTIFICATION / mmr.BRANCHING
    doubled = reconstructed(f"{PLAIN} {QUICK} --calibration {2 * own}")
    assert difference(doubled / 2, reconstructed(f"{PLAIN} {QUICK}")) < 1e-4


@pytest.mark.parametrize("term", ["background", "additive"])
def test_the_terms_of_a_histogram_give_the_same_image(export, term):
    mkrem(f"histogram {PLAIN} {mmr.NO_SCATTER} --frames 2x30 -o p.hs --multiplicative m.hs --{term} b.hs")
    planes = [0, 62 + 63, 63 + 64 + 5]  # by rising ring difference; Siemens stores 0, -1, +1
    pairs, lines = np.array([(1, 0), (62, 62), (5, 6)]).T[:, :, None, None], (np.arange(252)[:, None], 39)
    rate = np.log(2) / mmr.HALF_LIFE
    per_becquerel = (
        (np.exp(-30 * rate) - np.exp(-60 * rate)) / rate * mmr.BRANCHING / 2.05 / mmr.QUANTIFICATION
    )
    in_air = read_sinogram("m_f02.hs").data[...][planes, :20, -1]
    expected = per_becquerel * mmr.efficiency(*pairs, *lines, mmr.singles_at(30))[:, :20, 0]
    np.testing.assert_allclose(in_air, expected, rtol=1e-4)
    terms = " ".join(f"--multiplicative m_f0{n}.hs --{term} b_f0{n}.hs" for n in (1, 2))
    stored = reconstructed(f"p_f01.hs p_f02.hs {terms} {QUICK}")
    assert record("out.nii")["corrections"]["calibration"].startswith("applied")
    direct = reconstructed(f"{PLAIN} {QUICK} --frames 2x30 --coordinates isocentre")
    assert difference(stored, direct) < 0.02  # `reconstruct` projects the mu-map on the image's 6 mm voxels
    assert stored.sum() == pytest.approx(direct.sum(), rel=0.005)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (("system:=2008", "system:=1104"), "Siemens mCT"),
        (("system:=2008", "system:=9999"), "9999"),
        (("[1]:=430", "[1]:=350"), "350 to 610 keV"),
        (("{504,64}", "{504,55}"), "crystal efficiencies"),
        (("crystal interference", "other"), "lacks the component 'crystal interference'"),
        (("LITTLEENDIAN", "BIGENDIAN"), "not a normalisation's"),
        (("data file:=norm.n", "data file:=gone.n"), "gone.n"),
    ],
)
def test_a_normalisation_that_does_not_fit_is_refused_by_name(export, change, cause):
    edit(export / "norm.n.hdr", change)
    message = refused(export, f"reconstruct scan.l.hdr --norm norm.n.hdr {QUICK} -o out.nii -q")
    assert "norm.n.hdr" in message
    assert cause in message


def test_other_files_in_a_normalisations_place_are_refused_by_name(export):
    command = f"{QUICK} -o out.nii -q"
    assert "listmode data" in refused(export, f"reconstruct scan.l.hdr --norm scan.l.hdr {command}")
    assert "mu.nii" in refused(export, f"reconstruct scan.l.hdr --norm mu.nii {command}")
    assert "--norm" in refused(export, f"reconstruct scan.l.hdr --normalisation norm.n.hdr {command}")
    save(export, SINOGRAM, "scan.s", VALUES)
    assert "4 of 8" in refused(
        export, f"reconstruct header.hdr --norm norm.n.hdr --frames 60 --force {command}"
    )
    (export / "norm.n").write_bytes(mmr.norm_files()[1][:200_000])
    assert "200,000 bytes" in refused(export, f"reconstruct scan.l.hdr --norm norm.n.hdr {command}")


def test_an_old_normalisation_is_a_warning(export):
    edit(export / "norm.n.hdr", ("2020:03:02", "2019:12:02"))
    (warning,) = surprises(mkrem(f"reconstruct {PLAIN} {QUICK} -o out.nii"))
    assert "91 days" in warning


def test_both_kinds_of_dead_time_by_hand():
    assert live_fractions(np.array(1e5), 2e-6, 2.5e-6) == pytest.approx(np.exp(-0.16) / 1.25)
