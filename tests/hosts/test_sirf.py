"""Against SIRF itself: its models in our loop, our pieces in its loops, and its coordinates."""

import numpy as np
import pytest

from hosts.sirf_scans import blank, filled, model_of, pet, prepared, processed, simulated
from hosts.toys import PRIORS, dot_product_error, each_prior, relative_error
from mkrem_adapters import Volume, default_placement, read_image, read_sinogram, write_image
from mkrem_adapters.hosts.stir import as_image_data, as_operator, as_prior, as_projector, as_volume
from mkrem_plugin import MKREM, GaussianKernel, InputError, QuadraticPrior, SinogramProjector, reconstruct

pytestmark = pytest.mark.filterwarnings("ignore:geometrical info")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pet.AcquisitionData.set_storage_scheme("memory")


@pytest.fixture
def scan(tmp_path):
    return simulated(tmp_path)


def error(image, reference):
    return relative_error(image.as_array(), reference.as_array())


def their_osem(scan, subsets=4, model=None):
    return processed(prepared(pet.OSMAPOSLReconstructor(), scan, subsets, 2 * subsets, model), scan.ones)


@pytest.mark.parametrize(("subsets", "timed"), [(1, False), (4, False), (4, True)])
def test_osem_in_our_loop_is_theirs(tmp_path, subsets, timed):
    scan = simulated(tmp_path, timed=timed)
    ours = MKREM(scan.model, scan.prompts, subsets=subsets, initial=scan.ones).run(2)
    assert isinstance(ours, pet.ImageData)
    assert error(ours, their_osem(scan, subsets)) < 1e-4


@pytest.mark.parametrize("chained", [False, True])
def test_so_it_is_with_attenuation_from_an_image_a_chain_of_factors_and_blur(scan, chained):
    tracer = model_of(scan.prompts, scan.ones)
    attenuation = pet.AcquisitionSensitivityModel(scan.truth.minimum(1.0) * 0.096, tracer)
    if chained:  # SIRF cannot project through a chain that holds an image
        attenuation.set_up(scan.prompts)
        factors = scan.factors, attenuation.forward(scan.prompts.get_uniform_copy(1))
        attenuation = pet.AcquisitionSensitivityModel(*map(pet.AcquisitionSensitivityModel, factors))
    model = model_of(scan.prompts, scan.ones, sensitivity=attenuation, background=scan.background)
    blur = pet.SeparableGaussianImageFilter()
    blur.set_fwhms((4, 6, 6))
    model.set_image_data_processor(blur)
    ours = MKREM(model, scan.prompts, subsets=4, initial=scan.ones).run(2)
    # The blur lets STIR fill the corners that no line crosses.
    in_view = (image.as_array()[:, 4:-4, 4:-4] for image in (ours, their_osem(scan, model=model)))
    np.testing.assert_allclose(*in_view, atol=1e-3)


def test_terms_given_to_us_mean_what_they_mean_to_the_model(scan):
    def osem(model, **terms):
        return MKREM(model, scan.prompts, subsets=4, initial=scan.ones, **terms).run(2)

    wanted, constant = their_osem(scan), scan.model.get_constant_term()
    bare, linear = model_of(scan.prompts, scan.ones), scan.model.get_linear_acquisition_model()
    inside = filled(constant, constant.as_array() / np.maximum(scan.factors.as_array(), 1e-6))
    assert error(osem(bare, multiplicative=scan.factors, background=constant), wanted) < 1e-4
    assert error(osem(bare, multiplicative=scan.factors, additive=inside), wanted) < 1e-4
    assert error(osem(linear, additive=inside), wanted) < 1e-4
    assert error(osem(linear, additive=constant), wanted) > 1e-2
    for name in ("background", "additive", "multiplicative"):
        with pytest.raises(InputError, match="has its own background"):
            osem(scan.model, **{name: constant})


def test_a_list_of_models_on_subsets_of_the_data_is_osem(scan):
    """As SIRF's partitioner, and so PETRIC, makes them."""
    models, prompts, wanted = [], [], scan.ones.clone()
    for views in (range(0, 32, 2), range(1, 32, 2)):
        counts, factors, additive = (
            each.get_subset(list(views)) for each in (scan.prompts, scan.factors, scan.additive)
        )
        model = model_of(
            counts, scan.ones, sensitivity=pet.AcquisitionSensitivityModel(factors), additive=additive
        )
        sensitivity = model.backward(counts.get_uniform_copy(1)).maximum(1e-9)
        wanted *= model.backward(counts / model.forward(wanted)) / sensitivity
        models.append(model)
        prompts.append(counts)
    assert error(MKREM(models, prompts, initial=scan.ones).run(1), wanted) < 1e-4


