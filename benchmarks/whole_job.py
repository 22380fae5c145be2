"""Time whole jobs on a clinical scan, beside an earlier release and an OSEM epoch of parallelproj 2.

python benchmarks/whole_job.py [--quick] [--keep FOLDER] [--release CHECKOUT] [--peer PYTHON]
python benchmarks/whole_job.py --export FOLDER [--release CHECKOUT] [--petpvc PVC_RBV] [--pyapetnet PYTHON]

`--keep` holds the simulated scans for the next run. `--peer` is the Python of an environment with parallelproj, if
this one lacks it. `--export` times whole commands, on a folder that ../shared/patients/export.py wrote.
A virtual machine's speed drifts, so the cases take turns, and each gives the median of `--rounds` runs.
"""

import argparse
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from brains import DATA, VOLUMES
from measure import available_threads, in_fresh_process, print_table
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


def run(
    words: list[Any], threads: int, checkout: Path = HERE.parent, **variables: str
) -> tuple[str, float, float]:
    """A program's output, its seconds and its peak GiB."""
    paths = os.pathsep.join(map(str, (checkout.resolve(), checkout.resolve() / "adapters", HERE)))
    environment = (
        os.environ | dict.fromkeys(THREAD_VARIABLES, str(threads)) | {"PYTHONPATH": paths} | variables
    )
    start = time.perf_counter()
    with subprocess.Popen(
        list(map(str, words)), env=environment, cwd=HERE, stdout=subprocess.PIPE
    ) as process:
        output, (_, status, usage) = process.stdout.read().decode(), os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{words} failed")
    return (
        output,
        time.perf_counter() - start,
        usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20),
    )


def job(folder: Path, threads: int, checkout: Path = HERE.parent) -> list[float]:
    """The three sinograms are in memory, and count toward its peak."""
    return json.loads(run([sys.executable, "one_job.py", folder, "{}"], threads, checkout)[0])


def side_by_side(case: Callable[[], Sequence[float]], jobs: int) -> list[float]:
    """What they lose to one another, no use of threads can gain."""
    with ThreadPoolExecutor(jobs) as pool:
        return np.mean(list(pool.map(lambda _: case(), range(jobs))), axis=0).tolist()


def command(
    words: list[Any], threads: int, checkout: Path = HERE.parent, *, cold: bool = False
) -> list[float]:
    """`{}` in a word stands for an empty folder."""
    with tempfile.TemporaryDirectory() as scratch:
        words = [
            sys.executable,
            "-m",
            "mkrem_adapters.cli",
            *(str(each).format(scratch) for each in words),
            "-q",
        ]
        return list(run(words, threads, checkout, **({"NUMBA_CACHE_DIR": scratch} if cold else {}))[1:])


def in_turns(cases: dict[str, Callable[[], Sequence[float]]], rounds: int) -> list[list[Any]]:
    """For each case: its name, its time over the first's, and the medians of what it gives."""
    medians = np.median([[case() for case in cases.values()] for _ in range(rounds)], axis=0).tolist()
    return [[name, row[0] / medians[0][0], *row] for name, row in zip(cases, medians, strict=True)]


def on_threads(case: Callable[..., Sequence[float]], threads: int, release: Path | None) -> dict[str, Any]:
    cases = {
        "Default": partial(case, threads),
        "One thread": partial(case, 1),
        "One thread, with a job on each core": partial(side_by_side, partial(case, 1), threads),
    }
    return cases | ({"The release": partial(case, threads, release)} if release else {})


