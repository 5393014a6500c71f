"""The recipes of docs/cookbook.md. Run as a script, it redraws their pictures."""

import contextlib
import json
import re
import shlex
import tempfile
from pathlib import Path
from typing import NamedTuple

from PIL import Image

from driftline.cli import main

from support.shared_data import CHECKOUT

PAGE = CHECKOUT / "docs" / "cookbook.md"
WIDTH, COLOURS = 640, 48  # of a stored picture


class Recipe(NamedTuple):
    picture: Path
    model: str
    commands: list[list[str]]
    table: dict[str, dict[str, str]]  # by its row's heading, and then its column's


def _fenced(language, text):
    return re.search(rf"^```{language}\n(.*?)^```$", text, re.M | re.S)[1]


def _commands(text):
    return [shlex.split(line) for line in _fenced("sh", text).splitlines()]


def _recipe(section):
    (_, *names), *rows = (
        [cell.strip(" `") for cell in line.split("|")[1:-1]]
        for line in re.findall(r"^\| .*", section, re.M)
    )
    return Recipe(
        PAGE.parent / re.search(r"!\[.*\]\((.*)\)", section)[1],
        _fenced("ssm", section),
        _commands(section),
        {heading: dict(zip(names, cells, strict=True)) for heading, *cells in rows},
    )


OPENING, *_SECTIONS = PAGE.read_text(encoding="utf-8").split("\n## ")
RECIPES = [_recipe(section) for section in _SECTIONS if "```sh" in section]


def cook(recipe, folder):
    """Follow the page in an empty folder. Gives the last command's JSON, and where it ran."""
    *preparation, command = _commands(OPENING) + recipe.commands
    with contextlib.chdir(folder), contextlib.ExitStack() as stack:
        for program, *words in preparation:
            if program == "cd":
                stack.enter_context(contextlib.chdir(*words))
            else:
                assert program == "driftline" and main(words) == 0
        assert command[0] == "driftline" and main([*command[1:], "-o", "answer.json"]) == 0
        return json.loads(Path("answer.json").read_bytes()), Path.cwd()


def redraw():
    for recipe in RECIPES:
        with tempfile.TemporaryDirectory() as folder:
            _, place = cook(recipe, folder)
            with Image.open(place / recipe.picture.name) as drawn:
                size = WIDTH, drawn.height * WIDTH // drawn.width
                small = drawn.convert("RGB").resize(size, Image.Resampling.LANCZOS)
            small.quantize(COLOURS, Image.Quantize.MAXCOVERAGE).save(recipe.picture, optimize=True)


if __name__ == "__main__":
    redraw()
