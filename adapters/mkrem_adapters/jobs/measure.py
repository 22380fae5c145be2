"""`mkrem measure`: a table of the regions of a PET image."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mkrem_adapters.data import Volume
from mkrem_adapters.formats.moves import read_transform
from mkrem_adapters.formats.tables import check_table_output, columns_of, write_table
from mkrem_adapters.options.regions import MeasureOptions
from mkrem_adapters.refusals import doubt
from mkrem_adapters.runs import provenance
from mkrem_adapters.runs.inputs import Inputs, sha256
from mkrem_adapters.runs.labels import Labels, check_fit, check_space, open_labels
from mkrem_adapters.runs.log import Progress, collected_warnings, silent, step
from mkrem_adapters.runs.outputs import Outputs
from mkrem_adapters.runs.quantification import (
    REGION_COLUMNS,
    region_rows,
    with_given_facts,
)
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import RigidMove

log = logging.getLogger(__name__)


def run_measure(options: MeasureOptions, progress: Progress = silent) -> dict[str, Any]:
    """Write the table, and return its provenance record."""
    with collected_warnings() as warnings:
        check_table_output(options.output)
        inputs, outputs = Inputs(), Outputs(table=[options.output], report=options.report)
        image = with_given_facts(inputs.image("image", options.image, options.series), options)
        labels = _placed_labels(options, image, inputs)
        labels.require_on(image, options.image)
        check_fit(labels, image)
        outputs.spare(inputs)
        with step(progress, "Measuring"):
            rows = region_rows(image, labels.regions(image), labels.names, labels.reference)
        record = provenance.make_record("measure", options.to_dict(), inputs.hashes, warnings=warnings)
        with outputs.writing(record):
            write_table(options.output, rows, columns_of(rows, REGION_COLUMNS))
        if options.report:
            from mkrem_adapters.report import write_report

            with outputs.reporting(record), step(progress, "Report"):
                write_report(
                    options.report,
                    image,
                    title=options.image.name,
                    method="PET",
                    labels=labels.volume,
                    regions=rows,
                    settings={"options": options.without_defaults()},
                    warnings=warnings,
                    versions=record["versions"],
                )
        return record


def _placed_labels(options: MeasureOptions, image: Volume, inputs: Inputs) -> Labels:
    labels = open_labels(options, inputs, image)
    assert labels
    check_space(labels, image, options.image)
    if options.labels_mr:
        return labels
    if options.register and (found := _guide_transform(options.image, inputs)):
        path, transform = found
        inputs.add("transform", [path])
        log.info(
            "The labels follow the guide's registration, in %s. --no-register leaves them in place.", path
        )
        return labels.moved(transform)
    if len({image.frame_of_reference, labels.volume.frame_of_reference} - {None, ""}) > 1:
        log.warning(
            "The image and the labels are in different frames of reference, so they may not be aligned."
        )
    return labels


def _guide_transform(image: Path, inputs: Inputs) -> tuple[Path, Array] | None:
    """The first guide's, and its file; unless the image was written in the coordinates of its guide."""
    record: dict[str, Any] = {}
    with suppress(InputError):
        record = provenance.FORMAT.read(provenance.beside(image))
    if record.get("in_guide_coordinates"):
        return None
    if matrix := record.get("guide_transforms", [None])[0]:
        _check_unchanged(image, record, inputs)
        return provenance.beside(image), RigidMove.from_matrix(matrix).matrix
    path = next(filter(Path.is_file, (provenance.beside(image, f".guide{n}.tfm") for n in ("", 1))), None)
    return (path, read_transform(path)) if path else None


def _check_unchanged(image: Path, record: Mapping[str, Any], inputs: Inputs) -> None:
    """Another program may have registered or resliced it in place. A sidecar holds no position, and may change."""
    written = {file["sha256"] for file in record.get("outputs", [])}
    if written and not written >= {
        sha256(file) for file in inputs.files_of("image") if file.suffix != ".json"
    }:
        doubt(
            "%s: it has changed since mkrem wrote it, so the registration in its record may no longer hold. Give "
            "--labels-mr to register the labels anew, or --no-register if they lie on it as they are.",
            image,
        )
