"""The reconstruction of one time frame, from a scan and a guide to an image.

`prepare` checks the input and chooses the settings. The `Run` that it gives iterates, and makes the result.
Its error bars come from the bootstrap: replicates whose counts are drawn as `y* ~ Poisson(y)`.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, HostArray
from mkrem_plugin.em import KernelEM, adopt_priors
from mkrem_plugin.errors import InputError, whole_number
from mkrem_plugin.geometry import ImageGrid, RigidMove
from mkrem_plugin.guides import Anatomy, GuideLike, read_anatomy
from mkrem_plugin.likelihood import Likelihood, Scan
from mkrem_plugin.method.fit import UptakeFit, guide_move, new_fit, uptake_solution
from mkrem_plugin.method.methods import METHODS, Constants, Method, methods_that
from mkrem_plugin.method.monitor import Checkpoint, Monitor, Progress, log
from mkrem_plugin.method.pieces import em_loop, named_priors
from mkrem_plugin.method.problem import (
    Output,
    Problem,
    Solution,
    on_working_grid,
    prepare_problem,
    voxel_size_of,
)
from mkrem_plugin.method.settings import NEW_RUN, CompleteSettings, Settings
from mkrem_plugin.method.tuning import tune_settings
from mkrem_plugin.priors.protocol import Prior
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.projectors.adoption import ProjectorLike
from mkrem_plugin.threads import blas_on_one_thread, is_thread_safe

MOST_REPLICATES = 1000


@dataclass(frozen=True, eq=False)
class Replicates:
    """A sequence of replicate images. It gives whole NumPy arrays, but keeps only the voxels in the support.

    For each frame there is a boolean image in `supports`, and in `values` an array of replicates by voxels.
    """

    values: Sequence[Array]
    supports: Sequence[Array]
    has_frames: bool = False

    def __len__(self) -> int:
        return len(self.values[0])

    def __getitem__(self, index: int) -> Array:
        return self._image([each[index] for each in self.values])

    def __iter__(self) -> Iterator[Array]:
        return (self[index] for index in range(len(self)))

    def deviation(self) -> Array:
        """Each voxel's standard deviation."""
        return self._image([each.std(axis=0, ddof=1, dtype=np.float64) for each in self.values])

    def _image(self, values: Sequence[Array]) -> Array:
        frames = np.zeros((len(values), *self.supports[0].shape), np.float32)
        for frame, support, own in zip(frames, self.supports, values, strict=True):
            frame[support] = own
        return frames if self.has_frames else frames[0]


def replicate_count(uncertainty: int | None, scan: Scan) -> int:
    """0 if none are asked for."""
    if uncertainty is None or uncertainty == 0:
        return 0
    require_whole_counts(scan, "error bars come from resampling the counts, so they need")
    return whole_number(uncertainty, "uncertainty", 2, MOST_REPLICATES)


def require_whole_counts(scan: Scan, need: str) -> None:
    if not scan.is_integer:
        raise InputError(
            f"{need} raw whole counts, and these prompts have fractions. "
            "Give the uncorrected prompts, with the corrections as multiplicative and background terms."
        )


def bootstrap(draw: Callable[[np.random.Generator], Array], count: int, seed: int, monitor: Monitor) -> Array:
    """`count` replicates from `draw`, stacked. Each has a seed of its own, so a run can resume."""

    def replicate(index: int) -> dict[str, Array]:
        return {"values": draw(np.random.default_rng([seed, index, 1]))}

    for index in range(count):
        monitor.report("Replicates", index, count)
        own = monitor.remember(f"Replicates {index + 1}", partial(replicate, index))["values"]
        if not index:  # filled in place, as a stack of many frames is large
            values = np.empty((count, *own.shape), own.dtype)
        values[index] = own
    monitor.report("Replicates", count, count)
    return values


