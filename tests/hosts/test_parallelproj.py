import copy
import importlib

import numpy as np
import pytest

from hosts.toys import (
    PRIORS,
    PullToOne,
    counted,
    dense_matrix,
    dot_product_error,
    each_prior,
    phantom,
    relative_error,
    require_parallelproj,
)
from mkrem_adapters.hosts import parallelproj as adapter
from mkrem_plugin import MKREM, GaussianKernel, InputError, QuadraticPrior, reconstruct
from mkrem_plugin.evaluation import mse

VERSION = require_parallelproj()
operators, projectors, pet_lors, pet_scanners, tof = (
    importlib.import_module(f"parallelproj.{name}")
    for name in ("operators", "projectors", "pet_lors", "pet_scanners", "tof")
)
needs_functions = pytest.mark.skipif(VERSION < 2, reason="parallelproj 1 has no functions")

SHAPE, VOXEL = (14, 12, 3), (4.0, 4.5, 5.0)
TRUTH, GUIDE = phantom(SHAPE)
KERNEL = GaussianKernel(GUIDE, window=3, sigma=0.3)
TIMING = tof.TOFParameters(num_tofbins=5, tofbin_width=25.0, sigma_tof=15.0)


def ring(*, timed=False, trim=5, order="RVP", xp=None, shape=SHAPE, voxel=VOXEL):
    xp = xp or importlib.import_module("array_api_compat.numpy")
    device = xp.asarray(0).device
    scanner = pet_scanners.RegularPolygonPETScannerGeometry(
        xp,
        device,
        radius=70.0,
        num_sides=12,
        num_lor_endpoints_per_side=5,
        lor_spacing=7.0,
        ring_positions=xp.asarray([-5.0, 0.0, 5.0], dtype=xp.float32),
        symmetry_axis=2,
    )
    order = pet_lors.SinogramSpatialAxisOrder[order]
    lines = pet_lors.RegularPolygonPETLORDescriptor(scanner, radial_trim=trim, sinogram_order=order)
    projector = projectors.RegularPolygonPETProjector(lines, shape, voxel)
    if timed:
        projector.tof_parameters = TIMING
    return projector


