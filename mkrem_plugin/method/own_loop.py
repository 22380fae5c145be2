"""What a user's own loop takes: an algorithm to step, and kernels and priors whose strength comes from the scan."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from mkrem_plugin.arrays import Array, ArrayLike, HostArray
from mkrem_plugin.em import Algorithm, KernelEM, Update
from mkrem_plugin.errors import InputError
from mkrem_plugin.guides import GuideLike
from mkrem_plugin.kernels.guided import KernelLike
from mkrem_plugin.likelihood import Likelihood
from mkrem_plugin.method.fit import UptakeFit
from mkrem_plugin.method.methods import METHODS, default_weights
from mkrem_plugin.method.monitor import Monitor
from mkrem_plugin.method.pieces import kernel_of, named_prior
from mkrem_plugin.method.settings import Settings
from mkrem_plugin.method.static import Reconstruction, Run, default_settings, prepare
from mkrem_plugin.priors.protocol import Prior
from mkrem_plugin.projectors.adoption import ProjectorLike
from mkrem_plugin.threads import blas_on_one_thread


class MKREM(Algorithm):
    """A reconstruction that you step: the default method with a `guide`, and else kernel EM with your own pieces.

    With a `guide`, `run()` gives the image of `reconstruct`, and each step is one pass through the data. Without one
    it minimises `-log Poisson(prompts | multiplicative * H K a + background) + sum(priors)` over `a >= 0`, and the
    image is `x = K a`. Without priors that is KEM, without a kernel MAP-EM, and without either MLEM or OSEM.

    The image is in counts over the units of `multiplicative * H`. `kernel`, and the arguments from `update` on,
    belong to kernel EM alone.

    Args:
        projector: `H`: anything with `in_shape`, `out_shape`, `__call__` and `adjoint`, or a matrix. A list of
            projectors makes subsets, and takes a list for each term of the data.
        prompts: The measured counts. `None` in list mode.
        guide: An MR image or a list of them, as for `reconstruct`.
        labels: A segmentation on the guide's grid.
        voxel_size, settings: With a guide, as for `reconstruct`.
        background: Expected scatter and randoms, in counts.
        additive: The same as STIR keeps it: `multiplicative * (H x + additive)`.
        multiplicative: Attenuation, normalisation and every other factor.
        sensitivity: For list mode: the back projection of the factors of all the scanner's LORs.
        kernel: `K`, with non-negative entries.
        priors: Penalties, each with its weight. Ours, a host's, or any with a `gradient`.
            With a guide they are added to the default's own, and may be weights by name.
        subsets: How many subsets to ask the projector for. By default 1, or with a guide from the counts.
        update: `"convergent"` minimises a surrogate. `"paper"` is the one-step-late update as printed.
        momentum: Extrapolate as Nesterov does. The objective then need not fall at every step.
        variance_reduction: Correct each subset by a full pass every second iteration (SVRG), so that subsets
            settle at the minimum. By default it is on with priors or momentum.
        initial: The first coefficients. By default they are flat, and explain the true counts.
        support: A boolean image, outside which the image is zero.
        post_filter: Applied to `image`, such as a `GaussianBlur`. It plays no part in the updates.

    Examples:
        >>> from mkrem_plugin import MKREM, ImageGrid
        >>> from mkrem_plugin.evaluation import brain_phantom, mse, simulate
        >>> scan = simulate(brain_phantom(ImageGrid((48, 48), 4.5)), counts=100_000)
        >>> algorithm = MKREM(scan.projector, scan.prompts, guide=scan.phantom.guide, **scan.terms)
        >>> mse(algorithm.run(), scan.truth) < 0.05, algorithm.iteration
        (True, 7)
        >>> lengths = np.array([[2.0, 0.0], [2.0, 2.0]])  # of two LORs in two voxels, in mm
        >>> print(MKREM(lengths, prompts=np.array([7.0, 17.0]), background=1.0).run(300).round(2))
        [3. 5.]
    """

    def __init__(
        self,
        projector: ProjectorLike | Likelihood,
        prompts: ArrayLike | None = None,
        *,
        guide: GuideLike | None = None,
        labels: ArrayLike | None = None,
        voxel_size: float | Sequence[float] | None = None,
        settings: Settings | None = None,
        background: ArrayLike | None = None,
        additive: ArrayLike | None = None,
        multiplicative: ArrayLike | None = None,
        sensitivity: ArrayLike | None = None,
        kernel: KernelLike | None = None,
        priors: Sequence[Prior] | Mapping[str, float] = (),
        subsets: int | None = None,
        update: Update = "convergent",
        momentum: bool = False,
        variance_reduction: bool | None = None,
        initial: ArrayLike | None = None,
        support: ArrayLike | None = None,
        post_filter: Callable[[Array], ArrayLike] | None = None,
    ) -> None:
        scan: dict[str, Any] = {"projector": projector, "prompts": prompts, "sensitivity": sensitivity}
        scan.update(background=background, additive=additive, multiplicative=multiplicative)
        of_guide: dict[str, Any] = {"labels": labels, "voxel_size": voxel_size, "settings": settings}
        of_em: dict[str, Any] = {"kernel": kernel, "update": update, "momentum": momentum}
        of_em.update(
            variance_reduction=variance_reduction, initial=initial, support=support, post_filter=post_filter
        )
        require_one_method(guide, of_guide, of_em)
        self._run: Run | None = None
        self._algorithm: KernelEM | UptakeFit
        if guide is None:
            of_em["priors"] = list(priors)
            self._algorithm = KernelEM(**scan, **of_em, subsets=1 if subsets is None else subsets)
            return
        of_guide["settings"] = Settings(subsets=subsets).over(settings or Settings())
        self._run = prepare(**scan, **of_guide, guide=guide, priors=priors or None)
        with blas_on_one_thread(self._run.is_thread_safe):
            self._algorithm = self._run.algorithm

    @property
    def iteration(self) -> int:
        """The number of finished iterations, never of subiterations."""
        return self._algorithm.iteration

    @property
    def history(self) -> list[float]:
        """The objective at each iteration, up to a constant.

        The default's is that at the iteration's end. Kernel EM's is that at its start, summed as the subsets are
        visited; `objective()` is exact.
        """
        return self._algorithm.history

    @property
    def activity(self) -> Array:
        """The image as a NumPy array, and before the argument `post_filter`."""
        return self._run.activity() if self._run else self._algorithm.activity

    @property
    def image(self) -> HostArray:
        """In the prompts' array library."""
        return self._run.image() if self._run else self._kernel_em.image

    @property
    def coefficients(self) -> HostArray:
        """The kernel's `a`. With a guide, the part of the image that follows it."""
        return self.result().coefficients if self._run else self._kernel_em.coefficients

    def objective(self) -> float:
        """The objective now, up to a constant. For kernel EM it costs a projection."""
        if isinstance(self._algorithm, KernelEM):
            return self._algorithm.objective()
        if not self.history:
            raise InputError("the default method has an objective only after its first step")
        return self.history[-1]

    def subiterations(self) -> Iterator[None]:
        """`step`, with a pause after each update of the image."""
        return self._algorithm.subiterations()

    def run(
        self,
        iterations: int | None = None,
        *,
        callback: Callable[["MKREM"], object] | None = None,
        tolerance: float = 0.0,
    ) -> HostArray:
        """Do up to `iterations` more, and return the image. With a guide, the default is all that are left.

        `callback(algorithm)` is called after each, and stops the run by returning `True`. The run also stops
        once an iteration changes the image by less than `tolerance` times its norm.
        """
        if iterations is None:
            iterations = max(
                self._guided("`run` needs a number of iterations").settings.iterations - self.iteration, 0
            )
        with blas_on_one_thread(self._run is not None and self._run.is_thread_safe):
            return super().run(iterations, callback=callback, tolerance=tolerance)

    def result(self) -> Reconstruction:
        """With a guide: all that `reconstruct` would return after this many iterations, the findings included."""
        run = copy.copy(self._guided("there is no `result`, but only the `image`"))
        run.settings = replace(run.settings, iterations=self.iteration)
        history = {run.settings.method.upper(): list(self.history)}
        run.monitor = Monitor(history=history, warnings=list(run.monitor.warnings))
        return run.result()

    def state(self) -> dict[str, Array]:
        """Plain arrays from which `restore` carries on, on an algorithm built from the same input."""
        return {name: array.copy() for name, array in self._algorithm.state().items()}

    def restore(self, state: Mapping[str, Array]) -> None:
        self._algorithm.restore(state)

    @property
    def _kernel_em(self) -> KernelEM:
        assert isinstance(self._algorithm, KernelEM)
        return self._algorithm

    def _guided(self, otherwise: str) -> Run:
        if self._run is None:
            raise InputError(f"without a guide, {otherwise}")
        return self._run