@pytest.mark.parametrize("count", [3, 8, 100])
def test_subsets_hold_each_bin_once_and_have_true_adjoints(scan, count):
    projector = as_projector(scan.model)
    numbers = np.arange(np.prod(projector.out_shape)).reshape(projector.out_shape)
    subsets = projector.subsets(count)
    assert len(subsets) == min(count, 9)  # the projector's symmetries leave 9 groups of views
    assert sorted(np.concatenate([select(numbers).ravel() for _, select in subsets])) == list(numbers.ravel())
    part, select = subsets[1]
    assert relative_error(part(scan.truth), select(projector(scan.truth))) < 1e-6
    assert dot_product_error(part, part.adjoint, part.in_shape, part.out_shape) < 1e-4


@pytest.mark.parametrize("scheme", ["file", "memory"])
def test_the_users_objects_and_storage_scheme_are_left_alone(tmp_path, scheme):
    pet.AcquisitionData.set_storage_scheme(scheme)
    scan = simulated(tmp_path)
    scan.model.num_subsets, scan.model.subset_num = 4, 3
    containers = [scan.model.forward(scan.truth), scan.prompts, scan.ones, scan.model.range_geometry()]
    before = [each.as_array() for each in containers]
    ours = MKREM(scan.model, scan.prompts, subsets=4, initial=scan.ones).run(2)
    containers[0] = scan.model.forward(scan.truth)
    assert all(np.array_equal(each.as_array(), was) for each, was in zip(containers, before, strict=True))
    assert pet.AcquisitionData.get_storage_scheme() == scheme
    assert error(ours, their_osem(scan)) < 1e-4


@pytest.mark.slow
def test_the_default_gives_image_data_in_their_units_and_arrays_give_arrays(scan):
    result = reconstruct(scan.model, scan.prompts, scan.guide)
    assert isinstance(result.image, pet.ImageData)
    assert result.image.voxel_sizes() == scan.ones.voxel_sizes()
    # The toy has no partial volumes, which the default expects, so it gains less here than on a brain.
    assert error(result.image, scan.truth) < 0.65 * error(their_osem(scan), scan.truth)
    from_arrays = reconstruct(scan.model, scan.prompts.as_array(), scan.guide.as_array()).image
    assert isinstance(from_arrays, np.ndarray)
    assert relative_error(from_arrays, result.image.as_array()) < 1e-3


def test_what_is_no_ready_model_is_refused(scan):
    with pytest.raises(InputError, match="not set up"):
        MKREM(pet.AcquisitionModelUsingRayTracingMatrix(), scan.prompts)
    with pytest.raises(InputError, match="STIR refused the model"):
        MKREM(pet.AcquisitionModelUsingRayTracingMatrix().get_linear_acquisition_model(), scan.prompts)
    with pytest.raises(InputError, match="AcquisitionData is no projector"):
        MKREM(scan.prompts, scan.prompts)


def test_a_mirrored_image_of_the_right_shape_is_refused(scan, tmp_path_factory):
    mirrored = filled(blank(tmp_path_factory.mktemp("feet"), "FFS")[1], scan.guide.as_array())
    with pytest.raises(InputError, match=r"the guide has shape .* Resample it"):
        reconstruct(scan.model, scan.prompts, [scan.guide, mirrored])
    with pytest.raises(InputError, match="the initial image has shape"):
        MKREM(scan.model, scan.prompts, initial=mirrored.abs())
    with pytest.raises(InputError, match="the kernel's input has shape"):
        as_operator(GaussianKernel(scan.guide), scan.guide).direct(mirrored)


def test_a_template_for_another_patient_position_is_warned_of(scan, tmp_path_factory, caplog):
    sinogram, ones = blank(tmp_path_factory.mktemp("feet"), "FFS")
    as_projector(model_of(sinogram, ones))
    assert not caplog.text
    as_projector(model_of(sinogram, scan.ones))
    assert "position is FFS, but STIR takes the template image's for HFS" in caplog.text


def test_a_kernel_between_images_passes_the_dot_product_test(scan):
    kernel = GaussianKernel(scan.guide, window=3)
    operator = as_operator(kernel @ kernel, scan.guide)
    x, y = (filled(scan.ones, each) for each in np.random.default_rng(0).normal(size=(2, *scan.ones.shape)))
    there, back = operator.direct(x), operator.adjoint(y)
    assert abs(there.dot(y) - x.dot(back)) < 1e-4 * there.norm()
    assert abs(there.dot(y) - x.dot(operator.direct(y))) > 1e-2 * there.norm()
    for _ in range(30):
        x = operator.adjoint(operator.direct(x / x.norm()))
    assert np.sqrt(x.norm()) <= operator.norm() < 1.5 * np.sqrt(x.norm())
    assert operator.adjoint(y, out=y) is y
    assert error(y, back) == 0


def test_kem_written_in_sirf_is_ours(scan):
    kernel = GaussianKernel(scan.guide, window=3)
    operator, model = as_operator(kernel, scan.guide), scan.model
    sensitivity = model.backward(scan.prompts.get_uniform_copy(1))
    seen = filled(scan.ones, sensitivity.as_array() > 0)
    coefficients, sensitivity = scan.ones.clone(), operator.adjoint(sensitivity).maximum(1e-20)
    for _ in range(5):
        ratios = scan.prompts / model.forward(operator.direct(coefficients))
        coefficients *= operator.adjoint(model.backward(ratios)) / sensitivity
    ours = MKREM(model, scan.prompts, kernel=kernel, initial=scan.ones).run(5)
    assert error(operator.direct(coefficients) * seen, ours) < 1e-4