def parallel_views(shape=SHAPE[:2], voxel=VOXEL[:2], bins=25, views=18, bin_size=3.5):
    radial = (np.arange(bins, dtype=np.float32) - bins // 2) * bin_size
    angles = np.linspace(0, np.pi, views, endpoint=False, dtype=np.float32)
    origin = tuple(-(length - 1) / 2 * size for length, size in zip(shape, voxel, strict=True))
    if len(shape) == 2:
        return projectors.ParallelViewProjector2D(shape, radial, angles, 400.0, origin, voxel)
    extra = [pet_lors.Michelogram(3, 2)] if VERSION > 1 else []
    rings = np.array([-5, 0, 5], np.float32)
    return projectors.ParallelViewProjector3D(shape, radial, angles, 400.0, origin, voxel, rings, *extra)


def blocks():
    xp, modules = importlib.import_module("array_api_compat.numpy"), []
    for angle in np.arange(6) * np.pi / 3:
        cos, sin = np.cos(angle), np.sin(angle)
        affine = np.array([[cos, -sin, 0, -70 * sin], [sin, cos, 0, 70 * cos], [0, 0, 1, 0], [0, 0, 0, 1]])
        modules.append(
            pet_scanners.BlockPETScannerModule(
                xp, "cpu", (9, 1, 3), (8.0, 4.0, 5.0), affine_transformation_matrix=affine.astype(np.float32)
            )
        )
    pairs = np.array([(a, b) for a in range(6) for b in range(a)])
    lines = pet_lors.EqualBlockPETLORDescriptor(pet_scanners.ModularizedPETScannerGeometry(modules), pairs)
    return projectors.EqualBlockPETProjector(lines, SHAPE, VOXEL)


def factors(projector):
    return np.random.default_rng(2).uniform(0.01, 0.05, projector.out_shape).astype(np.float32)


def model(projector, weights, *more):
    blur = operators.GaussianFilterOperator(projector.in_shape, sigma=0.5)
    multiply = operators.ElementwiseMultiplicationOperator(weights)
    return operators.CompositeLinearOperator((multiply, projector, blur, *more))


def sequence(projector, weights, count, *more):
    """Subsets as parallelproj's own examples make them."""
    views, slices = projector.lor_descriptor.get_distributed_views_and_slices(count, len(projector.out_shape))
    parts = [copy.copy(projector) for _ in views]
    for part, own in zip(parts, views, strict=True):
        part.views = own
    members = [model(part, weights[own], *more) for part, own in zip(parts, slices, strict=True)]
    return operators.LinearOperatorSequence(members), slices


def host_osem(subsets, counts, iterations, background=0.1):
    x = np.ones(subsets[0].in_shape, np.float32)
    sensitivities = [each.adjoint(np.ones(each.out_shape, np.float32)) for each in subsets]
    for _ in range(iterations):
        for each, own, sensitivity in zip(subsets, counts, sensitivities, strict=True):
            back = each.adjoint(np.ascontiguousarray(own / (each(x) + background)))
            x = x * np.divide(back, sensitivity, out=np.ones_like(x), where=sensitivity > 0)
    return x


def test_the_kernel_in_a_composite_passes_a_dot_product_test():
    projector, operator = ring(), adapter.as_operator(KERNEL @ KERNEL)
    assert isinstance(operator, operators.LinearOperator)
    whole = model(projector, factors(projector), operator)
    assert dot_product_error(whole, whole.adjoint, SHAPE, whole.out_shape) < 1e-5
    assert operator.adjointness_test(importlib.import_module("array_api_compat.numpy"), "cpu")
    assert operator(TRUTH).dtype == np.float32


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("count", [1, 5, 6])
def test_kem_in_the_hosts_loop_is_kem_in_ours(timed, count):
    projector = ring(timed=timed, order="PVR" if timed else "VRP")
    weights, operator = factors(projector), adapter.as_operator(KERNEL)
    prompts = counted(model(projector, weights)(TRUTH) + 0.1)
    subsets, slices = [model(projector, weights, operator)], [...]
    if count > 1:
        subsets, slices = sequence(projector, weights, count, operator)
    expected = KERNEL(host_osem(subsets, [prompts[own] for own in slices], 20))
    ours = MKREM(
        model(projector, weights), prompts, background=0.1, kernel=KERNEL, subsets=count, initial=1.0
    )
    assert relative_error(ours.run(20), expected) < 1e-4


def test_a_subset_sequence_takes_lists_or_whole_sinograms():
    projector = ring(timed=True)
    weights = factors(projector)
    prompts = counted(model(projector, weights)(TRUTH) + 0.1)
    subsets, slices = sequence(projector, weights, 6)
    lists = [prompts[own] for own in slices]
    expected = host_osem(subsets, lists, 3)
    untimed = np.full(prompts.shape[:-1], 0.1)
    for counts, background in [(lists, 0.1), (np.stack(lists), 0.1), (prompts, untimed), (lists, untimed)]:
        assert (
            relative_error(MKREM(subsets, counts, background=background, initial=1.0).run(3), expected) < 1e-5
        )
    with pytest.raises(InputError, match="whole sinogram with 30 views"):
        MKREM(subsets, prompts[:, 1:])


@pytest.mark.parametrize(
    ("build", "axis"), [(parallel_views, 1), (lambda: parallel_views(SHAPE, VOXEL), 1), (blocks, 0)]
)
def test_the_other_projectors_split_into_subsets_and_stay_whole(build, axis):
    projector = build()
    projector.scale = 2.0
    truth = phantom(projector.in_shape)[0]
    weights = factors(projector)
    whole = model(projector, weights)
    whole.scale = 3.0
    expected, adopted = whole(truth), adapter.as_projector(whole)
    assert adopted.voxel_size == VOXEL[: truth.ndim]
    for first, (part, select) in enumerate(adopted.subsets(4)):
        own = expected.take(range(first, expected.shape[axis], 4), axis)
        np.testing.assert_array_equal(select(expected), own)
        assert relative_error(part(truth), own) < 1e-6
        assert dot_product_error(part, part.adjoint, part.in_shape, part.out_shape) < 1e-4
    np.testing.assert_array_equal(whole(truth), expected)


@pytest.mark.parametrize("timed", [False, True])
def test_list_mode_gives_the_sinograms_image(timed):
    projector = ring(timed=timed)
    prompts = counted(0.05 * projector(TRUTH) + 0.1)
    start, end, bins = projector.convert_sinogram_to_listmode(prompts.astype(np.int32))
    order = np.random.default_rng(0).permutation(len(start))
    events = projectors.ListmodePETProjector(start[order], end[order], SHAPE, VOXEL)
    if timed:
        events.tof_parameters, events.event_tofbins, events.tof = TIMING, bins[order], True
    sensitivity = projector.adjoint(np.full(projector.out_shape, 0.05, np.float32))
    terms = {"multiplicative": 0.05, "background": 0.1, "kernel": KERNEL, "initial": 1.0}
    expected = MKREM(projector, prompts, **terms).run(8)
    limit = 5e-3 if timed else 1e-4  # version 2's own two TOF projectors differ by 1e-3
    assert relative_error(MKREM(events, sensitivity=sensitivity, **terms).run(8), expected) < limit
    for part, select in adapter.as_projector(events).subsets(3):
        np.testing.assert_array_equal(part(TRUTH), select(events(TRUTH)))
    terms = {"sensitivity": sensitivity, "additive": 2.0}
    guided, plain = (
        reconstruct(events, None, GUIDE, method=name, **terms).image for name in ("mkrem", "osem")
    )
    assert relative_error(guided, TRUTH) < 0.7 * relative_error(plain, TRUTH)
    with pytest.raises(InputError, match="list mode needs `sensitivity`"):
        MKREM(model(events, np.ones(len(start), np.float32)), np.ones(len(start)))


def test_float64_weights_and_strided_data_are_converted():
    projector = ring()
    weights = factors(projector)
    prompts = counted(model(projector, weights)(TRUTH) + 0.1)
    image_weights = operators.ElementwiseMultiplicationOperator(np.ones(SHAPE))
    wide = model(projector, weights.astype(float), image_weights)
    image = MKREM(wide, np.asfortranarray(prompts, int), background=0.1, initial=1.0).run(3)
    assert relative_error(image, host_osem([model(projector, weights)], [prompts], 3)) < 1e-5


@pytest.mark.skipif(VERSION > 1, reason="parallelproj 2 dropped this operator")
def test_weights_without_a_timing_axis_split_too():
    projector = ring(timed=True)
    weights = operators.TOFNonTOFElementwiseMultiplicationOperator(projector.out_shape, factors(ring()))
    whole = operators.CompositeLinearOperator((weights, projector))
    for part, select in adapter.as_projector(whole).subsets(3):
        assert relative_error(part(TRUTH), select(whole(TRUTH))) < 1e-6


@pytest.mark.parametrize("library", ["array_api_strict", "array_api_compat.torch"])
@pytest.mark.parametrize("foreign", ["projector", "prompts", "both"])
def test_the_result_is_of_the_prompts_library(library, foreign):
    pytest.importorskip(library.rpartition(".")[2])
    xp = importlib.import_module(library)
    prompts = counted(ring()(TRUTH) + 0.1)
    expected = MKREM(ring(), prompts, kernel=KERNEL, subsets=2).run(2)
    given = prompts if foreign == "projector" else xp.asarray(prompts)
    image = MKREM(ring(xp=None if foreign == "prompts" else xp), given, kernel=KERNEL, subsets=2).run(2)
    assert type(image) is type(given)
    assert relative_error(np.from_dlpack(image), expected) < 1e-4
    assert type(adapter.as_operator(KERNEL)(xp.asarray(TRUTH))) is type(xp.asarray(TRUTH))


def test_an_image_wider_than_the_field_of_view_is_zero_beyond_it():
    projector = ring(trim=22)
    seen = adapter.as_projector(model(projector, factors(projector))).field_of_view()
    assert 0.3 < seen.mean() < 0.9
    if VERSION > 1:
        np.testing.assert_array_equal(seen, projector.fov_mask())
    image = MKREM(projector, counted(projector(TRUTH * seen) + 1), background=1.0, subsets=3).run(5)
    assert not image[~seen].any()


def test_a_matrix_operator_takes_its_shapes_from_the_rest():
    matrix, kernel = dense_matrix(), GaussianKernel(GUIDE[..., 0], window=3)
    prompts = counted(matrix @ TRUTH[..., 0].ravel()).reshape(12, -1)
    image = MKREM(operators.MatrixOperator(matrix), prompts, kernel=kernel).run(3)
    assert relative_error(image, MKREM(matrix, prompts, kernel=kernel).run(3)) < 1e-5


def test_a_blur_of_the_sinogram_runs_whole_and_refuses_subsets():
    projector = ring()
    whole = operators.CompositeLinearOperator(
        (operators.GaussianFilterOperator(projector.out_shape, sigma=1), projector)
    )
    prompts = counted(whole(TRUTH) + 0.1)
    image = MKREM(whole, prompts, background=0.1, initial=1.0).run(3)
    assert relative_error(image, host_osem([whole], [prompts], 3)) < 1e-5
    with pytest.raises(InputError, match="give a list of projectors"):
        MKREM(whole, prompts, subsets=3)
    with pytest.raises(InputError, match="is no projector"):
        MKREM(projector.lor_descriptor, prompts)


def test_each_versions_own_sinogram_holds_the_chords_of_a_cylinder():
    """The versions give a bin different crystals, so each is checked along its own lines."""
    shape, size, centre, radius = (120, 120, 5), 0.7, np.array([9.0, -5.0]), 25.0
    projector = ring(shape=shape, voxel=(size, size, 5.0))
    x, y, _ = (np.indices(shape) - 59.5) * size
    cylinder = np.clip((radius - np.hypot(x - centre[0], y - centre[1])) / size + 0.5, 0, 1)
    start, end = projector.lor_descriptor.get_lor_coordinates()
    along = (end - start)[..., :2]
    flat = np.linalg.norm(along, axis=-1)
    offset = centre - start[..., :2]
    distance = (along[..., 0] * offset[..., 1] - along[..., 1] * offset[..., 0]) / flat
    chords = 2 * np.sqrt(np.maximum(radius**2 - distance**2, 0)) * np.linalg.norm(end - start, axis=-1) / flat
    for part, select in adapter.as_projector(projector).subsets(3):
        assert relative_error(part(cylinder), select(chords)) < 0.02


@pytest.mark.slow
def test_the_study_case_through_the_2d_projector(data):
    case = np.load(data("brain-slice/slice.npz"))
    truth = case["truth"].astype(np.float32, order="C")
    projector = parallel_views(truth.shape, (2.0, 2.0), bins=219, views=157, bin_size=1.6)
    weights = np.exp(-projector(case["mu"].astype(np.float32, order="C")))
    weights *= 0.8 * 64_000 / np.sum(weights * projector(truth))
    background = 0.2 * 64_000 / weights.size
    prompts = counted(weights * projector(truth) + background)
    result = reconstruct(projector, prompts, case["guide"], multiplicative=weights, background=background)
    assert mse(result.image, truth) <= 0.06


@pytest.mark.skipif(VERSION > 1, reason="parallelproj 2 has functions")
def test_version_1_is_told_that_it_has_no_functions():
    with pytest.raises(ImportError, match="needs parallelproj 2"):
        adapter.as_function(QuadraticPrior())


@needs_functions
@pytest.mark.parametrize("name", PRIORS)
def test_a_prior_is_a_c2_function_that_keeps_float32(name):
    from parallelproj import functions

    prior, x = each_prior(GUIDE)[name](), counted(TRUTH) + 1
    function = adapter.as_function(prior, beta=np.float64(3))
    function.beta = np.float64(0.5)
    assert isinstance(function + functions.HalfSquaredL2Deviation(), functions.C2Function)
    assert function(x) == pytest.approx(0.5 * prior(x))
    np.testing.assert_allclose(function.gradient(x), 0.5 * prior.gradient(x), atol=1e-6)
    product = function.hessian_diag_vec_prod(x, x)
    assert product.min() > 0
    assert product.dtype == function.gradient(x).dtype == function.hessian_vec_prod(x, x).dtype == np.float32


@needs_functions
@pytest.mark.parametrize("acts_on", ["image", "coefficients"])
@pytest.mark.parametrize("name", [*PRIORS, "user's"])
def test_the_hosts_gradient_loop_settles_where_ours_does(name, acts_on):
    from parallelproj import functions

    projector, (truth, guide) = parallel_views(), phantom(SHAPE[:2])
    projector.scale = 0.05
    kernel = 0.3 * GaussianKernel(guide, window=3, sigma=0.3) + 0.7 * GaussianKernel(guide, window=1)
    prior = each_prior(guide, acts_on=acts_on).get(name, PullToOne)()
    prior.acts_on = acts_on
    prompts, background = counted(projector(truth) + 0.5), np.full(projector.out_shape, 0.5, np.float32)
    whole = operators.CompositeLinearOperator((projector, adapter.as_operator(kernel)))
    penalty = adapter.as_function(prior, kernel=kernel)
    objective = functions.C2AffineObjective(functions.NegPoissonLogL(prompts), whole, background) + penalty
    sensitivity, a = whole.adjoint(np.ones_like(prompts)), np.ones_like(truth)
    for _ in range(300):
        a = np.maximum(
            a - a / (sensitivity + 2 * penalty.hessian_diag_vec_prod(a, a)) * objective.gradient(a), 0
        )
    ours = MKREM(projector, prompts, background=0.5, kernel=kernel, priors=[prior], initial=1.0).run(300)
    unpenalised = MKREM(projector, prompts, background=0.5, kernel=kernel, initial=1.0).run(300)
    assert relative_error(kernel(a), ours) < 0.1 * relative_error(unpenalised, ours)


@needs_functions
@pytest.mark.parametrize("method", ["map", "mkrem"])
def test_reconstruct_takes_the_hosts_function_as_a_prior(method):
    from parallelproj import functions

    projector, (truth, guide) = parallel_views(), phantom(SHAPE[:2])
    projector.scale = 0.05
    prompts = counted(projector(truth) + 0.5)

    def image(*priors):
        return reconstruct(projector, prompts, guide, background=0.5, method=method, priors=priors).image

    theirs, ours = image(functions.HalfSquaredL2Deviation(np.ones_like(truth), beta=0.5)), image(PullToOne())
    assert relative_error(theirs, ours) < 0.05 * relative_error(image(), ours)
    with pytest.raises(InputError, match="MixedL21Norm has no gradient"):
        image(functions.MixedL21Norm())
