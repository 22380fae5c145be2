"""Time whole jobs on a clinical scan, beside an earlier release and an OSEM epoch of parallelproj 2.

python benchmarks/whole_job.py [--quick] [--keep FOLDER] [--release CHECKOUT] [--peer PYTHON] [--export FOLDER]

`--keep` holds the simulated scans for the next run. PYTHON is that of an environment with parallelproj, if this one
lacks it. `--export` is a folder that ../shared/patients/export.py wrote.
"""

import argparse
import json
import os
import pickle
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from brains import DATA, VOLUMES
from measure import available_threads, in_fresh_process, print_table, timed
from projector_cases import HAS_PEER, Scan

from mkrem_adapters import read_image, resample
from mkrem_adapters.runs.resources import THREAD_VARIABLES
from mkrem_plugin import ImageGrid
from mkrem_plugin.evaluation import Phantom, brain_phantom, phantom_from_maps, simulate

COUNTS = 30_000_000
HERE = Path(__file__).resolve().parent


def head(grid: ImageGrid) -> Phantom:
    """BrainWeb's head where the test data are at hand, and the drawn one otherwise."""
    paths = [DATA / name for name in VOLUMES["BrainWeb"]]
    if not all(path.exists() for path in paths):
        return brain_phantom(grid)
    volumes = [read_image(path) for path in paths]
    affine = np.diag([*grid.voxel_size, 1.0])
    affine[:3, 3] = grid.origin + (volumes[0].affine @ [*np.divide(volumes[0].shape, 2), 1])[:3]
    guide, grey, white = (resample(volume, grid.shape, affine, min_overlap=0) for volume in volumes)
    return phantom_from_maps(grid, np.clip(grey, 0, 1), np.clip(white, 0, 1), guide=guide).with_lesion(
        diameter=12
    )


def write_scan(scan: Scan, grid: ImageGrid, folder: Path) -> None:
    phantom = head(grid)
    simulation = simulate(phantom, counts=COUNTS * scan.views / 252, layout=scan.layout)
    images = {"guide": phantom.guide, "truth": phantom.activity, "lesion": phantom.lesion_share > 0.9}
    folder.mkdir(parents=True, exist_ok=True)
    for name, values in {"prompts": simulation.prompts, **simulation.terms, **images}.items():
        np.save(folder / name, values)
    (folder / "geometry.pickle").write_bytes(pickle.dumps((scan.layout, grid)))


def scans_in(folder: Path, scan: Scan) -> tuple[Path, Path]:
    """On the scanner's usual voxels, and on voxels half as large along each axis."""
    fine = ImageGrid([2 * each for each in scan.grid.shape], np.divide(scan.grid.voxel_size, 2))
    grids = {folder / f"{scan.views} views": scan.grid, folder / f"{scan.views} views, fine": fine}
    for path, grid in grids.items():
        if not (path / "geometry.pickle").exists():
            in_fresh_process(write_scan, scan, grid, path)
    return tuple(grids)


def output_of(words: list[Any], threads: int, checkout: Path = HERE.parent, **variables: str) -> str:
    paths = os.pathsep.join(map(str, (checkout.resolve(), checkout.resolve() / "adapters", HERE)))
    environment = (
        os.environ | dict.fromkeys(THREAD_VARIABLES, str(threads)) | {"PYTHONPATH": paths} | variables
    )
    return subprocess.run(
        words, env=environment, cwd=HERE, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


def job(folder: Path, threads: int, checkout: Path = HERE.parent, **options: Any) -> list[float]:
    """The three sinograms are in memory, and count toward its peak."""
    return json.loads(
        output_of([sys.executable, "one_job.py", folder, json.dumps(options)], threads, checkout)
    )


def side_by_side(folder: Path, jobs: int) -> list[float]:
    """What they lose to one another, no use of threads can gain."""
    with ThreadPoolExecutor(jobs) as pool:
        return np.mean(list(pool.map(lambda _: job(folder, 1), range(jobs))), axis=0).tolist()


def command(words: list[Any], threads: int, checkout: Path = HERE.parent, *, cold: bool = False) -> float:
    with tempfile.TemporaryDirectory() as scratch:
        words = [sys.executable, "-m", "mkrem_adapters.cli", *(str(each).format(scratch) for each in words)]
        return timed(
            lambda: output_of(words, threads, checkout, **({"NUMBA_CACHE_DIR": scratch} if cold else {}))
        )[1]


def main(
    *,
    quick: bool = False,
    threads: int | None = None,
    keep: Path | None = None,
    release: Path | None = None,
    peer: Path | None = None,
    export: Path | None = None,
) -> None:
    threads, scan = threads or available_threads(), Scan()
    scan = replace(scan, views=28, side=86, voxel_size=4.18) if quick else scan
    with tempfile.TemporaryDirectory() as scratch:
        usual, fine = scans_in(keep or Path(scratch), scan)
        small = scans_in(keep or Path(scratch), Scan(views=12, side=44, voxel_size=8.0))[0]
        for checkout in filter(None, (HERE.parent, release)):
            job(small, threads, checkout)  # compiles, so that no case is charged for that
        rows = {
            "Default": job(usual, threads),
            "One thread": job(usual, 1),
            "One thread, with a job on each core": side_by_side(usual, threads),
            "Voxels of 1 mm": job(fine, threads),
        }
        rows |= {"The release": job(usual, threads, release)} if release else {}
    title = f"`reconstruct` with its set-up, on {threads} threads: {scan.layout.shape} bins, {scan.grid.shape} voxels."
    columns = ["Case", "Over the default", "Seconds", "Peak GiB", "MSE", "Lesion"]
    print_table(title, columns, [[name, row[0] / rows["Default"][0], *row] for name, row in rows.items()])

    seconds = {"The first demo": command(["demo", "-q", "-o", "{}/demo"], threads, cold=True)}
    if release:
        seconds["The release's first demo"] = command(
            ["demo", "-q", "-o", "{}/demo"], threads, release, cold=True
        )
    if export:
        files = {
            "norm": "norm.n.hdr",
            "mu-map": "mu.nii.gz",
            "hardware-mu-map": "table.nii.gz",
            "guide": "t1.nii.gz",
        }
        words = [
            "reconstruct",
            export / "scan.l.hdr",
            *(f"--{flag}={export / name}" for flag, name in files.items()),
        ]
        seconds["From the raw export"] = command(
            [*words, "-q", "-o", "{}/pet.nii.gz", "--report", "{}/r.html"], threads
        )
    if peer or HAS_PEER:
        code = f"from projector_cases import *; print(peer_epoch({scan!r}))"
        seconds["One epoch of parallelproj"] = float(output_of([peer or sys.executable, "-c", code], threads))
    print_table("Whole commands.", ["Command", "Seconds"], seconds.items())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small sizes")
    parser.add_argument("--threads", type=int, help="by default, all")
    for name in ("keep", "release", "peer", "export"):
        parser.add_argument(f"--{name}", type=lambda text: Path(text).absolute())
    main(**vars(parser.parse_args()))
