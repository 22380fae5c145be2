"""The default's pieces against dense matrices, formulas and finite differences."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from mkrem_plugin import GaussianBlur
from mkrem_plugin.method.algebra import add, added, dot
from mkrem_plugin.method.model import Departure, FieldPrior, Lattice, Model, Uptake
from mkrem_plugin.method.objective import EdgePrior, Hessian, Objective, Quadratic, measured_hessian
from mkrem_plugin.method.parameters import Parameters
from mkrem_plugin.method.solver import LBFGS, Preconditioner
from mkrem_plugin.method.tissues import Tissues
from mkrem_plugin.separable import cosine_transform, wavenumbers

SHAPE, SIZES = (6, 7, 5), (2.0, 2.0, 3.0)


def normal(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


@pytest.fixture
def tissues():
    random, fine = np.random.default_rng(0), np.multiply(SHAPE, 2)
    shade = random.uniform(0, 2, fine) + 3 * random.integers(0, 2, fine)
    return Tissues(shade.astype(np.float32), random.integers(0, 2, fine, np.int32), 2)


def objective_of(tissues, fwhm=0.0):
    lattice, ones = Lattice(SHAPE, SIZES), np.ones(SHAPE, np.float32)
    fractions = tissues.fractions(np.zeros((3, *SHAPE), np.float32), ones > 0)
    blur = GaussianBlur(SHAPE, SIZES, fwhm) if fwhm else None
    model = Model(fractions, lattice, lattice.splines, blur, ones, ones > 0)
    hessian = Hessian(ones, 20 / (0.2 + wavenumbers(SHAPE, SIZES)), ones, cosine_transform(SHAPE), SIZES)
    likelihood = Quadratic(np.exp(0.3 * normal(SHAPE)), 0.0, normal(SHAPE, 1), hessian)
    return Objective(model, likelihood, FieldPrior(lattice, 1.0), EdgePrior(0.5, SIZES))


def test_fractions_are_box_means_of_the_shifted_guide(tissues):
    offsets = np.zeros((3, *SHAPE), np.float32)
    offsets[0] = 0.25  # half a voxel of the guide
    found = tissues.fractions(offsets, support := normal(SHAPE) > -1).toarray().reshape(*SHAPE, 2, 6)
    assert_allclose(np.moveaxis(tissues.by_shade(offsets, support), 0, -1), found.sum(axis=-2), atol=1e-6)
    for region, shade in np.ndindex(2, 6):
        fine = np.maximum(1 - np.abs(tissues.shade - shade), 0) * (tissues.region == region)
        fine = (fine + fine[np.minimum(np.arange(12) + 1, 11)]) / 2
        means = fine.reshape(6, 2, 7, 2, 5, 2).mean((1, 3, 5))
        assert_allclose(found[..., region, shade], support * means, atol=1e-6)


def test_the_fields_prior_inverts_the_stated_covariance():
    lattice = Lattice(SHAPE, SIZES)
    place, fields = (1, 2, 1), normal((4, *lattice.shape))
    number = float(lattice.wavenumbers[place])
    octave = (np.pi / 4.5) ** 3 / (np.pi / 2 * np.log(2)) / number**3
    shared = linalg.block_diag(np.ones((3, 3)), 0) * Parameters.field_deviation**2 * (0.3 / number) ** 1.5
    own = [getattr(Parameters, f"{name}_deviation") ** 2 for name in ("field", "grey", "field", "outside")]
    expected = np.linalg.solve(octave * (shared + np.diag(own)), fields[:, *place])
    value = FieldPrior(lattice, 1.0)(fields, gradient := np.empty_like(fields))
    assert_allclose(gradient[:, *place], expected, rtol=1e-4)
    assert value == pytest.approx(np.vdot(fields, gradient) / 2, rel=1e-5)


def test_the_edge_prior_of_two_voxels_by_hand():
    value, _, _ = EdgePrior(2.0, (2.0, 2.0, 4.0))(np.float32([[[0, 3]]]))
    squares = 0.5 * 1.5**2 + np.array([0, (3 * 2 / Parameters.edge_reach) ** 2])
    knee = Parameters.edge_knee
    assert value == pytest.approx(2 * knee * 4 / 3 * np.sum((1 + squares / knee**2) ** (3 / 8) - 1), rel=1e-5)


@pytest.mark.parametrize("fwhm", [0, 4])
@pytest.mark.parametrize("part", ["levels", "fields", "pet_only"])
def test_the_gradient_is_that_of_the_value(tissues, part, fwhm):
    objective = objective_of(tissues, fwhm)
    vector, step = 0.05 * normal(objective.model.size), np.zeros(objective.model.size, np.float32)
    objective.model.split(vector).pet_only[:] *= 20  # so that some voxels are held above zero
    point = objective(vector)
    getattr(objective.model.split(step), part)[:] = getattr(objective.model.split(point.gradient), part)
    step *= 0.01 / np.linalg.norm(step)
    rise = objective(vector + step).value - objective(vector - step).value
    assert rise == pytest.approx(2 * point.gradient @ step, rel=0.01)


def test_flat_unknowns_give_a_flat_image_that_no_component_makes_negative(tissues):
    model = objective_of(tissues).model
    unknowns = model.split(np.zeros(model.size, np.float32))
    unknowns.levels[:6], unknowns.pet_only[0, 0, :3] = np.log(2), (5, -1, -100)
    image = Uptake(model, unknowns).image
    assert_allclose(image[0, 0], [7, 1, 0.4**2 / (0.8 + 98), 2, 2], rtol=1e-5)


def test_the_preconditioner_speeds_the_descent_to_a_stationary_point(tissues):
    objective = objective_of(tissues)
    start = objective(np.zeros(objective.model.size, np.float32))
    precondition = Preconditioner(objective, start)
    fast, slow = (LBFGS().minimise(objective, start, each, 10) for each in (precondition, np.copy))
    assert fast.value < slow.value
    end = LBFGS().minimise(objective, start, precondition, 200)
    assert np.linalg.norm(end.gradient) < 0.01 * np.linalg.norm(start.gradient)


def test_the_hessian_is_measured_from_noise_and_stiffened_where_it_fell_short():
    shape = (40, 40, 20)
    blur, ones = GaussianBlur(shape, 2.0, 4.0), np.ones(shape, np.float32)
    hessian = measured_hessian(ones, [3 * blur(normal(shape, seed)) for seed in (1, 2)], ones > 0, (2.0,) * 3)
    change = normal(shape)
    assert np.vdot(change, hessian(change)) == pytest.approx(9 * np.sum(blur(change) ** 2), rel=0.15)
    found = change * np.where(np.arange(40) < 20, 1, 4).astype(np.float32)[:, None, None]
    weights = hessian.stiffened(change, found).weights
    assert_allclose(weights[:10], 1, atol=0.01)
    assert_allclose(weights[30:] ** 2, 4, rtol=0.15)


def test_a_departure_is_the_models_derivative_and_its_gradient_the_transpose(tissues):
    model = objective_of(tissues).model
    at, change = 0.2 * normal(model.size), normal(model.size, 1)
    model.split(at).pet_only[:] = 0
    above, below = (Uptake(model, model.split(at + step * change)).image for step in (2e-3, -2e-3))
    departure = Departure(Uptake(model, model.split(at)), model.support, 1.0, model.split(change))
    assert_allclose(departure.image, (above - below) / 4e-3, atol=2e-3)
    gradient = np.zeros_like(at)
    departure.add_gradient(normal(SHAPE, 2), model.split(gradient))
    assert gradient @ change == pytest.approx(np.vdot(departure.image, normal(SHAPE, 2)), rel=1e-4)


def test_an_updated_hessian_fits_the_secant(tissues):
    s, y = normal(SHAPE), 3 * normal(SHAPE) + normal(SHAPE, 1)
    assert_allclose(objective_of(tissues).likelihood.hessian.updated(s, y)(s), y, atol=1e-3)


def test_sums_and_inner_products_are_numpys():
    a, b, c = normal((3, 300_001))
    total, product = added(a, 0.5, b, c)
    assert_allclose(total, a + 0.5 * b, atol=1e-6)
    assert [product, dot(total, c)] == pytest.approx([np.float64(total) @ c] * 2, abs=1e-2)
    assert add(total, 2, c, b, scale=-1) == pytest.approx(np.float64(2 * c - a - 0.5 * b) @ b, rel=1e-6)


def test_the_solver_ends_a_quadratic_of_five_unknowns_in_a_few_steps():
    """Steepest descent would need hundreds."""
    curvatures = np.float32([1, 3, 10, 30, 100])

    def quadratic(x):
        return SimpleNamespace(vector=x, value=float(curvatures @ x**2 / 2), gradient=curvatures * x)

    end = LBFGS().minimise(quadratic, quadratic(np.ones(5, np.float32)), np.copy, 40)
    assert np.abs(end.vector).max() < 1e-3


def test_the_hessians_rings_lie_around_the_scanners_axis():
    shape = (24, 24, 24)
    ones, draws = np.ones(shape, np.float32), [GaussianBlur(shape, 2.0, (3, 3, 9))(normal(shape))]
    last = measured_hessian(ones, draws, ones > 0, (2.0,) * 3)
    first = measured_hessian(ones, [draws[0].T], ones > 0, (2.0,) * 3, axial=0)
    assert_allclose(first.spectrum, last.spectrum.T, rtol=1e-2, atol=1e-8)
