"""`mkrem label`: an atlas on a subject's T1, with the table of its names."""

from typing import Any

from mkrem_adapters.alignment.atlas import find_atlas, warp_atlas
from mkrem_adapters.formats.bids.sidecar import sidecar_path
from mkrem_adapters.formats.images import write_image
from mkrem_adapters.formats.tables import write_table
from mkrem_adapters.options.atlas import LabelOptions
from mkrem_adapters.refusals import blaming
from mkrem_adapters.runs import provenance
from mkrem_adapters.runs.inputs import Inputs
from mkrem_adapters.runs.labels import read_regions, region_names
from mkrem_adapters.runs.log import Progress, collected_warnings, silent, step
from mkrem_adapters.runs.outputs import Outputs


def run_label(options: LabelOptions, progress: Progress = silent) -> dict[str, Any]:
    """Write the regions and their names, and return their provenance record."""
    with collected_warnings() as warnings:
        table = sidecar_path(options.output).with_suffix(".tsv")
        inputs, outputs = Inputs(), Outputs(image=[options.output], other=[table])
        t1 = inputs.still_image("t1", options.t1, options.series)
        atlas = find_atlas(options.atlas, options.template)
        template = inputs.still_image("template", atlas.template)
        regions = read_regions(inputs, "atlas", atlas.labels)
        names = region_names(atlas.labels, regions, options.label_names or atlas.names, inputs)
        outputs.spare(inputs)
        with step(progress, "Warping the atlas"), blaming(options.t1):
            regions = warp_atlas(regions, template, t1, fit_edges=options.fit_edges)
        record = provenance.make_record("label", options.to_dict(), inputs.hashes, warnings=warnings)
        with outputs.writing(record):
            write_image(regions, options.output)
            if any(name != str(number) for number, name in names.items()):
                write_table(table, [{"index": number, "name": name} for number, name in names.items()])
        return record
