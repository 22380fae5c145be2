"""Every public name has an example in its docstring, and the example gives what it says."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import numpy as np
import pytest

from cli.balls import save_petlink_ball, save_petsird_ball
from mkrem_adapters.hosts import MissingHostError

ROOT = Path(__file__).resolve().parents[1]
NAMES = re.findall(r"^(\S+):(\w+)(?:\(|$)", (ROOT / "tests/public_names.txt").read_text(), re.MULTILINE)
FURTHER = ["kernels:Kernel", "kernels:KernelProduct", "kernels:KernelSum", "geometry:layout_differences"]
NAMES += [tuple(f"mkrem_plugin.{each}".split(":")) for each in FURTHER]


@pytest.mark.parametrize(("module", "name"), NAMES, ids=map(":".join, NAMES))
def test_the_example_of_a_public_name_runs(module, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        text = inspect.cleandoc(getattr(importlib.import_module(module), name).__doc__)
    except MissingHostError as error:
        pytest.skip(str(error))
    if "scan.l.hdr" in text:
        save_petlink_ball(tmp_path)
        (tmp_path / "header.hdr").rename("scan.l.hdr")
    if "scan.petsird" in text:
        save_petsird_ball(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, {"np": np}, name, None, None)
    results = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    assert results.attempted, "the docstring has no example"
    assert not results.failed
