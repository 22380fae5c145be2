import shutil

import pytest

from cli.studio import save_scan


@pytest.fixture(scope="session")
def saved_scan(tmp_path_factory):
    return save_scan(tmp_path_factory.mktemp("scan"))


@pytest.fixture
def here(saved_scan, tmp_path, monkeypatch):
    """The working folder, with a copy of the tiny scan in it."""
    shutil.copytree(saved_scan, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path