@dataclass(frozen=True, kw_only=True)
class Reconstruction:
    """The result of `reconstruct`. Its images are on the projector's grid, and of the prompts' array library.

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
        priors: Dimensionless weights by name, or a list of prior objects, ours or a host's.
            They replace the method's own, but are added to the default's.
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
    given = Settings(method=method, iterations=iterations, pet_only=pet_only, seed=seed)
    run = prepare(
        projector,
        prompts,
        guide,
        labels=labels,
        background=background,
        additive=additive,
        multiplicative=multiplicative,
        sensitivity=sensitivity,
        tune=tune,
        priors=priors,
        uncertainty=uncertainty,
        voxel_size=voxel_size,
        settings=given.over(settings or Settings()),
        monitor=Monitor(progress, checkpoint),
    )
    return run.finish(preview)


def prepare(
    projector: ProjectorLike,
    prompts: ArrayLike | None,
    guide: GuideLike | None = None,
    *,
    labels: ArrayLike | None = None,
    tune: bool = False,
    priors: Mapping[str, float] | Sequence[Prior] | None = None,
    uncertainty: int | None = None,
    voxel_size: float | Sequence[float] | None = None,
    settings: Settings | None = None,
    monitor: Monitor | None = None,
    needs_guide: bool = True,
    **terms: ArrayLike | None,
) -> "Run":
    """All that `reconstruct` does before its first iteration. Without `needs_guide`, any method may lack a guide."""
    given, own_priors = _given_settings(settings, priors, tune)
    method, monitor = METHODS[str(given.method)], monitor or Monitor()
    if guide is None and method.needs_guide and needs_guide:
        others = ", ".join(methods_that("needs_guide", False))
        raise InputError(f"method {given.method} needs a guide; {others} need none")
    require_use_of(labels, given)

    anatomy, output = read_anatomy(guide, labels), None
    may_regrid = method.models_uptake and not own_priors and terms.get("sensitivity") is None
    if anatomy and may_regrid and (working := on_working_grid(projector, anatomy, voxel_size)):
        (projector, anatomy, output), voxel_size = working, None
    scan = Scan(projector, prompts, image_shape=anatomy.shape if anatomy else None, **terms)
    scan.require_on_grid(guide, "the guide")
    scan.require_on_grid(labels, "the labels")
    if tune:
        require_whole_counts(scan, "tuning splits the counts at random, so it needs")
    replicates, sizes = replicate_count(uncertainty, scan), voxel_size_of(scan, voxel_size)
    warn_of_ignored(given, monitor)

    with blas_on_one_thread(is_thread_safe(projector)):
        monitor.report("Preparing", 0, 1)
        problem = _problem(scan, anatomy, sizes, given, tune=tune, crop=not own_priors)
        monitor.report("Preparing", 1, 1)
        output = output or Output(scan.image_shape, sizes, (1,) * len(sizes))
        run = Run(projector, problem, default_settings(problem, given), output, monitor, replicates)
        run.settle(given, adopt_priors(own_priors, scan), tune)
    return run


@dataclass(eq=False)
class Run:
    """A reconstruction that is ready to iterate. `updates` steps its `algorithm`, and `result` tells where it stands.

    Attributes:
        projector: The one that is used, which may be on a working grid.
        output: The user's grid.
        replicates: How many to make for error bars.
        move: Of the guides, for a method that does not place them itself.
    """

    projector: ProjectorLike
    problem: Problem
    settings: CompleteSettings
    output: Output
    monitor: Monitor
    replicates: int = 0
    priors: Sequence[Prior] = ()
    tuning: list[dict[str, Any]] = field(default_factory=list)
    move: RigidMove | None = None

    @property
    def scan(self) -> Scan:
        return self.problem.likelihood.scan

    @property
    def is_thread_safe(self) -> bool:
        return is_thread_safe(self.projector)

    @cached_property
    def algorithm(self) -> KernelEM | UptakeFit:
        """A scan without counts has nothing to model, and EM gives its empty image."""
        if self._models_uptake and self.problem.pilot.any():
            return new_fit(self.problem, self.settings, self.priors)
        return em_loop(self.problem.likelihood, self.problem, self.settings, self.priors)

    def settle(self, given: Settings, own_priors: Sequence[Prior], tune: bool) -> None:
        """Align the guides, tune what `given` leaves open, and build the priors."""
        if own_priors:  # they were built on the guide as it lies
            self.settings = replace(self.settings, align=False)
        elif self.settings.align and not self._models_uptake:
            self.problem, self.move = _aligned(self.problem, self.settings)
        if tune and self.problem.mean_activity > 0:
            self.settings, self.tuning = tune_settings(self.problem, self.settings, given, self.monitor)
            if given.guide_weights is None:
                _warn_of_unused_guides(self.settings, self.monitor)
        for line in self.settings.describe():
            log.info("Setting %s", line)
        self.problem = self.problem.weighted(self.settings.guide_weights)
        self.priors = [*named_priors(self.settings.priors, self.problem), *own_priors]

    def updates(self) -> Iterator[None]:
        """The iterations that the settings ask for, with a pause after each subiteration."""
        return self.monitor.updates(self.settings.method.upper(), self.algorithm, self.settings.iterations)

    def finish(self, preview: Callable[[HostArray], object] | None = None) -> Reconstruction:
        """Iterate to the end, and make the result."""
        with blas_on_one_thread(self.is_thread_safe):
            for _ in self.updates():
                if preview:
                    preview(self.image())
            return self.result()

    def image(self) -> HostArray:
        return self.scan.host_image(self.activity())

    def activity(self) -> Array:
        """The image as it stands, on the user's grid."""
        algorithm = self.algorithm
        if isinstance(algorithm, KernelEM):
            return self.filtered(algorithm.activity)
        shape = np.multiply(self.problem.likelihood.shape, self.output.factors).tolist()
        uptake = algorithm.uptake(algorithm.vector, (*shape, 1)[:3])
        return self.filtered(algorithm.in_units(uptake.image))

    def result(self) -> Reconstruction:
        solution = self.solution()
        if not self.replicates:
            return self.reconstruction(solution)
        support = self.whole(self.problem.support) > 0

        def draw(random: np.random.Generator) -> Array:
            return np.asarray(
                self.filtered(solution.refit(self.problem.likelihood.resampled(random)))[support]
            )

        values = bootstrap(draw, self.replicates, self.settings.seed, self.monitor)
        return self.reconstruction(solution, Replicates([values], [support]))

    def solution(self) -> Solution:
        algorithm, problem, settings = self.algorithm, self.problem, self.settings
        if isinstance(algorithm, UptakeFit):
            return uptake_solution(algorithm, problem, settings, self.monitor, self.output.factors)

        def refit(likelihood: Likelihood) -> Array:
            again = em_loop(likelihood, problem, settings, self.priors)
            again.run(settings.iterations)
            return again.activity

        pet_only = np.zeros_like(algorithm.activity) if settings.pet_only else None
        return Solution(algorithm.activity, algorithm.state()["coefficients"], refit, pet_only)

    def reconstruction(self, solution: Solution, replicates: Replicates | None = None) -> Reconstruction:
        """A solution on the user's grid, and in the prompts' array library."""

        def hosted(part: Array | None, place: Callable[[Array], Array]) -> HostArray | None:
            return None if part is None else self.scan.host_image(place(part))

        everywhere = tuple(slice(0, length) for length in self.scan.image_shape)
        return Reconstruction(
            image=self.scan.host_image(self.filtered(solution.image)),
            coefficients=self.scan.host_image(self.whole(solution.coefficients)),
            pet_only=hosted(solution.pet_only, self.filtered),
            settings=self.settings,
            history=self.monitor.history,
            tuning=self.tuning,
            warnings=self.monitor.warnings,
            significance=hosted(solution.significance, self.whole),
            uncertainty=self.scan.host_image(replicates.deviation()) if replicates else None,
            replicates=replicates,
            guide_moves=[self.output.move(self.move or solution.move)] * len(self.problem.guides),
            guidance=solution.guidance,
            unguided=hosted(self.problem.unguided, lambda image: self.output.whole(image, everywhere)),
        )

    def whole(self, part: Array) -> Array:
        """An image of the likelihood's box, on the user's grid."""
        return self.output.whole(part, self.problem.likelihood.box)

    def filtered(self, part: Array) -> Array:
        """`whole`, after the post filter."""
        if not self.settings.post_filter:
            return self.whole(part)
        blur = GaussianBlur(self.output.shape, self.output.voxel_size, self.settings.post_filter)
        return np.asarray(blur(self.whole(part)) * (self.whole(self.problem.support) > 0))

    @property
    def _models_uptake(self) -> bool:
        return METHODS[self.settings.method].models_uptake


