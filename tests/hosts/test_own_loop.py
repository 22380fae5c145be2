"""The default method in a loop that the user steps, and pieces that take their strength from the scan."""

import numpy as np
import pytest

from hosts.toys import relative_error
from mkrem_plugin import (
    MKREM,
    GaussianBlur,
    IdentityKernel,
    ImageGrid,
    InputError,
    Pieces,
    Settings,
    reconstruct,
)
from mkrem_plugin.evaluation import brain_phantom, lesion_recovery, mse, simulate


@pytest.fixture(scope="module")
def scan():
    return simulate(brain_phantom(ImageGrid((56, 56), 4.0)).with_lesion(diameter=14), counts=150_000)


@pytest.fixture(scope="module")
def pieces(scan):
    return Pieces(scan.projector, scan.prompts, scan.phantom.guide, **scan.terms)


def guided(scan, **options):
    return MKREM(scan.projector, scan.prompts, guide=scan.phantom.guide, **scan.terms, **options)


def whole(scan, **options):
    return reconstruct(scan.projector, scan.prompts, scan.phantom.guide, **scan.terms, **options)


def test_steps_with_a_guide_lead_to_the_result_of_reconstruct(scan):
    labels, seen = scan.phantom.grey > 0.5, []
    algorithm, wanted = guided(scan, labels=labels), whole(scan, labels=labels)
    algorithm.step()
    assert "so few iterations" in algorithm.result().warnings[0]
    image = algorithm.run(callback=lambda own: seen.append((own.iteration, own.objective())))
    np.testing.assert_array_equal(image, wanted.image)
    assert seen == list(enumerate(wanted.history["MKREM"], 1))[1:]
    result = algorithm.result()
    assert (result.settings, result.warnings, result.history) == (wanted.settings, [], wanted.history)
    np.testing.assert_array_equal(result.significance, wanted.significance)


def test_a_guided_run_carries_on_from_its_state(scan):
    first, second = guided(scan), guided(scan)
    first.run(2)
    second.restore(first.state())
    np.testing.assert_array_equal(second.run(1), first.run(1))


def test_a_guide_with_settings_steps_any_method(scan):
    algorithm = guided(scan, settings=Settings(method="kem", post_filter=5))
    np.testing.assert_array_equal(
        algorithm.run(), whole(scan, method="kem", settings=Settings(post_filter=5)).image
    )


def test_arguments_of_the_other_method_are_refused(scan):
    with pytest.raises(InputError, match="no use for `kernel`, `initial`"):
        guided(scan, kernel=IdentityKernel(scan.truth.shape), initial=scan.truth)
    with pytest.raises(InputError, match="give a `guide`, or leave out `labels`"):
        MKREM(scan.projector, scan.prompts, labels=scan.phantom.lesion)
    with pytest.raises(InputError, match=r"Pieces\(...\).prior\('rdp'\)"):
        MKREM(scan.projector, scan.prompts, priors={"rdp": 0.1})
    for call in (MKREM.run, MKREM.result):
        with pytest.raises(InputError, match="without a guide"):
            call(MKREM(scan.projector, scan.prompts))


def test_a_projector_without_subsets_is_called_at_most_80_times(scan):
    calls = []

    class Counted:
        in_shape, out_shape, voxel_size = scan.projector.in_shape, scan.projector.out_shape, 4.0

        def __call__(self, image):
            return calls.append(1) or scan.projector(image)

        def adjoint(self, projections):
            return calls.append(1) or scan.projector.adjoint(projections)

    image = reconstruct(Counted(), scan.prompts, scan.phantom.guide, **scan.terms).image
    assert len(calls) <= 80
    assert mse(image, scan.truth) < 1.1 * mse(whole(scan).image, scan.truth)


@pytest.mark.parametrize("name", ["tissue", "rdp", "quadratic", "bowsher", "graph", "dictionary"])
def test_a_prior_from_the_scan_does_not_depend_on_the_projectors_units(scan, pieces, name):
    terms = scan.terms | {"multiplicative": 1024 * scan.multiplicative}
    other = Pieces(scan.projector, scan.prompts, scan.phantom.guide, **terms).prior(name)
    assert other(scan.truth / 1024) == pytest.approx(pieces.prior(name)(scan.truth), rel=1e-3)


def test_the_kernel_and_its_updates_give_the_kem_of_reconstruct(scan, pieces):
    wanted = whole(scan, method="kem")
    kernel, subsets = pieces.kernel(), wanted.settings.subsets
    assert pieces.updates() == subsets * wanted.settings.iterations
    assert kernel.adjoint(np.ones(scan.truth.shape)).min() > 0  # a user's loop divides by it
    loop = MKREM(scan.projector, scan.prompts, kernel=kernel, subsets=subsets, **scan.terms)
    assert relative_error(loop.run(wanted.settings.iterations), wanted.image) < 0.03


def test_bad_requests_for_pieces_name_their_cause(scan, pieces):
    with pytest.raises(InputError, match="a prior must be one of tissue"):
        pieces.prior("tv")
    with pytest.raises(InputError, match="one of the methods paper"):
        pieces.kernel("osem")
    with pytest.raises(InputError, match="tissue prior needs a guide"):
        Pieces(scan.projector, scan.prompts, **scan.terms).prior()
    with pytest.raises(InputError, match="no counts"):
        Pieces(scan.projector, 0 * scan.prompts, scan.phantom.guide)


class TestTissuePrior:
    def test_the_gradient_is_that_of_the_value(self, scan, pieces):
        random, prior = np.random.default_rng(0), pieces.prior()
        x = scan.truth + 0.3 * random.random(scan.truth.shape)
        smooth = GaussianBlur(x.shape, 4.0, 20.0)(random.standard_normal(x.shape)) * scan.phantom.grey
        for direction in (1e-3 * random.standard_normal(x.shape), 0.03 * smooth):
            change = (prior(x + direction) - prior(x - direction)) / 2
            assert change == pytest.approx(np.vdot(prior.gradient(x), direction), rel=0.02)

    def test_the_curvature_bounds_it_so_that_the_objective_falls(self, scan, pieces):
        algorithm = MKREM(scan.projector, scan.prompts, priors=[pieces.prior(weight=5)], **scan.terms)
        algorithm.run(40)
        assert np.diff(algorithm.history).max() < 0

    def test_edges_cost_over_twice_as_much_one_voxel_from_the_guides(self, scan, pieces):
        healthy = scan.phantom.healthy
        assert pieces.prior()(np.roll(healthy, 1, axis=0)) > 2 * pieces.prior()(healthy)

    def test_it_keeps_a_lesion_that_bowshers_prior_erases(self, scan):
        tissue, bowsher = (whole(scan, method="map", priors=priors).image for priors in ({"tissue": 1}, None))
        assert mse(tissue, scan.truth) < mse(bowsher, scan.truth)
        assert lesion_recovery(bowsher, scan.truth, scan.phantom.lesion) < 0.7
        assert lesion_recovery(tissue, scan.truth, scan.phantom.lesion) > 0.8
