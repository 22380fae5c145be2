"""Errors against rivals that are tuned with the truth in hand, and the cases that mislead MR guidance.

python benchmarks/accuracy.py
"""

import itertools
import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from brains import DATA, Brain, disc, matrix, study_case, varied_brain
from measure import print_table
from scipy import ndimage

from mkrem_adapters import grid_of, read_image, read_sinogram, resample
from mkrem_plugin import MKREM, GaussianKernel, SinogramProjector, reconstruct
from mkrem_plugin.arrays import Array
from mkrem_plugin.evaluation import lesion_recovery, mse

SEEDS = (0, 1, 2)
LOW, HIGH = 64_000, 370_000
OTHER_BRAINS = (("BrainWeb", 72), ("BrainWeb", 114), ("Real T1", 80), ("Real T1", 96))


def ours(brain: Brain, counts: float, seeds: Any = SEEDS, **options: Any) -> list[Array]:
    scans = (brain.scan(counts, seed) for seed in seeds)
    return [reconstruct(matrix(), prompts, brain.guide, **terms, **options).image for prompts, terms in scans]


def error(images: list[Array], brain: Brain) -> float:
    return float(np.mean([mse(image, brain.truth) for image in images]))


def iterates(brain: Brain, counts: float, **options: Any) -> Iterator[list[Array]]:
    """The seeds' images at each iteration."""
    head = ndimage.binary_dilation(brain.mu > 0, iterations=4)
    scans = (brain.scan(counts, seed) for seed in SEEDS)
    algorithms = [MKREM(matrix(), prompts, **terms, support=head, **options) for prompts, terms in scans]
    while True:
        yield [algorithm.run(1) for algorithm in algorithms]


def best_kem(brain: Brain, counts: float) -> list[Array]:
    """Momentum only gets it there sooner."""
    candidates = []
    for window, sigma in itertools.product((7, 11, 17), (0.08, 0.16)):
        kernel = GaussianKernel(brain.guide, window=window, sigma=sigma)
        pairs = itertools.pairwise(iterates(brain, counts, kernel=kernel, momentum=True))
        candidates.append(next(old for old, new in pairs if error(new, brain) > error(old, brain)))
    return min(candidates, key=lambda images: error(images, brain))


def best_filtered_mlem(brain: Brain, counts: float) -> list[Array]:
    candidates = (
        [ndimage.gaussian_filter(image, width) for image in images]
        for images in itertools.islice(iterates(brain, counts), 9, 60, 2)
        for width in (0.5, 0.65, 0.8, 1.0, 1.25, 1.5)
    )
    return min(candidates, key=lambda images: error(images, brain))


def report_slices() -> None:
    brains = {
        "Study case": study_case(),
        **{f"{name}, slice {at}": varied_brain(name, at) for name, at in OTHER_BRAINS},
    }
    rows = []
    for (name, brain), counts in itertools.product(brains.items(), (LOW, HIGH)):
        rival = error(best_kem(brain, counts), brain)
        row: list[Any] = [name, f"{counts:,}", rival]
        for images in (ours(brain, counts), ours(brain, counts, tune=True)):
            recovery = np.mean([lesion_recovery(image, brain.truth, brain.lesion) for image in images])
            row += [error(images, brain), error(images, brain) / rival, float(recovery)]
        rows.append(row)
    columns = ["Brain", "Counts", "Best KEM", "Default", "Ratio", "Lesion", "Tuned", "Ratio", "Lesion"]
    print_table("MSE and lesion recovery in 2-D, mean of 3 seeds.", columns, rows)


def report_volume() -> None:
    folder = DATA / "stir-brain"
    prompts = read_sinogram(folder / "prompts.hs")
    placement = grid_of(read_image(folder / "osem.hv"), prompts.layout, prompts.patient_position)
    truth, lesion = (placement.data_of(read_image(folder / name)) for name in ("truth.hv", "lesion.hv"))
    guide = resample(read_image(folder / "t1.nii.gz"), placement.grid.shape, placement.affine)
    terms = {name: read_sinogram(folder / f"{name}.hs").data for name in ("multiplicative", "additive")}
    stir = json.loads((folder / "expected.json").read_text())
    rows = [[f"STIR's {name}", scores["mse"], scores["lesion"]] for name, scores in stir.items()]
    for name, tune in (("Default", False), ("Tuned", True)):
        result = reconstruct(
            SinogramProjector(prompts.layout, placement.grid), prompts.data, guide, **terms, tune=tune
        )
        image = result.image * placement.grid.voxel_size[0]
        rows.append([name, mse(image, truth), lesion_recovery(image, truth, lesion > 0)])
    print_table("The 3-D scan that STIR simulated.", ["Method", "MSE", "Lesion"], rows)


def printed_spot(brain: Brain, diameter: float) -> float:
    """The mean under a spot that looks like grey matter in the guide, at the place of the absent lesion."""
    healthy, spot = brain.healthy(), disc(np.argwhere(brain.lesion).mean(axis=0), diameter)
    grey = np.median(brain.guide[healthy.truth > 3.9])
    images = ours(replace(healthy, guide=brain.guide * (1 - spot) + grey * spot), HIGH)
    return float(np.mean([image[spot > 0.9].mean() for image in images]))


def report_traps() -> None:
    study = study_case()
    healthy = study.healthy()
    white = ndimage.binary_erosion(np.abs(healthy.truth - 1) < 0.05)
    highest = max(image[white].max() for image in ours(healthy, LOW, range(8)))
    rows = [["No lesion, 8 seeds: the highest voxel in white matter of 1", float(highest), None]]

    for diameter in (8, 10, 12):
        case = f"A dark spot of {diameter} mm in the MR alone: white matter of 1 there"
        others = [printed_spot(varied_brain(*each), diameter) for each in OTHER_BRAINS]
        rows.append([case, printed_spot(study, diameter), None])
        rows.append(["The highest of that on the other slices", max(others), None])

    shifted = replace(study, guide=np.roll(study.guide, 2, axis=0))
    rival = error(best_filtered_mlem(study, HIGH), study)
    for name, tune in (("default", False), ("tuned", True)):
        rows.append([f"The guide 4 mm off, {name}: MSE", error(ours(shifted, HIGH, tune=tune), study), rival])

    hole = disc(np.unravel_index(ndimage.uniform_filter(healthy.truth, 5).argmax(), white.shape), 12)
    cold, core = replace(healthy, truth=healthy.truth * (1 - 0.75 * hole)), hole > 0.9
    contrasts = [
        float(
            (healthy.truth - np.mean(images, axis=0))[core].mean() / (healthy.truth - cold.truth)[core].mean()
        )
        for images in (ours(cold, HIGH), best_filtered_mlem(cold, HIGH))
    ]
    rows.append(["A cold lesion of 12 mm in grey matter: contrast recovered", *contrasts])

    for counts in (LOW, HIGH):
        ratio = error(ours(study, counts, iterations=400), study) / error(ours(study, counts), study)
        rows.append([f"400 iterations at {counts:,} counts: MSE over the default's", ratio, None])
    print_table("Cases that mislead.", ["Case", "mkrem", "Best MLEM + filter"], rows)


if __name__ == "__main__":
    report_slices()
    report_volume()
    report_traps()
