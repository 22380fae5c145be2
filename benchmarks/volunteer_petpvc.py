"""PETPVC on the volunteer of ../shared/patients, with the labels that `enhance` gets.

python benchmarks/volunteer_petpvc.py FOLDER PVC_RBV

It gets each label's fraction of every voxel, and the table shows each width, so that the best can be taken.
"""

import sys
from pathlib import Path

import numpy as np
from enhance_peers import result_of, saved
from measure import print_table

import methods  # isort: skip
import patients  # isort: skip
from volunteer import Volunteer  # isort: skip

WIDTHS = (5, 6, 7)  # mm

if __name__ == "__main__":
    folder, program, volunteer = Path(sys.argv[1]), sys.argv[2], Volunteer()
    folder.mkdir(parents=True, exist_ok=True)
    (truth, prompts, terms), labels = volunteer.static(), volunteer.segmentation()
    pet = saved(folder / "osem.nii", methods.osem([prompts], None, terms)[0])
    regions = saved(
        folder / "regions.nii", np.stack([patients.coarse(labels == each) for each in np.unique(labels)], -1)
    )
    rows = []
    for width in WIDTHS:
        output = folder / f"rbv{width}.nii"
        image = result_of([program, pet, regions, output, "-x", width, "-y", width, "-z", width], output)
        rows.append([width, *volunteer.score(image, truth).values()])
    print_table("PETPVC's region-based correction.", ["FWHM", "Error", "Nuclei", "Cortex", "Worst"], rows)
