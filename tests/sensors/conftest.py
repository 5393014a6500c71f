import io
import json
import shlex
from typing import NamedTuple

import pandas as pd
import pytest

from driftline.cli import main


class Printed(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def table(self):
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out))

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=pytest.fail)

    @property
    def codes(self):
        result = self.json
        assert len(result["warning_codes"]) == len(result["warnings"])
        return result["warning_codes"]

    def refused(self, words):
        return self.status == 2 and not self.out and words in self.err


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Run a line of `driftline` in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda line: Printed(main(shlex.split(line)), *capsys.readouterr())
