import csv

import numpy as np
import pytest

from mkrem_plugin import InputError
from mkrem_plugin.quantification import Blood, fit_kinetics
from quantification.tracer import (
    DURATIONS,
    REFERENCE,
    SAMPLE_TIMES,
    STARTS,
    binding,
    plasma,
    tissue,
    whole_blood,
)

BINDING, DELIVERY = np.array([-0.2, 0, 0.1, 0.5, 1, 2, 4]), np.array([0.5, 1, 0.9, 0.7, 1.1, 1.3, 0.9])
GREY = ("ctx", "thalamus", "caudate", "putamen", "pallidum", "hippocampus", "amygdala", "accumbens")


def targets():
    return np.transpose([binding(*each) for each in zip(BINDING, DELIVERY, strict=True)])


def with_reference(curves, model, **options):
    return fit_kinetics(curves, model, STARTS, DURATIONS, reference=tissue(*REFERENCE), **options)


def samples(later=0.0, scale=1.0, until=np.inf):
    times = SAMPLE_TIMES[until >= SAMPLE_TIMES]
    return Blood(times + later, scale * plasma(times / 60), scale * whole_blood(times / 60))


def with_blood(rates, model, blood=None, **options):
    return fit_kinetics(tissue(*rates), model, STARTS, DURATIONS, blood=blood or samples(), **options)


@pytest.mark.parametrize("model", ["srtm", "srtm2", "mrtm2", "logan"])
def test_a_reference_model_recovers_the_binding(model):
    fit = with_reference(targets(), model, half_life=1221.7)
    np.testing.assert_allclose(1 + fit.values["BPnd"], 1 + BINDING, rtol=0.002)
    np.testing.assert_allclose(fit.values.get("R1", DELIVERY), DELIVERY, rtol=0.005)
    np.testing.assert_allclose(fit.fitted[-10:], targets()[-10:], rtol=0.002)
    assert fit.constants.get("k2_prime", REFERENCE[1]) == pytest.approx(REFERENCE[1], rel=0.005)


@pytest.mark.parametrize(
    ("model", "rates", "expected"),
    [
        ("1tcm", (0.5, 0.1, 0, 0, 0.05), {"VT": 5, "K1": 0.5, "k2": 0.1}),
        ("2tcm", (0.3, 0.15, 0.08, 0.04, 0.05), {"VT": 6, "K1": 0.3, "k2": 0.15, "k3": 0.08, "k4": 0.04}),
        ("2tcm", (0.1, 0.3, 0.1, 0.02), {"VT": 2, "K1": 0.1, "k2": 0.3, "k3": 0.1, "k4": 0.02}),
        ("2tcm-irr", (0.1, 0.14, 0.06, 0, 0.05), {"Ki": 0.03, "K1": 0.1, "k2": 0.14, "k3": 0.06}),
        ("logan", (0.5, 0.1), {"VT": 5}),
        ("patlak", (0.1, 0.14, 0.06), {"Ki": 0.03}),
    ],
)
def test_a_model_with_blood_recovers_the_rates(model, rates, expected):
    fit = with_blood(rates, model)
    assert {name: fit.values[name] for name in expected} == pytest.approx(expected, rel=0.01)
    assert fit.values.get("vB", 0) == pytest.approx((*rates, 0, 0, 0)[4], abs=0.002)


def test_a_given_blood_volume_is_taken_out_of_a_plot():
    fit = with_blood((0.5, 0.1, 0, 0, 0.1), "logan", blood_volume=0.1)
    assert fit.values["VT"] == pytest.approx(5, rel=0.002)
    np.testing.assert_allclose(fit.fitted[-5:], tissue(0.5, 0.1, 0, 0, 0.1)[-5:], rtol=0.002)


def test_patlak_with_a_reference_gives_the_influx_over_its_volume():
    """Once the input falls slowly, the reference holds about K1 / (k2 - 0.0104) times it."""
    fit = fit_kinetics(tissue(0.1, 0.5, 0.05), "patlak", STARTS, DURATIONS, reference=tissue(0.1, 0.5))
    assert fit.values["Ki"] == pytest.approx(0.1 * 0.05 / 0.55 / (0.1 / 0.5), rel=0.01)


