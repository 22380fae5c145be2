"""The numbers that `reconstruct` and `enhance` give with their image: the regional table and the findings."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mkrem_adapters.formats.suv import injection_fault, missing_for_suv, with_facts
from mkrem_adapters.formats.tables import Row, columns_of, write_table
from mkrem_adapters.formats.volume import Volume
from mkrem_adapters.options.guided import GuidedOptions
from mkrem_adapters.options.regions import RegionOptions
from mkrem_adapters.runs.guides import Guide
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.label_checks import check_space
from mkrem_adapters.runs.labels import Labels, open_labels
from mkrem_adapters.runs.measurements import FINDING_COLUMNS, REGION_COLUMNS, finding_rows, region_rows
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)


def with_given_facts(image: Volume, options: RegionOptions) -> Volume:
    """The weight, dose and uptake time that the user gave, in place of the header's."""
    minutes, dose = options.uptake_time, options.injected_dose and 1e6 * options.injected_dose
    injection = None if minutes is None else image.timing.scan_start - 60 * minutes
    image = with_facts(image, options.body_weight, dose, injection)
    if minutes is not None and (fault := injection_fault(image)):
        raise InputError(f"With an --uptake-time of {minutes:g}, {fault}. Give it in minutes.")
    return image


@dataclass(frozen=True)
class Tables:
    """Each field is an argument of `write_report`. `findings` is None if they were not looked for."""

    regions: Sequence[Row]
    findings: Sequence[Row] | None
    labels: Volume | None

    def write(self, options: GuidedOptions) -> dict[str, Any]:
        """Returns what the provenance record says of them."""
        if options.regions_path:
            write_table(options.regions_path, self.regions, columns_of(self.regions, REGION_COLUMNS))
        if options.findings_path and self.findings is not None:
            columns = [name for name in FINDING_COLUMNS if options.labels or name not in ("label", "name")]
            write_table(options.findings_path, self.findings, columns)
        return {} if self.findings is None else {"findings": len(self.findings)}


class Quantification:
    """Made before the long work, so that what cannot be measured is refused early.

    `image` need hold no values yet. `shift` is as for `open_guides`.
    """

    def __init__(
        self,
        options: GuidedOptions,
        inputs: Inputs,
        image: Volume,
        guides: Sequence[Guide],
        shift: Callable[[Volume, Path], Array | None] | None = None,
    ) -> None:
        if options.suv and (missing := missing_for_suv(image)):
            raise InputError(
                f"--suv needs {', and '.join(missing)}, which the scan does not state. "
                "--body-weight, --injected-dose and --uptake-time stand in for a header's."
            )
        self._options = options
        self._labels = labels = open_labels(options, inputs, guides[0].volume if guides else None)
        if labels and guides:
            check_space(labels, guides[0].volume, guides[0].path)
            labels.require_on(guides[0].volume, guides[0].path)
        elif labels:
            check_space(labels, image, getattr(options, "like", None) or options.output)
            self._labels = labels = labels.moved(shift(labels.volume, labels.path) if shift else None)
            labels.require_on(image, "the image")

    def guiding_labels(self, guides: Sequence[Guide]) -> Volume | None:
        """In the PET's coordinates, unless they are only to be measured."""
        labels = self._moved_with(guides)
        return labels.volume if labels and self._options.label_prior else None

    def _moved_with(self, guides: Sequence[Guide]) -> Labels | None:
        return self._labels and self._labels.moved(guides[0].transform if guides else None)

    def tables(
        self,
        image: Volume,
        guides: Sequence[Guide],
        pet_only: Array | None,
        significance: Array | None,
        replicates: Iterable[Array] | None = None,
        missing: Array | bool = False,
    ) -> Tables:
        """`missing` marks voxels that the input had no value for."""
        labels = self._moved_with(guides)
        regions = labels.regions(image) if labels else None
        rows = (
            region_rows(image, regions, labels.names, labels.reference, replicates, missing)
            if labels and regions
            else []
        )
        if pet_only is None or significance is None:
            if self._options.findings_path:
                level = logging.INFO if labels else logging.WARNING
                log.log(
                    level,
                    "There is no table of findings: it needs the PET-only component.",
                )
            return Tables(rows, None, labels.volume if labels else None)
        findings = finding_rows(image, pet_only, significance, regions, labels.names if labels else {})
        log.info("Findings that the guide does not explain: %d.", len(findings))
        return Tables(rows, findings, labels.volume if labels else None)
