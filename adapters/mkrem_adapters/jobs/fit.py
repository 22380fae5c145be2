"""`mkrem fit`: a kinetic model, or an SUVR, from tables of regional curves."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mkrem_adapters.formats.curves import Curves, joined, read_curves
from mkrem_adapters.formats.tables import Row, check_table_output
from mkrem_adapters.options.regions import FitOptions
from mkrem_adapters.refusals import blaming
from mkrem_adapters.runs import provenance
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.kinetics import Kinetics, window_weights, write_fits
from mkrem_adapters.runs.labels import Selection
from mkrem_adapters.runs.log import Progress, collected_warnings, silent
from mkrem_adapters.runs.outputs import Outputs
from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)


def run_fit(options: FitOptions, progress: Progress = silent) -> dict[str, Any]:
    """Write the table of fits, and return its provenance record."""
    with collected_warnings() as warnings:
        check_table_output(options.output)
        inputs, outputs, source = Inputs(), Outputs(table=[options.output]), options.curves[0]
        runs = [_read(path, options.half_life, inputs) for path in options.curves]
        curves, reference, named = _with_pools(joined(runs, to_injection=bool(options.blood)), options)
        window = window_weights(options.window, curves.times, source) if options.window else None
        kinetics = options.model and Kinetics(options, inputs, curves.times, curves.units, source)
        outputs.spare(inputs)
        rows: Sequence[Row] = [
            {"name": name, "reference": ", ".join(named)}
            | ({"label": curves.labels[index]} if curves.labels else {})
            for index, name in enumerate(curves.names)
        ]
        if kinetics:
            rows = kinetics.rows(curves, reference, named)
        if window is not None and reference is not None:
            used = window > 0
            ratios = window[used] @ curves.values[used] / (window[used] @ reference[used])
            rows = [{**row, "suvr": ratio} for row, ratio in zip(rows, ratios, strict=True)]
        record = provenance.make_record("fit", options.to_dict(), inputs.hashes, warnings=warnings)
        with outputs.writing(record):
            write_fits(options.output, rows)
        return record


def _read(path: Path, half_life: float | None, inputs: Inputs) -> Curves:
    """The scan's times are also in the record of the run that wrote a regional table."""
    recorded = None
    images = (
        path.with_name(path.stem.removesuffix("_regions") + suffix)
        for suffix in (".nii.gz", ".nii", ".hv", "")
    )
    for output in (path, *images):
        with suppress(InputError, KeyError):
            record = provenance.FORMAT.read(provenance.beside(output))
            if any(Path(each["path"]).name == path.name for each in record["outputs"]):
                recorded = recorded or record["scan"]
    curves = read_curves(path, recorded)
    inputs.add("curves", curves.files)
    return replace(curves, times=replace(curves.times, half_life=half_life or curves.times.half_life))


def _with_pools(curves: Curves, options: FitOptions) -> tuple[Curves, Array | None, list[str]]:
    """The curves with those of the pools, the curve of the reference regions, and their names."""
    numbers = list(curves.labels or range(1, len(curves.names) + 1))
    with blaming(options.curves[0]):
        selection = Selection.of(
            options, dict(zip(numbers, curves.names, strict=True)), by_number=bool(curves.labels)
        )

    def pooled(members: Sequence[int]) -> Array:
        if curves.volumes is None and len(members) > 1:
            log.warning(
                "%s states no volumes, so the regions that are pooled count alike.", options.curves[0]
            )
        weights = np.isin(numbers, members) * (1.0 if curves.volumes is None else curves.volumes)
        if not weights.any():
            raise InputError(
                f"{options.curves[0]}: it has no values for {selection.names[members[0]]}. Choose another region."
            )
        return np.asarray(curves.values[:, weights > 0] @ weights[weights > 0] / weights.sum())

    more = replace(
        curves,
        names=list(selection.names.values()),
        values=np.column_stack([curves.values, *map(pooled, selection.pools.values())]),
        labels=curves.labels and list(selection.names),
    )
    return more, pooled(selection.reference) if selection.reference else None, selection.reference_names
