import numpy as np
import pytest

from mkrem_adapters.alignment.resample import resample
from mkrem_adapters.formats.images import read_image
from mkrem_adapters.formats.placement import default_placement, grid_of
from mkrem_adapters.formats.sinograms import read_layout, read_sinogram
from mkrem_plugin.corrections import attenuation_factors, attenuation_map
from mkrem_plugin.corrections.attenuation import Survival
from mkrem_plugin.errors import InputError
from mkrem_plugin.projectors import SinogramProjector, sinogram
from projectors.cases import GRID, SPAN3, ball

# Mostly air, then lung, water, bone and a little metal.
COUNTS = [5000, 100, 600, 80, 2]
PER_CM = np.repeat([0, 0.03, 0.096, 0.15, 0.7], COUNTS)
HOUNSFIELD = np.repeat([-1024, -700, 0, 1000, 3000], COUNTS)


@pytest.mark.parametrize("voxel_size", [None, (2.0, 2.0, 3.0)])
def test_factors_agree_with_stirs(data, voxel_size):
    volume, wanted = (
        read_image(data("stir-layouts/mu.hv")),
        read_sinogram(data("stir-layouts/attenuation.hs")),
    )
    layout = wanted.layout
    placement = default_placement(layout, "HFS", voxel_size) if voxel_size else grid_of(volume, layout, "HFS")
    wide = placement.covering(volume, radius=layout.scanner.radius, half_length=30)
    mu = resample(type(volume)(attenuation_map(volume.data), volume.affine), wide.grid.shape, wide.affine)
    factors = attenuation_factors(SinogramProjector(layout, wide.grid), mu)
    errors = np.abs(factors - wanted.data)
    assert errors.max() < 0.03


@pytest.mark.parametrize(
    ("scale", "units"), [(1, None), (0.1, None), (1, "1/cm"), (0.1, "MM^-1"), (10_000, "1e-4/cm")]
)
def test_the_unit_is_found_or_taken(scale, units):
    assert attenuation_map(PER_CM * scale, units=units) == pytest.approx(PER_CM / 10, rel=1e-5)


def test_noise_in_the_air_does_not_hide_the_unit():
    noise = np.random.default_rng(0).normal(0, 0.001, PER_CM.size)
    mu = attenuation_map(PER_CM + noise)
    assert mu.min() == 0
    assert mu[PER_CM == 0.096].mean() == pytest.approx(0.0096, rel=0.01)


@pytest.mark.parametrize(("kvp", "bone"), [(None, 0.1493), (80, 0.1373), (140, 0.154)])
def test_a_ct_is_converted_by_its_tube_voltage(kvp, bone):
    per_cm = 10 * attenuation_map(HOUNSFIELD.astype(np.int16), kvp=kvp)
    assert [per_cm[value == HOUNSFIELD][0] for value in (-1024, -700, 0, 1000)] == pytest.approx(
        [0, 0.0288, 0.096, bone], abs=1e-4
    )


def test_a_real_ct_of_a_thigh_is_mostly_like_water(data):
    ct = read_image(data("dicom-sts002-pet-t1-ct"), series="CT")
    mu = attenuation_map(ct.data, units=ct.units)
    assert np.median(mu[ct.data > -300]) == pytest.approx(0.0096, rel=0.08)


@pytest.mark.parametrize(
    ("values", "units"),
    [
        (PER_CM, "1/mm"),
        (PER_CM / 10, "1/cm"),
        (PER_CM, "HU"),
        (PER_CM, "Bq/ml"),
        (PER_CM * 10, None),
        (PER_CM / 3, None),
        (PER_CM * 0, None),
        (PER_CM * 0 - 1000, None),
        (np.append(PER_CM, 500), None),
        (HOUNSFIELD + 1024, None),
        (HOUNSFIELD, "1/cm"),
    ],
)
def test_implausible_values_are_refused_with_a_question(values, units):
    with pytest.raises(InputError, match="--mu-units"):
        attenuation_map(values, units=units)


def test_nan_and_a_timed_projector_are_refused(data):
    with pytest.raises(InputError, match="NaN"):
        attenuation_map(np.append(PER_CM, np.nan))
    layout = read_layout(data("stir-layouts/tof.hs"))
    grid = default_placement(layout, "HFS").grid
    with pytest.raises(InputError, match="time of flight"):
        attenuation_factors(SinogramProjector(layout, grid), np.zeros(grid.shape))


def test_survival_keeps_the_factors_of_two_maps_to_a_part_in_a_thousand(monkeypatch):
    monkeypatch.setattr(sinogram, "_BATCH", 2000)  # so that the views come in several runs
    maps = np.float32([0.08 * ball(GRID), 0.01 * np.random.default_rng(0).random(GRID.shape)])
    both = Survival(SPAN3, GRID, maps[0])
    both.include(Survival(SPAN3, GRID, maps[1]))
    expected = np.exp(-SinogramProjector(SPAN3, GRID)(maps.sum(axis=0)))
    assert expected.min() < 0.1
    np.testing.assert_allclose(np.asarray(both), expected, rtol=1e-3)