def _given_settings(
    settings: Settings | None, priors: Mapping[str, float] | Sequence[Prior] | None, tune: bool
) -> tuple[Settings, list[Prior]]:
    """The settings, with the priors that are given by name; and the priors that are given as objects."""
    settings = (settings or Settings()).over(NEW_RUN)
    if priors is None or isinstance(priors, Mapping):
        return Settings(priors=priors).over(settings), []
    if tune and priors:
        raise InputError("tuning sets the priors' weights, so it needs priors by name, not prior objects")
    if not isinstance(priors, Iterable):
        raise InputError(f"priors must be a list or a dictionary, not one {type(priors).__name__}")
    return replace(settings, priors={}), list(priors)


def _problem(
    scan: Scan, anatomy: Anatomy | None, sizes: tuple[float, ...], given: Settings, *, tune: bool, crop: bool
) -> Problem:
    method = METHODS[str(given.method)]
    return prepare_problem(
        scan,
        anatomy,
        sizes,
        given.subsets or default_subsets(scan, method),
        find_body=method.uses_guide or tune or bool(given.priors),
        trim=method.uses_guide,
        crop=crop,
    )


def default_subsets(scan: Scan, method: Method) -> int:
    if not scan.is_divisible:
        return 1
    wanted = max(int(scan.counts / Constants.counts_per_subset), method.least_subsets)
    return min(wanted, method.most_subsets)


def aligns(given: Settings) -> bool:
    """Whether the guides are to be finely aligned. They are by default, for the default method."""
    if given.align is not None:
        return given.align
    return METHODS[str(given.method)].models_uptake


def default_settings(problem: Problem, given: Settings) -> CompleteSettings:
    """`given`, with all that it leaves open chosen."""
    method = METHODS[str(given.method)]
    common = Settings(
        iterations=problem.iterations_for(Constants.main_updates),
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
    if ignored := METHODS[str(given.method)].ignored(given.given()):
        monitor.warn(f"the method {given.method} ignores these settings: {', '.join(ignored)}")
    return ignored


def _aligned(problem: Problem, settings: CompleteSettings) -> tuple[Problem, RigidMove | None]:
    """For another method: the guides where the default would put them."""
    if not (problem.anatomy and problem.pilot.any()):
        return problem, None
    move = guide_move(new_fit(problem, replace(settings, smoothing=1, pet_only=True)), problem)
    shape = problem.likelihood.scan.image_shape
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
