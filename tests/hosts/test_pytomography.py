import importlib
import warnings

import numpy as np
import pytest

import mkrem_plugin
from hosts.toys import (
    BINS,
    PRIORS,
    SHAPE,
    VIEWS,
    PullToOne,
    counted,
    dense_matrix,
    dot_product_error,
    each_prior,
    phantom,
    relative_error,
    require_parallelproj,
)
from mkrem_adapters.hosts import pytomography as adapter
from mkrem_plugin import GaussianKernel, ImageGrid, InputError, QuadraticPrior, reconstruct
from mkrem_plugin.evaluation import brain_phantom, mse, simulate

with warnings.catch_warnings():
    pytest.importorskip("pytomography")
    torch = importlib.import_module("torch")
    algorithms, callbacks, likelihoods, metadata, priors, projectors, shared, transforms = (
        importlib.import_module(f"pytomography.{name}")
        for name in (
            "algorithms",
            "callbacks",
            "likelihoods",
            "metadata",
            "priors",
            "projectors",
            "projectors.shared",
            "transforms",
        )
    )

TRUTH, GUIDE = (each[..., None] for each in phantom(SHAPE))
KERNEL = GaussianKernel(GUIDE, window=(5, 5, 1), sigma=0.3)


class DenseMatrix(projectors.SystemMatrix):
    """A user's own system matrix. Like the PET ones, it can keep factors in its sensitivity alone."""

    def __init__(self, factors=1.0):
        super().__init__(metadata.ObjectMeta((2.0, 2.0, 3.0), TRUTH.shape), metadata.ProjMeta(range(VIEWS)))
        self.rows = torch.as_tensor(dense_matrix()).reshape(VIEWS, BINS, *TRUTH.shape)
        self.factors = torch.ones(VIEWS, BINS) * factors

    def forward(self, object, subset_idx=None):
        return torch.tensordot(self.get_projection_subset(self.rows, subset_idx), object, 3)

    def backward(self, proj, subset_idx=None):
        return torch.tensordot(proj, self.get_projection_subset(self.rows, subset_idx), 2)

    def compute_normalization_factor(self, subset_idx=None):
        return self.backward(self.get_projection_subset(self.factors, subset_idx), subset_idx)

    def set_n_subsets(self, n_subsets):
        self.count = n_subsets

    def get_projection_subset(self, projections, subset_idx):
        return projections if subset_idx is None else projections[subset_idx :: self.count]

    def get_weighting_subset(self, subset_idx):
        return 1 if subset_idx is None else 1 / self.count


PROMPTS = torch.as_tensor(counted(DenseMatrix().forward(torch.as_tensor(TRUTH)) + 0.5))


def likelihood(matrix=None, prompts=PROMPTS):
    return likelihoods.PoissonLogLikelihood(matrix or DenseMatrix(), prompts, torch.full(prompts.shape, 0.5))


class Recorder(callbacks.Callback):
    def __init__(self, change=lambda image: image):
        self.change, self.calls = change, []

    def run(self, object, n_iter, n_subset):
        self.calls.append((n_iter, n_subset, object.clone()))
        return self.change(object)

    def finalize(self, object):
        self.last = object


def test_the_transforms_backward_is_the_transpose():
    transform = adapter.as_transform(KERNEL @ KERNEL)
    assert isinstance(transform, transforms.Transform)
    assert (
        dot_product_error(transform.forward, transform.backward, *[TRUTH.shape] * 2, torch.as_tensor) < 1e-5
    )
    assert dot_product_error(transform.forward, transform.forward, *[TRUTH.shape] * 2, torch.as_tensor) > 1e-3
    assert transform.forward(torch.ones(TRUTH.shape)).dtype == torch.float32


@pytest.mark.parametrize("subsets", [1, 4])
@pytest.mark.parametrize("wrap", [adapter.with_kernel, shared.KEMSystemMatrix])
def test_kem_in_the_hosts_loop_is_kem_in_ours(wrap, subsets):
    expected = algorithms.KEM(likelihood(wrap(DenseMatrix(), adapter.as_transform(KERNEL))))(20, subsets)
    ours = mkrem_plugin.MKREM(
        DenseMatrix(), PROMPTS, background=0.5, kernel=KERNEL, subsets=subsets, initial=1.0
    )
    image = ours.run(20)
    assert isinstance(image, torch.Tensor)
    assert relative_error(image, expected) < 1e-4
    assert relative_error(adapter.MKREM(likelihood(), kernel=KERNEL)(20, subsets), expected) < 1e-4


