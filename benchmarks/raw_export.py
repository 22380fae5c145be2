"""From a simulated mMR export to Bq/ml, against its truth: python benchmarks/raw_export.py STILL [MOVING] [--only ...]

The folders are written by ../shared/patients/export.py, with seed 0 unless --seed says otherwise; MOVING with `moving`.
Each run's image and times are kept in its folder, under `runs`. Delete that to measure again.
"""

import argparse
import json
import re
import sys
import time
from collections import defaultdict
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import nibabel
import numpy as np
from brains import DATA
from measure import GIB, in_fresh_process, print_table
from scipy import ndimage
from scipy.spatial.transform import Rotation

from mkrem_adapters import read_image, read_sinogram, resample, write_image
from mkrem_adapters.alignment.registration import moved
from mkrem_adapters.formats.moves import read_motion_table, write_motion_table
from mkrem_adapters.jobs.reconstruct import run_reconstruct
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_plugin import RigidMove
from mkrem_plugin.arrays import Array

FILES = {"norm": "norm.n.hdr", "mu_map": "mu.nii.gz", "hardware_mu_map": "table.nii.gz", "guide": "t1.nii.gz"}
OSEM = {"method": "osem", "guide": None}
SIEMENS_SEGMENTS = (127, 115, 115, 93, 93, 71, 71, 49, 49, 27, 27)


class Run(NamedTuple):
    """`image` is on the truth's grid, with frames first. `stages` are seconds by name."""

    image: Array
    stages: dict[str, float]
    warnings: list[str]
    memory: int

    @property
    def seconds(self) -> float:
        return sum(self.stages.values())


def timed_job(values: dict[str, Any]) -> tuple[dict[str, float], list[str]]:
    stages, last = defaultdict[str, float](float), ["Opening", time.perf_counter()]

    def progress(stage: str, *_: int) -> None:
        now = time.perf_counter()
        stages[str(last[0])] += now - float(last[1])
        last[:] = stage, now

    record = run_reconstruct(ReconstructOptions.parse(values), progress)
    progress("")
    return dict(stages), record["warnings"]


class Export:
    def __init__(self, folder: Path, seed: int, threads: int | None) -> None:
        self.folder, self.threads, self.truth = folder, threads, read_image(folder / "truth.nii.gz")
        (folder / "runs").mkdir(exist_ok=True)
        if not (path := folder / "runs/brain.npy").exists():
            sys.path.insert(0, str(DATA.parent / "patients"))
            import export

            brain = export.case("fdg", export.BRAINWEB, seed).head.brain.astype(np.float32)
            patient = SimpleNamespace(patient=brain, head=SimpleNamespace(mu=0 * brain), t1=brain)
            np.save(path, export.world(patient, seed)[3][export.IN_VIEW] > 0.5)
        self.brain = np.load(path)

    def run(self, name: str, *, on_truth: bool = True, **options: Any) -> Run:
        output, facts = (self.folder / "runs" / f"{name}{suffix}" for suffix in (".nii.gz", ".times.json"))
        if not facts.exists():
            values = {key: self.folder / file for key, file in FILES.items()} | options
            values |= {"like": self.folder / "truth.nii.gz"} if on_truth else {}
            result, memory = in_fresh_process(
                timed_job,
                {"prompts": self.folder / "scan.l.hdr", "output": output, **values},
                threads=self.threads,
            )
            facts.write_text(json.dumps([*result, memory]))
        image = read_image(output)
        frames = [type(image)(frame, image.affine) for frame in image.data.reshape(-1, *image.shape)]
        resampled = np.array([resample(frame, self.truth.shape, self.truth.affine) for frame in frames])
        return Run(resampled, *json.loads(facts.read_text()))

    def means(self, run: Run, mask: Array | None = None) -> Array:
        mask = self.brain if mask is None else mask
        return np.asarray(run.image[:, mask].mean(axis=1) / self.truth.data[mask].mean())

    def values(self, run: Run) -> list[float]:
        """Over the truth's: the means of the brain and of its thirds from below, and its core over its rim."""
        heights = np.broadcast_to(np.arange(self.brain.shape[2]), self.brain.shape)
        thirds = np.digitize(heights, np.quantile(heights[self.brain], (1 / 3, 2 / 3)))
        whole = ndimage.binary_fill_holes(ndimage.binary_closing(self.brain, iterations=4))
        depth = ndimage.distance_transform_edt(whole)
        is_core = depth > np.median(depth[self.brain])
        parts = (True, thirds == 0, thirds == 1, thirds == 2, is_core, ~is_core)
        *means, core, rim = (float(self.means(run, self.brain & part)[0]) for part in parts)
        return [*means, core / rim]

    def halves(self, run: Run) -> Array:
        """The means of the brain's two halves along each axis."""
        is_beyond = np.indices(self.brain.shape) > np.reshape(
            ndimage.center_of_mass(self.brain), (3, 1, 1, 1)
        )
        return np.array(
            [self.means(run, self.brain & half)[0] for each in is_beyond for half in (each, ~each)]
        )

    def error(self, run: Run) -> float:
        truth = self.truth.data[self.brain]
        return float(np.sum((run.image[0][self.brain] - truth) ** 2) / np.sum(truth**2))


