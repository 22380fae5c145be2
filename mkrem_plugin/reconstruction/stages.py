"""From complete settings to an image: the main stage makes a template, and smooth fields add what it lacks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from mkrem_plugin.arrays import Array
from mkrem_plugin.model.likelihood import Likelihood
from mkrem_plugin.priors.protocol import Prior
from mkrem_plugin.reconstruction.constants import Constants
from mkrem_plugin.reconstruction.main_stage import Solution, main_stage
from mkrem_plugin.reconstruction.methods import METHODS
from mkrem_plugin.reconstruction.monitor import Monitor, log
from mkrem_plugin.reconstruction.named_priors import named_priors
from mkrem_plugin.reconstruction.pet_only.components import Components
from mkrem_plugin.reconstruction.pet_only.curvature import Curvature
from mkrem_plugin.reconstruction.pet_only.field_fit import FieldFit, rise
from mkrem_plugin.reconstruction.pet_only.fields import Field
from mkrem_plugin.reconstruction.pet_only.guidance import guidance
from mkrem_plugin.reconstruction.pet_only.islands import false_islands
from mkrem_plugin.reconstruction.problem import Problem
from mkrem_plugin.reconstruction.settings import CompleteSettings


def steadied(problem: Problem, settings: CompleteSettings) -> Problem:
    """With the background that the fields need. Lines that expect nothing would make their steps run away."""
    if not _has_fields(problem, settings):
        return problem
    likelihood, least = problem.likelihood, problem.constants.least_background
    flat = problem.body * np.float32(problem.mean_activity)
    if (missing := least - likelihood.background_ratio(flat)) <= 0:
        return problem
    log.info("The scan has next to no background, so %.1f%% of its true counts is assumed.", 100 * least)
    return replace(problem, likelihood=likelihood.with_background(flat, missing))


def solve(
    problem: Problem, settings: CompleteSettings, own_priors: Sequence[Prior], monitor: Monitor
) -> Solution:
    problem, constants = problem.weighted(settings.guide_weights), problem.constants
    priors, name = [*named_priors(settings.priors, problem), *own_priors], settings.method.upper()
    first, second = passes(problem, settings)

    def plain(likelihood: Likelihood) -> Array:
        again = main_stage(likelihood, problem, settings, priors)
        again.run(first)
        return again.activity

    main = main_stage(problem.likelihood, problem, settings, priors)
    monitor.run(name, main, first)
    if not _has_fields(problem, settings):
        nothing = np.zeros_like(main.activity) if settings.pet_only else None
        return Solution(main.activity, main.state()["coefficients"], plain, nothing)
    iterations = second or constants.field_iterations
    fields = Fields(problem, settings, main.activity, constants)
    fit = fields.fit(problem.likelihood)
    monitor.run("Refinement", fit, iterations)
    if settings.pet_only and iterations < constants.least_field_iterations:
        monitor.warn("so few iterations may erase a lesion that the guide does not show. Give more.")
    if fields.guidance < 1:
        monitor.warn(
            f"the tracer follows the guide too little, so only {fields.guidance:.0%} of the guide's detail is used. "
            "That is right for a tracer without anatomical edges. Otherwise check the guide and its alignment."
        )

    def refit(likelihood: Likelihood) -> Array:
        again = fields.fit(likelihood)
        again.run(iterations)
        return fields.image(again)

    pet_only = fields.pet_only(fit) if settings.pet_only else None
    return Solution(
        fields.image(fit),
        main.state()["coefficients"],
        refit,
        pet_only,
        None if pet_only is None else fields.components.significance(pet_only / np.float32(fields.unit)),
        fields.guidance,
    )


def passes(problem: Problem, settings: CompleteSettings) -> tuple[int, int]:
    """The iterations, divided between the main stage and the fields."""
    if not METHODS[settings.method].is_refined:
        return settings.iterations, 0
    constants = problem.constants
    usual = problem.iterations_for(constants.template_updates) + constants.field_iterations
    second = round(settings.iterations * constants.field_iterations / usual)
    second = min(second, constants.most_field_iterations)
    return settings.iterations - second, second


def refinement(problem: Problem, settings: CompleteSettings, template: Array) -> FieldFit:
    """The second stage without the PET-only component, ready to run."""
    fields = Fields(problem, replace(settings, pet_only=False), template, problem.constants)
    return fields.fit(problem.likelihood)


class Fields:
    """The fields that go with a template. `unit` is the template's typical activity."""

    def __init__(
        self, problem: Problem, settings: CompleteSettings, template: Array, constants: Constants
    ) -> None:
        self.unit, likelihood = _typical_activity(problem, template), problem.likelihood
        self._likelihood, unit = likelihood, np.float32(self.unit)
        self._softening = constants.voxel_softening[problem.is_volume]
        ascent, random = likelihood.ascent(template), np.random.default_rng(settings.seed)
        # Where the template is far too low, the curvature at it is far too high. One EM step comes close enough.
        closer = template * rise(ascent, likelihood)
        self._curvature = curvature = Curvature(likelihood, closer, self.unit, problem.voxel_size, random)
        self.guidance = guidance(problem, template / unit, unit * ascent, curvature, self.unit, constants)
        # Where lines without any counts pull an empty place down, nothing but its prior would stop a field.
        is_pulled_down = ascent < -constants.empty_pull * likelihood.sensitivity
        free = problem.support & ~(is_pulled_down & (template < constants.empty_level * unit))
        kept = relative = template / unit
        if settings.pet_only:
            kept = relative - false_islands(problem, relative, unit * ascent, curvature, constants)
        self.components = components = Components(problem, kept, free, curvature, self.guidance, constants)
        is_unchanged = np.array_equal(components.template, relative)
        self._ascent = unit * (ascent if is_unchanged else likelihood.ascent(unit * components.template))
        is_refined = passes(problem, settings)[1] > 0
        self._regional = list(components.regional()) if is_refined else []
        self._mixtures = components.mixtures() if is_refined else None
        self._pet_only: list[Field] = []
        if settings.pet_only:
            healthy = self.fit(likelihood)
            healthy.run(constants.healthy_iterations if self._regional else 0)
            self._pet_only = list(components.pet_only(self._ascent, healthy.ascent))

    def fit(self, likelihood: Likelihood) -> FieldFit:
        fields = [*self._pet_only, *self._regional]
        ascent = self._ascent if likelihood is self._likelihood else None
        template = self.components.template
        return FieldFit(likelihood, template, self.unit, self._curvature, fields, self._mixtures, ascent)

    def image(self, fit: FieldFit) -> Array:
        """A projector takes a voxel as flat inside, so the values that fit best are sharper than the voxels' means."""
        softening = np.float32(self._softening) * ndimage.laplace(fit.guided) * self._likelihood.support
        return np.asarray(np.maximum(fit.activity + softening, 0) * np.float32(fit.scale()))

    def pet_only(self, fit: FieldFit) -> Array:
        parts = (field(values) for field, values in zip(self._pet_only, fit.values, strict=False))
        unit = np.float32(self.unit)
        return np.asarray(unit * self.components.unexplained(fit.activity / unit, np.asarray(sum(parts))))


def _has_fields(problem: Problem, settings: CompleteSettings) -> bool:
    return bool(settings.pet_only or passes(problem, settings)[1]) and problem.mean_activity > 0


def _typical_activity(problem: Problem, template: Array) -> float:
    """The mean over the counts, and not over the voxels: cold parts of the body do not lower it."""
    counts = problem.likelihood.sensitivity * template.astype(np.float64)
    return float(np.vdot(counts, template) / counts.sum()) if counts.any() else problem.mean_activity
