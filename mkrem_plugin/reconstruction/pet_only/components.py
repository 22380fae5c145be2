"""Which fields are added to the template, and how free each is."""

import statistics
from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from mkrem_plugin.arrays import Array
from mkrem_plugin.guides.guide import value_bands
from mkrem_plugin.reconstruction.constants import Constants
from mkrem_plugin.reconstruction.pet_only.contours import Contours, ramp
from mkrem_plugin.reconstruction.pet_only.curvature import Curvature
from mkrem_plugin.reconstruction.pet_only.fields import EdgeField, Field
from mkrem_plugin.reconstruction.pet_only.fluctuation import Fluctuation
from mkrem_plugin.reconstruction.pet_only.guidance import means_by_value
from mkrem_plugin.reconstruction.pet_only.mixtures import Mixtures
from mkrem_plugin.reconstruction.pet_only.separable import Lattice
from mkrem_plugin.reconstruction.problem import Problem
from mkrem_plugin.threads import in_parallel

_TISSUE = 0.15  # of the typical activity; spreads are measured where the surroundings have more


class Components:
    """The `template` is in multiples of its typical activity. `guidance` is the share of its detail that is kept.

    The fields are zero outside the mask `free`.
    """

    def __init__(
        self,
        problem: Problem,
        template: Array,
        free: Array,
        curvature: Curvature,
        guidance: float,
        constants: Constants,
    ) -> None:
        self._problem, self._curvature, self._guidance, self._constants = (
            problem,
            curvature,
            guidance,
            constants,
        )
        self._free = free
        self.template = self._softened(template)
        self._wide = problem.blur(constants.surroundings_fwhm)
        self._surroundings = self._wide(template) + np.float32(constants.coldest_surroundings)

    def mixtures(self) -> Mixtures:
        level = self._surroundings * self._free * np.float32(self._guidance)
        return Mixtures(self._problem, level, self._curvature, self._constants)

    def regional(self) -> Iterator[Field]:
        """What uptake does in any brain: each tissue's varies slowly."""
        constants = self._constants
        lattice = self._lattice(2 * constants.regional_radius)
        field = partial(self._band_field, lattice, constants.regional_deviation**2)
        yield from in_parallel(field, self._bands(), steps=self.template.size)

    def pet_only(self, at_template: Array, at_healthy: Array) -> Iterator[Field]:
        """A focus that follows its tissue, a change with an outline of its own, a point, and small lesions.

        Lesions are sought in the log-likelihood's gradient. Small hot ones are sought again after a fit of regional
        uptake, which may have hidden them. That fit takes up too much of the others.
        """
        small, large = self._lesions(at_template, at_healthy)
        constants, curvature, support = self._constants, self._curvature, self._free
        yield Field(
            self.template * support, self._lattice(constants.focus_fwhm), curvature, self._focus_variance
        )
        yield EdgeField(
            self._surroundings * support * (1 + np.float32(constants.outline_freedom) * large),
            self._lattice(constants.outline_fwhm, interpolating=True),
            curvature,
            constants.outline_step,
            constants.outline_knee,
            constants.outline_power,
        )
        yield Field(
            self._noise * support, self._lattice(constants.point_fwhm), curvature, self._point_variance
        )
        if small.any():
            yield Field(
                small * support,
                self._lattice(constants.lesion_fwhm),
                curvature,
                constants.lesion_deviation**2,
            )

    def unexplained(self, image: Array, fitted: Array) -> Array:
        """The PET-only fields as `fitted`, and around a clear finding all that the `image` has beyond its like.

        The template and the regional fields take up much of a large lesion, which would leave the fields a ring.
        """
        problem, constants, rest = self._problem, self._constants, image - fitted
        inner = (problem.depth > constants.mixture_depths[0]) & (self._surroundings > 3 * _TISSUE)
        among = inner & problem.support if (inner & problem.support).any() else problem.support
        alike = np.mean([means_by_value(rest, each.image, among, smooth=True) for each in problem.guides], 0)
        level = np.maximum(
            self._wide(alike), np.float32(4 * _TISSUE)
        )  # so that a warm scalp is no clear finding
        share = np.maximum(
            ramp(self._wide(np.abs(fitted)) / level, constants.clear_finding_range),
            ramp(self._wide((image - alike) * among) / level, constants.clear_excess_range),
        )
        return np.asarray(fitted + share * (rest - alike) * (problem.support & (problem.depth > 0)))

    def significance(self, pet_only: Array) -> Array:
        """The smoothed component, in standard deviations of its own fluctuation nearby."""
        smooth = self._problem.blur(self._constants.significance_fwhm)(pet_only) / self._noise
        return np.asarray(smooth * self._problem.support / self._spread(smooth))

    def _band_field(self, lattice: Lattice, variance: float, band: Array) -> Field:
        basis = self._softened((self.template + np.float32(self._constants.band_floor)) * band)
        return Field(basis * self._free, lattice, self._curvature, variance)

    def _lesions(self, at_template: Array, at_healthy: Array) -> tuple[Array, Array]:
        """The small ones are flat within a hot contour, and as the template within a cold one. The large are 1."""
        problem, level, spread = self._problem, self._surroundings, self._spread

        def search(ascent: Array, signs: tuple[int, ...]) -> list[tuple[Array, Array]]:
            contours = Contours(problem, self._curvature, ascent, spread, self._constants)
            return [contours.lesions(sign, level) for sign in signs]

        searches: list[tuple[Array, tuple[int, ...]]] = [(at_template, (1, -1)), (at_healthy, (1,))]
        before, after = in_parallel(lambda each: search(*each), searches)
        (hot, large_hot), (cold, large_cold), (hidden, _) = *before, *after
        large = problem.blur(self._constants.significance_fwhm)(large_hot + large_cold)
        hidden *= 1 - self._constants.large_lesion_veto[problem.is_volume] * large_hot
        return np.maximum(hot, hidden) + cold * self.template, large

    @cached_property
    def _noise(self) -> Array:
        """How the fields' fluctuation varies over the image."""
        return np.asarray(np.sqrt(np.maximum(self._surroundings, 2 * _TISSUE)))

    def _focus_variance(self, change: Array) -> Array:
        constants = self._constants
        relative = self._problem.blur(constants.change_fwhm)(change) / self._surroundings
        growth = constants.focus_feedback * np.minimum(relative**2, constants.most_focus_change**2)
        least = np.interp(self._problem.scarcity, constants.focus_scarcities, constants.focus_deviations)
        return np.asarray(np.float32(least**2) + growth)

    def _point_variance(self, change: Array) -> Array:
        constants = self._constants
        near = self._problem.blur(constants.change_fwhm)(change) / self._noise
        around = self._wide(near)
        excess = near - constants.point_isolation * np.abs(around)
        excess = np.maximum(excess - constants.point_threshold * self._spread(near - around), 0)
        size = statistics.geometric_mean(self._problem.voxel_size)
        share = float(np.interp(size, constants.coarse_voxels, constants.coarse_point_feedback))
        return np.asarray(
            np.minimum(share * constants.point_feedback * excess**2, constants.most_point_variance)
        )

    @cached_property
    def _spread(self) -> Fluctuation:
        fwhm = self._constants.fluctuation_fwhm[self._problem.is_volume]
        return Fluctuation(self._surroundings > _TISSUE, self._lattice(fwhm, interpolating=True))

    def _bands(self) -> Iterator[Array]:
        """Soft bands of each guide's values, which sum to 1. As a kernel, they join voxels that look alike."""
        constants, guides = self._constants, self._problem.guides
        used = [(guide.image, float(np.hypot(constants.regional_sigma, guide.noise))) for guide in guides]
        if not used:
            yield np.ones_like(self.template)
        for image, sigma in used:
            tissue = image[(self.template > _TISSUE) & (image > _TISSUE * image.max())]
            low, high = np.percentile(tissue, constants.band_percentiles) if tissue.size else (0, 0)
            count = min(
                round((high - low) / max(constants.band_spacing * sigma, 1e-6)) + 1, constants.most_bands
            )
            for band in value_bands(image, np.linspace(low, high, count)):
                yield band / len(used) ** 0.5

    def _softened(self, image: Array) -> Array:
        if self._guidance < 1:
            smooth = self._problem.blur(self._constants.guidance_fwhm)(image)
            image = smooth + np.float32(self._guidance) * (image - smooth)
        return np.asarray(image * self._problem.support)

    def _lattice(self, fwhm: float, *, interpolating: bool = False) -> Lattice:
        return Lattice(self.template.shape, self._problem.voxel_size, fwhm, interpolating=interpolating)
