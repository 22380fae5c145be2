"""One call from a scan and a guide to an image."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mkrem_plugin.algorithms.scan import Scan
from mkrem_plugin.arrays import Array, like
from mkrem_plugin.errors import InputError
from mkrem_plugin.kernels.guide import read_guides
from mkrem_plugin.priors.protocol import Prior
from mkrem_plugin.projectors import GaussianBlur
from mkrem_plugin.reconstruction.defaults import UNGUIDED_METHODS, default_settings, default_subsets
from mkrem_plugin.reconstruction.monitor import Checkpoint, Monitor, Progress, log
from mkrem_plugin.reconstruction.problem import pose, voxel_size_of
from mkrem_plugin.reconstruction.settings import Settings
from mkrem_plugin.reconstruction.stages import solve
from mkrem_plugin.reconstruction.tuning import tune_settings


@dataclass(frozen=True, kw_only=True)
class Reconstruction:
    """Images are on the projector's grid, and of the prompts' array library.

    Attributes:
        image: The activity, PET-only component included.
        coefficients: The main stage's `a`.
        pet_only: What the PET shows and the guide does not explain, signed. `None` if it was not looked for.
        settings: Every choice. Given back to `reconstruct`, they repeat the image.
        history: For each stage, the objective at each iteration.
        tuning: A row for each candidate that `tune` tried, with its `score`; lower is better.
        warnings: What the user should know about this image.
    """

    image: Any
    coefficients: Any
    pet_only: Any
    settings: Settings
    history: Mapping[str, Sequence[float]]
    tuning: Sequence[Mapping[str, Any]]
    warnings: Sequence[str]


def reconstruct(
    projector: Any,
    prompts: Any,
    guide: Any = None,
    *,
    background: Any = None,
    additive: Any = None,
    multiplicative: Any = None,
    sensitivity: Any = None,
    method: str | None = None,
    iterations: int | None = None,
    pet_only: bool | None = None,
    tune: bool = False,
    priors: Mapping[str, float] | Sequence[Prior] | None = None,
    seed: int | None = None,
    voxel_size: float | Sequence[float] | None = None,
    settings: Settings | None = None,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
) -> Reconstruction:
    """Reconstruct `prompts ~ Poisson(multiplicative * projector(image) + background)`, with defaults from the data.

    The projector and the terms of the data are as for `MKREM`.

    Args:
        guide: An image on the projector's grid, or a list of them. `"osem"`, `"mlem"` and `"map"` need none.
        method: `"mkrem"` (the default), `"krem"`, `"kem"`, `"hkem"`, `"map"`, `"osem"` or `"mlem"`.
        iterations: Passes through the data, shared out between the stages.
        pet_only: Keep lesions that the guide does not show. On by default, for `"mkrem"` and `"krem"`.
        tune: Choose the settings by how well they predict counts that were held out. Needs whole counts.
        priors: In place of the method's own: dimensionless weights by name, or a list of prior objects.
        seed: For all that is drawn at random. By default 0.
        voxel_size: In mm. By default the projector's, or else 2.
        settings: Any further choices. The arguments above come first.
        progress: Called with a stage's name, the steps done and the steps in all.
        checkpoint: Has `load(name)` and `save(name, arrays)`, and lets a stopped run carry on.
    """
    own_priors = [] if priors is None or isinstance(priors, Mapping) else list(priors)
    weights = priors if priors is None or isinstance(priors, Mapping) else {}
    given = Settings(method=method, pet_only=pet_only, priors=weights, seed=seed)
    given = given.over(settings or Settings()).over(Settings(method="mkrem"))
    iterations = Settings(iterations=iterations).iterations  # checked as a setting is
    is_plain = given.method in ("osem", "mlem")
    if guide is None and given.method not in UNGUIDED_METHODS:
        raise InputError(f"method {given.method} needs a guide; {', '.join(UNGUIDED_METHODS)} need none")
    guides = [] if guide is None else read_guides(guide)
    scan = Scan(
        projector,
        prompts,
        background=background,
        additive=additive,
        multiplicative=multiplicative,
        sensitivity=sensitivity,
        image_shape=guides[0].image.shape if guides else None,
    )
    guides = read_guides(guides, scan.image_shape) if guides else []
    if tune and not scan.is_integer:
        raise InputError(
            "tuning splits the counts at random, so it needs raw whole counts, and these prompts have fractions. "
            "Give the uncorrected prompts, with the corrections as multiplicative and background terms."
        )
    if tune and own_priors:
        raise InputError("tuning sets the priors' weights, so it needs priors by name, not prior objects")
    sizes = voxel_size_of(scan, voxel_size)
    monitor = Monitor(progress, checkpoint)
    monitor.report("Preparing", 0, 1)
    subsets = given.subsets or default_subsets(scan, str(given.method))
    needs_body = not is_plain or tune or bool(given.priors)
    problem = pose(scan, guides, sizes, subsets, survey=needs_body, trim=not is_plain, crop=not own_priors)
    monitor.report("Preparing", 1, 1)
    chosen, tried = default_settings(problem, given, iterations), []
    if tune and problem.level > 0:
        fixed = given if iterations is None else replace(given, iterations=0, refinement_iterations=0)
        tuning = tune_settings(problem, chosen, fixed, monitor)
        chosen, tried = tuning.settings, tuning.rows
        if given.guide_weights is None:
            _warn_of_unused_guides(chosen, monitor)
    for line in chosen.describe():
        log.info("Setting %s", line)
    solution = solve(problem, chosen, own_priors, monitor)

    def returned(image: Array | None, fwhm: float | None = None) -> Any:
        if image is None:
            return None
        whole = problem.likelihood.embed(image)
        if fwhm:
            whole = GaussianBlur(whole.shape, sizes, fwhm)(whole) * problem.likelihood.embed(problem.support)
        return like(whole, scan.array_kind)

    return Reconstruction(
        image=returned(solution.image, chosen.post_filter),
        coefficients=returned(solution.coefficients),
        pet_only=returned(solution.pet_only, chosen.post_filter),
        settings=chosen,
        history=monitor.history,
        tuning=tried,
        warnings=monitor.warnings,
    )


def _warn_of_unused_guides(settings: Settings, monitor: Monitor) -> None:
    weights = settings.guide_weights or ()
    for index, weight in enumerate(weights):
        if weight < 1:
            name = f"guide {index + 1}" if len(weights) > 1 else "the guide"
            monitor.warn(
                f"{name} did not help to predict the counts, so it is {'hardly' if weight else 'not'} used. "
                "It may be misaligned (try registration), or of another subject."
            )
