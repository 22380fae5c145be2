"""A tiny simulated scan, saved as a user would hold it, and ways to run the command line."""

import json
import subprocess
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import nibabel
import numpy as np
import pytest
from typer.testing import CliRunner

from mkrem_adapters import Volume, default_placement, write_image, write_sinogram
from mkrem_adapters.cli import app
from mkrem_adapters.data import Acquisition
from mkrem_plugin import Scanner, SinogramLayout, SinogramProjector
from mkrem_plugin.evaluation import brain_phantom

SCANNER = Scanner(rings=6, detectors_per_ring=80, radius=180.0, ring_spacing=14.0)
LAYOUT = SinogramLayout.from_span(SCANNER, bins=35, span=3, max_ring_difference=4)
PLACEMENT = default_placement(LAYOUT, "HFS", 7.0)
PROGRAM = [sys.executable, "-m", "mkrem_adapters.cli"]
MODEL = "prompts.hs --like truth.nii --multiplicative factors.hs --background background.hs"
GUIDED = f"{MODEL} --guide t1.nii"

needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")


@cache
def phantom():
    return brain_phantom(PLACEMENT.grid)


def projection(image, layout=LAYOUT):
    return SinogramProjector(layout, PLACEMENT.grid)(image)


def save_image(path, values, affine=PLACEMENT.affine, **facts):
    write_image(Volume(np.asarray(values, np.float32), affine, **{"patient_position": "HFS", **facts}), path)


def save_sinogram(path, values, layout=LAYOUT, **facts):
    values = np.asarray(values, np.float32)
    layout = layout if values.ndim == 4 else replace(layout, tof=None)
    write_sinogram(values, layout, path, acquisition=Acquisition(patient_position="HFS", **facts))


def save_scan(folder, seed=0):
    """400,000 true counts, and a fifth as many in the background."""
    random, truth = np.random.default_rng(seed), phantom()
    lines, survival = projection(truth.activity), np.exp(-projection(truth.attenuation))
    efficiencies = random.uniform(0.7, 1.3, LAYOUT.shape)
    efficiencies *= 4e5 / (efficiencies * survival * lines).sum()
    factors, background = efficiencies * survival, np.full(LAYOUT.shape, 8e4 / lines.size)
    sinograms = {
        "prompts": random.poisson(factors * lines + background),
        "factors": factors,
        "efficiencies": efficiencies,
        "background": background,
        "additive": background / factors,
    }
    for name, values in sinograms.items():
        save_sinogram(folder / f"{name}.hs", values)
    for name, values in {"truth": truth.activity, "t1": truth.guide, "mu": 10 * truth.attenuation}.items():
        save_image(folder / f"{name}.nii", values)
    return folder


def invoke(words, *more):
    return CliRunner().invoke(app, [*words.split(), *map(str, more)], catch_exceptions=False)


def mkrem(words, *more):
    """Run a command that must succeed. `words` are split at spaces, and `more` are not."""
    result = invoke(words, *more)
    assert result.exit_code == 0, result.stderr
    return result


def refused(folder, words, *more):
    """The one message of a command that must exit with 2, and leave `folder` as it was."""
    before = contents(folder)
    result = invoke(words, *more)
    assert result.exit_code == 2, result.stderr
    assert result.stderr.startswith("Error: ")
    assert result.stderr.count("Error") == 1
    assert contents(folder) == before
    return result.stderr


def stopped(words, *more):
    """The last line of a command that must stop at a doubt, when its work may have begun, and leave no file."""
    before = contents(Path())
    result = invoke(words, *more)
    assert result.exit_code == 2, result.stderr
    assert contents(Path()) == before
    assert "--force" in result.stderr
    return result.stderr.splitlines()[-1]


def surprises(result):
    """The warnings of a run, but for those of corrections that the test left out."""
    lines = result.stderr.splitlines()
    return [line for line in lines if line.startswith("Warning") and "There is no correction for" not in line]


def in_new_process(words, *more, **options):
    command = [*PROGRAM, *words.split(), *map(str, more)]
    return subprocess.run(command, capture_output=True, text=True, timeout=600, check=False, **options)


def cap_memory(gib=8):
    """As `ulimit -v`."""
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (gib * 2**30,) * 2)


def reconstructed(words, *more, output="out.nii"):
    mkrem(f"reconstruct {words} --output {output}", *more)
    return values(output)


def values(path):
    """As nibabel reads them; frames come last."""
    return np.array(nibabel.load(path, mmap=False).get_fdata())


def record(output):
    with open(f"{output}.mkrem.json") as file:  # noqa: PTH123
        return json.load(file)


def centroid(image, least=0.0):
    weights = image.get_fdata() - least
    index = np.indices(weights.shape).reshape(3, -1) @ weights.ravel() / weights.sum()
    return image.affine[:3] @ [*index, 1]


def difference(image, reference):
    return np.linalg.norm(image - reference) / np.linalg.norm(reference)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
