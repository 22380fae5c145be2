"""SUV against values worked by hand."""

import numpy as np
import pytest

from mkrem_adapters import Frame, Volume
from mkrem_adapters.data import Bed, Patient, Scaling, Timing, Tracer
from mkrem_adapters.formats.decay import as_one_bed
from mkrem_adapters.formats.suv import in_suv, missing_for_suv, suv_factors
from mkrem_plugin import InputError


def pet(**changes):
    """350 MBq in 70 kg, scanned from one half-life after the injection."""
    facts = {
        "units": "Bq/ml",
        "frames": (Frame(100, 1000),),
        "decay_correction": "START",
        "half_life": 1000.0,
        "timing": Timing(scan_start=100, injection=-900, corrected_to=1100),
        "tracer": Tracer(dose=350e6),
        "patient": Patient(weight=70, height=1.75, sex="M"),
    }
    return Volume(np.full((2, 2, 4), 5000, "f4"), np.eye(4), **facts | changes)


@pytest.mark.parametrize(
    ("changes", "suv"),
    [
        ({"decay_correction": "ADMIN", "timing": Timing(), "half_life": None}, 1),
        ({}, 2),
        ({"decay_correction": None}, 4),
        ({"decay_correction": "NONE"}, 2 * 1.386294),  # over one half-life the mean is 1 / (2 ln 2)
        ({"units": "kBq/cc"}, 2000),
        ({"units": "nCi/mL"}, 74),
        ({"units": "counts", "scaling": Scaling(to_activity=0.5)}, 1),
        ({"units": "counts", "scaling": Scaling(to_suv=0.001), "tracer": Tracer()}, 5),
        ({"units": "g/ml", "patient": Patient()}, 5000),
        ({"units": "g/ml", "scaling": Scaling(suv_type="LBM")}, 5000 * 70 / 57.8),
        ({"units": "g/ml", "scaling": Scaling(suv_type="LBMJAMES128")}, 5000 * 70 / 56.52),
        ({"units": "g/ml", "scaling": Scaling(suv_type="LBMJANMA")}, 5000 * 70 / 55.857),
        ({"units": "g/ml", "scaling": Scaling(suv_type="IBW")}, 5000 * 70 / 72.38),
        ({"units": "cm2/ml"}, 5000 * 70 / 18.4814),
    ],
)
def test_suv(changes, suv):
    image = in_suv(pet(**changes))
    assert (image.data.shape, image.units) == ((2, 2, 4), "g/ml")
    np.testing.assert_allclose(image.data, suv, rtol=2e-5)
    np.testing.assert_allclose(in_suv(image).data, image.data)


def test_all_that_is_missing_is_named():
    image = pet(tracer=Tracer(), timing=Timing(), units=None)
    assert missing_for_suv(image) == ["values in Bq/ml", "the injected dose", "the time of the injection"]
    with pytest.raises(InputError, match="whether and to which time decay"):
        suv_factors(pet(decay_correction=None, timing=Timing(injection=0)))


def test_each_bed_position_has_its_own_decay():
    beds = (Bed(0, 0, 1, 100, 1000), Bed(0, 2, 3, 1100, 1000))
    image = pet(decay_correction="NONE", timing=Timing(injection=-900, beds=beds))
    for each in (image, as_one_bed(image)):
        np.testing.assert_allclose(in_suv(each).data[0, 0], np.array([2, 2, 4, 4]) * 1.386294, rtol=1e-5)
    assert suv_factors(as_one_bed(image)).shape == (1, 1, 1, 1)
