"""A small scan with a dense matrix, made without the projectors under test."""

import numpy as np
import pytest

SHAPE, VIEWS, BINS = (14, 12), 12, 19


def require_parallelproj():
    """Its major version."""
    host = pytest.importorskip(
        "parallelproj", reason="parallelproj is on conda-forge only, and is not installed"
    )
    return 2 if hasattr(host, "__version__") else 1


def relative_error(values, reference):
    values, reference = np.asarray(values, float), np.asarray(reference, float)
    assert values.shape == reference.shape
    return np.linalg.norm(values - reference) / np.linalg.norm(reference)


def dot_product_error(forward, backward, in_shape, out_shape, convert=np.asarray):
    """On signed input, as a share of what an unrelated map would give."""
    random = np.random.default_rng(0)
    x, y = (random.standard_normal(shape).astype(np.float32) for shape in (in_shape, out_shape))
    there, back = np.asarray(forward(convert(x)), float), np.asarray(backward(convert(y)), float)
    return abs(np.sum(there * y) - np.sum(x * back)) / np.linalg.norm(there)


def phantom(shape):
    """An off-centre activity, and a noisy guide that shows its edges."""
    axes = np.meshgrid(*(np.linspace(-1, 1, length) for length in shape), indexing="ij")
    body = np.hypot(axes[0], axes[1]) < 0.8
    spot = np.hypot(axes[0] - 0.3, axes[1] + 0.2) < 0.35
    guide = 2.0 * body - spot + 0.02 * np.random.default_rng(0).standard_normal(shape)
    return (body + 3.0 * spot).astype(np.float32), guide


def dense_matrix():
    """`[view * bin, voxel]`: each voxel is shared between the two nearest bins."""
    x, y = (index.ravel() - (length - 1) / 2 for index, length in zip(np.indices(SHAPE), SHAPE, strict=True))
    angles = np.pi * np.arange(VIEWS)[:, None, None] / VIEWS
    distances = np.cos(angles) * x + np.sin(angles) * y - (np.arange(BINS) - BINS // 2)[:, None]
    return np.maximum(1 - np.abs(distances), 0).reshape(VIEWS * BINS, -1).astype(np.float32)


def counted(expected):
    return np.random.default_rng(1).poisson(np.maximum(np.asarray(expected), 0)).astype(np.float32)


class PullToOne:
    """A user's prior: a gradient and nothing else."""

    def gradient(self, x):
        return 0.5 * (x - 1)


def each_prior(guide, **options):
    from mkrem_plugin import priors

    return {
        "quadratic": lambda: priors.QuadraticPrior(beta=0.05, **options),
        "rdp": lambda: priors.RelativeDifferencePrior(beta=0.2, epsilon=0.01, **options),
        "bowsher": lambda: priors.BowsherPrior(guide, beta=0.3, **options),
        "graph": lambda: priors.GraphLaplacianPrior(guide, beta=1.0, **options),
        "dictionary": lambda: priors.DictionaryPrior(guide, beta=1.0, atoms=8, sparsity=1, **options),
    }


PRIORS = list(each_prior(None))