def report_values(still: Export) -> None:
    runs = {
        "OSEM": still.run("osem", on_truth=False, **OSEM, scatter_output=still.folder / "runs/scatter.hs"),
        "Default": still.run("plain", on_truth=False, report=still.folder / "runs/report.html"),
    }
    near = ndimage.binary_dilation(still.brain, iterations=5)
    rows = []
    for name, run in runs.items():
        centroids = [ndimage.center_of_mass(image * near) for image in (run.image[0], still.truth.data)]
        off = np.linalg.norm(np.subtract(*centroids) * still.truth.voxel_size)
        rows.append([name, *still.values(run), float(off), run.memory / GIB])
    columns = ["Method", "Brain", "Lower", "Middle", "Upper", "Core over rim", "Centroid, mm", "GiB"]
    print_table("Means over the truth's.", columns, rows)
    print_table("The default's stages.", ["Stage", "Seconds"], runs["Default"].stages.items())
    print("Warnings:", runs["Default"].warnings)
    print(f"\nScatter over the truth's, on lines through the head: {scatter_ratio(still.folder):.3f}")


def scatter_ratio(folder: Path) -> float:
    """Segments of opposite sign are added, and planes hold the head where they have a tenth of the most trues."""
    ours = (
        np.asarray(read_sinogram(folder / "runs/scatter.hs").data).reshape(837, 28, 9, 86, 4).sum(axis=(2, 4))
    )
    with np.load(folder / "counts.npz") as counts:
        trues, theirs = (
            np.split(counts[name], np.cumsum(SIEMENS_SEGMENTS)[:-1]) for name in ("trues", "scatter")
        )
    rising = np.split(ours, np.cumsum([*SIEMENS_SEGMENTS[:0:-2], *SIEMENS_SEGMENTS[::2]])[:-1])
    totals = np.zeros(2)
    for segment in range(6):
        own, other = {5 - segment, 5 + segment}, {max(2 * segment - 1, 0), 2 * segment}
        head = ndimage.uniform_filter1d(sum(trues[index] for index in other), 5, axis=0)
        crossing = head > 0.1 * np.percentile(head, 99)
        totals += [
            sum(part[index] for index in used)[crossing].sum()
            for part, used in ((rising, own), (theirs, other))
        ]
    return float(totals[0] / totals[1])


def report_variants(still: Export) -> None:
    plain = still.means(still.run("osem", on_truth=False, **OSEM))[0]
    variants = {"span": 1, "voxel_size": "3", "frames": "10x60"}
    rows = []
    for name, value in variants.items():
        ratios = still.means(run := still.run(name, on_truth=False, **OSEM, **{name: value})) / plain
        rows.append([f"{name} {value}", float(ratios.min()), float(ratios.max()), run.memory / GIB])
    print_table("The brain's mean over the plain run's.", ["Run", "Least", "Most", "GiB"], rows)


def report_resolution(still: Export) -> None:
    rows = [["Default", still.error(still.run("default"))]]
    rows += [[fwhm, still.error(still.run(f"fwhm {fwhm}", fwhm=fwhm))] for fwhm in ("2.5", "4.2")]
    print_table("The default's error by --fwhm.", ["FWHM", "Error"], rows)


