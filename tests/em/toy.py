"""A scan small enough for dense matrices."""

from dataclasses import dataclass
from operator import itemgetter

import numpy as np

from kernels.formulas import as_guide
from mkrem_plugin import MKREM
from mkrem_plugin.projectors.protocol import Subset

SHAPE = (6, 7)


class Matrix:
    """A projector with only the four members that are required."""

    def __init__(self, matrix, shape=SHAPE):
        self.matrix, self.in_shape, self.out_shape = matrix, shape, matrix.shape[:1]

    def __call__(self, image):
        return self.matrix @ image.ravel()

    def adjoint(self, projections):
        return (self.matrix.T @ projections).reshape(self.in_shape)


class DivisibleMatrix(Matrix):
    def subsets(self, count):
        rows = [slice(first, None, count) for first in range(count)]
        return [Subset(Matrix(self.matrix[each], self.in_shape), itemgetter(each)) for each in rows]


@dataclass
class Toy:
    matrix: np.ndarray
    prompts: np.ndarray
    factors: np.ndarray
    background: np.ndarray
    guide: object

    @property
    def system(self):
        return self.factors[:, None] * self.matrix

    def algorithm(self, **options):
        terms = {"multiplicative": self.factors, "background": self.background}
        return MKREM(DivisibleMatrix(self.matrix), self.prompts, **terms | options)

    def ratios(self, image):
        return self.prompts / (self.system @ image + self.background)

    def negative_log_likelihood(self, image):
        expected = self.system @ image + self.background
        return np.sum(expected - self.prompts * np.log(expected))


def toy(seed=0):
    random = np.random.default_rng(seed)
    truth = np.ones(SHAPE)
    truth[1:4, 2:6] = 4
    matrix = random.random((240, truth.size)) * (random.random((240, truth.size)) < 0.15)
    factors, background = random.uniform(0.5, 3, 240), random.uniform(1, 3, 240)
    prompts = random.poisson(factors * (matrix @ truth.ravel()) + background).astype(float)
    return Toy(matrix, prompts, factors, background, as_guide(truth / 3 + random.normal(0, 0.1, SHAPE)))


class Quadratic:
    """`x . M x / 2`, as a user would write it: only a gradient."""

    def __init__(self, matrix, acts_on="image"):
        self.matrix, self.acts_on = matrix, acts_on

    def gradient(self, x):
        return (self.matrix @ x.ravel()).reshape(x.shape)
