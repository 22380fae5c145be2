"""Whether revision 1 still gives the images of an earlier release, and how long it takes beside it.

python benchmarks/against_release.py CHECKOUT [--repeats N]

CHECKOUT is that release's source, as `git worktree add` makes it. The exit code is 1 if an image differs.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nibabel
import numpy as np
from brains import DATA, matrix, study_case

import mkrem_plugin

HERE = Path(__file__).resolve().parent
TOLERANCE = 1e-5
COMMANDS = {
    "stir-brain": "reconstruct prompts.hs --guide t1.nii.gz --multiplicative multiplicative.hs "
    "--additive additive.hs --like osem.hv",
    "enhance": "enhance osem.hv --guide t1.nii.gz",
}
CASES = ("stir-brain", "study case", "dynamic scan", "enhance")


def compute(case: str, output: str, checkout: str) -> None:
    """Runs in a process of the checkout, so it may use released names alone."""
    assert Path(mkrem_plugin.__file__).is_relative_to(checkout), f"{checkout} holds no mkrem_plugin"
    has_revisions = hasattr(mkrem_plugin.Settings(), "revision")
    if case in COMMANDS:
        from mkrem_adapters.cli import main as mkrem

        sys.argv[1:] = [
            *COMMANDS[case].split(),
            "--quiet",
            "--output",
            output,
            *["--revision=1"] * has_revisions,
        ]
        return mkrem()
    brain, options = study_case(), {"revision": 1} if has_revisions else {}
    if case == "study case":
        prompts, terms = brain.scan(64_000, seed=0)
        result = mkrem_plugin.reconstruct(matrix(), prompts, brain.guide, **terms, **options)
    else:
        scans = [brain.scan(20_000 * 2**frame, seed=frame) for frame in range(6)]
        terms = {name: [each[name] for _, each in scans] for name in scans[0][1]}
        prompts, durations = [counts for counts, _ in scans], 30 * 2 ** np.arange(6)
        result = mkrem_plugin.reconstruct_frames(
            matrix(), prompts, brain.guide, durations=durations, **terms, **options
        )
    return nibabel.save(nibabel.Nifti1Image(result.image, np.eye(4)), output)


def run(case: str, checkout: Path) -> tuple[np.ndarray, float]:
    """The image, and the seconds of the whole process."""
    paths = os.pathsep.join(map(str, (checkout, checkout / "adapters", HERE)))
    code = "import sys, against_release; against_release.compute(*sys.argv[1:])"
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-c", code, case, f"{folder}/image.nii", checkout]
        environment = os.environ | {"PYTHONPATH": paths, "MKREM_TEST_DATA": str(DATA)}
        start = time.perf_counter()
        subprocess.run(command, cwd=DATA / "stir-brain", env=environment, check=True)
        seconds = time.perf_counter() - start
        return nibabel.load(f"{folder}/image.nii", mmap=False).get_fdata(), seconds


def main(checkout: Path, repeats: int) -> bool:
    from measure import print_table  # not at the top, which the release's processes import too

    rows = []
    for case in CASES:
        turns = [[run(case, each) for each in (checkout.resolve(), HERE.parent)] for _ in range(repeats)]
        (old, _), (new, _) = turns[-1]
        before, now = np.min([[seconds for _, seconds in turn] for turn in turns], axis=0).tolist()
        rows.append([case, float(np.abs(new - old).max() / old.max()), before, now, now / before])
    columns = ["Case", "Largest difference / largest value", "Release, s", "Now, s", "Time ratio"]
    print_table(f"Revision 1 against {checkout}.", columns, rows)
    return all(row[1] <= TOLERANCE for row in rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkout", type=Path)
    parser.add_argument(
        "--repeats", type=int, default=2, help="the least time counts, as the first run may compile"
    )
    sys.exit(not main(**vars(parser.parse_args())))
