import shutil

import pytest
from release.frozen import STORED


@pytest.fixture(autouse=True)
def among_the_inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED / "inputs", tmp_path, dirs_exist_ok=True))
