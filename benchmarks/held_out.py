"""Score each method on a real scan, which has no truth: fit half of its counts, and predict the other half.

python benchmarks/held_out.py EXPORT --guide T1 [--norm F] [--mu-map F] [--hardware-mu-map F] [--methods M ...]

Each count goes to either half by the toss of a coin, so the halves are independent scans of one head. The score is the
log-likelihood of the half that a method did not see, over that of the best OSEM. Higher is better. The counts hardly
show the finest detail, so the score tells noise and coarse errors, but little of a thin structure's true value.
"""

import argparse
from pathlib import Path

import numpy as np
from measure import print_table

from mkrem_adapters import open_scan
from mkrem_plugin import GaussianBlur, Settings, reconstruct
from mkrem_plugin.likelihood import Likelihood, Scan

FILTERS = (0, 3, 5, 7, 10)  # mm; OSEM gets the one that scores best


def main(export: Path, methods: list[str], **files: Path | None) -> None:
    scan = open_scan(export, **{name: path for name, path in files.items() if path})
    prompts = np.asarray(scan.prompts[:], np.int32)
    seen = np.random.default_rng(0).binomial(prompts, 0.5).astype(np.int32)
    terms = scan.terms | {
        name: scan.terms[name][:] / 2 for name in ("background", "additive") if name in scan.terms
    }
    osem = reconstruct(
        scan.projector, seen, **terms, method="osem", settings=Settings(subsets=21, iterations=3)
    ).image
    images = {
        method: reconstruct(scan.projector, seen, scan.guide, **terms, method=method).image
        for method in methods
    }

    unseen, grid = Likelihood(Scan(scan.projector, prompts - seen, **terms)), scan.placement.grid
    best, fwhm = min(
        (unseen(GaussianBlur(grid.shape, grid.voxel_size, fwhm)(osem)), fwhm) for fwhm in FILTERS
    )
    rows = [
        [f"osem, filtered by {fwhm} mm", 0.0],
        *([name, best - unseen(image)] for name, image in images.items()),
    ]
    print_table("The log-likelihood of the unseen half, over OSEM's.", ["Method", "Score"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("export", type=Path, help="a folder, or a file of list mode or a sinogram")
    parser.add_argument("--guide", type=Path, required=True)
    for flag in ("--norm", "--mu-map", "--hardware-mu-map"):
        parser.add_argument(flag, type=Path)
    parser.add_argument("--methods", nargs="+", default=["mkrem", "kem", "map"])
    main(**vars(parser.parse_args()))
