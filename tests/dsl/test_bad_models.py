"""Each model in tests/bad_models gives exactly the message that lies beside it."""

from dataclasses import replace
from pathlib import Path

import pytest

from driftline.common.errors import ModelError
from driftline.compiler.compile import compile_model
from driftline.dsl.parser import read_source

FOLDER = Path(__file__).parents[1] / "bad_models"


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.ssm")), ids=lambda path: path.stem)
def test_message(path):
    with pytest.raises(ModelError) as caught:
        compile_model(replace(read_source(path), name=path.name))
    assert f"error: {caught.value}\n" == path.with_suffix(".expected").read_text(encoding="utf-8")


def test_every_message_has_its_model():
    models, messages = ({p.stem for p in FOLDER.glob(f"*.{end}")} for end in ("ssm", "expected"))
    assert models == messages
    assert len(models) >= 60
