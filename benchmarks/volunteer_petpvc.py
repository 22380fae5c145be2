"""PETPVC on the volunteer of ../shared/patients, with the labels that `enhance` gets.

python benchmarks/volunteer_petpvc.py FOLDER PVC_RBV

It gets each label's fraction of every voxel, and the table shows each width, so that the best can be taken.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from enhance_peers import result_of, saved
from measure import print_table, timed

from mkrem_plugin import enhance

import methods  # isort: skip
import patients  # isort: skip
from volunteer import Volunteer  # isort: skip

WIDTHS = (5, 6, 7)  # mm

if __name__ == "__main__":
    folder, program, volunteer = Path(sys.argv[1]), sys.argv[2], Volunteer()
    folder.mkdir(parents=True, exist_ok=True)
    (truth, prompts, terms), labels = volunteer.static(), volunteer.segmentation()
    osem = methods.osem([prompts], None, terms)[0]
    pet = saved(folder / "osem.nii", osem)
    regions = saved(
        folder / "regions.nii", np.stack([patients.coarse(labels == each) for each in np.unique(labels)], -1)
    )
    result, seconds = timed(partial(enhance, osem, volunteer.guide(), labels=labels, voxel_size=2.0))
    rows = [["enhance", *volunteer.score(result.image, truth).values(), seconds]]
    for width in WIDTHS:
        output = folder / f"rbv{width}.nii"
        output.unlink(missing_ok=True)  # a kept result would take no time
        words = [program, pet, regions, output, "-x", width, "-y", width, "-z", width]
        image, seconds = timed(partial(result_of, words, output))
        rows.append([f"PETPVC, {width} mm", *volunteer.score(image, truth).values(), seconds])
    print_table("The volunteer with labels.", ["Method", "Error", "Nuclei", "Cortex", "Worst", "s"], rows)
