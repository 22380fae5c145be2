import re
import runpy
import warnings
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
NEEDS = {
    "parallelproj_osem_kernel": ("parallelproj", "parallelproj is on conda-forge only, and is not installed"),
    "parallelproj_svrg_prior": (
        "parallelproj.functions",
        "parallelproj 2 is on conda-forge only, and is not installed",
    ),
    "sirf_reconstructor": ("sirf.STIR", "SIRF is not on PyPI, and is not installed"),
    "pytomography_mkrem": ("pytomography", "the pytomography extra is not installed"),
}


@pytest.mark.slow
@pytest.mark.parametrize("example", sorted(EXAMPLES.glob("*.py")), ids=lambda path: path.stem)
def test_an_example_runs_and_its_last_image_is_much_better_than_its_first(
    example, capsys, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    with warnings.catch_warnings():
        if example.stem in NEEDS:
            host, reason = NEEDS[example.stem]
            pytest.importorskip(host, reason=reason)
        runpy.run_path(str(example), run_name="__main__")
    first, *_, last = map(float, re.findall(r"MSE (\S+)", capsys.readouterr().out))
    assert last < 0.6 * first
