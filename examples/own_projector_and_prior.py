"""A projector and a prior of your own. The projector needs four members, and the prior one."""

import numpy as np

from mkrem_plugin import MKREM, GaussianKernel, ImageGrid
from mkrem_plugin.evaluation import brain_phantom, mse


class NearestBinProjector:
    """Parallel lines: in each view, a voxel adds to the bin that its centre falls in."""

    def __init__(self, grid, views, bins):
        self.in_shape, self.out_shape = grid.shape, (views, bins)
        angles = np.pi * np.arange(views)[:, None, None] / views
        distances = np.cos(angles) * grid.centres(0)[:, None] + np.sin(angles) * grid.centres(1)
        own_bins = np.floor(distances / grid.voxel_size[0] + bins / 2).astype(int)
        self.places = own_bins + bins * np.arange(views)[:, None, None]

    def __call__(self, image):
        values = np.broadcast_to(image, self.places.shape)
        return np.bincount(self.places.ravel(), values.ravel(), np.prod(self.out_shape)).reshape(
            self.out_shape
        )

    def adjoint(self, projections):
        return projections.ravel()[self.places].sum(axis=0)


class HuberPrior:
    """Quadratic for steps between neighbours below `delta`, and linear above."""

    def __init__(self, beta, delta):
        self.beta, self.delta = beta, delta

    def gradient(self, image):
        total = np.zeros_like(image)
        for axis in range(image.ndim):
            slopes = np.clip(np.diff(image, axis=axis), -self.delta, self.delta)
            total -= np.diff(slopes, axis=axis, prepend=0, append=0)
        return self.beta * total


grid = ImageGrid((72, 72), 3.0)
phantom = brain_phantom(grid)
projector = NearestBinProjector(grid, views=90, bins=103)
terms = {"multiplicative": 0.1, "background": 1.0}
prompts = np.random.default_rng(0).poisson(0.1 * projector(phantom.activity) + 1.0)

prior, kernel = HuberPrior(beta=0.5, delta=0.3), GaussianKernel(phantom.guide, window=7)
for name, pieces in {
    "MLEM": {},
    "MAP-EM with the prior": {"priors": [prior]},
    "KEM with the prior": {"priors": [prior], "kernel": kernel},
}.items():
    image = MKREM(projector, prompts, **terms, **pieces).run(50)
    print(f"{name}: MSE {mse(image, phantom.activity):.3f}")