def test_pieces_from_a_2d_guide_serve_a_single_slice():
    def image(guide):
        kernel, prior = GaussianKernel(guide, window=5), mkrem_plugin.BowsherPrior(guide, beta=0.3)
        matrix, wrapped = adapter.with_kernel(DenseMatrix(), kernel), adapter.as_prior(prior, kernel=kernel)
        theirs = algorithms.BSREM(likelihood(matrix), prior=wrapped)(2, 2)
        return torch.stack([theirs, adapter.MKREM(likelihood(), kernel=kernel, priors=prior)(2, 2)])

    assert relative_error(image(GUIDE[..., 0]), image(GUIDE)) < 1e-5


def test_a_guide_on_another_grid_is_refused():
    turned = GaussianKernel(GUIDE.swapaxes(0, 1))
    for call in (
        lambda: adapter.with_kernel(DenseMatrix(), turned),
        lambda: adapter.MKREM(likelihood(), kernel=turned),
    ):
        with pytest.raises(InputError, match="Resample the guide"):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("acts_on", ["image", "coefficients"])
@pytest.mark.parametrize("name", [*PRIORS, "user's"])
def test_each_prior_settles_in_the_hosts_loops_where_it_does_in_ours(name, acts_on):
    prior = each_prior(GUIDE, acts_on=acts_on).get(name, PullToOne)()
    prior.acts_on = acts_on
    kernel = 0.3 * KERNEL + 0.7 * mkrem_plugin.IdentityKernel(TRUTH.shape)
    ours = adapter.MKREM(likelihood(), kernel=kernel, priors=prior)(100)
    effect = relative_error(adapter.MKREM(likelihood(), kernel=kernel)(100), ours)
    wrapped, matrix = adapter.as_prior(prior, kernel=kernel), adapter.with_kernel(DenseMatrix(), kernel)
    assert isinstance(wrapped, priors.Prior)
    assert (
        relative_error(kernel(algorithms.OSMAPOSL(likelihood(matrix), prior=wrapped)(100)), ours)
        < 0.2 * effect
    )
    bsrem = algorithms.BSREM(
        likelihood(matrix), prior=wrapped, relaxation_sequence=lambda n: 1 / (1 + n / 30)
    )
    assert relative_error(kernel(bsrem(80, 2)), ours) < 0.2 * effect


def test_the_priors_three_orders_agree():
    prior, x = QuadraticPrior(beta=2), torch.as_tensor(TRUTH)
    wrapped = adapter.as_prior([prior, prior], beta=3, kernel=KERNEL)
    wrapped.set_object(x)
    wrapped.set_beta_scale(0.25)
    assert wrapped(0) == pytest.approx(1.5 * prior(KERNEL(x)))
    # For a quadratic form the Hessian times x is the gradient, whose product with x is twice the value.
    assert relative_error(wrapped(2)(x), wrapped(1)) < 1e-5
    assert float((wrapped(1) * x).sum()) == pytest.approx(2 * wrapped(0), rel=1e-4)


@pytest.mark.slow
def test_the_hosts_prior_runs_in_our_loop():
    expected = algorithms.OSMAPOSL(likelihood(), prior=priors.QuadraticPrior(0.2))(150)
    assert (
        relative_error(adapter.MKREM(likelihood(), priors=priors.QuadraticPrior(0.2))(150), expected) < 1e-2
    )


def test_callbacks_see_and_change_what_they_do_under_osem():
    theirs, ours = (Recorder(lambda image: image.clamp(max=2.0)) for _ in range(2))
    expected = algorithms.OSEM(likelihood())(2, 3, callback=theirs)
    assert relative_error(adapter.MKREM(likelihood())(n_iters=2, n_subsets=3, callback=ours), expected) < 1e-5
    assert relative_error(ours.last, expected) < 1e-5
    for own, other in zip(ours.calls, theirs.calls, strict=True):
        assert own[:2] == other[:2]
        assert relative_error(own[2], other[2]) < 1e-5


def test_callbacks_see_the_image_and_not_the_coefficients():
    recorder, algorithm = (
        Recorder(),
        adapter.MKREM(likelihood(), kernel=KERNEL, priors=QuadraticPrior(beta=0.1)),
    )
    image = algorithm(2, 3, callback=recorder)
    assert len(recorder.calls) == 6
    for seen in (recorder.calls[-1][2], recorder.last, KERNEL(algorithm.coefficients)):
        assert relative_error(seen, image) < 1e-6


