"""Programs that use the names and arguments in `public_names.txt` must keep working. Add to it; never take away."""

import importlib
import inspect
import re
import subprocess
import sys
from functools import reduce
from importlib import metadata
from pathlib import Path

import pytest

import mkrem_adapters
import mkrem_plugin
from mkrem_adapters.hosts import MissingHostError

ROOT = Path(__file__).resolve().parents[1]
PROMISED = re.findall(r"^(\S+):([\w.]+)(.*)$", (ROOT / "tests/public_names.txt").read_text(), re.MULTILINE)
NAMES = {(module, name) for module, name, _ in PROMISED if "." not in name}


def arguments(function):
    """Its signature without types, and with `=` for each default."""
    bare = [
        each.replace(annotation=each.empty, default=each.empty if each.default is each.empty else ...)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]
    return str(inspect.Signature(bare)).replace("Ellipsis", "")


@pytest.mark.parametrize(("module", "name", "promised"), PROMISED, ids=[name for _, name, _ in PROMISED])
def test_a_name_is_as_promised(module, name, promised):
    package = importlib.import_module(module)
    try:
        found = reduce(getattr, name.split("."), package)
    except MissingHostError as error:
        pytest.skip(str(error))
    assert name.partition(".")[0] in package.__all__
    assert not promised or arguments(found) == promised
    assert "." in name or found.__doc__


@pytest.mark.parametrize("package", [mkrem_plugin, mkrem_adapters])
def test_the_two_packages_export_nothing_else(package):
    assert {(package.__name__, name) for name in package.__all__} <= NAMES


@pytest.mark.parametrize("package", [mkrem_plugin, mkrem_adapters])
def test_a_package_shows_its_names_and_its_version(package):
    assert {name for module, name in NAMES if module == package.__name__} <= set(dir(package))
    assert package.__version__ == metadata.version("mkrem")


def test_the_manual_and_the_examples_import_only_promised_names():
    paths = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("examples/*.py")]
    lines = re.findall(r"^from (mkrem\S+) import (.*)$", "".join(map(Path.read_text, paths)), re.MULTILINE)
    assert len(lines) > 20
    assert {(module, name) for module, names in lines for name in names.split(", ")} <= NAMES


def test_the_plugin_imports_no_host_and_no_file_format():
    code = "import sys; from mkrem_plugin import *; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "numba" in loaded
    assert not {"parallelproj", "pytomography", "torch", "nibabel", "pydicom", "mkrem_adapters"} & set(loaded)
