"""Every choice that makes a reconstruction, as plain data, and the migration of what earlier releases stored."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

from mkrem_plugin.errors import InputError, non_negative, whole_number
from mkrem_plugin.method.methods import DEFAULT_METHOD, METHODS

log = logging.getLogger(__name__)

PRIORS = ("tissue", "dictionary", "graph", "quadratic", "bowsher", "rdp")
DOMAINS = ("image", "coefficients")

_MEANINGS = {
    "iterations": "passes through the data",
    "update": "the rule for each step",
    "window": "the kernel's side in voxels",
    "sigma": "the kernel's width, in units of the guide's contrast",
    "depth": "times that the kernel is applied",
    "priors": "weights without units",
    "pet_only": "the search for lesions that the guide lacks",
    "smoothing": "a factor on the priors",
    "align": "the fine alignment of the guide",
    "post_filter": "FWHM in mm",
}
_WHOLE_NUMBERS = {
    "iterations": (0, 100_000),
    "subsets": (1, 1000),
    "window": (1, 101),
    "depth": (1, 10),
    "freeze_after": (1, 100_000),
    "seed": (0, 2**63 - 1),
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The choices that make a reconstruction.

    What is `None` is chosen from the data. A result's settings have nothing left to choose, and repeat it.

    Attributes:
        method: One of `METHODS`.
        iterations: Passes through the data.
        subsets: How many subsets make up a pass.
        update: `"convergent"` or `"paper"`.
        momentum: Whether to extrapolate.
        guide_weights: Scales each guide's contrast, wherever it is used. 0 leaves a guide out, and the default
            heeds nothing else.
        window: The kernel's side in voxels.
        sigma: The kernel's width for each guide, in units of its contrast.
        depth: How many times the kernel is applied: the paper's `G`.
        priors: Dimensionless weights by name. `"bowsher@coefficients"` moves a prior to the coefficients.
        pet_sigma: The width of HKEM's PET factor.
        freeze_after: The iteration whose kernel HKEM keeps.
        pet_only: Whether to look for what the PET shows and the guide does not.
        smoothing: A factor on the default's priors. More gives less noise, and fainter findings.
        align: Whether to move the guides rigidly, by up to a few mm, if they then fit the counts clearly better.
        post_filter: The FWHM in mm of a Gaussian filter on the final image.
        seed: For all that is drawn at random.

    Examples:
        >>> from mkrem_plugin import Settings
        >>> Settings(window=7).over(Settings(method="kem", window=5)).given()
        {'method': 'kem', 'window': 7}
    """

    method: str | None = None
    iterations: int | None = None
    subsets: int | None = None
    update: Literal["convergent", "paper"] | None = None
    momentum: bool | None = None
    guide_weights: tuple[float, ...] | None = None
    window: int | None = None
    sigma: tuple[float, ...] | None = None
    depth: int | None = None
    priors: Mapping[str, float] | None = None
    pet_sigma: float | None = None
    freeze_after: int | None = None
    pet_only: bool | None = None
    smoothing: float | None = None
    align: bool | None = None
    post_filter: float | None = None
    seed: int | None = None

    def __post_init__(self) -> None:
        _require_one_of("method", self.method, tuple(METHODS))
        _require_one_of("update", self.update, ("convergent", "paper"))
        for name in ("momentum", "pet_only", "align"):
            _require_one_of(name, getattr(self, name), (False, True))
        for name, (least, most) in _WHOLE_NUMBERS.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, whole_number(value, name, least, most))
        for name in ("pet_sigma", "post_filter", "smoothing"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, non_negative(value, name))
        if self.smoothing is not None and not 0.1 <= self.smoothing <= 10:
            raise InputError(f"smoothing must lie between 0.1 and 10, not {self.smoothing:g}")
        for name in ("sigma", "guide_weights"):
            if (value := getattr(self, name)) is not None:
                numbers = (value,) if isinstance(value, Real | str) else value
                object.__setattr__(self, name, tuple(non_negative(each, name) for each in numbers))
        if self.priors is not None:
            object.__setattr__(self, "priors", _checked_priors(self.priors))

    def given(self) -> dict[str, Any]:
        """The settings that are not left open."""
        return {name: value for name, value in asdict(self).items() if value is not None}

    def to_dict(self) -> dict[str, Any]:
        """What is set, fit for JSON."""
        return self.given()

    def describe(self) -> list[str]:
        """A line for each setting, to be read by a person."""
        return [
            f"{name}: {_readable(value)}" + (f" ({_MEANINGS[name]})" if name in _MEANINGS else "")
            for name, value in self.given().items()
        ]

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Settings":
        """The reverse of `to_dict`. Of what mkrem 0.1 stored, the settings that its default chose are left open."""
        known = [field.name for field in fields(cls)]
        try:
            values = migrated(values)
            if unknown := sorted(set(values) - set(known)):
                raise InputError(
                    f"unknown settings {', '.join(unknown)}; the settings are {', '.join(known)}"
                )
            return cls(**values)
        except (TypeError, AttributeError) as error:
            raise InputError(f"a setting has the wrong form: {error}") from error

    def over(self, fallback: "Settings") -> "Settings":
        """These settings, with their gaps filled from `fallback`."""
        return Settings(**fallback.given() | self.given())