@pytest.mark.parametrize("later", [-90.0, -12.0, 25.0, 100.0])
def test_the_delay_of_the_blood_is_found(later):
    fit = with_blood((0.3, 0.15, 0.08, 0.04, 0.05), "2tcm", samples(later))
    assert fit.constants["delay"] == pytest.approx(-later, abs=0.5)
    assert fit.values["K1"] == pytest.approx(0.3, rel=0.01)


def test_noise_in_long_frames_is_not_taken_for_another_clock():
    firsts = [0, 9, 13, 16, 20, 23, 25, 27, 29, 31, 33, 34, 35]
    durations = np.add.reduceat(DURATIONS, firsts)
    curve = np.add.reduceat(tissue(0.3, 0.15, 0.08, 0.04) * DURATIONS, firsts) / durations
    for noise in np.random.default_rng(0).normal(1, 0.03, (4, len(firsts))):
        fit = fit_kinetics(curve * noise, "logan", STARTS[firsts], durations, blood=samples(), t_star=1800)
        assert fit.values["VT"] == pytest.approx(6, rel=0.1)


def test_an_infusion_is_not_taken_for_another_clock():
    """The plasma rises in a straight line, so the integral of what a trap takes up is a cubic."""
    edges = np.append(STARTS, 5400) / 60
    trapped = np.diff(0.02 * edges**3 / 6) / np.diff(edges)
    fit = fit_kinetics(trapped, "patlak", STARTS, DURATIONS, blood=Blood(SAMPLE_TIMES, SAMPLE_TIMES / 60))
    assert fit.values["Ki"] == pytest.approx(0.02, rel=0.001)


def test_blood_that_ends_early_is_continued():
    assert with_blood((0.5, 0.1), "1tcm", samples(until=3600)).values["VT"] == pytest.approx(5, rel=0.01)


def test_patlak_needs_only_late_frames():
    late = STARTS >= 2400
    fit = fit_kinetics(
        tissue(0.1, 0.14, 0.06)[late], "patlak", STARTS[late], DURATIONS[late], blood=samples()
    )
    assert fit.values["Ki"] == pytest.approx(0.03, rel=0.01)


@pytest.mark.parametrize("model", ["srtm", "mrtm2"])
def test_a_coffee_break_is_bridged(model):
    kept = (STARTS < 1800) | (STARTS >= 3600)
    fit = fit_kinetics(
        targets()[kept], model, STARTS[kept], DURATIONS[kept], reference=tissue(*REFERENCE)[kept]
    )
    np.testing.assert_allclose(1 + fit.values["BPnd"], 1 + BINDING, rtol=0.02)


def test_a_fit_that_fails_has_a_status_and_no_value():
    good, gap = binding(1, 1), np.where(STARTS == 600, np.nan, binding(1, 1))
    noise = np.random.default_rng(0).normal(size=len(STARTS))
    fit = with_reference(np.transpose([good, tissue(0.5, 0), gap, 0 * good, noise]), "srtm")
    assert fit.status[:4].tolist() == ["ok", "at a bound", "no data", "no data"]
    for each in (*fit.values.values(), *fit.errors.values(), fit.fitted[-1]):
        assert np.isfinite(each).tolist() == [True, False, False, False, False]


def noisy(curve, count, seed=0):
    """With the variance that the weights stand for."""
    weights = DURATIONS * 0.5 ** ((STARTS + DURATIONS / 2) / 1221.7)
    return (
        curve[:, None]
        + np.random.default_rng(seed).normal(size=(len(curve), count)) * 8000 / np.sqrt(weights)[:, None]
    )


@pytest.mark.parametrize("model", ["srtm", "srtm2"])
def test_standard_errors_are_the_spread_of_independent_noise(model):
    given = {"half_life": 1221.7} | ({"k2_prime": REFERENCE[1]} if model == "srtm2" else {})
    curves = noisy(binding(1, 1.1), 1000)
    fit, unweighted = (with_reference(curves, model, weighted=each, **given) for each in (True, False))
    for name in ("BPnd", "R1", "k2"):
        assert np.median(fit.errors[name]) == pytest.approx(fit.values[name].std(), rel=0.1)
    assert fit.values["R1"].std() < 0.9 * unweighted.values["R1"].std()


