"""Whether a change to the code has changed an image.

    python benchmarks/same_images.py FOLDER [CASE ...]

The first run stores the images of a slice, a volume, time frames and `enhance` in FOLDER. A later run, from another
commit, prints how far its own images are from those, as a share of their maximum, and the ratio of the CPU times.
"""

import sys
import time
from pathlib import Path

import numpy as np

from mkrem_plugin import ImageGrid, enhance, reconstruct, reconstruct_frames
from mkrem_plugin.evaluation import brain_phantom, simulate

SLICE = ImageGrid(shape=(128, 128), voxel_size=(2.0, 2.0))
VOLUME = ImageGrid(shape=(56, 56, 24), voxel_size=(4.0, 4.0, 4.0))


def image_of(grid, counts, **options):
    scan = simulate(brain_phantom(grid), counts=counts, seed=1)
    terms = {"background": scan.background, "multiplicative": scan.multiplicative}
    return reconstruct(scan.projector, scan.prompts, scan.phantom.guide, **terms, **options).image


def frames():
    scan = simulate(brain_phantom(SLICE), counts=1e5, seed=1)
    return reconstruct_frames(
        scan.projector,
        np.stack([scan.realisation(seed).prompts for seed in range(4)]),
        scan.phantom.guide,
        durations=[60] * 4,
        background=np.stack([scan.background] * 4),
        multiplicative=scan.multiplicative,
    ).image


def enhanced():
    osem = image_of(VOLUME, 3e6, method="osem")
    return enhance(osem, brain_phantom(VOLUME).guide, voxel_size=VOLUME.voxel_size).image


CASES = {
    "slice": lambda: image_of(SLICE, 3e5),
    "paper": lambda: image_of(SLICE, 3e5, method="paper"),
    "volume": lambda: image_of(VOLUME, 3e6),
    "frames": frames,
    "enhance": enhanced,
}

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for name in sys.argv[2:] or CASES:
        start = time.process_time()
        image = CASES[name]()
        seconds = time.process_time() - start
        path = folder / f"{name}.npz"
        if path.exists():
            stored = np.load(path)
            difference = np.abs(image - stored["image"]).max() / stored["image"].max()
            print(f"{name:8} difference {difference:.1e}, time {seconds / stored['seconds']:.2f} times")
        else:
            np.savez(path, image=image, seconds=seconds)
            print(f"{name:8} stored, {seconds:.1f} s")
