"""`mkrem bids` on the PET examples of bids-standard/bids-examples, whose empty images are filled with a phantom.

python benchmarks/bids_examples.py CHECKOUT SCRATCH

The BIDS validator's program, bids-validator-deno, must be installed. Only each example's first subject is run.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
from measure import print_table

from mkrem_plugin import GaussianBlur, ImageGrid
from mkrem_plugin.evaluation import brain_phantom

GRID = ImageGrid((32, 38, 14), 5.5)


def fill(dataset: Path) -> None:
    head, affine = brain_phantom(GRID), np.diag([*GRID.voxel_size, 1])
    pet = 1000 * GaussianBlur(GRID.shape, GRID.voxel_size, 8)(head.activity)
    for path in dataset.glob("sub-*/**/*.nii*"):
        data = head.guide
        if "_pet." in path.name:
            sidecar = json.loads(path.with_name(path.name.partition(".")[0] + ".json").read_text())
            data = pet[..., None] * np.linspace(1, 0.5, len(sidecar["FrameDuration"]), dtype=np.float32)
        nibabel.Nifti1Image(data, affine).to_filename(path)


def errors(dataset: Path) -> str:
    done = subprocess.run(["bids-validator-deno", dataset, "--json"], capture_output=True, check=False)
    issues = json.loads(done.stdout)["issues"]["issues"]
    codes = {
        f"{each['code']} {each.get('subCode', '')}".strip() for each in issues if each["severity"] == "error"
    }
    return ", ".join(sorted(codes)) or "none"


def main(checkout: Path, scratch: Path) -> None:
    rows = []
    for example in sorted(checkout.glob("pet0*")):
        dataset, output = shutil.copytree(example, scratch / example.name), scratch / f"{example.name}-mkrem"
        fill(dataset)
        first = min(dataset.glob("sub-*/")).name
        command = [
            "mkrem",
            "bids",
            dataset,
            output,
            "--participant-label",
            first,
            "--iterations",
            "4",
            "--quiet",
        ]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        reason = done.stderr.strip().splitlines()[-1][-120:] if done.returncode else ""
        rows.append(
            [example.name, done.returncode, errors(dataset), output.exists() and errors(output), reason]
        )
    print_table(
        "The examples.", ["Example", "Exit code", "Errors in the input", "In the output", "Reason"], rows
    )


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
