import shutil

import pytest

from raw import mmr


@pytest.fixture(scope="session")
def saved_export(tmp_path_factory):
    return mmr.save_export(tmp_path_factory.mktemp("export"))


@pytest.fixture
def export(saved_export, tmp_path, monkeypatch):
    """The working folder, with a copy of the mMR's export in it."""
    shutil.copytree(saved_export, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path
