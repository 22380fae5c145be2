"""Time the kernel and the priors, and PyTomography's kernel where it is installed.

python benchmarks/pieces.py [--quick] [--threads N]
"""

import importlib.util
from functools import partial
from typing import Any

from measure import (
    GIB,
    arithmetic_limit,
    best_time,
    in_fresh_process,
    memory_limit,
    print_table,
    run_main,
    timed,
)

import mkrem_plugin
from mkrem_plugin import GaussianKernel, ImageGrid
from mkrem_plugin.arrays import Array, Shape
from mkrem_plugin.evaluation import brain_phantom

HAS_PEER = importlib.util.find_spec("pytomography") is not None
PRIORS = (
    "DictionaryPrior",
    "GraphLaplacianPrior",
    "BowsherPrior",
    "RelativeDifferencePrior",
    "QuadraticPrior",
)
WINDOW = 7
PAIR_OPERATIONS = 20  # a difference, its square, the exponential's polynomial, and both weighted sums


def head(shape: Shape) -> tuple[Array, Array]:
    """A guide and an activity image. Finer grids hold the same head."""
    phantom = brain_phantom(ImageGrid(shape, 256 / shape[0]))
    return phantom.guide, phantom.activity


def our_kernel(guide: Array, image: Array) -> tuple[float, float]:
    GaussianKernel(guide[:8, :8, :8])
    kernel, set_up = timed(lambda: GaussianKernel(guide, window=WINDOW))
    return set_up, best_time(lambda: kernel(image), repeats=7)


def their_kernel(guide: Array, image: Array) -> tuple[float, float]:
    import torch
    from pytomography.metadata import ObjectMeta, ProjMeta
    from pytomography.transforms.shared import KEMTransform

    transform = KEMTransform([torch.from_numpy(guide)], size=WINDOW)
    _, set_up = timed(
        lambda: transform.configure(ObjectMeta(dr=(2, 2, 2), shape=guide.shape), ProjMeta(angles=[0]))
    )
    return set_up, best_time(lambda: transform.forward(torch.from_numpy(image)), repeats=7)


def new_prior(name: str, guide: Array) -> Any:
    kind = getattr(mkrem_plugin, name)
    if name == "RelativeDifferencePrior":
        return kind(beta=1.0, epsilon=0.01)
    return kind(beta=1.0) if name == "QuadraticPrior" else kind(guide, beta=1.0)


def prior(name: str, guide: Array, image: Array) -> tuple[float, float]:
    small = (slice(None, None, 8),) * 3
    new_prior(name, guide[small]).gradient(image[small])
    built, set_up = timed(lambda: new_prior(name, guide))
    return set_up, best_time(lambda: built.gradient(image))


def hot_loops(guide: Array, image: Array) -> list[list[Any]]:
    kernel, dictionary = GaussianKernel(guide, window=WINDOW), new_prior("DictionaryPrior", guide)
    atoms, size = dictionary.atoms.shape
    work = {
        "Gaussian kernel": (kernel, image.size * (WINDOW**3 // 2) * PAIR_OPERATIONS, 3 * image.nbytes),
        "Matching pursuit": (
            dictionary.gradient,
            image.size * 2 * (atoms * size + 9 * atoms + 3 * size),
            2 * image.nbytes,
        ),
    }
    peak, bandwidth, rows = arithmetic_limit(), memory_limit(), []
    for name, (loop, operations, moved) in work.items():
        seconds = best_time(partial(loop, image))
        rows.append([name, 100 * operations / seconds / peak, 100 * moved / seconds / bandwidth])
    return rows


def main(*, quick: bool = False, threads: int | None = None) -> None:
    shape = (64, 64, 32) if quick else (128, 128, 64)
    images, rows = head(shape), []
    for name, case in {"mkrem": our_kernel, **({"PyTomography": their_kernel} if HAS_PEER else {})}.items():
        times, memory = in_fresh_process(case, *images, threads=threads)
        rows.append([name, *times, memory / GIB, times[1] / rows[0][2] if rows else 1.0])
    title = f"A {WINDOW}x{WINDOW}x{WINDOW} kernel on {shape}."
    print_table(title, ["", "Set-up s", "Application s", "Peak GiB", "Times as long"], rows)

    coarse, rows = head(tuple(length // 2 for length in shape)), []
    for name in PRIORS:
        (small, _), (times, memory) = (
            in_fresh_process(prior, name, *each, threads=threads) for each in (coarse, images)
        )
        rows.append([name, *times, memory / GIB, sum(times) / sum(small)])
    title = f"Priors on all of {shape}. The last column is the cost over that of an eighth of the voxels."
    print_table(title, ["Prior", "Set-up s", "Gradient s", "Peak GiB", "Growth"], rows)

    rows = in_fresh_process(hot_loops, *images, threads=1).result
    print_table("Hot loops on one thread.", ["Loop", "% of arithmetic limit", "% of memory limit"], rows)


if __name__ == "__main__":
    run_main(main, "Time the kernel and the priors.")
