"""The methods that the study compares, and the values of their parameters that it tries."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

DEFAULT, TUNED = "mkrem default", "mkrem tuned"
"""`reconstruct`, without and with `tune`. Neither sees the truth."""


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
        return ", ".join(f"{name} {value}" for name, value in vars(self).items() if value)


@dataclass(frozen=True)
class Method:
    """The search begins at `start`, whose `iterations` are the most it tries, and moves along the `ladders`."""

    name: str
    start: Recipe
    ladders: Mapping[str, Sequence[float]] = field(default_factory=dict)


_KERNEL = {"window": (3, 5, 7, 11, 15, 21, 31), "sigma": (0.04, 0.06, 0.09, 0.13, 0.2, 0.3, 0.5)}
_PRIORS = {"graph": (0, 0.01, 0.04, 0.13, 0.4, 1.3), "dictionary": (0, 0.003, 0.01, 0.03, 0.1, 0.3)}

MLEM = Method("MLEM", Recipe(iterations=200))
FILTERED = Method("MLEM + filter", Recipe(iterations=200, fwhm=5), {"fwhm": (2, 3, 3.5, 4, 5, 6, 8, 10)})
KEM = Method("KEM", Recipe(iterations=300, window=11, sigma=0.13, depth=1), _KERNEL)
HKEM = Method(
    "HKEM",
    Recipe(iterations=300, window=11, sigma=0.13, depth=1, pet_sigma=1),
    _KERNEL | {"pet_sigma": (0.12, 0.25, 0.5, 1, 2, 4)},
)
BOWSHER = Method(
    "Bowsher",
    Recipe(iterations=100, bowsher=0.2, neighbors=8, reach=9, momentum=True),
    {
        "bowsher": (0.006, 0.012, 0.025, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6),
        "neighbors": (2, 4, 8, 16, 32),
        "reach": (5, 7, 9, 13, 19, 27),
    },
)
KREM = Method(
    "KREM",
    Recipe(iterations=60, window=11, sigma=0.09, depth=1, dictionary=0.01, graph=0.13, momentum=True),
    _KERNEL | _PRIORS,
)
MKREM = Method(
    "MKREM",
    Recipe(iterations=60, window=7, sigma=0.09, depth=2, dictionary=0.01, graph=0.13, momentum=True),
    _KERNEL | _PRIORS,
)
AS_PRINTED = "MKREM as printed"


def as_printed(counts: float) -> Method:
    """The paper's own settings for the nearer of its count levels; only the stopping point is searched.

    It allows 50 atoms in a patch of 25 values. Every patch is then matched exactly, so the dictionary has no
    effect and is left out.
    """
    graph = 0.13 if counts**2 < 64_000 * 370_000 else 0.04
    return Method(
        AS_PRINTED, Recipe(iterations=200, window=21, sigma=0.5, depth=2, graph=graph, update="paper")
    )
