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

DEFAULT_METHOD = "mkrem"


class Constants:
    """The constants from which the methods take their defaults.

    Widths in a guide are in units of its contrast. A pair is for a slice and for a volume, unless it says otherwise.
    """

    # Subsets and updates
    counts_per_subset = 20_000  # with fewer, a subset's noise outweighs the speed that it brings
    main_updates = 48  # with momentum the penalised image has settled by then
    model_passes = 7  # of the default; its regional means have settled by then

    # The priors' weights go as `noise_factor`.
    typical_counts_per_voxel = 8.0  # where the weights below hold as they stand
    count_exponent = 0.6  # the best weight falls a little faster than the relative noise
    dictionary_weight = (0.004, 0.015)  # weak, as more would print the guide's texture; it ignores the counts
    graph_weight = 0.5  # more would spread a finding over all voxels that look like it
    graph_fading = (-0.4, 0.2)  # a further exponent for it, with more than the typical counts
    bowsher_weight = 0.3  # of `map`, which has no kernel to help it
    quadratic_weight = 0.01  # about where its error is least
    rdp_weight = 0.03  # without a guide, more would blur the cortex
    tissue_weight = 0.85  # of the default's edge prior; with more, a small lesion keeps less than in OSEM
    tissue_knot_spacing = 24.0  # mm; closer knots would follow the noise and the findings
    air_cost = 0.03  # of the mean sensitivity; from a third of this to three times it, the image is the same
    rdp_epsilon = 0.01  # of the mean activity; keeps the prior's curvature finite in cold voxels

    # The kernel of the paper's method and of KREM
    kernel_sigma = (0.04, 0.08)  # a wider one blurs the borders between tissues
    window = (5, 3)  # voxels; the graph does the far smoothing, so the kernel need only shape edges
    sigma_per_noise = 0.5  # added in quadrature, to bridge the guide's noise

    # KEM and HKEM, which have no prior and must stop before the noise has grown
    kem_updates = 45  # at the typical counts
    kem_update_exponent = 0.7  # of the noise factor: more counts bear more updates
    kem_update_range = (15, 150)  # least and most
    kem_window = (11, 7)  # voxels; the kernel alone holds the noise down
    kem_sigma_factor = 1.4  # times the kernel's own default, for the same reason
    hkem_pet_sigma = 1.0  # a narrower one lets the PET's noise into the kernel


_KERNEL_SETTINGS = ("window", "sigma", "depth", "pet_sigma", "freeze_after")
_WITHOUT_EFFECT = {"depth": 1, "pet_only": False, "smoothing": 1, "update": "convergent", "momentum": False}


