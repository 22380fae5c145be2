"""How large a study is, and what it gives back."""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError, whole_number
from mkrem_plugin.geometry import ImageGrid

Row: TypeAlias = dict[str, Any]

BEST, TRUTH, PET_ONLY = "best settings", "Truth", "Its PET-only component"
PATIENT, DISEASE = "patient", "patient less control"

_MOST_REALISATIONS = 1000


def require_seed(seed: int) -> None:
    whole_number(seed, "the seed", 0, 2**63 - 1)


@dataclass(frozen=True, kw_only=True)
class Plan:
    """The defaults are the full study.

    Attributes:
        grid: Of the built-in phantom. Tissue maps are brought to its voxel size.
        realisations: For the comparison and its curves. The first `paired` also show what each part contributes.
        few: Realisations for each lesion and each flawed guide.
        detection_scans: With the patient's small focus, and as many without it.
        iterations: The least that the mean curves cover. One realisation runs `long_iterations` with momentum.
        diameters, uptakes: Of the lesions tried beside the phantom's own, in mm and where white matter is 1.
    """

    grid: ImageGrid = field(default=ImageGrid((96, 108), 2.0))
    counts: tuple[int, ...] = (64_000, 370_000)
    realisations: int = 10
    paired: int = 5
    few: int = 3
    detection_scans: int = 60
    iterations: int = 93
    long_iterations: int = 200
    diameters: tuple[float, ...] = (6, 10, 14, 18)
    uptakes: tuple[float, ...] = (3, 6, 10)
    seed: int = 0

    def __post_init__(self) -> None:
        if not 2 <= self.realisations <= _MOST_REALISATIONS:
            raise InputError(f"a study needs 2 to {_MOST_REALISATIONS} realisations, not {self.realisations}")
        require_seed(self.seed)


FULL = Plan()
QUICK = Plan(
    grid=ImageGrid((48, 54), 4.0),
    realisations=2,
    few=1,
    detection_scans=4,
    iterations=43,
    long_iterations=60,
    diameters=(10, 18),
    uptakes=(3, 6),
)


@dataclass
class Findings:
    """`tables` are rows by the experiment's name. `images` are of one realisation, by counts, scenario and method."""

    tables: dict[str, list[Row]] = field(default_factory=lambda: defaultdict(list))
    images: dict[tuple[int, str, str], Array] = field(default_factory=dict)