def test_replicates_show_the_noise_that_frames_share():
    """A factor on a whole curve leaves no residual, and scales 1 + BPnd."""
    curve, reference = binding(1, 1.1), tissue(*REFERENCE)
    fit = with_reference(curve, "srtm", replicates=[(scale * curve, reference) for scale in (0.9, 1, 1.1)])
    assert fit.errors["BPnd"] < 0.001
    assert fit.deviations["BPnd"] == pytest.approx(0.2, rel=0.001)


def test_an_image_gives_maps():
    image = np.tile(targets().astype(np.float32)[:, None, None], (1, 30, 30, 1))
    image[:, 0] = 0
    values = with_reference(image, "srtm2").values["BPnd"]
    assert np.isnan(values[0]).all()
    np.testing.assert_allclose(values[1:], np.broadcast_to(BINDING, (29, 30, 7)), atol=0.01)


@pytest.mark.parametrize(
    ("fit", "cause"),
    [
        (lambda: with_blood((0.5, 0.1), "srtm"), "needs a reference region"),
        (lambda: with_reference(targets(), "2tcm"), "needs the blood"),
        (lambda: with_reference(targets(), "srtm", t_star=600), "has no t-star"),
        (lambda: with_reference(targets(), "logan", t_star=4500), "an earlier t"),
        (lambda: with_reference(targets()[1:], "srtm"), "times for 36 frames"),
        (lambda: with_reference(binding(0, 1), "mrtm2"), "k2' cannot be found"),
        (lambda: with_blood((0.5, 0.1), "1tcm", samples(scale=1e-3)), "Check the units"),
        (lambda: with_blood((0.5, 0.1), "1tcm", samples(until=90)), "zero of its clock"),
        (lambda: with_blood((0.5, 0.1), "1tcm", samples(36_000)), "zero of its clock"),
        (lambda: with_blood((0.5, 0.1), "1tcm", samples(175)), "another clock"),
        (lambda: with_blood((0.5, 0.1), "1tcm", samples(-600)), "another clock"),
        (
            lambda: fit_kinetics(targets(), "srtm", STARTS + 2400, DURATIONS, reference=targets()[:, 1]),
            "40 minutes",
        ),
        (
            lambda: fit_kinetics(targets(), "srtm", STARTS / 60, DURATIONS / 60, reference=targets()[:, 1]),
            "seconds",
        ),
        (
            lambda: fit_kinetics(targets(), "srtm", STARTS, STARTS + DURATIONS, reference=targets()[:, 1]),
            "overlap",
        ),
        (
            lambda: fit_kinetics(targets(), "srtm", STARTS, DURATIONS, reference=0 * STARTS),
            "reference region",
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused(fit, cause):
    with pytest.raises(InputError, match=cause):
        fit()


@pytest.mark.parametrize("subject", ["01", "02"])
@pytest.mark.parametrize("model", ["srtm", "srtm2", "mrtm2"])
def test_real_curves_give_the_fits_that_their_authors_deposited(data, subject, model):
    stem = f"curves-dasb/sub-{subject}_ses-rescan_pvc-agtm_desc-mc"
    table = np.genfromtxt(data(f"{stem}_tacs.tsv"), names=True)
    with data(f"{stem}_km-{model}.tsv").open() as file:
        theirs = {row[model.upper()]: float(row["BPnd"]) for row in csv.DictReader(file, delimiter="\t")}
    names = [name for name in theirs if any(word in name for word in GREY)]
    times = table["frame_start"], table["frame_end"] - table["frame_start"]
    curves = np.transpose([table[name] for name in names])
    fit = fit_kinetics(curves, model, *times, reference=table["reference"], weighted=False)
    assert np.mean(fit.status == "ok") > 0.9
    assert np.nanmedian(abs((1 + fit.values["BPnd"]) / [1 + theirs[name] for name in names] - 1)) < 0.015
