"""Attenuation at 511 keV, from a mu-map or a CT."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array, ArrayLike, ComputedArray, Shape, as_float32, require_finite
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import ImageGrid, SinogramLayout
from mkrem_plugin.projectors import Projector, SinogramProjector
from mkrem_plugin.threads import in_slabs

log = logging.getLogger(__name__)

_TO_PER_MM = {"1/cm": 0.1, "1/mm": 1.0, "1e-4/cm": 1e-5}
MU_UNITS = (*_TO_PER_MM, "HU")
_SPELLINGS = {"1cm": "1/cm", "cm-1": "1/cm", "cm^-1": "1/cm", "mm-1": "1/mm", "mm^-1": "1/mm", "hu": "HU"}
_ASK = f"State its unit with --mu-units ({', '.join(MU_UNITS)}), or check that it is a mu-map or a CT."

# Coefficients in 1/mm.
_WATER = 0.0096
_TISSUE = (0.005, 0.02)  # a typical value in this range shows the unit
_MATTER = (0.002, 0.04)  # with the unit stated, anything from lung to ceramic will do
_PLASTIC = (0.003, 0.03)  # the dense parts of a table or a coil
_DENSEST = 0.3  # more than tungsten's

# By tube voltage in kV, the slope for bone in 1/mm per HU: the GE table of STIR's ct_slopes.json.
_BONE_SLOPES = {80: 3.84e-6, 100: 4.56e-6, 120: 5.11e-6, 140: 5.6e-6}
_BONE_FROM = 50  # HU
_AIR_BELOW = -200  # HU; no mu-map goes so low


def attenuation_map(values: ArrayLike, *, units: str | None = None, kvp: float | None = None) -> Array:
    """Attenuation coefficients in 1/mm, from a mu-map or a CT. Implausible values are refused.

    Without `units`, the values must show theirs. `kvp` is a CT's tube voltage in kV, by default 120.

    A CT becomes `0.0096 * (1 + HU / 1000)` up to 50 HU, and then rises by bone's slope for its voltage.

    Examples:
        >>> from mkrem_plugin.corrections import attenuation_map
        >>> print(attenuation_map([-1000, 0], units="HU").round(4))  # air and water
        [0.     0.0096]
    """
    image = as_float32(values, "the mu-map")
    require_finite(image, "the mu-map")
    unit = _known_unit(units) if units else _found_unit(image)
    mu = _from_hounsfield(image, kvp) if unit == "HU" else image * np.float32(_TO_PER_MM[unit])
    typical = _typical(mu)
    if not _MATTER[0] <= typical <= _MATTER[1] or mu.max() > _DENSEST or mu.min() < -_DENSEST / 10:
        raise InputError(
            f"read in {unit}, the mu-map is typically {10 * typical:.3g} /cm and runs from {10 * mu.min():.3g} "
            f"to {10 * mu.max():.3g} /cm, but water is {10 * _WATER:.3g} /cm. {_ASK}"
        )
    log.info(
        "The mu-map is in %s%s: its typical value is %.3g /cm.",
        unit,
        "" if units else ", judging by its values",
        10 * typical,
    )
    return np.maximum(mu, 0, out=mu)


def hardware_map(values: ArrayLike, *, units: str | None = None) -> Array:
    """Attenuation coefficients in 1/mm, from the mu-map or the CT of a table or a coil.

    Such things are mostly foam and air, so without `units` their densest part tells the unit: a map whose
    plastic is 0.12 is in 1/cm, and `hardware_map` of it gives 0.012 there.
    """
    image = as_float32(values, "the hardware's mu-map")
    require_finite(image, "the hardware's mu-map")
    if not image.max() > 0:
        raise InputError("it holds nothing that attenuates. Check that it is the hardware's mu-map.")
    densest = float(np.quantile(image[image > 0], 0.99))
    fitting = (unit for unit, scale in _TO_PER_MM.items() if _PLASTIC[0] <= densest * scale < _PLASTIC[1])
    unit = _known_unit(units) if units else "HU" if image.min() < _AIR_BELOW else next(fitting, "1/cm")
    mu = _from_hounsfield(image, None) if unit == "HU" else image * np.float32(_TO_PER_MM[unit])
    if mu.max() > _DENSEST:
        raise InputError(
            f"read in {unit}, it reaches {10 * mu.max():.3g} /cm, but water is {10 * _WATER:.3g} /cm. "
            "Check that it is the hardware's mu-map, and save it in 1/cm."
        )
    log.info("A hardware mu-map is in %s: it reaches %.3g /cm.", unit, 10 * mu.max())
    return np.maximum(mu, 0, out=mu)


def attenuation_factors(projector: Projector, mu: Array) -> Array:
    """The fraction of pairs that survive along each LOR. `mu` is in 1/mm, and `projector` has no TOF bins.

    That is `exp(-projector(mu))`.

    Examples:
        >>> from mkrem_plugin import ImageGrid, ListModeProjector
        >>> from mkrem_plugin.corrections import attenuation_factors
        >>> line = ListModeProjector([[-200, 0]], [[200, 0]], ImageGrid((10, 10), 10.0))
        >>> print(attenuation_factors(line, np.full((10, 10), 0.0096)).round(2))  # 100 mm of water
        [0.38]
    """
    if getattr(getattr(projector, "layout", projector), "tof", None) is not None:
        raise InputError("attenuation needs whole line integrals: give a projector without time of flight")
    factors = as_float32(projector(mu), "the projected mu-map")
    np.negative(factors, out=factors)
    return np.exp(factors, out=factors)


class Survival(ComputedArray):
    """The `attenuation_factors` of a sinogram, in half the memory: the root of each is kept in 16 bits."""

    _ONE = 2**16 - 1

    def __init__(self, layout: SinogramLayout, grid: ImageGrid, mu: Array) -> None:
        self._roots = np.empty(layout.shape[-3:], np.uint16)

        def keep(views: slice, part: Array) -> None:
            part *= np.float32(-0.5)
            self._keep(np.exp(part, out=part), np.s_[:, views])

        SinogramProjector(replace(layout, tof=None), grid).restricted(mu > 0).map_views(mu, keep)

    @property
    def shape(self) -> Shape:
        return self._roots.shape

    def include(self, other: "Survival") -> None:
        """Multiplies these factors by those of other matter."""
        in_slabs(lambda part: self._keep(self._root(part) * other._root(part), part), self._roots)

    def _keep(self, roots: Array, where: Any) -> None:
        roots *= self._ONE
        self._roots[where] = np.rint(roots, out=roots)

    def _root(self, where: Any) -> Array:
        return np.asarray(np.divide(self._roots[where], self._ONE, dtype=np.float32))

    def _part(self, keys: list[Any]) -> Array:
        roots = self._root(tuple(keys))
        return np.asarray(np.square(roots, out=roots))


def _known_unit(units: str) -> str:
    plain = "".join(units.lower().split())
    unit = _SPELLINGS.get(plain, plain)
    if unit not in MU_UNITS:
        raise InputError(f"the mu-map's unit is {units!r}, which is no unit of attenuation. {_ASK}")
    return unit


def _found_unit(image: Array) -> str:
    if image.min() < _AIR_BELOW:
        return "HU"
    typical = _typical(image)
    # Values near 1000 stay open: they may be Siemens' 1e-4/cm, a CT that lost its intercept, or an MR.
    for unit in ("1/cm", "1/mm"):
        if _TISSUE[0] <= typical * _TO_PER_MM[unit] <= _TISSUE[1]:
            return unit
    raise InputError(
        f"the mu-map's typical value is {typical:.3g}, but water is 0.096 in 1/cm and 0.0096 in 1/mm, "
        f"and a CT has air at -1000 HU. {_ASK}"
    )


def _typical(image: Array) -> float:
    """The median of what is not air."""
    positive = image[image > 0]
    if not positive.size:
        return 0.0
    # A mean weighted by the values ignores air, however much of the image it fills; a median then ignores metal.
    capped = np.minimum(positive, np.quantile(positive, 0.999), dtype=float)
    floor = min(capped @ capped / capped.sum() / 10, positive.max())
    return float(np.median(positive[positive >= floor]))


def _from_hounsfield(ct: Array, kvp: float | None) -> Array:
    """The bilinear conversion: mixtures of air and water, then of water and bone."""
    if ct.min() > _AIR_BELOW:
        raise InputError(f"read in HU, the CT holds no air: its lowest value is {ct.min():.4g}. {_ASK}")
    slope = float(np.interp(float(kvp or 120), list(_BONE_SLOPES), list(_BONE_SLOPES.values())))
    soft = (np.clip(ct, -1000, _BONE_FROM) + 1000) * (_WATER / 1000)
    return soft + np.maximum(ct - _BONE_FROM, 0) * slope
