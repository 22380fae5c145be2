"""Settings that mkrem 0.1 stored, as today's. Records, settings files and `Settings.from_dict` all come here."""

import logging
from collections.abc import Mapping
from typing import Any

log = logging.getLogger(__name__)

RETIRED = ("revision", "refinement_iterations", "refinement_scales", "refinement_weight")
_CHANGED_METHODS = ("mkrem", "krem")
# A result of those methods held all of these, mostly chosen from the data. No user's own settings hold them all.
_CHOSEN = ("iterations", "subsets", "update", "momentum", "window", "sigma", "depth", "priors")
# It also held these, which were the user's only where they had another value.
_USUAL = {"pet_only": True, "align": True, "post_filter": 0, "seed": 0}


def migrated(values: Mapping[str, Any]) -> dict[str, Any]:
    """What the user chose is kept. What a method chose that has changed since is left open."""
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
