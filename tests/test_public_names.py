"""Programs that use these names and arguments must keep working. Add to the lists; never take away."""

import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import mkrem_adapters
import mkrem_plugin

DATA_TERMS = "background additive multiplicative sensitivity"
ARGUMENTS = {
    "reconstruct": f"""projector prompts guide {DATA_TERMS} method iterations pet_only tune priors seed voxel_size
        settings progress checkpoint""",
    "reconstruct_frames": f"projector prompts guide durations {DATA_TERMS} method iterations pet_only settings",
    "enhance": "image guide voxel_size fwhm covered pet_only iterations settings progress",
    "MKREM": f"""projector prompts {DATA_TERMS} kernel priors subsets update momentum variance_reduction initial
        support post_filter""",
    "Reconstruction": "image coefficients pet_only settings history tuning warnings",
    "Settings": """method iterations subsets update momentum guide_weights window sigma depth priors pet_sigma
        freeze_after refinement_iterations refinement_scales refinement_weight pet_only post_filter seed""",
    "Scale": "weight radius sigma",
    "GaussianKernel": "guide window sigma neighbors patch spatial_sigma samples support",
    "PolynomialKernel": "guide window degree gamma neighbors patch support",
    "HybridKernel": "guide window sigma pet_sigma freeze_after support",
    "IdentityKernel": "shape",
    "DictionaryPrior": "guide beta patch atoms sparsity kernel training map_to staggered support acts_on seed",
    "GraphLaplacianPrior": "guide beta power neighbors features patch voxel_size support acts_on",
    "BowsherPrior": "guide beta neighbors window symmetric support acts_on",
    "QuadraticPrior": "beta voxel_size support acts_on",
    "RelativeDifferencePrior": "beta gamma epsilon voxel_size support acts_on",
    "SinogramProjector": "layout grid fwhm",
    "ListModeProjector": "start end grid tof tof_bins fwhm",
    "GaussianBlur": "shape voxel_size fwhm",
    "ImageGrid": "shape voxel_size origin",
    "Scanner": "rings detectors_per_ring radius ring_spacing",
    "SinogramLayout": "scanner segments views bins tof",
    "TimeOfFlight": "bins bin_width sigma",
}
ADAPTERS = "Volume default_placement grid_of read_image read_layout read_sinogram resample write_image write_sinogram"


def test_the_names_are_as_promised():
    assert set(mkrem_plugin.__all__) == {*ARGUMENTS, "InputError", "Prior", "Projector"}
    assert set(mkrem_adapters.__all__) == set(ADAPTERS.split())


@pytest.mark.parametrize("name", ARGUMENTS)
def test_the_arguments_are_as_promised(name):
    assert set(ARGUMENTS[name].split()) <= set(inspect.signature(getattr(mkrem_plugin, name)).parameters)


@pytest.mark.parametrize("package", [mkrem_plugin, mkrem_adapters])
def test_every_name_has_a_docstring_and_is_in_the_manual(package):
    manual = (Path(__file__).resolve().parents[1] / "docs/api.md").read_text()
    for name in package.__all__:
        assert getattr(package, name).__doc__, name
        assert f"`{name}" in manual


def test_the_plugin_imports_no_host_and_no_file_format():
    code = "import sys; from mkrem_plugin import *; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "numba" in loaded
    assert not {"parallelproj", "pytomography", "torch", "nibabel", "pydicom", "mkrem_adapters"} & set(loaded)
