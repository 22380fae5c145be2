import itertools
from dataclasses import replace

import numpy as np
import pytest

from mkrem_plugin import DictionaryPrior, ImageGrid
from mkrem_plugin.evaluation import brain_phantom, mse, study
from mkrem_plugin.evaluation.bench import DEFAULT, PAPER, Bench, Method, Recipe, Search, follow, stopped
from mkrem_plugin.method.monitor import Monitor


@pytest.fixture(scope="module")
def bench():
    return Bench(brain_phantom(ImageGrid((32, 36), 6.0)), 20_000, seed=0)


def test_a_run_is_stopped_at_its_lowest_mean_error(bench):
    recipe, truth = Recipe(iterations=60), bench.phantom.activity
    errors = np.mean(
        [[mse(image, truth) for image in bench.iterates(recipe, index)] for index in range(3)], axis=0
    )
    run = follow(bench, recipe, 3)
    best = stopped(recipe, run["errors"])
    assert best.iterations == errors.argmin() + 1
    assert best.iterations < len(run["errors"]) < 60
    assert run["images"][2] == pytest.approx(bench.image(best, 2))
    assert len(follow(bench, recipe, 1, at_least=50)["errors"]) == 50


def test_the_search_finds_what_trying_everything_finds(bench):
    grids = {"window": (3, 5, 9), "sigma": (0.06, 0.2, 0.5, 2)}
    start = Recipe(iterations=60, window=31, sigma=2, depth=1)
    every = [
        replace(start, window=window, sigma=sigma, momentum=True)
        for window, sigma in itertools.product(*grids.values())
    ]
    lowest = min(mse(image, bench.phantom.activity) for each in every for image in bench.iterates(each, 0))
    best = Search(bench, Method("KEM", start, grids), Monitor()).best()
    assert mse(bench.image(best, 0), bench.phantom.activity) == pytest.approx(lowest, rel=0.005)


@pytest.mark.parametrize(
    "change",
    [
        {"fwhm": 12},
        {"depth": 2},
        {"pet_sigma": 0.3},
        {"dictionary": 0.1},
        {"graph": 0.1},
        {"bowsher": 0.1, "neighbors": 4, "reach": 5},
    ],
)
def test_each_piece_of_a_recipe_changes_the_image(bench, change):
    kem = Recipe(iterations=10, window=3, sigma=0.2, depth=1)
    assert 1e-5 < mse(bench.image(replace(kem, **change), 0), bench.image(kem, 0)) < 0.1


def test_the_printed_sparsity_leaves_the_dictionary_no_effect(bench):
    image = np.random.default_rng(0).random(bench.phantom.grid.shape)
    printed, ours = (
        DictionaryPrior(bench.phantom.guide, patch=5, atoms=50, sparsity=atoms).gradient(image)
        for atoms in (50, 3)
    )
    assert np.linalg.norm(printed) < 0.01 * np.linalg.norm(ours)


def test_each_omission_changes_its_methods_image(bench):
    bright = bench.on(bench.phantom.with_lesion(diameter=14, uptake=20))
    variants = study.omissions(bright.paper_settings)
    results = {key: bright.reconstruct(0, settings) for key, settings in variants.items()}
    for (name, variant), result in results.items():
        assert result.settings.method == {DEFAULT: "mkrem", PAPER: "paper"}[name]
        assert not any("ignores" in warning for warning in result.warnings), variant
    for first, second in itertools.combinations(results, 2):
        assert mse(results[first].image, results[second].image) > 1e-8, (first, second)


def test_flawed_guides_have_the_flaws_they_are_named_for():
    phantom = brain_phantom(ImageGrid((96, 108), 2.0))
    flawed = study.flawed_guides(phantom)
    assert np.allclose(flawed[study.SHIFTED].guide[2:], phantom.guide[:-2])
    spot, core = flawed[study.MR_ONLY], phantom.lesion_share == 1
    assert spot.guide[core].mean() == pytest.approx(0.68, abs=0.06)
    assert spot.activity == pytest.approx(phantom.healthy, abs=0.1)
