"""Variations on the study's phantom, and on the methods of `reconstruct`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from mkrem_plugin.evaluation.methods import DEFAULT, PAPER
from mkrem_plugin.evaluation.phantom import LESION_DIAMETER, LESION_UPTAKE, Phantom
from mkrem_plugin.evaluation.plan import Plan, Row
from mkrem_plugin.reconstruction.settings import Settings

MATCHED, SHIFTED, MR_ONLY = "guide as simulated", "guide 4 mm off", "spot in the guide alone"
EVERYTHING, UNALIGNED = "everything", "no fine alignment"

_SHIFT_MM, _COLD_DIAMETER, _COLD_UPTAKE = 4.0, 12.0, 1.0
_STIFFEST = 10.0  # the most `smoothing` that `Settings` takes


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


def omissions(paper: Settings) -> dict[tuple[str, str], Settings]:
    """By method and variant: the default and the paper's method, whole and then without each part.

    `paper` holds what that method chose. No setting takes the default's fields out, so they are made as stiff as
    they can be. That stiffens the PET-only component too, which is therefore left out with them.
    """

    def without(prior: str) -> Settings:
        return replace(
            paper, priors={key: beta for key, beta in (paper.priors or {}).items() if key != prior}
        )

    return {
        (DEFAULT, EVERYTHING): Settings(),
        (DEFAULT, "no guide"): Settings(guide_weights=(0.0,)),
        (DEFAULT, "no PET-only component"): Settings(pet_only=False),
        (DEFAULT, "no PET-only component, stiff fields"): Settings(pet_only=False, smoothing=_STIFFEST),
        (PAPER, EVERYTHING): paper,
        (PAPER, "no kernel product"): replace(paper, depth=1),
        (PAPER, "no dictionary"): without("dictionary"),
        (PAPER, "no graph"): without("graph"),
    }


def variant_name(method: str, variant: str) -> str:
    return method if variant == EVERYTHING else f"{method}, {variant}"
