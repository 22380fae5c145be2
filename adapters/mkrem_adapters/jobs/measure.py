"""`mkrem measure`: a table of the regions of a PET image."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from mkrem_adapters.data import Volume
from mkrem_adapters.formats.moves import read_transform
from mkrem_adapters.formats.tables import check_table_output
from mkrem_adapters.options.regions import MeasureOptions
from mkrem_adapters.refusals import refuse_unless_forced
from mkrem_adapters.runs import provenance
from mkrem_adapters.runs.inputs import Inputs, sha256
from mkrem_adapters.runs.labels import Labels, check_fit
from mkrem_adapters.runs.log import Progress, collected_warnings, silent, step
from mkrem_adapters.runs.outputs import Outputs
from mkrem_adapters.runs.quantification import (
    Quantification,
    map_paths,
    table_paths,
    with_given_facts,
)
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError
from mkrem_plugin.geometry import RigidMove

log = logging.getLogger(__name__)


def run_measure(options: MeasureOptions, progress: Progress = silent) -> dict[str, Any]:
    """Write the table, with `--model` also the fits and the maps, and return their provenance record."""
    with collected_warnings() as warnings:
        check_table_output(options.output)
        inputs = Inputs()
        outputs = Outputs(
            table=[options.output],
            image=map_paths(options),
            other=table_paths(options),
            report=options.report,
        )
        image = with_given_facts(inputs.image("image", options.image, options.series), options)
        transform = (
            _guide_transform(options.image, inputs) if options.register and not options.labels_mr else None
        )
        quantification = Quantification(options, inputs, image, shift=lambda *_: transform)
        assert quantification.labels
        _check_place(quantification.labels, image, options)
        outputs.spare(inputs)
        tables = quantification.tables(image)
        record = provenance.make_record("measure", options.to_dict(), inputs.hashes, warnings=warnings)
        if transform is not None:  # so that the labels follow it onto the maps too
            record["guide_transforms"] = [transform.tolist()]
        with outputs.writing(record):
            record |= tables.write(options)
        if options.report:
            from mkrem_adapters.report import write_report

            with outputs.reporting(record), step(progress, "Report"):
                write_report(
                    options.report,
                    image,
                    title=options.image.name,
                    method="PET",
                    settings={"options": options.without_defaults()},
                    warnings=warnings,
                    versions=record["versions"],
                    **tables.for_report(),
                )
        return record


def _check_place(labels: Labels, image: Volume, options: MeasureOptions) -> None:
    if (
        options.register
        and len({image.frame_of_reference, labels.volume.frame_of_reference} - {None, ""}) > 1
    ):
        refuse_unless_forced(
            "%s: it is in another frame of reference than the image. Name the MR image that it was drawn on with "
            "--labels-mr, or give --no-register if the two are aligned.",
            labels.path,
        )
    check_fit(labels, image)


def _guide_transform(image: Path, inputs: Inputs) -> Array | None:
    """The registration of the first guide, unless the image was written in the coordinates of its guide."""
    record: dict[str, Any] = {}
    with suppress(InputError):
        record = provenance.FORMAT.read(provenance.beside(image))
    if record.get("in_guide_coordinates"):
        return None
    if matrix := record.get("guide_transforms", [None])[0]:
        _check_unchanged(image, record, inputs)
        path, transform = provenance.beside(image), RigidMove.from_matrix(matrix).matrix
    elif files := [file for n in ("", 1) if (file := provenance.beside(image, f".guide{n}.tfm")).is_file()]:
        path, transform = files[0], read_transform(files[0])
    else:
        return None
    inputs.add("transform", [path])
    log.info("The labels follow the guide's registration, in %s. --no-register leaves them in place.", path)
    return transform


def _check_unchanged(image: Path, record: Mapping[str, Any], inputs: Inputs) -> None:
    """Another program may have registered or resliced it in place. A sidecar holds no position, and may change."""
    written = {file["sha256"] for file in record.get("outputs", [])}
    if written and not written >= {
        sha256(file) for file in inputs.files_of("image") if file.suffix != ".json"
    }:
        refuse_unless_forced(
            "%s: it has changed since mkrem wrote it, so the registration in its record may no longer hold. Give "
            "--labels-mr to register the labels anew, or --no-register if they lie on it as they are.",
            image,
        )
