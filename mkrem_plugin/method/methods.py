"""The table of methods. To add one, add an entry to `METHODS`: the checks, the help and tuning follow from it.

`mkrem --help` reads the table, so this module imports nothing heavy.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import TYPE_CHECKING, Any, Literal

import mkrem_plugin

if TYPE_CHECKING:
    from mkrem_plugin.kernels.guided import KernelLike
    from mkrem_plugin.method.problem import Problem
    from mkrem_plugin.method.settings import Settings

DEFAULT_METHOD = "mkrem"

_KERNEL_SETTINGS = ("window", "sigma", "depth", "pet_sigma", "freeze_after")
_WITHOUT_EFFECT = {"depth": 1, "pet_only": False, "smoothing": 1, "update": "convergent", "momentum": False}


@dataclass(frozen=True, kw_only=True)
class Method:
    """The default's model of the uptake, or one way to assemble the `MKREM` loop.

    Attributes:
        summary: A few words for the help.
        kernel: Builds the kernel from the guides and the settings. `None` leaves it out.
        kernel_settings: The settings that `kernel` reads.
        priors: Gives the default weights, by the priors' names.
        defaults: Gives the further settings that differ from the common defaults.
        tuned: What tuning may change, beside the guides' and priors' weights.
        uses_guide: If not, the image fills the field of view, and is not cut down to the body.
        models_uptake: Whether it is the default. That alone takes labels, has a PET-only component, and lets the
            frames of a dynamic scan borrow from one another.
        least_subsets, most_subsets: Bounds on the default number.
    """

    summary: str
    kernel: Callable[[Problem, Settings], KernelLike] | None = None
    kernel_settings: tuple[str, ...] = ()
    priors: Callable[[Problem], Mapping[str, float]] = lambda _: {}
    defaults: Callable[[Problem], Mapping[str, Any]] = lambda _: {}
    tuned: tuple[Literal["sigma", "window", "depth", "post_filter"], ...] = ()
    uses_guide: bool = True
    models_uptake: bool = False
    least_subsets: int = 1
    most_subsets: int = 1000

    @property
    def needs_guide(self) -> bool:
        return self.models_uptake or self.kernel is not None

    def ignored(self, settings: Settings) -> list[str]:
        """The names of the settings that ask for something which this method does not do."""
        unread = [name for name in _KERNEL_SETTINGS if name not in self.kernel_settings]
        unread += ["update", "momentum"] if self.models_uptake else ["pet_only", "smoothing"]
        return [name for name in unread if getattr(settings, name) not in (None, _WITHOUT_EFFECT.get(name))]


def methods_that(quality: str, value: bool = True) -> list[str]:
    """The names of the methods that have a quality, such as `"needs_guide"`, or with `False` lack it."""
    return [name for name, method in METHODS.items() if getattr(method, quality) == value]


def unguided_priors(problem: Problem) -> dict[str, float]:
    return {"rdp": problem.constants.rdp_weight * problem.scarcity}


def _map_priors(problem: Problem) -> dict[str, float]:
    weight = problem.constants.bowsher_weight * problem.scarcity
    return {"bowsher": weight} if problem.guides else unguided_priors(problem)


def _dictionary_and_graph(problem: Problem) -> dict[str, float]:
    constants = problem.constants
    dictionary, graph = (
        constants.dictionary_weight[problem.is_volume],
        constants.graph_weight * problem.scarcity,
    )
    if problem.scarcity < 1:
        dictionary *= problem.scarcity
        graph *= problem.scarcity ** constants.graph_fading[problem.is_volume]
    return {"dictionary": dictionary, "graph": graph}


def _kernel_product(problem: Problem, settings: Settings) -> KernelLike:
    factor = mkrem_plugin.GaussianKernel(
        problem.guides, window=settings.window, sigma=settings.sigma, support=problem.support
    )
    return reduce(operator.matmul, [factor] * (settings.depth or 1))


def _hybrid_kernel(problem: Problem, settings: Settings) -> KernelLike:
    options = {name: getattr(settings, name) for name in _HKEM.kernel_settings}
    return mkrem_plugin.HybridKernel(problem.guides, support=problem.support, **options)


def _krem_defaults(problem: Problem) -> dict[str, Any]:
    constants, noises = problem.constants, [guide.noise for guide in problem.guides]
    sigma = constants.kernel_sigma[problem.is_volume]
    return {
        "momentum": True,
        "window": constants.window[problem.is_volume],
        "sigma": [math.hypot(sigma, constants.sigma_per_noise * noise) for noise in noises],
        "depth": 1,
    }


def _paper_defaults(problem: Problem) -> dict[str, Any]:
    return _krem_defaults(problem) | {"depth": 2}


def _mkrem_defaults(problem: Problem) -> dict[str, Any]:
    return {"iterations": problem.constants.model_passes, "pet_only": True, "smoothing": 1.0}


def _kem_defaults(problem: Problem) -> dict[str, Any]:
    constants, (least, most) = problem.constants, problem.constants.kem_update_range
    updates = constants.kem_updates * problem.scarcity**-constants.kem_update_exponent
    return {
        "iterations": problem.iterations_for(min(max(updates, least), most)),
        "window": constants.kem_window[problem.is_volume],
        "sigma": [constants.kem_sigma_factor * guide.default_sigma for guide in problem.guides],
        "depth": 1,
    }


_KEM = Method(
    summary="the kernel method",
    kernel=_kernel_product,
    kernel_settings=("window", "sigma", "depth"),
    defaults=_kem_defaults,
    tuned=("sigma", "window"),
)
_HKEM = replace(
    _KEM,
    summary="the hybrid kernel method",
    kernel=_hybrid_kernel,
    kernel_settings=("window", "sigma", "pet_sigma", "freeze_after"),
    defaults=lambda problem: _kem_defaults(problem) | {"pet_sigma": problem.constants.hkem_pet_sigma},
)
_KREM = replace(
    _KEM,
    summary="one kernel, with the dictionary and graph priors",
    priors=_dictionary_and_graph,
    defaults=_krem_defaults,
)
_PAPER = replace(
    _KREM,
    summary="the paper's product of kernels, with the dictionary and graph priors",
    defaults=_paper_defaults,
    tuned=("sigma", "window", "depth"),
)
METHODS = {
    "mkrem": Method(
        summary="a kernel for each tissue of the guide, and what only the PET shows",
        defaults=_mkrem_defaults,
        models_uptake=True,
    ),
    "paper": _PAPER,
    "krem": _KREM,
    "kem": _KEM,
    "hkem": _HKEM,
    "map": Method(summary="a prior alone", priors=_map_priors, defaults=lambda _: {"momentum": True}),
    "osem": Method(summary="ordered subsets", tuned=("post_filter",), uses_guide=False, least_subsets=4),
    "mlem": Method(summary="no subsets", tuned=("post_filter",), uses_guide=False, most_subsets=1),
}