def report_misplaced(still: Export) -> None:
    moves = {
        "T1, 16 mm and 6 degrees": ("guide", RigidMove((4, -2, 4), (10, -8, 9.6))),
        "Mu-map, 8 mm": ("mu_map", RigidMove(translation=(8, 0, 0))),
        "Mu-map, 8 degrees": ("mu_map", RigidMove((8, 0, 0))),
    }
    plain, rows = still.run("default"), []
    for name, (option, move) in moves.items():
        path = still.folder / "runs" / f"{name} input.nii.gz"
        write_image(moved(read_image(still.folder / FILES[option]), move.matrix), path)
        run = still.run(name, **{option: path})
        halves = still.halves(run) / still.halves(plain)
        rows.append([name, still.error(run) / still.error(plain), float(halves.min()), float(halves.max())])
    print_table(
        "Misplaced input, over the plain run.", ["Moved", "Error", "Lowest half", "Highest half"], rows
    )


def report_growth(still: Export) -> None:
    """The frames have voxels of 4 mm, so that twenty take minutes."""
    folder = still.folder / "runs"
    if not (folder / "scan.l.hdr").exists():
        words = np.fromfile(still.folder / "scan.l", "<u4")
        words = np.repeat(words, np.where(words < 2**31, 10, 1))  # the others are tags
        words.tofile(folder / "scan.l")
        header = (still.folder / "scan.l.hdr").read_text()
        (folder / "scan.l.hdr").write_text(re.sub(r"(word counts:=)\d+", rf"\g<1>{len(words)}", header))
    framed = partial(still.run, on_truth=False, voxel_size="4")
    pairs = {
        "events": (still.run("default"), still.run("tenfold", prompts=folder / "scan.l.hdr")),
        "frames": (framed("2 frames", frames="2x300"), framed("20 frames", frames="20x30")),
    }
    rows = [
        [name, more.seconds / few.seconds, more.memory / few.memory] for name, (few, more) in pairs.items()
    ]
    print_table("Ten times as many.", ["Of", "Time", "Memory"], rows)


def report_motion(still: Export, moving: Export) -> None:
    table = moving.folder / "runs/motion.tsv"
    runs = {
        "Still, --motion off": (still, still.run("off", motion="off")),
        "Still, --motion auto": (still, still.run("auto", motion="auto")),
        "Moving, --motion off": (moving, moving.run("off", motion="off")),
        "Moving, --motion auto": (moving, moving.run("auto", motion="auto", motion_output=table)),
    }
    onsets, parameters = read_motion_table(table)
    times = np.union1d(onsets, np.linspace(0, 600, 29)[1:-1])
    poses = parameters[np.searchsorted(onsets, times, "right") - 1]
    poses[:, :3] += np.random.default_rng(0).normal(0, 0.5, (len(poses), 3))
    write_motion_table(table.with_stem("thirty"), np.r_[times, 600], poses)
    runs[f"Moving, {len(poses)} poses"] = (moving, moving.run("thirty", motion=table.with_stem("thirty")))
    rows = [
        [name, export.error(run), run.seconds, run.memory / GIB, " ".join(run.warnings)[:90]]
        for name, (export, run) in runs.items()
    ]
    print_table("Motion.", ["Scan", "Error", "Seconds", "GiB", "Warnings"], rows)
    true = json.loads((moving.folder / "moves.json").read_text())
    true = [each for index, each in enumerate(true) if not index or each["move"] != true[index - 1]["move"]]
    points = nibabel.affines.apply_affine(moving.truth.affine, np.argwhere(moving.brain))
    rows = []
    for onset, values in zip(onsets, parameters, strict=True):
        nearest = min(true, key=lambda each, onset=onset: abs(each["start"] - onset))
        found = Rotation.from_euler("xyz", values[3:]).apply(points) + values[:3]
        distances = np.linalg.norm(
            found - nibabel.affines.apply_affine(np.array(nearest["move"]), points), axis=1
        )
        rows.append([float(onset), nearest["start"], float(distances.mean())])
    print_table("The moves found.", ["Onset, s", "True onset, s", "Mean error over the brain, mm"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("still", type=Path)
    parser.add_argument("moving", type=Path, nargs="?")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int)
    parser.add_argument(
        "--only", nargs="+", choices=("values", "variants", "resolution", "misplaced", "growth", "motion")
    )
    arguments = parser.parse_args()
    still = Export(arguments.still, arguments.seed, arguments.threads)
    reports = {
        "values": report_values,
        "variants": report_variants,
        "resolution": report_resolution,
        "misplaced": report_misplaced,
        "growth": report_growth,
    }
    if arguments.moving:
        reports["motion"] = lambda still: report_motion(
            still, Export(arguments.moving, arguments.seed, arguments.threads)
        )
    for name in arguments.only or reports:
        reports[name](still)