def test_our_quadratic_prior_is_theirs(scan):
    theirs = pet.QuadraticPrior()
    ours = as_prior(QuadraticPrior(beta=0.5, voxel_size=scan.ones.voxel_sizes()))
    # Their weights are the voxel's side in x over the distance, and ours its first side, which is in z.
    depth, _, width = scan.ones.voxel_sizes()
    ours.set_penalisation_factor(3 * width / depth)
    theirs.set_penalisation_factor(1.5)
    theirs.set_up(scan.ones)
    assert ours.value(scan.guide) == pytest.approx(theirs.value(scan.guide), rel=1e-4)
    assert error(ours.gradient(scan.guide), theirs.gradient(scan.guide)) < 1e-4
    products = (each.multiply_with_Hessian(scan.guide, scan.truth) for each in (ours, theirs))
    assert error(*products) < 1e-3
    impulse = np.zeros(scan.ones.shape)
    impulse[5, 6, 7] = 1
    column = theirs.multiply_with_Hessian(scan.guide, filled(scan.ones, impulse)).as_array()
    assert ours.compute_Hessian_diagonal(scan.guide).as_array()[5, 6, 7] == pytest.approx(
        column[5, 6, 7], 1e-4
    )


@pytest.mark.parametrize("name", [name for name in PRIORS if name != "bowsher"])
def test_a_priors_gradient_through_a_kernel_is_the_slope_of_its_value(scan, name):
    operator = as_operator(GaussianKernel(scan.guide, window=3), scan.guide)
    prior = as_prior(each_prior(scan.guide)[name](), beta=2.0, kernel=operator)
    x = filled(scan.ones, np.random.default_rng(0).uniform(1, 3, scan.ones.shape))
    gradient = prior.gradient(x)
    step = gradient * (0.1 / gradient.norm())
    assert (prior(x + step) - prior(x - step)) / 2 == pytest.approx(gradient.dot(step), rel=2e-2)


def test_cil_minimises_with_our_kernel_and_prior(scan):
    reason = "CIL is not on PyPI, and is not installed"
    functions = pytest.importorskip("cil.optimisation.functions", reason=reason)
    from cil.optimisation.algorithms import GD
    from cil.optimisation.operators import CompositionOperator

    kernel = as_operator(GaussianKernel(scan.guide, window=3), scan.guide)
    product, prior = CompositionOperator(kernel, kernel), as_prior(QuadraticPrior(beta=0.02))
    objective = functions.SumFunction(functions.LeastSquares(product, scan.truth), prior)
    solver = GD(initial=scan.ones.clone(), f=objective, step_size=0.2)
    solver.run(60, verbose=0)
    x = solver.solution
    pull = prior.gradient(x)
    assert (2 * product.adjoint(product.direct(x) - scan.truth) + pull).norm() < 0.05 * pull.norm()


def peaks(volume, count=3):
    """The brightest points in RAS, brightest first."""
    values, found = volume.data.copy(), []
    for _ in range(count):
        index = np.unravel_index(values.argmax(), values.shape)
        found.append((volume.affine @ [*index, 1])[:3])
        values[tuple(slice(max(i - 2, 0), i + 3) for i in index)] = 0
    return found


@pytest.mark.parametrize("position", ["HFS", "FFS", "HFP", "FFP"])
def test_three_unequal_points_are_at_sirfs_patient_coordinates(tmp_path, position):
    sinogram, ones = blank(tmp_path, position)
    indices, values = [(3, 7, 17), (5, 16, 14), (7, 10, 6)], np.zeros(ones.shape)
    values[tuple(zip(*indices, strict=True))] = 900, 300, 100
    to_lps = ones.get_geometrical_info().get_index_to_physical_point_matrix()
    wanted = [(to_lps @ [x, y, z, 1])[:3] * (-1, -1, 1) for z, y, x in indices]
    model = model_of(sinogram, ones)
    prompts = model.forward(filled(ones, values))

    image = MKREM(model, prompts, subsets=4).run(3)
    assert as_volume(image).patient_position == position
    write_image(as_volume(image), tmp_path / "ours.nii")
    image.write("theirs.hv")
    for name in ("ours.nii", "theirs.hv"):
        np.testing.assert_allclose(peaks(read_image(tmp_path / name)), wanted, atol=1e-3)
    assert error(as_image_data(read_image(tmp_path / "ours.nii"), ones), image) < 1e-5

    # Our own reader and projector, which share nothing with SIRF's, find them there too.
    prompts.write("prompts.hs")
    read = read_sinogram(tmp_path / "prompts.hs")
    placement = default_placement(read.layout, read.patient_position, ones.voxel_sizes()[::-1])
    own = MKREM(SinogramProjector(read.layout, placement.grid), read.data, subsets=4).run(3)
    np.testing.assert_allclose(peaks(Volume(own, placement.affine)), wanted, atol=1e-2)