def require_one_method(guide: object, of_guide: Mapping[str, Any], of_em: Mapping[str, Any]) -> None:
    """Refuses arguments that the method which `guide` chooses would ignore."""
    foreign = of_guide if guide is None else of_em
    given = [name for name, value in foreign.items() if value is not None and value is not False]
    if names := ", ".join(f"`{name}`" for name in given if name != "update" or foreign[name] != "convergent"):
        raise InputError(
            f"give a `guide`, or leave out {names}"
            if guide is None
            else f"with a `guide` MKREM runs the default method, which has no use for {names}. Leave out either."
        )


class Pieces:
    """Priors and kernels for your own loop, which take their strength from the scan as those of `reconstruct` do.

    It takes the scan as `reconstruct` does, and measures it once by a short OSEM. The pieces are for whole images on
    the projector's grid, in your projector's units. A prior is in counts, to be added to the whole scan's negative
    log-likelihood.

    Examples:
        >>> from mkrem_plugin import MKREM, ImageGrid, Pieces
        >>> from mkrem_plugin.evaluation import brain_phantom, mse, simulate
        >>> scan = simulate(brain_phantom(ImageGrid((48, 48), 4.5)), counts=100_000)
        >>> prior = Pieces(scan.projector, scan.prompts, scan.phantom.guide, **scan.terms).prior()
        >>> image = MKREM(scan.projector, scan.prompts, priors=[prior], momentum=True, **scan.terms).run(60)
        >>> mse(image, scan.truth) < 0.05
        True
    """

    def __init__(
        self,
        projector: ProjectorLike,
        prompts: ArrayLike | None,
        guide: GuideLike | None = None,
        *,
        background: ArrayLike | None = None,
        additive: ArrayLike | None = None,
        multiplicative: ArrayLike | None = None,
        sensitivity: ArrayLike | None = None,
        voxel_size: float | Sequence[float] | None = None,
    ) -> None:
        terms: dict[str, Any] = {"background": background, "additive": additive}
        terms.update(multiplicative=multiplicative, sensitivity=sensitivity, voxel_size=voxel_size)
        run = prepare(projector, prompts, guide, settings=Settings(method="map", priors={}), **terms)
        self._problem = run.problem.unconfined()
        if not self._problem.pilot.any():
            raise InputError("the scan has no counts in the field of view, so it gives no strength")

    def prior(self, name: str = "tissue", weight: float | None = None) -> Prior:
        """A prior with a value, a `gradient` and a `curvature`.

        Args:
            name: `"tissue"`, the guided prior that keeps findings; `"bowsher"`, `"graph"` or `"dictionary"`; or,
                without a guide, `"rdp"` or `"quadratic"`. `"bowsher@coefficients"` moves a prior to the coefficients.
            weight: Without a unit, as in the `priors` of `reconstruct`. By default it comes from the counts.
        """
        Settings(priors={name: weight or 0})  # checks both
        if weight is None:
            (weight,) = default_weights(self._problem, name.partition("@")[0]).values()
        return named_prior(name, weight, self._problem)

    def kernel(self, method: str = "kem") -> KernelLike:
        """The kernel that `reconstruct` would make for `"kem"`, `"hkem"`, `"krem"` or `"paper"`."""
        if not (self._problem.guides and method in METHODS and METHODS[method].kernel):
            names = ", ".join(name for name, each in METHODS.items() if each.kernel)
            raise InputError(f"a kernel needs a guide, and one of the methods {names}")
        kernel = kernel_of(self._problem, default_settings(self._problem, Settings(method=method)))
        assert kernel is not None
        return kernel

    def updates(self, method: str = "kem") -> int:
        """How many updates `reconstruct` would make, over all subsets. Without priors, that sets the smoothing."""
        settings = default_settings(self._problem, Settings(method=method))
        return settings.iterations * settings.subsets
