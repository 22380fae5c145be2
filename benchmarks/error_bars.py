"""Error bars against the spread of independent scans: python benchmarks/error_bars.py [--quick] [--threads N]

The head is the project's own, in 3-D, with 120 pieces of grey matter as its regions.
"""

import numpy as np
from measure import in_fresh_process, print_table, run_main, timed
from scipy.cluster.vq import kmeans2

from mkrem_plugin import ImageGrid, reconstruct
from mkrem_plugin.evaluation import brain_phantom, patient_from, simulate

REGIONS, SCANS, REPLICATES = 120, 20, 16


def compare(grid: ImageGrid, counts: float) -> list[float]:
    head = patient_from(brain_phantom(grid)).diseased()
    grey, scan = head.grey > 0.5, simulate(head, counts=counts, fwhm=4.3)
    labels = kmeans2(np.argwhere(grey).astype(float), REGIONS, minit="++", seed=0)[1]

    def run(seed: int, **options: int):
        return reconstruct(
            scan.projector, scan.realisation(seed).prompts, head.guide, **scan.terms, **options
        )

    def spread(images) -> np.ndarray:
        means = [np.bincount(labels, image[grey]) / np.bincount(labels) for image in images]
        return np.std(means, axis=0, ddof=1)

    images, seconds = zip(*(timed(lambda seed=seed: run(seed).image) for seed in range(SCANS)), strict=True)
    result, with_bars = timed(lambda: run(SCANS, uncertainty=REPLICATES))
    ratios = spread(result.replicates) / spread(images)
    within = np.mean((ratios >= 0.6) & (ratios <= 1.6))
    return [counts, float(np.median(ratios)), float(within), with_bars / float(np.median(seconds))]


def main(*, quick: bool = False, threads: int | None = None) -> None:
    grid = ImageGrid((56, 66, 16), 3.0) if quick else ImageGrid((72, 84, 40), 2.5)
    rows = [in_fresh_process(compare, grid, counts, threads=threads).result for counts in (2e6, 2e7)]
    columns = ["Counts", "Median ratio", "Share from 0.6 to 1.6", "Time over one reconstruction"]
    print_table(f"`sd` from {REPLICATES} replicates, over the spread of {SCANS} scans.", columns, rows)


if __name__ == "__main__":
    run_main(main, "Check the error bars.")