def _readable(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_readable(each)}" for key, each in value.items()) or "none"
    if isinstance(value, tuple):
        return "; ".join(map(_readable, value)) or "none"
    return f"{value:.3g}" if isinstance(value, float) else str(value).lower()


def _checked_priors(priors: Mapping[str, float]) -> dict[str, float]:
    for key in priors:
        name, _, domain = key.partition("@")
        _require_one_of("a prior", name, PRIORS)
        _require_one_of("what a prior acts on", domain or None, DOMAINS)
    return {key: non_negative(weight, f"the weight of {key}") for key, weight in priors.items()}


def _require_one_of(name: str, value: object, choices: tuple[object, ...]) -> None:
    if value is not None and value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(str, choices))}, not {value!r}")


RETIRED = ("revision", "refinement_iterations", "refinement_scales", "refinement_weight")
_CHANGED_METHODS = ("mkrem", "krem")
# A result of those methods held all of these, mostly chosen from the data. No user's own settings hold them all.
_CHOSEN = ("iterations", "subsets", "update", "momentum", "window", "sigma", "depth", "priors")
# It also held these, which were the user's only where they had another value.
_USUAL = {"pet_only": True, "align": True, "post_filter": 0, "seed": 0}


def migrated(values: Mapping[str, Any]) -> dict[str, Any]:
    """Settings that mkrem 0.1 stored, as today's.

    What the user chose is kept. What a method chose that has changed since is left open.
    """
    kept = {name: value for name, value in values.items() if name not in RETIRED}
    retired = [name for name in RETIRED if values.get(name) is not None]
    if not retired or values.get("method") not in (None, *_CHANGED_METHODS):
        return kept
    if values.keys() >= {*_CHOSEN, "refinement_iterations"}:
        log.warning(
            "These settings are of a result of mkrem 0.1, whose method %s has changed, so the image will differ. "
            "What it chose is chosen anew: %s.",
            *(values.get("method"), ", ".join(_CHOSEN)),
        )
        return {name: value for name, value in kept.items() if not _was_chosen(name, value)}
    log.warning(
        "The method has changed since mkrem 0.1, so the image will differ. These settings are gone: %s.",
        ", ".join(retired),
    )
    return kept


def _was_chosen(name: str, value: Any) -> bool:
    if name == "guide_weights":
        return all(weight == 1 for weight in value or ())
    return name in _CHOSEN or (name in _USUAL and value == _USUAL[name])


NEW_RUN = Settings(method=DEFAULT_METHOD)
"""What is chosen before the data are seen."""


if TYPE_CHECKING:

    @dataclass(frozen=True, kw_only=True)
    class CompleteSettings(Settings):
        """`Settings` after the defaults. Only those that belong to some methods may still be `None`."""

        method: str
        iterations: int
        subsets: int
        update: Literal["convergent", "paper"]
        momentum: bool
        guide_weights: tuple[float, ...]
        priors: Mapping[str, float]
        pet_only: bool
        smoothing: float
        post_filter: float
        seed: int

else:
    CompleteSettings = Settings
