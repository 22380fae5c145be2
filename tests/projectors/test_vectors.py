"""The sums that rest on Numba's private parts, and the plain ones that stand in for them."""

import os
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mkrem_plugin
from mkrem_plugin.projectors import numba_internals, plain_vectors, vectors


@pytest.mark.parametrize("loops", [numba_internals, plain_vectors], ids=["internals", "plain"])
def test_sums_of_rows_are_products_with_a_matrix(loops):
    @numba.njit
    def there_and_back(few, many, offsets, weights):
        loops.gather(few, (0, 112), many, offsets, (weights[0], weights[1]), (3, 1, 4), 112)
        loops.scatter(few, (0, 112), many, offsets, (weights[0], weights[1]), (3, 1, 4), 112)

    random = np.random.default_rng(0)
    few, many, weights = (random.random(shape, np.float32) for shape in (224, 400, (2, 5)))
    offsets = np.array([0, 250, 7, 100, 30])
    matrix = np.vstack([sum(row[i] * np.eye(112, 400, 3 + offsets[i]) for i in (1, 2, 3)) for row in weights])
    gathered = few + matrix @ many
    scattered = many + matrix.T @ gathered
    there_and_back(few, many, offsets, weights)
    assert_allclose(few, gathered, rtol=1e-5)
    assert_allclose(many, scattered, rtol=1e-5)


@pytest.mark.parametrize("loops", [numba_internals, plain_vectors], ids=["internals", "plain"])
def test_bilinear_samples_are_products_with_an_image(loops):
    random = np.random.default_rng(0)
    values, corners, table = (random.random(size, np.float32) for size in (30, 12, 2))
    samples = plain_vectors.Samples(np.int32([1, 14, 7]), corners, table, np.int32([1, 0, 1]))
    weights = np.zeros((5, 6))
    for place, own, entry in zip(samples.places, corners.reshape(3, 2, 2), samples.entries, strict=True):
        weights[place // 6 :, place % 6 :][:2, :2] += table[entry] * own
    total = numba.njit(lambda a, b, c, d: loops.sum_corners(a, b, c, d))(values, 6, samples, 3)
    assert total == pytest.approx(weights.ravel() @ values, rel=1e-5)
    expected = values + weights.ravel()
    numba.njit(lambda a, b, c, d: loops.add_to_corners(a, b, c, d))(values, 6, samples, 3)
    assert_allclose(values, expected, rtol=1e-5)


def test_a_newer_numba_keeps_the_internals_only_while_they_work(monkeypatch, caplog):
    monkeypatch.setattr(vectors, "NEWEST_TESTED_NUMBA", (0, 0))
    assert vectors._fastest_that_works() is numba_internals
    monkeypatch.setattr(numba_internals, "cgutils", SimpleNamespace())
    assert vectors._fastest_that_works() is plain_vectors
    assert "a slower one is used" in caplog.text


def test_sums_that_compile_but_are_wrong_are_noticed(monkeypatch):
    monkeypatch.setattr(numba_internals, "scatter", numba_internals.gather)
    with pytest.raises(ArithmeticError):
        vectors.try_out(numba_internals)


def test_no_other_module_uses_private_parts():
    private = re.compile(r"numba\.(core|cpython|np)\b|llvmlite|_nrt|_wrapper\W+(True|False)")
    sources = Path(mkrem_plugin.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if private.search(path.read_text())] == ["numba_internals.py"]


PROJECT = """
import numpy as np
from mkrem_plugin import ImageGrid, Scanner, SinogramLayout, SinogramProjector, TimeOfFlight
scanner = Scanner(rings=20, detectors_per_ring=32, radius=60, ring_spacing=4)
layout = SinogramLayout.from_span(scanner, bins=13, span=3, tof=TimeOfFlight(bins=3, bin_width=40, sigma=15))
projector = SinogramProjector(layout, ImageGrid((10, 11, 39), (6, 6, 2)))
result = projector.adjoint(projector(np.random.default_rng(0).random(projector.in_shape)))
"""


@pytest.mark.slow
def test_the_projector_gives_the_same_without_the_internals(tmp_path):
    script = (
        f"import sys; sys.modules[{numba_internals.__name__!r}] = None{PROJECT}np.save(sys.argv[1], result)"
    )
    run = subprocess.run(
        [sys.executable, "-c", script, tmp_path / "plain.npy"],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    assert "a slower one is used" in run.stderr
    exec(PROJECT, fast := {})
    assert_allclose(np.load(tmp_path / "plain.npy"), fast["result"], rtol=1e-5)


@pytest.mark.parametrize("loops", [numba_internals, plain_vectors], ids=["internals", "plain"])
def test_a_block_of_rows_is_that_of_the_product(loops):
    random = np.random.default_rng(0)
    left, right, product = (random.random(shape, np.float32) for shape in ((7, 9), (9, 112), (8, 112)))
    expected = np.vstack([product[:2], left[[3, 4, 5, 6, 6, 6], 1:8] @ right[1:8]])
    numba.njit(lambda a, b, c: loops.multiply_rows(a, 2, b, 3, c, 1, 8))(product, left, right)
    assert_allclose(product, expected, rtol=1e-5)
