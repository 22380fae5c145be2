"""The loop on the built-in projectors."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mkrem_plugin import (
    MKREM,
    GaussianKernel,
    GraphLaplacianPrior,
    ImageGrid,
    InputError,
    ListModeProjector,
    QuadraticPrior,
    Scanner,
    SinogramLayout,
    SinogramProjector,
    TimeOfFlight,
)

SCANNER = Scanner(rings=3, detectors_per_ring=64, radius=100, ring_spacing=6)
GRID = ImageGrid((20, 20, 5), (5, 5, 3))
RADIUS = 5 * np.hypot(*np.indices(GRID.shape)[:2] - 9.5)


@pytest.mark.parametrize("tof", [None, TimeOfFlight(bins=5, bin_width=30, sigma=20)], ids=["plain", "tof"])
@pytest.mark.parametrize(("subsets", "iterations", "tolerance"), [(1, 5, 1e-4), (4, 20, 0.01)])
def test_a_list_of_events_gives_the_image_of_its_sinogram(tof, subsets, iterations, tolerance):
    layout = SinogramLayout.from_span(SCANNER, bins=25, tof=tof)
    projector, random = SinogramProjector(layout, GRID), np.random.default_rng(0)
    truth = (RADIUS < 40) * (1.0 + 2 * (np.indices(GRID.shape)[0] > 11))
    factors = 0.02 * np.exp(-0.02 * projector(truth[::-1])) * random.uniform(0.5, 1, layout.shape)
    background = random.uniform(0.01, 0.03, layout.shape)
    prompts = random.poisson(factors * projector(truth) + background)
    bins = random.permutation(np.repeat(np.arange(prompts.size), prompts.ravel()))
    options = {"kernel": GaussianKernel(truth, window=3), "priors": [QuadraticPrior(beta=1)]}
    options |= {"subsets": subsets, "momentum": True, "initial": 1.0, "support": RADIUS < 45}
    binned = MKREM(projector, prompts, multiplicative=factors, background=background, **options)
    events = ListModeProjector.from_bins(layout, GRID, bins)
    terms = {"multiplicative": factors.ravel()[bins], "background": background.ravel()[bins]}
    listed = MKREM(events, sensitivity=projector.adjoint(factors), **terms, **options)
    assert_allclose(listed.run(iterations), binned.run(iterations), atol=tolerance * truth.max())
    with pytest.raises(InputError, match="sensitivity"):
        MKREM(events, np.ones(len(bins)))


@pytest.mark.parametrize("solver", ["osem", "kem", "mkrem"])
def test_an_image_wider_than_the_field_of_view_has_no_bright_rim(solver):
    projector = SinogramProjector(SinogramLayout.from_span(SCANNER, bins=15), GRID)
    truth, flat = 1.0 * (RADIUS < 25), np.ones(GRID.shape)
    prompts = np.random.default_rng(0).poisson(projector(truth) + 2)
    options = {} if solver == "osem" else {"kernel": GaussianKernel(flat, window=3)}
    if solver == "mkrem":
        options |= {"priors": [GraphLaplacianPrior(flat, beta=10)], "momentum": True}
    image = MKREM(projector, prompts, background=2, subsets=4, **options).run(4)
    assert not image[RADIUS > 42].any()
    # The noisiest voxel at the rim, after few updates. An unstable rim would be brighter than the body.
    assert image[RADIUS > 30].max() < 0.6 * image[RADIUS < 20].mean()
