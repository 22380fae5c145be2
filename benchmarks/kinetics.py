"""The kinetic models against the fits that were deposited with two real DASB scans, and against NiftyPAD.

    pip install niftypad
    python benchmarks/kinetics.py [--quick]

All fits are unweighted, as the deposited ones are. Times are CPU seconds.
"""

import csv
import os
import time

os.environ["TQDM_DISABLE"] = "1"

import numpy as np
from brains import DATA
from measure import print_table, run_main
from niftypad import basis, models
from niftypad.image_process.parametric_image import image_to_parametric
from niftypad.tac import Ref

from mkrem_plugin.quantification import fit_kinetics

GREY = ("ctx", "thalamus", "caudate", "putamen", "pallidum", "hippocampus", "amygdala", "accumbens")
BRAIN_VOXELS = 200_000  # of 2 mm
RATES = [0.005 / 60, 0.6 / 60]  # 1/s: the range of NiftyPAD's basis functions that suits this tracer


class Scan:
    def __init__(self, subject):
        self.stem = DATA / f"curves-dasb/sub-{subject}_ses-rescan_pvc-agtm_desc-mc"
        table = np.genfromtxt(f"{self.stem}_tacs.tsv", names=True)
        self.names = [name for name in table.dtype.names if any(word in name for word in GREY)]
        self.curves, self.reference = np.transpose([table[name] for name in self.names]), table["reference"]
        self.spans = np.array([table["frame_start"], table["frame_end"]], int)
        interpolated = Ref(self.reference.copy(), self.spans)
        interpolated.interp_1cubic()
        self.input = interpolated.inputf1cubic

    def deposited(self, model, column="BPnd"):
        with open(f"{self.stem}_km-{model}.tsv") as file:  # noqa: PTH123
            rows = {row[model.upper()]: row for row in csv.DictReader(file, delimiter="\t")}
        return np.array([float(rows[name][column]) for name in self.names])

    def ours(self, curves, model, **given):
        starts, ends = self.spans
        return fit_kinetics(
            curves, model, starts, ends - starts, reference=self.reference, weighted=False, **given
        )

    def basis(self, count, k2_prime=None):
        return basis.make_basis(self.input, self.spans, RATES, count, k2p=k2_prime and k2_prime / 60)

    def theirs(self, model, k2_prime):
        functions = self.basis(128, k2_prime)
        fit = {
            "srtm": lambda curve: models.srtmb_basis(curve, functions),
            "srtm2": lambda curve: models.srtmb_k2p_basis(curve, functions),
            "mrtm2": lambda curve: models.mrtm_k2p(
                curve, self.spans, self.input, k2_prime / 60, *[None] * 3, False
            ),
        }[model]
        return np.array([fit(curve.copy())["bp"] for curve in self.curves.T])


def percent(one, other):
    return 100 * float(np.nanmedian(np.abs((1 + one) / (1 + other) - 1)))


def accuracy(subject):
    scan = Scan(subject)
    for model in ("srtm", "srtm2", "mrtm2"):
        k2_prime = None if model == "srtm" else scan.deposited(model, "k2'")[0]
        own, given = (scan.ours(scan.curves, model, k2_prime=each) for each in (None, k2_prime))
        deposited, theirs, ours = scan.deposited(model), scan.theirs(model, k2_prime), given.values["BPnd"]
        pairs = ((own.values["BPnd"], deposited), (ours, deposited), (theirs, deposited), (ours, theirs))
        yield subject, model, *(percent(*pair) for pair in pairs), int((own.status != "ok").sum())


def speed(voxels):
    """Each voxel has a region's curve, with noise of 5% in a frame of five minutes."""
    scan, random = Scan("01"), np.random.default_rng(0)
    regions = random.integers(len(scan.names), size=voxels)
    noise = (
        0.05 * np.sqrt(300 / np.diff(scan.spans, axis=0).T) * random.normal(size=(len(scan.curves), voxels))
    )
    image, truth = np.float32(scan.curves[:, regions] * (1 + noise)), scan.deposited("srtm")[regions]

    def niftypad(count):
        frames_last = np.array(image.T[:, None, None], float)
        maps = image_to_parametric(frames_last, scan.spans, "srtmb_basis", {"b": scan.basis(count)}, ["bp"])
        return maps["bp"].reshape(-1)

    for name, fit in (
        ("mkrem", lambda: scan.ours(image, "srtm").values["BPnd"]),
        ("NiftyPAD, 40 basis functions", lambda: niftypad(40)),
    ):
        start = time.process_time()
        binding = fit()
        yield (
            name,
            time.process_time() - start,
            percent(binding, truth),
            100 * float(np.isnan(binding).mean()),
        )


def main(quick, threads):
    print_table(
        "Median difference of 1 + BPnd in grey matter, in percent",
        [
            "Scan",
            "Model",
            "mkrem to deposited",
            "with their k2'",
            "NiftyPAD to deposited",
            "mkrem to NiftyPAD",
            "Marked",
        ],
        [*accuracy("01"), *accuracy("02")],
    )
    voxels = BRAIN_VOXELS // (10 if quick else 1)
    print_table(
        f"An SRTM map of {voxels:,} voxels",
        ["Program", "CPU s", "Median error, %", "Marked, %"],
        speed(voxels),
    )


if __name__ == "__main__":
    run_main(main, __doc__)
