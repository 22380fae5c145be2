"""Time a default `reconstruct` of a clinical scan, against OSEM epochs of parallelproj 2 where it is installed.

python benchmarks/whole_job.py [--quick] [--threads N]
"""

import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from brains import DATA, VOLUMES
from measure import GIB, available_threads, in_fresh_process, print_table, run_main, timed
from projector_cases import HAS_PEER, Scan, peer_sinogram

from mkrem_adapters import read_image, resample
from mkrem_plugin import ImageGrid, SinogramProjector, reconstruct
from mkrem_plugin.evaluation import Phantom, brain_phantom, lesion_recovery, mse, phantom_from_maps, simulate

COUNTS = 30_000_000
SINOGRAMS = ("prompts", "multiplicative", "background")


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


def write_scan(scan: Scan, folder: Path) -> None:
    phantom = head(scan.grid)
    simulation = simulate(phantom, counts=COUNTS * scan.views / 252, layout=scan.layout)
    for name in SINOGRAMS:
        np.save(folder / name, getattr(simulation, name))
    np.savez(
        folder / "images", guide=phantom.guide, truth=phantom.activity, lesion=phantom.lesion_share > 0.9
    )


def job(scan: Scan, folder: Path, options: dict[str, Any]) -> tuple[float, float, float]:
    """The three sinograms are in memory, and count toward its peak."""
    prompts, *terms = (np.load(folder / f"{name}.npy") for name in SINOGRAMS)
    images, model = dict(np.load(folder / "images.npz")), dict(zip(SINOGRAMS[1:], terms, strict=True))
    result, seconds = timed(
        lambda: reconstruct(
            SinogramProjector(scan.layout, scan.grid), prompts, images["guide"], **model, **options
        )
    )
    return (
        seconds,
        mse(result.image, images["truth"]),
        lesion_recovery(result.image, images["truth"], images["lesion"]),
    )


def main(*, quick: bool = False, threads: int | None = None) -> None:
    threads = threads or available_threads()
    base = Scan(views=28, side=86, voxel_size=4.18) if quick else Scan()
    runs: dict[Scan, list[tuple[str, dict[str, Any], int]]] = {
        base: [
            ("", {"iterations": 4}, threads),  # compiles, so that no case is charged for that
            ("Default", {}, threads),
            ("One thread", {}, 1),
            ("No PET-only component", {"pet_only": False}, threads),
            ("Tuned", {"tune": True}, threads),
        ],
        replace(base, side=2 * base.side): [("Twice the side, same voxels", {}, threads)],
        replace(base, side=2 * base.side, voxel_size=base.voxel_size / 2): [
            ("Voxels half as wide", {}, threads)
        ],
        replace(base, span=1): [("Span 1", {}, threads)],
    }
    epoch = in_fresh_process(peer_sinogram, base, 4, threads=threads).result if HAS_PEER else None
    rows: list[list[Any]] = []
    for scan, cases in runs.items():
        with tempfile.TemporaryDirectory() as folder:
            in_fresh_process(write_scan, scan, Path(folder))
            for name, options, count in cases:
                (seconds, *scores), memory = in_fresh_process(job, scan, Path(folder), options, threads=count)
                if name:
                    over_default = seconds / rows[0][1] if rows else 1.0
                    rows.append(
                        [name, seconds, over_default, epoch and seconds / epoch, memory / GIB, *scores]
                    )
    title = f"`reconstruct` with its set-up, on {threads} threads: {base.layout.shape} bins, {base.grid.shape} voxels."
    if epoch:
        title += f"\nOne epoch of parallelproj on that scan, scaled up from 4 views, takes {epoch:.0f} s."
    print_table(
        title,
        ["Case", "Seconds", "Over the default", "parallelproj epochs", "Peak GiB", "MSE", "Lesion"],
        rows,
    )


if __name__ == "__main__":
    run_main(main, "Time a whole reconstruction.")
