"""Variations on the study's phantom, and on the default reconstruction."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from mkrem_plugin.evaluation.phantom import LESION_DIAMETER, LESION_UPTAKE, Phantom
from mkrem_plugin.evaluation.plan import Plan, Row
from mkrem_plugin.reconstruction.settings import Settings

MATCHED, SHIFTED, MR_ONLY = "guide as simulated", "guide 4 mm off", "spot in the guide alone"
EVERYTHING = "everything"

_SHIFT_MM, _COLD_DIAMETER, _COLD_UPTAKE = 4.0, 12.0, 1.0


def lesions(phantom: Phantom, plan: Plan) -> Iterator[tuple[Row, Phantom]]:
    """Hot ones in white matter, of each size and each uptake, and a cold one in grey matter."""
    sizes = [(diameter, LESION_UPTAKE) for diameter in plan.diameters]
    for diameter, uptake in sorted({*sizes, *((LESION_DIAMETER, uptake) for uptake in plan.uptakes)}):
        hot = phantom.with_lesion(diameter=diameter, uptake=uptake)
        yield {"tissue": "white", "diameter": float(diameter), "uptake": float(uptake)}, hot
    cold = phantom.with_lesion(
        diameter=_COLD_DIAMETER, uptake=_COLD_UPTAKE, centre=phantom.deepest(phantom.grey)
    )
    yield {"tissue": "grey", "diameter": _COLD_DIAMETER, "uptake": _COLD_UPTAKE}, cold


def flawed_guides(phantom: Phantom) -> dict[str, Phantom]:
    """In `MR_ONLY` the lesion's place is as dark as grey matter in the guide, and healthy in the PET."""
    shift = np.zeros(phantom.guide.ndim)
    shift[0] = _SHIFT_MM / phantom.grid.voxel_size[0]
    grey, white = (np.average(phantom.guide, weights=tissue**4) for tissue in (phantom.grey, phantom.white))
    return {
        MATCHED: phantom,
        SHIFTED: replace(phantom, guide=ndimage.shift(phantom.guide, shift, order=1, mode="nearest")),
        MR_ONLY: replace(
            phantom,
            guide=phantom.guide + np.float32(grey - white) * phantom.lesion_share,
            lesion_uptake=float(phantom.healthy[phantom.lesion].mean()),
        ),
    }


def omissions(chosen: Settings) -> dict[str, Settings]:
    """The default's settings, each time without one part."""

    def without(prior: str) -> Settings:
        return replace(
            chosen, priors={key: beta for key, beta in (chosen.priors or {}).items() if key != prior}
        )

    return {
        "no kernel product": replace(chosen, depth=1),
        "no dictionary": without("dictionary"),
        "no graph": without("graph"),
        "no PET-only component": replace(chosen, pet_only=False),
    }
