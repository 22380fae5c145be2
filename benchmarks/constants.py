"""What each fitted constant is worth: the change in error when it is made smaller or larger.

python benchmarks/constants.py [NAME ...] [--factor F]

The constants are those of the default, of frames, of `enhance`, and of the other methods.
A NAME may hold wildcards, as in "edge_*". Each constant is tried on the first group of cases
that reads it. An error ratio below 1 shows the way to a better fit, and 1 both ways a constant that is worth
nothing on these cases. The brains are the built-in phantom's: confirm a new value on others.
"""

import argparse
import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from measure import print_table

from mkrem_plugin import MKREM, GaussianBlur, ImageGrid, InputError, enhance, reconstruct, reconstruct_frames
from mkrem_plugin.evaluation import Simulation, brain_phantom, lesion_recovery, mse, simulate
from mkrem_plugin.evaluation.study import SHIFTED, flawed_guides
from mkrem_plugin.method.methods import Constants
from mkrem_plugin.method.parameters import EnhancementParameters, FrameParameters, Parameters

SLICE, VOLUME = ImageGrid((72, 80), 2.8), ImageGrid((44, 50, 12), 4.4)
OWNERS = {
    name: owner
    for owner in (Parameters, FrameParameters, EnhancementParameters, Constants)
    for name in vars(owner)
    if not name.startswith("_")
}


class Case(NamedTuple):
    """`run()` estimates the scan's truth, in one image or in each of its frames."""

    scan: Simulation
    run: Callable[..., Any]

    def scores(self) -> tuple[float, float]:
        truth, lesion = self.scan.truth, self.scan.phantom.lesion
        images = self.run().image.reshape(-1, *truth.shape)
        error = float(np.mean([mse(image, truth) for image in images]))
        return error, lesion_recovery(images.mean(axis=0), truth, lesion)


def groups() -> dict[str, list[Case]]:
    noisy = brain_phantom(SLICE, seed=2, guide_noise=0.08)
    cold = noisy.with_lesion(diameter=16, uptake=0.5, centre=noisy.deepest(noisy.grey))
    scans = [
        simulate(brain_phantom(SLICE, seed=1), counts=64_000),
        simulate(cold, counts=600_000),
        simulate(brain_phantom(VOLUME, seed=3).with_lesion(diameter=14), counts=1_500_000),
    ]

    def static(scan: Simulation, guided: bool = True, **options: Any) -> Case:
        guide = scan.phantom.guide if guided else None
        return Case(scan, partial(reconstruct, scan.projector, scan.prompts, guide, **scan.terms, **options))

    def labelled(scan: Simulation) -> Case:
        return static(scan, labels=(scan.phantom.grey > 0.5) + 2 * (scan.phantom.white > 0.5))

    def shifted(scan: Simulation) -> Case:
        return static(replace(scan, phantom=flawed_guides(scan.phantom)[SHIFTED]))

    def dynamic(scan: Simulation) -> Case:
        arguments = scan.projector, [scan.realisation(seed).prompts for seed in range(6)], scan.phantom.guide
        return Case(scan, partial(reconstruct_frames, *arguments, durations=[60] * 6, **scan.terms))

    def enhanced(scan: Simulation) -> Case:
        grid = scan.phantom.grid
        blur = GaussianBlur(grid.shape, grid.voxel_size, 6.0)
        osem = MKREM(scan.projector, scan.prompts, **scan.terms, subsets=8, post_filter=blur).run(4)
        return Case(scan, partial(enhance, osem, scan.phantom.guide, voxel_size=grid.voxel_size))

    return {
        "default": [*map(static, scans), labelled(scans[0]), shifted(scans[1])],
        **{name: [static(scan, method=name) for scan in scans] for name in ("paper", "kem", "hkem", "map")},
        "unguided": [static(scan, False, method="map") for scan in scans],
        "tuned": [static(scan, tune=True) for scan in scans[:2]],
        "tuned osem": [static(scan, False, method="osem", tune=True) for scan in scans[:2]],
        "frames": [dynamic(scans[0])],
        "enhance": [enhanced(scan) for scan in scans],
    }


def scaled(name: str, value: Any, factor: float) -> Any:
    """A whole number moves by at least one step, and a window stays odd."""
    if isinstance(value, tuple):
        return tuple(scaled(name, each, factor) for each in value)
    if isinstance(value, float):
        return factor * value
    step = 2 if name.endswith("window") else 1
    return value + step * max(round(abs(factor - 1) * value / step), 1) * (1 if factor > 1 else -1)


def main(names: Sequence[str], factor: float) -> None:
    logging.disable()
    waiting = [
        (name, getattr(owner, name))
        for name, owner in OWNERS.items()
        if any(fnmatchcase(name, wanted) for wanted in names)
    ]
    for group, cases in groups().items():
        if not waiting:
            return
        spies = [mock.PropertyMock(return_value=value) for _, value in waiting]
        with ExitStack() as patches:
            for (name, _), spy in zip(waiting, spies, strict=True):
                patches.enter_context(mock.patch.object(OWNERS[name], name, spy))
            usual = np.array([case.scores() for case in cases])
        read = [each for each, spy in zip(waiting, spies, strict=True) if spy.called]
        waiting = [each for each in waiting if each not in read]
        rows = [
            [name, value] + [change(name, each, cases, usual) for each in (1 / factor, factor)]
            for name, value in read
        ]
        if rows:
            title = f"{group}: the error's ratio to the usual, and the largest change in a lesion's recovery."
            print_table(title, ["Constant", "Value", f"/ {factor:g}", f"x {factor:g}"], rows)
    if waiting:
        print("\nNo case reads:", ", ".join(name for name, _ in waiting))


def change(name: str, factor: float, cases: Sequence[Case], usual: np.ndarray) -> str:
    with mock.patch.object(OWNERS[name], name, scaled(name, getattr(OWNERS[name], name), factor)):
        try:
            scores = np.array([case.scores() for case in cases])
        except ValueError as error:
            return "out of range" if isinstance(error, InputError) else f"fails: {error!s:.30}"
    ratio = np.exp(np.mean(np.log(scores[:, 0] / usual[:, 0])))
    return f"{ratio:.3f} ({max(scores[:, 1] - usual[:, 1], key=abs):+.2f})"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=["*"], help="by default, all")
    parser.add_argument("--factor", type=float, default=1.5)
    main(**vars(parser.parse_args()))