def report_export(
    export: Path, threads: int, rounds: int, release: Path | None, petpvc: Path | None, pyapetnet: Path | None
) -> None:
    files = {
        "norm": "norm.n.hdr",
        "mu-map": "mu.nii.gz",
        "hardware-mu-map": "table.nii.gz",
        "guide": "t1.nii.gz",
    }
    scan = [
        "reconstruct",
        export / "scan.l.hdr",
        *(f"--{flag}={export / name}" for flag, name in files.items()),
    ]
    words, t1 = [*scan, "-o", "{}/pet.nii.gz", "--report", "{}/r.html"], export / "t1.nii.gz"
    with tempfile.TemporaryDirectory() as scratch:
        osem, tissues, output = (Path(scratch, name) for name in ("osem.nii.gz", "tissues.nii", "out.nii.gz"))
        command([*scan, "--method", "osem", "-o", osem], threads)
        cases = on_threads(partial(command, words), threads, release)
        cases["enhance of its OSEM image"] = partial(
            command, ["enhance", osem, "--guide", t1, "-o", output], threads
        )
        peers = {}
        if petpvc:
            in_fresh_process(write_tissues, t1, osem, tissues)
            peers["PETPVC's RBV, with 4 classes"] = [petpvc, osem, tissues, output, "-x", 5, "-y", 5, "-z", 5]
        if pyapetnet:
            peers["pyapetnet"] = [pyapetnet, "pyapetnet_network.py", osem, t1, output]
        cases |= {name: lambda own=own: run(own, threads)[1:] for name, own in peers.items()}
        rows = in_turns(cases, rounds)
    seconds, gibibytes = command([*words, "--span", "1"], threads)
    rows.append(["At span 1, once", seconds / rows[0][2], seconds, gibibytes])
    title = f"From the raw export to Bq/ml and a report, on {threads} threads."
    print_table(title, ["Command", "Over the default", "Seconds", "Peak GiB"], rows)


def write_tissues(t1: Path, pet: Path, path: Path) -> None:
    """The fewest regions that PETPVC could do with: air, and three shades of the T1. Its time grows with them."""
    image = read_image(pet)
    guide = resample(read_image(t1), image.shape, image.affine)
    shades = np.digitize(guide, np.quantile(guide[guide > guide.max() / 20], [0, 0.2, 0.6]))
    nibabel.Nifti1Image(np.eye(4, dtype=np.float32)[shades], image.affine).to_filename(path)


def main(
    *,
    quick: bool = False,
    threads: int | None = None,
    rounds: int = 3,
    keep: Path | None = None,
    release: Path | None = None,
    peer: Path | None = None,
    export: Path | None = None,
    petpvc: Path | None = None,
    pyapetnet: Path | None = None,
) -> None:
    threads, scan = threads or available_threads(), Scan()
    if export:
        report_export(export, threads, rounds, release, petpvc, pyapetnet)
        return
    scan = replace(scan, views=28, side=86, voxel_size=4.18) if quick else scan
    with tempfile.TemporaryDirectory() as scratch:
        usual, fine = scans_in(keep or Path(scratch), scan)
        cases = on_threads(partial(job, usual), threads, release) | {
            "Voxels of 1 mm": partial(job, fine, threads)
        }
        rows = in_turns(cases, rounds)
    title = f"`reconstruct` with its set-up, on {threads} threads: {scan.layout.shape} bins, {scan.grid.shape} voxels."
    print_table(title, ["Case", "Over the default", "Seconds", "Peak GiB", "MSE", "Lesion"], rows)

    demo = partial(command, ["demo", "-o", "{}/demo"], threads, cold=True)
    seconds = {"The first demo": demo()[0]} | (
        {"The release's first demo": demo(release)[0]} if release else {}
    )
    if peer or HAS_PEER:
        code = f"from projector_cases import *; print(peer_epoch({scan!r}))"
        seconds["One epoch of parallelproj"] = float(run([peer or sys.executable, "-c", code], threads)[0])
    print_table("Whole commands.", ["Command", "Seconds"], seconds.items())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small sizes")
    parser.add_argument("--threads", type=int, help="by default, all")
    parser.add_argument("--rounds", type=int, default=3, help="the first may have to compile")
    for name in ("keep", "release", "peer", "export", "petpvc", "pyapetnet"):
        parser.add_argument(f"--{name}", type=lambda text: Path(text).absolute())
    main(**vars(parser.parse_args()))