def test_the_storing_callback_gets_the_expected_counts():
    stores = []
    for algorithm in (algorithms.OSEM, adapter.MKREM):
        own = likelihood()
        stores.append(callbacks.DataStorageCallback(own, torch.ones(TRUTH.shape)))
        algorithm(own)(2, 3, callback=stores[-1])
    assert relative_error(*(torch.stack(store.projections_predicted[:-1]) for store in stores)) < 1e-5


def test_calls_carry_on_as_osems_do_and_spare_the_initial_image():
    initial = torch.full(TRUTH.shape, 2.0)
    theirs, ours = algorithms.OSEM(likelihood(), initial.clone()), adapter.MKREM(likelihood(), initial)
    for arguments in [(2, 4), (1, 4), (1, 3, 2), (2,)]:
        assert relative_error(ours(*arguments), theirs(*arguments)) < 1e-5
    assert (initial == 2).all()


def test_bad_calls_are_refused():
    with pytest.raises(InputError, match="PoissonLogLikelihood"):
        adapter.MKREM(DenseMatrix())
    with pytest.raises(InputError, match="n_subset_specific"):
        adapter.MKREM(likelihood())(1, 3, 3)
    with pytest.raises(InputError, match="is no projector"):
        mkrem_plugin.MKREM(likelihood(), PROMPTS)


def test_factors_that_are_in_the_sensitivity_alone_count():
    matrix = DenseMatrix(torch.linspace(0.2, 1, BINS))
    assert (
        relative_error(adapter.MKREM(likelihood(matrix))(10), algorithms.OSEM(likelihood(matrix))(10)) < 1e-5
    )
    with pytest.raises(InputError, match="Give it as `additive`"):
        mkrem_plugin.MKREM(matrix, PROMPTS, background=0.5)


@pytest.mark.parametrize("guide", [GUIDE, GUIDE[..., 0]], ids=["3-D", "2-D"])
def test_with_a_guide_it_is_the_default_and_serves_the_callback(guide):
    labels, own, recorder = 1 + (guide > 1.5), likelihood(), Recorder()
    algorithm = adapter.MKREM(own, guide=torch.as_tensor(guide), labels=labels)
    image = algorithm(callback=recorder)
    whole = reconstruct(DenseMatrix(), PROMPTS, GUIDE, labels=labels.reshape(GUIDE.shape), background=0.5)
    assert relative_error(image, whole.image) < 0.01  # the fit amplifies rounding
    assert [call[:2] for call in recorder.calls] == [(index, 0) for index in range(whole.settings.iterations)]
    assert torch.equal(recorder.last, image)
    assert relative_error(own.projections_predicted, DenseMatrix().forward(image) + 0.5) < 1e-6
    assert relative_error(algorithm.result().image.reshape(image.shape), image) < 1e-6


def test_as_few_iterations_as_osem_takes_give_a_warning_and_a_second_call_finishes(caplog):
    algorithm = adapter.MKREM(likelihood(), guide=GUIDE)
    algorithm(n_iters=2, n_subsets=4)
    assert "needs about 7 iterations" in caplog.text
    algorithm()
    assert len(algorithm.history) == 7


def test_what_a_guide_leaves_unused_is_refused():
    with pytest.raises(InputError, match="no use for `kernel`, `object_initial`"):
        adapter.MKREM(likelihood(), torch.ones(TRUTH.shape), guide=GUIDE, kernel=KERNEL)
    with pytest.raises(InputError, match="n_subset_specific"):
        adapter.MKREM(likelihood(), guide=GUIDE)(2, 2, 1)
    with pytest.raises(InputError, match="needs n_iters"):
        adapter.MKREM(likelihood())()


@pytest.mark.parametrize("is_theirs", [True, False], ids=["their matrix", "a plain matrix"])
@pytest.mark.parametrize("method", ["map", "mkrem"])
def test_reconstruct_takes_the_hosts_prior(method, is_theirs):
    class Pull(priors.Prior):
        def __init__(self):
            super().__init__(beta=0.5)

        def __call__(self, derivative_order):
            return self.beta * self.beta_scale_factor * self.FOV_scale * (self.object - 1)

    def image(*given):
        projector = DenseMatrix() if is_theirs else dense_matrix()
        return reconstruct(projector, PROMPTS, GUIDE, background=0.5, method=method, priors=given).image

    assert (
        relative_error(image(Pull()), image(PullToOne())) < 0.01 < relative_error(image(), image(PullToOne()))
    )
    assert image(priors.RelativeDifferencePrior(beta=2)).diff(dim=0).norm() < 0.6 * image().diff(dim=0).norm()


