import subprocess
import sys

import pytest

WITHOUT_HOSTS = """
import sys
sys.modules.update(parallelproj=None, pytomography=None, torch=None)
from mkrem_adapters.hosts import parallelproj, pytomography
from mkrem_plugin import InputError
for host in (parallelproj, pytomography):
    for name in host.__all__:
        try:
            getattr(host, name)
        except ImportError as error:
            print(host.__name__, isinstance(error, InputError), error)
"""


def run(code):
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    return result.stdout.splitlines()


def test_a_missing_host_says_how_to_install_it():
    from mkrem_adapters.hosts import parallelproj, pytomography

    lines = run(WITHOUT_HOSTS)
    assert len(lines) == len(parallelproj.__all__) + len(pytomography.__all__)
    for line in lines:
        host = line.split()[0].rpartition(".")[2]
        remedy = {
            "parallelproj": "conda install -c conda-forge parallelproj",
            "pytomography": "mkrem[pytomography]",
        }
        assert f"True {host} is not installed" in line
        assert remedy[host] in line


def test_the_plugin_runs_without_importing_a_host():
    code = """
import sys, numpy, mkrem_plugin
mkrem_plugin.MKREM(numpy.eye(3), numpy.ones(3)), mkrem_plugin.reconstruct
print(sorted({"mkrem_adapters", "parallelproj", "pytomography", "torch"} & set(sys.modules)))
"""
    assert run(code) == ["[]"]


@pytest.mark.slow
def test_importing_pytomography_through_us_keeps_warnings_on():
    pytest.importorskip("pytomography")
    code = """
import warnings
from mkrem_adapters.hosts.pytomography import MKREM
with warnings.catch_warnings(record=True) as caught:
    warnings.warn("still heard")
print(len(caught))
"""
    assert run(code) == ["1"]
