"""The PSF that is found for a bare sinogram, and what it is worth: python benchmarks/resolution.py [TRACER ...]

The patients of ../shared/patients are blurred by 4.3 mm, the demo's scan by 4 mm, and stir-brain not at all.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from brains import DATA

from mkrem_adapters import (
    Volume,
    default_placement,
    open_scan,
    read_image,
    resample,
    write_image,
    write_sinogram,
)
from mkrem_adapters.data import Acquisition
from mkrem_adapters.jobs.demo import simulate_demo_scan
from mkrem_plugin import reconstruct

sys.path.insert(0, str(DATA.parent / "patients"))
import patients

HEADS = {"brainweb": patients.BRAINWEB, "ms": patients.MS_PATIENT, "real": patients.REAL_T1}


def saved(folder, layout, sinograms, images):
    """The arguments of `open_scan`."""
    for name, values in sinograms.items():
        acquisition = Acquisition(patient_position="HFS")
        write_sinogram(np.asarray(values, "f4"), layout, folder / f"{name}.hs", acquisition=acquisition)
    for name, volume in images.items():
        write_image(volume, folder / f"{name}.nii")
    return {name: folder / f"{name}.{'hs' if name in sinograms else 'nii'}" for name in (*sinograms, *images)}


def scan_files(name, head, trues, folder):
    if name == "stir-brain":
        files = {"path": "prompts.hs", "guide": "t1.nii.gz", "like": "truth.hv"}
        files |= {term: f"{term}.hs" for term in ("multiplicative", "additive")}
        return {key: DATA / name / file for key, file in files.items()}
    if name == "demo":
        demo = simulate_demo_scan(0)
        sinograms = dict(zip(("path", "multiplicative", "background"), demo.sinograms.values(), strict=True))
        images = {"guide": demo.images["t1"], "like": demo.images["truth"], "mu_map": demo.images["mu"]}
        return saved(folder, demo.layout, sinograms, images)
    case, affine = patients.case(name, head), default_placement(patients.LAYOUT, "HFS", 2.0).affine
    (_, prompts), terms = case.scans(trues)
    affine[:2, 3] = -affine.diagonal()[:2] * (np.array(patients.GRID.shape[:2]) - 1) / 2
    halves = np.diag([0.5, 0.5, 0.5, 1]) - 0.25 * np.outer([1, 1, 1, 0], [0, 0, 0, 1])
    images = {
        "guide": Volume(case.guide(), affine @ halves),
        "like": Volume(patients.coarse(case.patient), affine),
    }
    return saved(folder, patients.LAYOUT, {"path": prompts, **terms}, images)


def error(scan, truth):
    image = scan.volume(reconstruct(scan.projector, scan.prompts, scan.guide, **scan.terms).image)
    image = resample(image, truth.shape, truth.affine)
    return np.sum((image * truth.data.sum() / image.sum() - truth.data) ** 2) / np.sum(truth.data**2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scans", nargs="*", default=["demo", "stir-brain", "fdg", "amyloid", "tau", "tumour"])
    parser.add_argument("--head", choices=HEADS, default="brainweb")
    parser.add_argument("--trues", type=float, default=3e7)
    parser.add_argument("--errors", action="store_true", help="also reconstruct, with that PSF and with none")
    arguments = parser.parse_args()
    for name in arguments.scans:
        with tempfile.TemporaryDirectory() as folder:
            files = scan_files(name, HEADS[arguments.head], arguments.trues, Path(folder))
            start, scan = time.process_time(), open_scan(**files)
            line = (
                f"{name:12}{scan.corrections['resolution']}; prepared in {time.process_time() - start:.1f} s"
            )
            if arguments.errors:
                errors = [
                    error(each, read_image(files["like"])) for each in (scan, open_scan(**files, fwhm=0))
                ]
                line += "; error {:.4f}, and without a PSF {:.4f}".format(*errors)
            print(line, flush=True)