@dataclass(frozen=True, kw_only=True)
class Method:
    """An entry of `METHODS`: the default's model of the uptake, or one way to assemble the EM loop.

    Attributes:
        summary: A few words for the help.
        kernel: Builds the kernel from the problem, and from `kernel_settings` as keywords. `None` leaves it out.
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
    kernel: Callable[..., KernelLike] | None = None
    kernel_settings: tuple[str, ...] = ()
    priors: Callable[[Problem], Mapping[str, float]] = lambda _: {}
    defaults: Callable[[Problem], Mapping[str, Any]] = lambda _: {}
    tuned: tuple[Literal["sigma", "window", "depth", "post_filter"], ...] = ()
    uses_guide: bool = True
    models_uptake: bool = False
    least_subsets: int = 1
    most_subsets: int = 8  # each costs a pass of the kernel and the priors

    @property
    def needs_guide(self) -> bool:
        return self.models_uptake or self.kernel is not None

    def ignored(self, settings: Mapping[str, Any]) -> list[str]:
        """The names of the settings that ask for something which this method does not do."""
        unread = [name for name in _KERNEL_SETTINGS if name not in self.kernel_settings]
        unread += ["update", "momentum"] if self.models_uptake else ["pet_only", "smoothing"]
        return [name for name in unread if settings.get(name) not in (None, _WITHOUT_EFFECT.get(name))]


def methods_that(quality: str, value: bool = True) -> list[str]:
    """The names of the methods that have a quality, such as `"needs_guide"`, or with `False` lack it."""
    return [name for name, method in METHODS.items() if getattr(method, quality) == value]


def noise_factor(problem: Problem) -> float:
    """The factor on the priors' weights: `(8 / n)^0.6`, for `n` true counts in each of the body's voxels."""
    relative = Constants.typical_counts_per_voxel / max(problem.counts_per_voxel, 1e-3)
    return float(relative**Constants.count_exponent)


def default_weights(problem: Problem, *names: str) -> dict[str, float]:
    """The dimensionless weights of these priors."""
    factor, is_volume = noise_factor(problem), problem.is_volume
    fading = min(factor, 1)
    weights = {
        "tissue": 1.0,  # it measures the noise itself
        "quadratic": Constants.quadratic_weight * factor,
        "dictionary": Constants.dictionary_weight[is_volume] * fading,
        "graph": Constants.graph_weight * factor * fading ** Constants.graph_fading[is_volume],
        "bowsher": Constants.bowsher_weight * factor,
        "rdp": Constants.rdp_weight * factor,
    }
    return {name: weights[name] for name in names}


def _kernel_product(problem: Problem, *, depth: int, **options: Any) -> KernelLike:
    factor = mkrem_plugin.GaussianKernel(problem.guides, support=problem.piece_support, **options)
    return reduce(operator.matmul, [factor] * depth)


def _hybrid_kernel(problem: Problem, **options: Any) -> KernelLike:
    return mkrem_plugin.HybridKernel(problem.guides, support=problem.piece_support, **options)


def _krem_defaults(problem: Problem) -> dict[str, Any]:
    sigma = Constants.kernel_sigma[problem.is_volume]
    return {
        "momentum": True,
        "window": Constants.window[problem.is_volume],
        "sigma": [math.hypot(sigma, Constants.sigma_per_noise * guide.noise) for guide in problem.guides],
        "depth": 1,
    }


def _kem_defaults(problem: Problem) -> dict[str, Any]:
    least, most = Constants.kem_update_range
    updates = Constants.kem_updates * noise_factor(problem) ** -Constants.kem_update_exponent
    return {
        "iterations": problem.iterations_for(min(max(updates, least), most)),
        "window": Constants.kem_window[problem.is_volume],
        "sigma": [Constants.kem_sigma_factor * guide.default_sigma for guide in problem.guides],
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
    defaults=lambda problem: _kem_defaults(problem) | {"pet_sigma": Constants.hkem_pet_sigma},
)
_KREM = replace(
    _KEM,
    summary="one kernel, with the dictionary and graph priors",
    priors=lambda problem: default_weights(problem, "dictionary", "graph"),
    defaults=_krem_defaults,
)
_PAPER = replace(
    _KREM,
    summary="the paper's product of kernels, with the dictionary and graph priors",
    defaults=lambda problem: _krem_defaults(problem) | {"depth": 2},
    tuned=("sigma", "window", "depth"),
)
METHODS = {
    "mkrem": Method(
        summary="a kernel for each tissue of the guide, and what only the PET shows",
        defaults=lambda _: {"iterations": Constants.model_passes, "pet_only": True, "smoothing": 1.0},
        models_uptake=True,
    ),
    "paper": _PAPER,
    "krem": _KREM,
    "kem": _KEM,
    "hkem": _HKEM,
    "map": Method(
        summary="a prior alone",
        priors=lambda problem: default_weights(problem, "bowsher" if problem.guides else "rdp"),
        defaults=lambda _: {"momentum": True},
    ),
    "osem": Method(summary="ordered subsets", tuned=("post_filter",), uses_guide=False, least_subsets=4),
    "mlem": Method(summary="no subsets", tuned=("post_filter",), uses_guide=False, most_subsets=1),
}
