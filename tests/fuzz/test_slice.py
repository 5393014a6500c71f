"""The first seeds of each target. `make fuzz` goes on from there, under its caps."""

import pytest

from fuzz.targets import TARGETS
from fuzz.trial import attempt

# Damage can hang the HDF5 library, which only a process with a cap on time survives.
SAFE = [target for target in TARGETS if target != "netcdf_results"]


@pytest.mark.parametrize("target", SAFE)
def test_spoilt_input_gives_an_answer_or_a_refusal(target, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed in range(100):
        print(target, seed)  # shown if it fails
        attempt(target, seed)
