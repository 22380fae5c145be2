"""What ten times the voxels, frames, regions or subjects cost: python benchmarks/growth.py [--quick]

All but the subjects are timed in a process that has loaded its modules and loops, as those would hide the growth.
"""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from measure import best_time, print_table, run_main
from projector_cases import Scan
from scipy.spatial import KDTree

from mkrem_plugin import GaussianBlur, ImageGrid, Regions, enhance, measure, reconstruct, reconstruct_frames
from mkrem_plugin.evaluation import brain_phantom, simulate

Job = Callable[[], Any]
EXTENT = np.array([200.0, 230.0, 170.0])  # mm
COARSE = 4.3  # mm; a tenth of the voxels of 2 mm
LAYOUT = Scan(views=63).layout


def head(size: float) -> Any:
    return brain_phantom(ImageGrid(np.rint(EXTENT / size).astype(int).tolist(), size))


def images(phantom: Any, frames: int) -> np.ndarray:
    """Grey matter fills faster than white."""
    blur, times = (
        GaussianBlur(phantom.grid.shape, phantom.grid.voxel_size, 6),
        np.arange(1, frames + 1) / frames,
    )
    means = [blur(phantom.activity * (time + phantom.grey * np.sqrt(time))) for time in times]
    return np.float32(np.random.default_rng(0).poisson(5 * np.array(means)))


def parcels(phantom: Any, count: int) -> np.ndarray:
    labels, inside = np.zeros(phantom.grid.shape, np.int32), np.argwhere(phantom.grey + phantom.white > 0.5)
    centres = np.random.default_rng(0).choice(inside, count, replace=False)
    labels[*inside.T] = 1 + KDTree(centres).query(inside)[1]
    return labels


def reconstruction(size: float = COARSE, frames: int = 1, regions: int = 0) -> Job:
    scan = simulate(phantom := head(size), counts=8e6 / frames, layout=LAYOUT)
    given = {"guide": phantom.guide, "labels": parcels(phantom, regions) if regions else None, **scan.terms}
    if frames == 1:
        return partial(reconstruct, scan.projector, scan.prompts, **given)
    prompts = [scan.realisation(seed).prompts for seed in range(frames)]
    return partial(reconstruct_frames, scan.projector, prompts, durations=[60] * frames, **given)


def enhancement(size: float = COARSE, frames: int = 1, regions: int = 0) -> Job:
    phantom = head(size)
    labels = parcels(phantom, regions) if regions else None
    return partial(enhance, images(phantom, frames).squeeze(), phantom.guide, voxel_size=size, labels=labels)


def measurement(size: float = 2.0, frames: int = 1, regions: int = 100) -> Job:
    phantom = head(size)
    pet, labels = images(phantom, frames), parcels(phantom, regions)
    return lambda: measure(pet, Regions(labels, size))


def cohort(folder: Path, subjects: int) -> Job:
    phantom, dataset = head(6.0), folder / f"raw{subjects}"
    volumes = {"pet/{}_pet": images(phantom, 1)[0], "anat/{}_T1w": phantom.guide}
    for subject in (f"sub-{number:03}" for number in range(subjects)):
        paths = {dataset / subject / name.format(subject): data for name, data in volumes.items()}
        paths[dataset / "derivatives/seg" / subject / f"anat/{subject}_dseg"] = parcels(phantom, 10)
        for path, data in paths.items():
            path.parent.mkdir(parents=True)
            nibabel.Nifti1Image(data, np.diag([6.0, 6, 6, 1])).to_filename(f"{path}.nii.gz")
    (dataset / "dataset_description.json").write_text(json.dumps({"Name": "Growth", "BIDSVersion": "1.10.0"}))
    (dataset / "pet.json").write_text(json.dumps({"Units": "Bq/mL"}))
    command = [
        sys.executable,
        "-m",
        "mkrem_adapters.cli",
        "bids",
        dataset,
        folder / f"out{subjects}",
        "--quiet",
    ]
    return partial(subprocess.run, command, check=True, capture_output=True)


def main(*, quick: bool = False, threads: int | None = None) -> None:
    sizes = (2 * COARSE, 4.0) if quick else (COARSE, 2.0)
    pairs = {"size": sizes, "frames": (4, 40), "regions": (100, 1000)}
    rows = []
    for name, job in {"reconstruct": reconstruction, "enhance": enhancement, "measure": measurement}.items():
        for what, pair in pairs.items():
            few, many = (job(**{what: each}) for each in pair)
            seconds = best_time(few, repeats=2), best_time(many, repeats=1)
            rows.append([name, what.replace("size", "voxels"), *seconds, seconds[1] / seconds[0]])
    with tempfile.TemporaryDirectory() as folder:
        seconds = tuple(best_time(cohort(Path(folder), count), repeats=1) for count in (2, 20))
        rows.append(["mkrem bids", "subjects", *seconds, seconds[1] / seconds[0]])
    print_table("Ten times as many.", ["Job", "Of", "Few, s", "Many, s", "Times as long"], rows)


if __name__ == "__main__":
    run_main(main, __doc__)
