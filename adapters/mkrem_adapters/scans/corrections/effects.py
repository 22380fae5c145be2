"""What can be corrected for, and the one list of what was."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

log = logging.getLogger(__name__)


class Effect(NamedTuple):
    """`code` is its term in DICOM's Corrected Image. `if_missing` ends the warning for a scan that lacks it."""

    name: str
    code: str | None = None
    if_missing: str | None = None


NORMALISATION = Effect(
    "normalisation", "NORM", "The detectors' differences may show as rings. Give --norm or --multiplicative."
)
GAPS = Effect("detector gaps")
DEAD_TIME = Effect("dead time", "DTIM")
ATTENUATION = Effect("attenuation", "ATTN", "Deep tissue is several times too dark. Give --mu-map.")
HARDWARE = Effect(
    "attenuation in table and coils",
    None,
    "Unless the mu-map holds them, values are too low. Give their maps with --hardware-mu-map.",
)
RANDOMS = Effect("randoms", "RAN", "Values are too high, most of all where they are low. Give --delayeds.")
SCATTER = Effect(
    "scatter",
    "SCAT",
    "Values are too high, by some 15% in a brain. Give --scatter, or --mu-map to estimate it.",
)
RESOLUTION = Effect("resolution")
DECAY = Effect("decay")  # an image has a field of its own for it
CALIBRATION = Effect("calibration", "DCAL")

_ALWAYS_LISTED = (
    NORMALISATION,
    GAPS,
    DEAD_TIME,
    ATTENUATION,
    RANDOMS,
    SCATTER,
    RESOLUTION,
    DECAY,
    CALIBRATION,
)
_FIELDS = {
    "AttenuationCorrection": ATTENUATION,
    "ScatterCorrectionMethod": SCATTER,
    "RandomsCorrectionMethod": RANDOMS,
}


class Corrections(Mapping[str, str | None]):
    """By the name of an effect, how it is corrected, or `None` if it is not.

    `described` has what each step says. Where two speak of one effect, the later one counts.
    """

    def __init__(self, described: Iterable[Mapping[Effect, str | None]]) -> None:
        self._entries: dict[str, tuple[Effect, str | None]] = {
            each.name: (each, None) for each in _ALWAYS_LISTED
        }
        for effect, how in (entry for step in described for entry in step.items()):
            if how or not self.get(effect.name):
                self._entries[effect.name] = effect, how

    def __getitem__(self, name: str) -> str | None:
        return self._entries[name][1]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def codes(self) -> tuple[str, ...]:
        """For DICOM's Corrected Image and the BIDS sidecar."""
        made = (effect for effect, how in self._entries.values() if how)
        return tuple(effect.code for effect in made if effect.code)

    def record(self) -> dict[str, str]:
        """For the provenance record and the report."""
        return {name: f"applied, {how}" if how else "not applied" for name, how in self.items()}

    def sidecar_fields(self) -> dict[str, Any]:
        """The whole list, and the methods for which BIDS or dcm2niix have a field."""
        record = self.record()
        methods = {field: record[effect.name] for field, effect in _FIELDS.items() if self[effect.name]}
        return methods | {"Corrections": record}

    def log(self) -> None:
        for name, text in self.record().items():
            log.info("Correction for %s: %s.", name, text)
        for effect, how in self._entries.values():
            if effect.if_missing and not how:
                log.warning("There is no correction for %s. %s", effect.name, effect.if_missing)
