"""The methods that the study compares, and the values of their parameters that it tries."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

DEFAULT, TUNED = "mkrem default", "mkrem tuned"
"""`reconstruct`, without and with `tune`. Neither sees the truth."""
PAPER = "paper default"
"""`reconstruct` with `method="paper"`. Nor does that see the truth."""


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """One way to run the `MKREM` loop, without subsets. A piece whose parameter is 0 is left out.

    Attributes:
        fwhm: Of the Gaussian filter on the result, in mm.
        window, sigma, depth: The kernel: the paper's `J_a`, `sigma` and `G`.
        pet_sigma: Makes the kernel hybrid.
        dictionary, graph: The paper's `beta1` and `beta2`, over mean sensitivity and times mean activity.
        bowsher: The weight of Bowsher's prior in the same units, on `neighbors` voxels out of a `reach` square.
    """

    iterations: int
    fwhm: float = 0
    window: int = 0
    sigma: float = 0
    depth: int = 0
    pet_sigma: float = 0
    dictionary: float = 0
    graph: float = 0
    bowsher: float = 0
    neighbors: int = 0
    reach: int = 0
    update: Literal["convergent", "paper"] = "convergent"
    momentum: bool = False

    def __str__(self) -> str:
        return ", ".join(
            f"{name} {value}" for name, value in vars(self).items() if value and value != "convergent"
        )


@dataclass(frozen=True)
class Method:
    """The search begins at `start` and steps along each parameter's grid. Those in `swept` try every value.

    `start.iterations` is the most that the method gets.
    """

    name: str
    start: Recipe
    grids: Mapping[str, Sequence[float]] = field(default_factory=dict)
    swept: tuple[str, ...] = ()


_MOST = 400
_KERNEL = {"window": (3, 5, 7, 11, 15, 21, 31), "sigma": (0.06, 0.09, 0.13, 0.2, 0.3, 0.5)}
_PRIORS = {"graph": (0, 0.004, 0.013, 0.04, 0.13, 0.4), "dictionary": (0, 0.001, 0.003, 0.01, 0.03, 0.1)}
_BOWSHER = {
    "bowsher": (0.0015, 0.003, 0.006, 0.012, 0.025, 0.05, 0.1, 0.2),
    "neighbors": (2, 4, 8, 16, 32, 64),
    "reach": (3, 5, 7, 9, 13, 19, 27),
}

MLEM = Method("MLEM", Recipe(iterations=_MOST))
FILTERED = Method(
    "MLEM + filter", Recipe(iterations=_MOST, fwhm=5), {"fwhm": (2, 3, 4, 5, 6, 8, 10)}, ("fwhm",)
)
KEM = Method("KEM", Recipe(iterations=_MOST, window=15, sigma=0.2, depth=1), _KERNEL, (*_KERNEL,))
HKEM = Method(
    "HKEM",
    Recipe(iterations=_MOST, window=15, sigma=0.2, depth=1, pet_sigma=2),
    _KERNEL | {"pet_sigma": (0.25, 0.5, 1, 2, 4)},
    ("pet_sigma",),
)
BOWSHER = Method(
    "Bowsher", Recipe(iterations=_MOST, bowsher=0.025, neighbors=8, reach=9), _BOWSHER, (*_BOWSHER,)
)
KREM = Method(
    "KREM",
    Recipe(iterations=_MOST, window=11, sigma=0.2, depth=1, dictionary=0.003, graph=0.013),
    _KERNEL | _PRIORS,
    (*_KERNEL, *_PRIORS),
)
MKREM = Method(
    "MKREM", replace(KREM.start, depth=2), {**KREM.grids, "depth": (2, 3, 4)}, (*KREM.swept, "depth")
)
AS_PRINTED = "MKREM as printed"


def as_printed(counts: float) -> Method:
    """The paper's own settings for the nearer of its count levels; there is nothing to search.

    It allows 50 atoms in a patch of 25 values. Every patch is then matched exactly, so the dictionary has no
    effect and is left out.
    """
    graph = 0.13 if counts**2 < 64_000 * 370_000 else 0.04
    return Method(
        AS_PRINTED, Recipe(iterations=100, window=21, sigma=0.5, depth=2, graph=graph, update="paper")
    )
