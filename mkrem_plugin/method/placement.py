"""Where the guide lies, and whether the tracer follows it, by regressing the counts' fine detail on its shades.

Only anatomy gives an image that detail, so this needs no fields, and is settled before they are fitted.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.geometry import RigidMove
from mkrem_plugin.images import filtered_along
from mkrem_plugin.method.algebra import dot, normal_equations
from mkrem_plugin.method.objective import Quadratic
from mkrem_plugin.method.parameters import Parameters
from mkrem_plugin.method.tissues import SHADES, Tissues
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.separable import Separable, cubic_splines
from mkrem_plugin.threads import blas_on_one_thread, elementwise

_TURN_RADIUS = 50.0  # mm; a turn is measured by how far it moves a point at this radius
_ROUNDS = 8  # of Gauss and Newton, at most
_SETTLED = 0.1  # mm
_DERIVATIVE = np.array([1, -8, 0, 8, -1]) / 12


@dataclass(frozen=True, eq=False)
class Placement:
    """The guide is moved by `move`, in mm from the first voxel of a grid of `shape`, and then bent by `warp`.

    Attributes:
        warp: `[axis, *knots]` of cubic B-splines: how much further along, in mm, the guide is read.
        guidance: From 0 to 1: how far the counts bear out its detail.
    """

    shape: Shape
    voxel_size: tuple[float, ...]
    move: RigidMove
    warp: Array | None = None
    guidance: float = 1.0

    @property
    def blur(self) -> float:
        """The FWHM in mm by which the guided image is smoothed."""
        return Parameters.most_blur * math.sqrt(1 - self.guidance)

    def splines(self, shape: Shape) -> Separable:
        extent = np.multiply(self.shape, self.voxel_size)
        return cubic_splines(shape, extent, [Parameters.warp_spacing] * 3, self.shape)

    def offsets(self, shape: Shape) -> Array:
        """`[axis, *shape]`: how many voxels further along the guide is read, on any grid that fills the same space."""
        sizes = np.multiply(self.shape, self.voxel_size) / shape
        indices = zip(np.indices(shape, sparse=True), sizes, self.voxel_size, strict=True)
        x, y, z = (((index + 0.5) * size - own / 2).astype(np.float32) for index, size, own in indices)
        rows = (self.move.inverse().matrix - np.eye(4))[:3].astype(np.float32)
        offsets = np.stack([a * x + b * y + (c * z + d) for a, b, c, d in rows])
        if self.warp is not None:
            offsets += self.splines(shape)(self.warp)
        return np.asarray(offsets / sizes.astype(np.float32)[:, None, None, None])


@blas_on_one_thread()
def place_guide(tissues: Tissues, likelihood: Quadratic, *, align: bool) -> Placement:
    """`likelihood` is taken at an unguided image. A move or a warp is kept only if it is clearly no noise."""
    brain = _Brain(tissues, likelihood)
    fine, placement = _Detail(brain, Parameters.detail_wavenumber), brain.unmoved
    fit = fine.regressed(placement)

    def attempt(detail: _Detail, improved: _Step, rounds: int, least: float) -> None:
        nonlocal placement, fit
        trial, evidence = improved(detail, placement, fit if detail is fine else detail.regressed(placement))
        if evidence < Parameters.least_evidence**2 or brain.distance(trial, placement) <= least:
            return
        for _ in range(rounds - 1):
            before, trial = trial, improved(detail, trial, detail.regressed(trial))[0]
            if brain.distance(trial, before) < _SETTLED:
                break
        trial_fit = fine.regressed(trial)
        gain = (trial_fit.explained - fit.explained) / fit.noise
        if trial_fit.guidance == 1 and gain > Parameters.least_evidence**2:
            placement, fit = trial, trial_fit

    if align:
        # The finest detail does not show the way from more than a quarter of its wavelength off.
        coarse = _Detail(brain, Parameters.detail_wavenumber / 3)
        attempt(coarse, _Detail.moved, _ROUNDS, 2 * Parameters.least_move)
        attempt(fine, _Detail.moved, _ROUNDS, _SETTLED if placement.move.shift else Parameters.least_move)
        attempt(fine, _Detail.warped, 1, 0)
    return replace(placement, guidance=fit.guidance)


@dataclass(frozen=True)
class _Regression:
    """`image` is the fitted detail, and `residual` what it leaves in the brain.

    `explained` is the fall in chi squared, and `noise` the residual's variance over that of the counts, at least 1.
    `contrast` is the standard deviation of the uptake that this detail implies, over the brain's mean.
    """

    image: Array
    residual: Array
    explained: float
    noise: float
    contrast: float

    @property
    def guidance(self) -> float:
        """Noise adds to the contrast, so few counts do not discard the guide."""
        return float(np.clip(2 * self.contrast / Parameters.least_contrast - 1, 0, 1))


class _Brain:
    """The voxels that are well `inside` the brain, where the guide lies as it was given, and their regional uptake."""

    def __init__(self, tissues: Tissues, likelihood: Quadratic) -> None:
        self._tissues, self.likelihood, hessian = tissues, likelihood, likelihood.hessian
        shape, self._support = likelihood.image.shape, hessian.weights > 0
        self._shades = tissues.by_shade(np.zeros((3, *shape), np.float32), self._support)
        brain = self._shades[: SHADES // 2].sum(axis=0)
        around = GaussianBlur(shape, hessian.voxel_size, Parameters.region_width)
        self.weights = hessian.weights * (around(brain * likelihood.image) / (around(brain) + 1e-6) + 1e-6)
        # Scalp and meninges take up what they like, and would draw the brain's surface to them.
        self.inside = ndimage.minimum_filter(brain > 0.5, 3)
        self.voxels = np.flatnonzero(self.inside)
        self.places = np.argwhere(self.inside) * hessian.voxel_size
        self.centre = self.places.mean(axis=0, dtype=float) if self.inside.any() else np.zeros(3)
        self.unmoved = self._shaded = Placement(shape, hessian.voxel_size, RigidMove(centre=self.centre))

    def shades(self, placement: Placement) -> Array:
        if placement is not self._shaded:
            self._shaded = placement
            self._shades = self._tissues.by_shade(placement.offsets(placement.shape), self._support)
        return self._shades

    def values(self, images: Array) -> Array:
        """`[image, voxel]`, inside."""
        return images.reshape(len(images), -1).take(self.voxels, axis=1)

    def distance(self, first: Placement, second: Placement) -> float:
        """In mm: the root mean square over the brain."""
        apart = self.values(first.offsets(first.shape) - second.offsets(first.shape))
        return math.sqrt(np.sum(apart**2, axis=1) @ np.square(first.voxel_size) / max(len(self.voxels), 1))


class _Detail:
    """Images are high-pass filtered and whitened, so that a sum of squares is chi squared."""

    def __init__(self, brain: _Brain, wavenumber: float) -> None:
        self._brain, likelihood, hessian = brain, brain.likelihood, brain.likelihood.hessian
        high = elementwise(
            lambda numbers: (1 - np.exp(-((numbers / wavenumber) ** 2))) ** 2, hessian.wavenumbers
        )
        self._hessian, self._gains = hessian, high * np.sqrt(hessian.spectrum)
        self._variance = dot(high, high) / high.size
        self._data = hessian.filtered(likelihood.image, self._gains, hessian.weights)
        self._data -= hessian.filtered(
            likelihood.gradient / hessian.certainty, self._gains / hessian.spectrum
        )

    def regressed(self, placement: Placement) -> _Regression:
        brain, fractions = self._brain, self._brain.shades(placement)
        details = self._hessian.filtered(fractions, self._gains, brain.weights)
        curvature, gradient = normal_equations(brain.values(details).T, self._data.take(brain.voxels))
        uptakes = np.linalg.lstsq(curvature, gradient, rcond=1e-6)[0]
        image = elementwise(lambda each: each @ uptakes.astype(np.float32), np.moveaxis(details, 0, -1))
        residual = (self._data - image) * brain.inside
        noise = max(dot(residual, residual) / (self._variance * max(len(brain.voxels), 1)), 1)
        contrast = _contrast(uptakes[: SHADES // 2], brain.values(fractions[: SHADES // 2]))
        return _Regression(image, residual, float(uptakes @ gradient), noise, contrast)

    def moved(self, placement: Placement, fit: _Regression) -> tuple[Placement, float]:
        brain = self._brain

        def by_parameter(slopes: Array, places: Array) -> Array:
            return np.hstack([slopes, np.cross((places - brain.centre) / _TURN_RADIUS, slopes)])

        columns = elementwise(by_parameter, brain.values(self._slopes(fit)).T, brain.places)
        equations = normal_equations(columns, fit.residual.take(brain.voxels))
        step, evidence = _step(*equations, fit.noise, Parameters.detail)
        read_at = RigidMove(np.degrees(step[3:] / _TURN_RADIUS), step[:3], brain.centre)
        return replace(placement, move=read_at.inverse() @ placement.move), evidence

    def warped(self, placement: Placement, fit: _Regression) -> tuple[Placement, float]:
        splines, slopes = placement.splines(placement.shape), self._slopes(fit)
        gradient = splines.transposed(slopes * fit.residual)
        if fit.explained < 2 * fit.noise * gradient.size:  # noise in so many knots would outweigh the anatomy
            return placement, 0.0
        pairs = Separable(
            np.einsum("va,vb->abv", each, each).reshape(-1, len(each)) for each in splines.matrices
        )
        products = np.array([pairs(slopes, each) for each in slopes])
        products = products.reshape(3, 3, *np.repeat(gradient.shape[1:], 2))
        curvature = products.transpose(0, 2, 4, 6, 1, 3, 5, 7).reshape(gradient.size, -1).astype(float)
        step, evidence = _step(curvature, gradient.ravel(), fit.noise, Parameters.warp_deviation)
        return replace(placement, warp=step.reshape(gradient.shape).astype(np.float32)), evidence

    def _slopes(self, fit: _Regression) -> Array:
        axes = enumerate(self._hessian.voxel_size)
        return np.stack(
            [filtered_along(fit.image, _DERIVATIVE / size, axis) * self._brain.inside for axis, size in axes]
        )


_Step = Callable[[_Detail, Placement, _Regression], tuple[Placement, float]]


def _contrast(uptakes: Array, fractions: Array) -> float:
    """The standard deviation of the uptake over voxels that hold these `[shade, voxel]` fractions.

    An organ of nearly one shade has little, however well the tracer follows it, so there it is scaled up.
    """
    if not (fractions := fractions[:, fractions.any(axis=0)]).size:  # a move may take the brain off a voxel
        return math.inf
    shares = fractions / fractions.sum(axis=0)
    variety = min(3 * np.std(np.arange(len(shares)) @ shares), 1)  # 1 in any brain
    return float(np.std(uptakes @ shares) / variety) if variety > 1e-3 else math.inf


def _step(curvature: Array, gradient: Array, noise: float, deviation: float) -> tuple[Array, float]:
    """That of Gauss and Newton under a Gaussian prior, and twice the log Bayes factor for taking any."""
    posterior = np.eye(len(gradient)) + curvature * (deviation**2 / noise)
    step = np.linalg.solve(posterior, gradient) * (deviation**2 / noise)
    return step, float(step @ gradient / noise - np.linalg.slogdet(posterior)[1])
