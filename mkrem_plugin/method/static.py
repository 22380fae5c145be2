"""One call from a scan and a guide to an image.

Settings that follow from the data and the method.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, HostArray
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid, RigidMove
from mkrem_plugin.guides import GuideLike, read_anatomy
from mkrem_plugin.likelihood import Scan
from mkrem_plugin.method.bootstrap import Replicates, bootstrap, replicate_count
from mkrem_plugin.method.fit import fit_uptake, guide_move, new_fit
from mkrem_plugin.method.methods import METHODS, Method, methods_that
from mkrem_plugin.method.monitor import Checkpoint, Monitor, Progress, log
from mkrem_plugin.method.parameters import Constants
from mkrem_plugin.method.pieces import named_priors, run_em
from mkrem_plugin.method.problem import Output, Problem, on_working_grid, prepare_problem, voxel_size_of
from mkrem_plugin.method.settings import NEW_RUN, CompleteSettings, Settings
from mkrem_plugin.method.tuning import tune_settings
from mkrem_plugin.priors.protocol import Prior
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.projectors.adoption import ProjectorLike
from mkrem_plugin.threads import blas_on_one_thread, is_thread_safe


def default_subsets(scan: Scan, method: Method, constants: Constants) -> int:
    if not scan.is_divisible:
        return 1
    wanted = max(int(scan.counts / constants.counts_per_subset), method.least_subsets)
    return min(wanted, method.most_subsets, constants.most_subsets)


def aligns(given: Settings) -> bool:
    """Whether the guides are to be finely aligned. They are by default, for the default method."""
    if given.align is not None:
        return given.align
    return METHODS[str(given.method)].models_uptake


def default_settings(problem: Problem, given: Settings) -> CompleteSettings:
    """`given`, with all that it leaves open chosen."""
    method = METHODS[str(given.method)]
    common = Settings(
        iterations=problem.iterations_for(problem.constants.main_updates),
        update="convergent",
        momentum=False,
        guide_weights=(1.0,) * len(problem.guides),
        priors=method.priors(problem),
        post_filter=0.0,
        seed=0,
        align=aligns(given),
    )
    settings = cast(CompleteSettings, given.over(Settings(**method.defaults(problem))).over(common))
    return replace(
        settings,
        subsets=len(problem.likelihood.subsets),  # a projector may make fewer than asked
        pet_only=method.models_uptake and settings.pet_only,
    )


def require_use_of(labels: ArrayLike | None, given: Settings) -> None:
    if labels is not None and not METHODS[str(given.method)].models_uptake:
        raise InputError(
            f"the method {given.method} cannot use labels. "
            f"Leave them out, or use the method {' or '.join(methods_that('models_uptake'))}."
        )


def warn_of_ignored(given: Settings, monitor: Monitor) -> list[str]:
    """Returns the names of the settings that the method ignores."""
    if ignored := METHODS[str(given.method)].ignored(given):
        monitor.warn(f"the method {given.method} ignores these settings: {', '.join(ignored)}")
    return ignored


@dataclass(frozen=True, kw_only=True)
class Reconstruction:
    """Images are on the projector's grid, and of the prompts' array library.

    Attributes:
        image: The activity, PET-only component included.
        coefficients: The kernel's `a`. For the default, the part of the image that follows the guide.
        pet_only: What the PET shows and the guide does not explain, signed. `None` if it was not looked for.
        settings: Every choice. Given back to `reconstruct`, they repeat the image.
        history: By the method's name, the objective at each iteration.
        tuning: A row for each candidate that `tune` tried, with its `score`; lower is better.
        warnings: What the user should know about this image.
        significance: Of the PET-only component, signed, in standard deviations of the noise. With frames, it is of
            the whole scan. `None` if the method does not give it.
        uncertainty: Each voxel's standard deviation over the replicates. It is noise, and leaves out any bias.
        replicates: The images from resampled counts, as NumPy arrays. `measure` takes them for a region's noise.
        guide_moves: For each guide, how fine alignment moved it, or `None`. All move together. In mm along the
            grid's axes, from its first voxel.
        guidance: From 0 to 1: the share of the guide's fine detail that the counts bore out, and that is kept.
        unguided: The short OSEM image by which a guided method finds the body. With frames,
            it is of the whole scan, up to a factor.

    Examples:
        >>> from mkrem_plugin import reconstruct
        >>> result = reconstruct(np.eye(4), np.array([1.0, 2, 3, 4]), np.eye(2), method="mlem", iterations=3)
        >>> result.image.round(3).tolist(), result.settings.iterations, len(result.history["MLEM"])
        ([[1.0, 2.0], [3.0, 4.0]], 3, 3)
    """

    image: HostArray
    coefficients: HostArray
    pet_only: HostArray | None
    settings: Settings
    history: Mapping[str, Sequence[float]]
    tuning: Sequence[Mapping[str, Any]]
    warnings: Sequence[str]
    significance: HostArray | None = None
    uncertainty: HostArray | None = None
    replicates: Replicates | None = None
    guide_moves: Sequence[RigidMove | None] = ()
    guidance: float | None = None
    unguided: HostArray | None = None


def reconstruct(
    projector: ProjectorLike,
    prompts: ArrayLike | None,
    guide: GuideLike | None = None,
    *,
    labels: ArrayLike | None = None,
    background: ArrayLike | None = None,
    additive: ArrayLike | None = None,
    multiplicative: ArrayLike | None = None,
    sensitivity: ArrayLike | None = None,
    method: str | None = None,
    iterations: int | None = None,
    pet_only: bool | None = None,
    tune: bool = False,
    priors: Mapping[str, float] | Sequence[Prior] | None = None,
    seed: int | None = None,
    uncertainty: int | None = None,
    voxel_size: float | Sequence[float] | None = None,
    settings: Settings | None = None,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
    preview: Callable[[HostArray], object] | None = None,
) -> Reconstruction:
    """Reconstruct `prompts ~ Poisson(multiplicative * projector(image) + background)`, with defaults from the data.

    The projector and the terms of the data are as for `MKREM`.

    The image is in counts over the units of `multiplicative * projector`. If `multiplicative` holds the calibration
    and the scan's length, it is in Bq/ml.

    Args:
        guide: An image on the projector's grid, or on that grid divided by a whole factor on each axis; or a list of
            images of one shape. A matrix has no grid, and takes the guide's. `"osem"`, `"mlem"` and `"map"` need none.
        labels: A segmentation on the guide's grid: whole numbers, with 0 for unlabelled. Only `"mkrem"` takes it.
        method: `"mkrem"` (the default), `"paper"` (the paper's Algorithm 1), `"krem"`, `"kem"`, `"hkem"`, `"map"`,
            `"osem"` or `"mlem"`.
        iterations: Passes through the data.
        pet_only: Keep lesions that the guide does not show. On by default, for `"mkrem"`.
        tune: Choose the settings by how well they predict counts that were held out. Needs whole counts.
        priors: Dimensionless weights by name, or a list of prior objects. They replace the method's own, but are
            added to the default's.
        seed: For all that is drawn at random. By default 0.
        uncertainty: How many replicates to make for error bars, such as 16. Needs whole counts.
        voxel_size: In mm. By default the projector's, or else 2.
        settings: Any further choices. The arguments above come first.
        progress: Called with a stage's name, the steps done and the steps in all.
        checkpoint: Has `load(name)` and `save(name, arrays)`, and lets a stopped run carry on.
        preview: Called after each subiteration with the image of the stage that is running.

    Examples:
        >>> from mkrem_plugin import ImageGrid, reconstruct
        >>> from mkrem_plugin.evaluation import brain_phantom, mse, simulate
        >>> scan = simulate(brain_phantom(ImageGrid((48, 48), 4.5)), counts=100_000)
        >>> result = reconstruct(scan.projector, scan.prompts, scan.phantom.guide, **scan.terms)
        >>> mse(result.image, scan.truth) < 0.05
        True
    """
    own_priors = [] if priors is None or isinstance(priors, Mapping) else list(priors)
    weights = priors if priors is None or isinstance(priors, Mapping) else {}
    given = Settings(method=method, iterations=iterations, pet_only=pet_only, priors=weights, seed=seed)
    given = given.over(settings or Settings()).over(NEW_RUN)
    recipe, constants = METHODS[str(given.method)], Constants()
    if guide is None and recipe.needs_guide:
        others = ", ".join(methods_that("needs_guide", False))
        raise InputError(f"method {given.method} needs a guide; {others} need none")
    require_use_of(labels, given)
    anatomy, output = read_anatomy(guide, labels), None
    may_regrid = recipe.models_uptake and not own_priors and sensitivity is None
    if anatomy and may_regrid and (working := on_working_grid(projector, anatomy, voxel_size)):
        (projector, anatomy, output), voxel_size = working, None
    scan = Scan(
        projector,
        prompts,
        background=background,
        additive=additive,
        multiplicative=multiplicative,
        sensitivity=sensitivity,
        image_shape=anatomy.shape if anatomy else None,
    )
    scan.require_on_grid(guide, "the guide")
    scan.require_on_grid(labels, "the labels")
    guides = anatomy.guides(scan.image_shape) if anatomy else []
    if tune and not scan.is_integer:
        raise InputError(
            "tuning splits the counts at random, so it needs raw whole counts, and these prompts have fractions. "
            "Give the uncorrected prompts, with the corrections as multiplicative and background terms."
        )
    if tune and own_priors:
        raise InputError("tuning sets the priors' weights, so it needs priors by name, not prior objects")
    draws = replicate_count(uncertainty, scan)
    sizes = voxel_size_of(scan, voxel_size)
    output = output or Output(scan.image_shape, sizes, (1,) * len(sizes))
    monitor = Monitor(progress, checkpoint)
    warn_of_ignored(given, monitor)
    monitor.report("Preparing", 0, 1)
    subsets = given.subsets or default_subsets(scan, recipe, constants)
    needs_body = recipe.uses_guide or tune or bool(given.priors)
    with blas_on_one_thread(is_thread_safe(projector)):
        problem = prepare_problem(
            scan,
            guides,
            sizes,
            subsets,
            constants,
            find_body=needs_body,
            trim=recipe.uses_guide,
            crop=not own_priors,
            anatomy=anatomy,
        )
        monitor.report("Preparing", 1, 1)
        chosen = default_settings(problem, given)
        move = None
        if own_priors:  # they were built on the guide as it lies
            chosen = replace(chosen, align=False)
        elif chosen.align and not recipe.models_uptake:
            problem, move = _aligned(problem, chosen)
        tried: list[dict[str, Any]] = []
        if tune and problem.mean_activity > 0:
            chosen, tried = tune_settings(problem, chosen, given, monitor)
            if given.guide_weights is None:
                _warn_of_unused_guides(chosen, monitor)
        for line in chosen.describe():
            log.info("Setting %s", line)

        def whole(part: Array) -> Array:
            return output.whole(part, problem.likelihood.box)

        def filtered(part: Array) -> Array:
            if not chosen.post_filter:
                return whole(part)
            blur = GaussianBlur(output.shape, output.voxel_size, chosen.post_filter)
            return np.asarray(blur(whole(part)) * support)

        if preview is not None:
            monitor.preview = lambda image: preview(scan.host_image(whole(image)))
        support, weighted = whole(problem.support) > 0, problem.weighted(chosen.guide_weights)
        all_priors = [*named_priors(chosen.priors, weighted), *own_priors]
        if recipe.models_uptake:
            solution = fit_uptake(weighted, chosen, all_priors, monitor, output.factors)
        else:
            solution = run_em(weighted, chosen, all_priors, monitor)
        replicates = None
        if draws:
            values = bootstrap(
                problem.likelihood,
                lambda counts: filtered(solution.refit(counts))[support],
                draws,
                [chosen.seed],
                monitor,
            )
            replicates = Replicates([values], [support])
    unguided = (
        None
        if problem.unguided is None
        else output.whole(problem.unguided, tuple(slice(0, n) for n in scan.image_shape))
    )
    return Reconstruction(
        image=scan.host_image(filtered(solution.image)),
        coefficients=scan.host_image(whole(solution.coefficients)),
        pet_only=None if solution.pet_only is None else scan.host_image(filtered(solution.pet_only)),
        settings=chosen,
        history=monitor.history,
        tuning=tried,
        warnings=monitor.warnings,
        significance=None if solution.significance is None else scan.host_image(whole(solution.significance)),
        uncertainty=scan.host_image(replicates.deviation()) if replicates else None,
        replicates=replicates,
        guide_moves=[output.move(move or solution.move)] * len(guides),
        guidance=solution.guidance,
        unguided=None if unguided is None else scan.host_image(unguided),
    )


def _aligned(problem: Problem, settings: CompleteSettings) -> tuple[Problem, RigidMove | None]:
    """For another method: the guides where the default would put them."""
    if not (problem.anatomy and problem.pilot.any()):
        return problem, None
    fit, shape = (
        new_fit(problem, replace(settings, smoothing=1, pet_only=True)),
        problem.likelihood.scan.image_shape,
    )
    move = guide_move(fit, problem)
    anatomy = problem.anatomy.moved([move] * len(problem.guides), ImageGrid(shape, problem.voxel_size))
    return problem.guided_by(anatomy.guides(shape)), move


def _warn_of_unused_guides(settings: CompleteSettings, monitor: Monitor) -> None:
    weights = settings.guide_weights
    for index, weight in enumerate(weights):
        if weight < 1:
            name = f"guide {index + 1}" if len(weights) > 1 else "the guide"
            monitor.warn(
                f"{name} did not help to predict the counts, so it is {'hardly' if weight else 'not'} used. "
                "It may be misaligned (try registration), or of another subject."
            )
