"""`mkrem measure` against nilearn's label masker: about 100 of FreeSurfer's regions at 1 mm, on a PET of 2 mm.

    pip install nilearn
    python benchmarks/regional_values.py [--quick]

Both read the same .nii.gz files and write a table. nilearn gives the means, of labels that it resamples; mkrem also
checks that the labels fit, shares the voxels on borders, and gives maxima and peaks. Each runs as a whole command,
and again in a process that has loaded its modules. Times are the least of four.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel
import numpy as np
from brains import DATA
from measure import print_table, run_main
from nibabel.processing import resample_from_to
from scipy import ndimage

SHAPE = (96, 112, 79)
LABELS = DATA / "brain-freesurfer/labels.nii.gz"
NILEARN = """
import numpy, warnings
warnings.simplefilter('ignore')
from nilearn.maskers import NiftiLabelsMasker
means = NiftiLabelsMasker({labels!r}, standardize=None, reports=False).fit_transform({pet!r})
numpy.savetxt({table!r}, means)
"""
MKREM = """
import sys
from mkrem_adapters.cli import main
sys.argv = ["mkrem", "measure", {pet!r}, "--labels", {labels!r}, "--output", {table!r}, "--quiet"]
try:
    main()
except SystemExit as end:
    assert not end.code
"""


def save_pet(path, frames):
    """Its grid is turned by 5 degrees against that of the labels."""
    labels, random = nibabel.load(LABELS), np.random.default_rng(0)
    affine = nibabel.affines.from_matvec(2 * nibabel.eulerangles.euler2mat(x=np.radians(5)))
    middle = nibabel.affines.apply_affine(labels.affine, np.array(labels.shape) / 2)
    affine[:3, 3] = middle - affine[:3, :3] @ SHAPE / 2
    numbers = np.asarray(resample_from_to(labels, (SHAPE, affine), order=0).dataobj, int)
    uptake = np.where(numbers > 0, random.uniform(3000, 9000, numbers.max() + 1)[numbers], 300)
    image = ndimage.gaussian_filter(uptake, 1)[..., None] * random.normal(1, 0.1, (*SHAPE, frames))
    nibabel.Nifti1Image(np.float32(image).squeeze(), affine).to_filename(path)
    times = {"FrameTimesStart": [60 * n for n in range(frames)], "FrameDuration": [60] * frames}
    path.with_name("pet.json").write_text(json.dumps({"Units": "Bq/mL", **times}))


def seconds(run, repeats):
    """Of the wall clock, and of the CPU."""
    clocks = [(time.perf_counter(), sum(os.times()[:4]))]
    for _ in range(repeats):
        run()
        clocks.append((time.perf_counter(), sum(os.times()[:4])))
    return np.diff(clocks, axis=0).min(axis=0)


def rows(folder, repeats):
    files = {"labels": str(LABELS), "pet": str(folder / "pet.nii.gz"), "table": str(folder / "regions.tsv")}
    # An installed package has its modules compiled.
    environment = os.environ | {"PYTHONPYCACHEPREFIX": str(folder), "PYTHONDONTWRITEBYTECODE": ""}
    for frames in (1, 20):
        save_pet(Path(files["pet"]), frames)
        for kind, run in (
            (
                "Whole command",
                lambda code: subprocess.run([sys.executable, "-c", code], check=True, env=environment),
            ),
            ("Modules loaded", lambda code: exec(code, {})),
        ):
            ours, theirs = (seconds(lambda: run(code.format(**files)), repeats) for code in (MKREM, NILEARN))  # noqa: B023
            yield frames, kind, *ours, *theirs, *(theirs / ours)


def main(quick, threads):
    columns = ["Frames", "Run", "mkrem, s", "CPU s", "nilearn, s", "CPU s", "Times as fast", "By CPU"]
    with tempfile.TemporaryDirectory() as folder:
        print_table("Regional values", columns, rows(Path(folder), 2 if quick else 4))


if __name__ == "__main__":
    run_main(main, __doc__)
