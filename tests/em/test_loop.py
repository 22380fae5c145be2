"""Running, stopping and resuming, and input at the edge of what is allowed."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from em.toy import SHAPE, Matrix, Quadratic, toy
from mkrem_plugin import (
    MKREM,
    DictionaryPrior,
    GaussianKernel,
    GraphLaplacianPrior,
    HybridKernel,
    IdentityKernel,
    InputError,
)

SCAN = toy()


def full(beta=1.0, guide=SCAN.guide):
    priors = [DictionaryPrior(guide, beta=beta, patch=3, atoms=6), GraphLaplacianPrior(guide, beta=beta)]
    return {"kernel": GaussianKernel(guide, window=3, sigma=0.2), "priors": priors}


SOLVERS = {
    "mlem": lambda beta=1.0: {},
    "osem": lambda beta=1.0: {"subsets": 4},
    "hkem": lambda beta=1.0: {"kernel": HybridKernel(SCAN.guide, window=3), "subsets": 4},
    "frozen hkem": lambda beta=1.0: {"kernel": HybridKernel(SCAN.guide, window=3, freeze_after=2)},
    "mkrem": full,
    "paper": lambda beta=1.0: full(beta) | {"update": "paper", "subsets": 2, "variance_reduction": False},
    "fast mkrem": lambda beta=1.0: full(beta) | {"subsets": 4, "momentum": True},
}


@pytest.fixture(params=SOLVERS.values(), ids=SOLVERS)
def solver(request):
    return request.param


def assert_is_valid(image):
    assert np.isfinite(image).all()
    assert image.min() >= 0


@pytest.mark.parametrize("first", [0, 3, 4])
def test_a_resumed_run_equals_an_unbroken_one(solver, first, tmp_path):
    unbroken, stopped, resumed = (SCAN.algorithm(**solver()) for _ in range(3))
    unbroken.run(7)
    stopped.run(first)
    np.savez(tmp_path / "state.npz", **stopped.state())
    resumed.restore(dict(np.load(tmp_path / "state.npz", allow_pickle=False)))
    for algorithm in (stopped, resumed):
        assert_array_equal(algorithm.run(7 - first), unbroken.image)
        assert (algorithm.iteration, algorithm.history) == (7, unbroken.history)


def test_callbacks_see_the_image_once_an_iteration_and_can_stop_the_run():
    options, seen = full() | {"subsets": 4}, []

    def watch(algorithm):
        seen.append(algorithm.iteration)
        assert_allclose(algorithm.image, options["kernel"](algorithm.coefficients), rtol=1e-6)
        return algorithm.iteration == 3

    algorithm = SCAN.algorithm(**options)
    assert_array_equal(algorithm.run(10, callback=watch), algorithm.image)
    assert seen == [1, 2, 3]
    assert len(algorithm.history) == 3


def test_a_run_stops_at_the_first_small_change():
    algorithm, images = SCAN.algorithm(), []
    algorithm.run(500, tolerance=0.01, callback=lambda each: images.append(each.image))
    changes = np.linalg.norm(np.diff(images, axis=0), axis=(1, 2)) / np.linalg.norm(images[1:], axis=(1, 2))
    assert changes[-1] <= 0.01 < changes[:-1].min()


def test_a_post_filter_plays_no_part_in_the_updates():
    assert_array_equal(SCAN.algorithm(post_filter=np.flipud).run(3), np.flipud(SCAN.algorithm().run(3)))


def test_changing_a_result_does_not_change_the_algorithm():
    algorithm = SCAN.algorithm()
    for result in (algorithm.run(2), algorithm.coefficients, *algorithm.state().values()):
        result[...] = 0
    assert_array_equal(algorithm.run(1), SCAN.algorithm().run(3))


def test_a_frozen_kernel_is_that_of_its_iteration():
    def hybrid(freeze_after):
        return HybridKernel(SCAN.guide, window=3, freeze_after=freeze_after)

    free = SCAN.algorithm(kernel=hybrid(None), subsets=4)
    free.run(2)
    start = free.coefficients
    fixed = SCAN.algorithm(kernel=hybrid(None).adapted(start), subsets=4, initial=start).run(4)
    assert_allclose(SCAN.algorithm(kernel=hybrid(3), subsets=4).run(6), fixed, rtol=1e-6)
    assert np.abs(free.run(4) / fixed - 1).max() > 1e-3


@pytest.mark.parametrize("scale", [1e-10, 1e10])
def test_the_projectors_scale_only_rescales_the_image(solver, scale):
    scaled = replace(SCAN, matrix=SCAN.matrix * scale).algorithm(**solver(scale**2))
    assert_allclose(scaled.run(8) * scale, SCAN.algorithm(**solver()).run(8), rtol=1e-3)


@pytest.mark.parametrize("background", [None, SCAN.background], ids=["no background", "background"])
def test_tiny_first_values_stay_finite(solver, background):
    start = np.resize(np.float32([0, 1e-44, 1e-30, 1]), SHAPE)
    algorithm = SCAN.algorithm(initial=start, background=background, **solver())
    assert_is_valid(algorithm.run(50))
    assert np.isfinite(algorithm.history).all()


EDGES = {
    "an empty subset": replace(SCAN, prompts=SCAN.prompts * (np.arange(240) % 4 != 1)),
    "a dead subset": replace(SCAN, factors=SCAN.factors * (np.arange(240) % 4 != 1)),
    "one count": replace(SCAN, prompts=np.eye(240)[7], background=0.0),
    "unseen voxels": replace(SCAN, matrix=SCAN.matrix * (np.arange(42) > 9)),
    "rounding below zero": replace(
        SCAN, matrix=np.where(np.arange(240)[:, None] < 9, -1e-28, SCAN.matrix), background=0.0
    ),
}


@pytest.mark.parametrize("scan", EDGES.values(), ids=EDGES)
def test_sparse_and_damaged_scans_give_an_image(solver, scan):
    image = scan.algorithm(**solver()).run(10)
    assert_is_valid(image)
    assert 0.01 < np.sum(scan.system @ image.ravel()) / scan.prompts.sum() < 10


@pytest.mark.parametrize("nothing", ["prompts", "factors", "matrix"])
def test_a_scan_of_nothing_gives_zero(solver, nothing):
    scan = replace(SCAN, **{nothing: 0 * getattr(SCAN, nothing)})
    assert_array_equal(scan.algorithm(**solver()).run(3), 0)


@pytest.mark.parametrize("beta", [1e12, 1e30])
def test_a_huge_weight_stays_finite(solver, beta):
    assert_is_valid(SCAN.algorithm(**solver(beta)).run(20))


def test_a_constant_guide_gives_a_finite_image():
    image = SCAN.algorithm(**full(guide=np.ones(SHAPE))).run(10)
    assert_is_valid(image)
    assert image.any()


def test_every_solver_keeps_to_the_support(solver):
    support = np.arange(42).reshape(SHAPE) > 9
    assert_array_equal(SCAN.algorithm(support=support, **solver()).run(3) > 0, support)


def test_any_array_layout_and_type_gives_the_same_and_is_left_alone(solver):
    arrays = {
        "prompts": SCAN.prompts,
        "background": np.ceil(SCAN.background),
        "multiplicative": np.ceil(SCAN.factors),
    }
    arrays["initial"] = 1.0 + np.arange(42).reshape(SHAPE) % 3
    expected = MKREM(Matrix(SCAN.matrix), **arrays, **solver() | {"subsets": 1}).run(3)
    for form in (
        np.float32,
        np.uint16,
        lambda x: np.repeat(x.T, 2, axis=0).T[..., ::2],
        lambda x: x.astype(">f4"),
    ):
        given = {name: form(values) for name, values in arrays.items()}
        for values in given.values():
            values.flags.writeable = False
        assert_array_equal(MKREM(Matrix(SCAN.matrix), **given, **solver() | {"subsets": 1}).run(3), expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prompts": SCAN.prompts[1:]}, "shape"),
        ({"prompts": -SCAN.prompts}, "negative"),
        ({"prompts": None}, "prompts"),
        ({"multiplicative": np.nan}, "NaN"),
        ({"background": np.ones(3)}, "shape"),
        ({"background": 2 * SCAN.prompts}, "additive"),
        ({"background": 1, "additive": 1}, "not both"),
        ({"kernel": IdentityKernel((7, 6))}, "Resample"),
        ({"subsets": 2}, "list of projectors"),
        ({"subsets": 0}, "at least 1"),
        ({"update": "x"}, "update"),
        ({"priors": [object()]}, "gradient"),
        ({"priors": [Quadratic(np.full((42, 42), np.nan))]}, "NaN"),
        ({"initial": -1}, "negative"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        MKREM(Matrix(SCAN.matrix), **{"prompts": SCAN.prompts} | changes).step()