def test_the_tissue_prior_in_bsrem_has_far_less_error_than_osem():
    scan = simulate(brain_phantom(ImageGrid((56, 56), 4.0)), counts=150_000)
    matrix = adapter.as_system_matrix(scan.projector, multiplicative=scan.multiplicative)
    prompts, background = (torch.as_tensor(each) for each in (scan.prompts, scan.background))
    own = likelihoods.PoissonLogLikelihood(matrix, prompts, background)
    prior = mkrem_plugin.Pieces(matrix, prompts, scan.phantom.guide[..., None], additive=background).prior()
    image = algorithms.BSREM(own, prior=adapter.as_prior(prior))(20, 4)[..., 0]
    least = min(mse(algorithms.OSEM(own)(n, 4)[..., 0], scan.truth) for n in (2, 3, 4, 6))
    assert mse(image, scan.truth) < 0.4 * least


def test_reconstruct_takes_a_system_matrix():
    assert adapter.as_projector(DenseMatrix()).voxel_size == (2.0, 2.0, 3.0)
    image = reconstruct(DenseMatrix(), PROMPTS, torch.as_tensor(GUIDE), background=0.5).image
    assert isinstance(image, torch.Tensor)
    assert relative_error(image, TRUTH) < 0.7 * relative_error(algorithms.OSEM(likelihood())(20), TRUTH)


@pytest.mark.slow
def test_the_hosts_spect_matrix_is_a_projector():
    from pytomography.metadata.SPECT import SPECTObjectMeta, SPECTProjMeta
    from pytomography.projectors.SPECT import SPECTSystemMatrix

    truth, guide = phantom((16, 16, 2))
    grid = SPECTObjectMeta((0.4, 0.4, 0.4), truth.shape)
    matrix = SPECTSystemMatrix([], [], grid, SPECTProjMeta((16, 2), (0.4, 0.4), np.arange(0, 360, 30.0)))
    prompts, kernel = (
        torch.as_tensor(counted(matrix.forward(torch.as_tensor(truth)) + 0.5)),
        GaussianKernel(guide),
    )
    expected = algorithms.KEM(likelihood(adapter.with_kernel(matrix, kernel), prompts))(20, 3)
    assert relative_error(adapter.MKREM(likelihood(matrix, prompts), kernel=kernel)(20, 3), expected) < 1e-4
    assert adapter.as_projector(matrix).voxel_size == (4.0, 4.0, 4.0)


@pytest.fixture(params=[2, 3])
def built_in(request):
    scanner = mkrem_plugin.Scanner(
        rings=2 * request.param - 3, detectors_per_ring=48, radius=70.0, ring_spacing=4.0
    )
    layout = mkrem_plugin.SinogramLayout.from_span(
        scanner, bins=15, tof=mkrem_plugin.TimeOfFlight(bins=3, bin_width=40.0, sigma=15.0)
    )
    projector = mkrem_plugin.SinogramProjector(layout, ImageGrid((16, 14, 3)[: request.param], 4.0))
    factors = np.random.default_rng(0).uniform(0.1, 0.3, layout.shape[1:]).astype(np.float32)
    return projector, factors, counted(factors * projector(phantom(projector.in_shape)[0]) + 0.5)


@pytest.mark.parametrize("subsets", [1, 4])
def test_our_sinogram_projector_runs_in_the_hosts_osem(built_in, subsets):
    projector, factors, prompts = built_in
    matrix = adapter.as_system_matrix(projector, multiplicative=factors)
    assert isinstance(matrix, projectors.SystemMatrix)
    image = algorithms.OSEM(likelihood(matrix, torch.as_tensor(prompts)))(20, subsets)
    ours = mkrem_plugin.MKREM(
        projector, prompts, multiplicative=factors, background=0.5, subsets=subsets, initial=1.0
    )
    assert relative_error(image.reshape(projector.in_shape), ours.run(20)) < 1e-4
    assert (
        relative_error(adapter.MKREM(likelihood(matrix, torch.as_tensor(prompts)))(20, subsets), image) < 1e-4
    )
    with pytest.raises(InputError, match="at most 24 subsets"):
        matrix.set_n_subsets(25)


def test_our_list_mode_projector_runs_in_the_hosts_osem(built_in):
    projector, factors, prompts = built_in
    bins = np.random.default_rng(0).permutation(
        np.repeat(np.arange(prompts.size), prompts.ravel().astype(int))
    )
    events = mkrem_plugin.ListModeProjector.from_bins(projector.layout, projector.grid, bins)
    whole = np.broadcast_to(factors, prompts.shape)
    terms = {"multiplicative": whole.flat[bins], "sensitivity": projector.adjoint(whole)}
    own = likelihoods.PoissonLogLikelihood(
        adapter.as_system_matrix(events, **terms), None, torch.full(bins.shape, 0.5)
    )
    expected = mkrem_plugin.MKREM(events, background=0.5, subsets=3, initial=1.0, **terms).run(5)
    for algorithm in (algorithms.OSEM, adapter.MKREM):
        assert relative_error(algorithm(own)(5, 3).reshape(expected.shape), expected) < 1e-4
    with pytest.raises(InputError, match="needs `sensitivity`"):
        adapter.as_system_matrix(events)


def pet_scanner():
    if require_parallelproj() > 1:
        pytest.skip("PyTomography's PET matrices need parallelproj 1")
    info = {"radius": 70.0, "firstCrystalAxis": 1, "NrCrystalsPerRing": 48, "NrRings": 3}
    info.update(crystalTransNr=4, crystalTransSpacing=8.0, crystalAxialNr=3, crystalAxialSpacing=5.0)
    info.update(rsectorTransNr=12, rsectorAxialNr=1)
    for level in ("submodule", "module"):
        for way in ("Trans", "Axial"):
            info.update({f"{level}{way}Nr": 1, f"{level}{way}Spacing": 0})
    truth, guide = phantom((14, 12, 5))
    grid = metadata.ObjectMeta((4.0, 4.0, 4.0), truth.shape)
    return info, grid, torch.as_tensor(truth), GaussianKernel(guide, window=3, sigma=0.3)


def assert_the_default_beats_osem(own, truth):
    image = adapter.MKREM(own, guide=phantom(truth.shape)[1])()
    assert relative_error(image, truth) < min(
        relative_error(algorithms.OSEM(own)(n, 3), truth) for n in (1, 2, 4)
    )


@pytest.mark.parametrize("timed", [False, True])
def test_the_hosts_pet_sinogram_matrix_with_attenuation(timed):
    info, grid, truth, kernel = pet_scanner()
    from pytomography.metadata.PET import PETSinogramPolygonProjMeta, PETTOFMeta
    from pytomography.projectors.PET import PETSinogramSystemMatrix

    lines = PETSinogramPolygonProjMeta(info, PETTOFMeta(9, 200.0, 30.0, n_sigmas=6) if timed else None)
    matrix = PETSinogramSystemMatrix(grid, lines, attenuation_map=0.005 * truth)
    factors = matrix._compute_sensitivity_sinogram()
    prompts = torch.as_tensor(counted(factors * (matrix.forward(truth) + 0.5)))
    expected = algorithms.KEM(likelihood(adapter.with_kernel(matrix, kernel), prompts))(20, 3)
    assert relative_error(adapter.MKREM(likelihood(matrix, prompts), kernel=kernel)(20, 3), expected) < 1e-4
    background = (0.5 * factors).expand(prompts.shape)
    ours = mkrem_plugin.MKREM(matrix, prompts, background=background, kernel=kernel, subsets=3, initial=1.0)
    assert relative_error(ours.run(20), expected) < 1e-4
    assert_the_default_beats_osem(likelihood(matrix, prompts), truth)


def test_the_hosts_pet_list_mode_matrix_with_attenuation():
    info, grid, truth, kernel = pet_scanner()
    from pytomography.metadata.PET import PETLMProjMeta
    from pytomography.projectors.PET import PETLMSystemMatrix

    pairs = torch.combinations(torch.arange(144), 2)
    every_line = PETLMSystemMatrix(grid, PETLMProjMeta(pairs, info), attenuation_map=0.005 * truth)
    counts = counted(0.05 * every_line._compute_sensitivity_projection() * every_line.forward(truth))
    events = pairs[np.random.default_rng(0).permutation(np.repeat(np.arange(len(pairs)), counts.astype(int)))]
    matrix = PETLMSystemMatrix(grid, PETLMProjMeta(events, info), attenuation_map=0.005 * truth)
    own = likelihoods.PoissonLogLikelihood(matrix)
    assert relative_error(adapter.MKREM(own)(20, 3), algorithms.OSEM(own)(20, 3)) < 1e-4
    expected = algorithms.KEM(likelihoods.PoissonLogLikelihood(adapter.with_kernel(matrix, kernel)))(20, 3)
    assert relative_error(adapter.MKREM(own, kernel=kernel)(20, 3), expected) < 1e-4
    assert_the_default_beats_osem(own, 0.05 * truth)
