"""Each target spoils a sound input, leaves it in the working folder, and has Driftline read it."""

import csv
import gzip
import io
import json
import zipfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import click

import driftline
from driftline.cli import flags
from driftline.commands.checkpoints import file as checkpoint_file
from driftline.common.errors import DriftlineError, Source
from driftline.common.options import DATE_FORMS, Reading
from driftline.data.dataset import read_dataset
from driftline.dsl.formatting import format_source

from fuzz import mutations
from support.spreadsheets import ods, ods_number, ods_row, ods_text, xls, xlsx, zipped
from support.tables import row_stream, walk

ROOT = Path(__file__).parents[2]
STORED = ROOT / "tests/release/stored"

TABLES = [
    "t,y\n1,1234.5\n2,\n3,-7.25\n",
    'sep=;\nSurvey\n\nt;y;note\ns;dB;\n1;1.234,5;"a;b"\n2;N/D;\n3;-7,25;c\nTotal;3;\n',
    "# t y\n1 1234.5\n2 nan\n3 -7.25\n",
    "| t | y |\n|---|---|\n| 1 | 2.5 |\n| 2 | |\n",
    '{"t": 1, "y": [2.5]}\n{"t": 2, "y": null}\n',
    '[{"t": 1, "y": 2.5}, {"t": 2, "y": true}]',
]
DATES = [
    ("time", "2024-03-31T01:30:00+01:00", "2024-03-31T03:30:00.5+02:00"),
    ("date", "30/12/1999 2:30 PM", "31/12/1999 24:00"),
    ("date", "31 Mar 2024", "April 1, 2024"),
    ("date", "20240331", "20240401"),
    ("date", "45292", "45293.5"),
    ("time", "2020-W52", "2020-W53-3"),
    ("time", "2024Q1", "2024Q2"),
    ("time", "23:59:59", "36:00:00"),
    ("timestamp", "1711895400000", "1711895460000"),
    ("date,time", "2016-12-31,23:59:59", "2016-12-31,23:59:60"),
    ("year,month,day,hour", "2024,Feb,28,23", "2024,2,29,0"),
    ("year,week", "2020,52", "2020,53"),
]
SETTINGS = ["a=1.5", "b=[1,2]", "b[0]=2", "n=3", "m=[[1,0],[0,1]]"]
SETTABLE = """
const n = 2
const m = [[1, 0], [0, 1]]
param a ~ HalfNormal(1)
param b[2] ~ Normal(0, 1)
state x[n]
obs y
init { x ~ Normal(0, a) }
step { x' ~ Normal(x, a) }
observe { y ~ Normal(sum(x) + sum(m @ b), 1) }
"""
RESUMED = ["filter-kalman", "filter-bootstrap", "filter-hmm", "stream-dated", "stream-particles"]


def kept(content, name="input"):
    Path(name).write_bytes(content.encode() if isinstance(content, str) else content)
    return name


@cache
def _models():
    return [path.read_text("utf-8") for path in sorted(ROOT.glob("examples/**/*.ssm"))]


def models(rng):
    text = mutations.of_text(rng, rng.choice(_models()))
    with suppress(DriftlineError):
        driftline.load(kept(text))
    format_source(Source(text))


def settings(rng):
    given = mutations.of_text(rng, rng.choice(SETTINGS))
    kept(given)
    driftline.parse(SETTABLE, set=flags._settings(None, click.Option(["--set"]), (given,)))


def _read_both_ways(content, program, **keywords):
    path = kept(content)
    with suppress(DriftlineError):
        read_dataset(program, path, Reading.of(**keywords))
    list(row_stream(program, path, **keywords))


def tables(rng):
    content = mutations.of_text(rng, rng.choice(TABLES)).encode(rng.choice(["utf-8", "utf-16"]))
    if content and rng.random() < 0.2:
        content = mutations.of_bytes(rng, rng.choice([content, gzip.compress(content, mtime=0)]))
    _read_both_ways(content, walk())


def dates(rng):
    names, *rows = rng.choice(DATES)
    at = rng.randrange(len(rows))
    rows[at] = mutations.of_text(rng, rows[at])
    unit = rng.choice(["second", "day", "month", "year"])
    _read_both_ways(
        f"y,{names}\n" + "".join(f"1,{row}\n" for row in rows),
        walk(f'obs y\ntime unit="{unit}"'),
        dates=rng.choice([None, rng.choice([*DATE_FORMS, "%Y%m%d"])]),
        timezone=rng.choice([None, None, "Europe/Madrid"]),
    )


@cache
def _workbooks():
    rows = [ods_row(ods_text("t"), ods_text("y")), ods_row(ods_number(1, repeats=2))]
    return [xls([0.5, 1.5], "[h]:mm"), xlsx([45_292, 45_293], "d/m/yy"), ods(rows)]


def workbooks(rng):
    content = rng.choice(_workbooks())
    if content.startswith(b"PK"):  # a changed byte would only fail the archive's checksum
        archive = zipfile.ZipFile(io.BytesIO(content))
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
        sheet = "content.xml" if "content.xml" in parts else "xl/worksheets/sheet1.xml"
        content = zipped(parts | {sheet: mutations.of_text(rng, parts[sheet])})
    else:
        content = mutations.of_bytes(rng, content)
    read_dataset(walk(), kept(content))


def _show(path):
    result = driftline.open(path)
    str(result)
    result.to_dict()
    result.to_pandas()


def json_results(rng):
    text = rng.choice(sorted(STORED.glob("results/*.json"))).read_text("utf-8")
    if rng.random() < 0.2:
        _show(kept(mutations.of_text(rng, text)))
    else:
        _show(kept(json.dumps(mutations.of_tree(rng, json.loads(text)))))


def netcdf_results(rng):
    content = rng.choice(sorted(STORED.glob("results/*.nc"))).read_bytes()
    _show(kept(mutations.of_bytes(rng, content)))


@cache
def _case(name):
    case = json.loads((STORED / "cases.json").read_text("utf-8"))[name]
    return case, driftline.load(STORED / "inputs" / case["model"])


def _resume(name, path):
    case, model = _case(name)
    data = STORED / "inputs" / case["data"]
    if case["command"] == "filter":
        model.filter(data, checkpoint=path, **case["keywords"])
        return
    with data.open() as file, model.online(checkpoint=path, **case["keywords"]) as stream:
        for row in csv.DictReader(file):
            stream.update(row)


def checkpoints(rng):
    """Most are written with a right checksum, in the release's format or in the latest."""
    name = rng.choice(RESUMED)
    content = (STORED / "checkpoints" / f"{name}.checkpoint").read_bytes()
    path = Path(kept(content))
    if rng.random() < 0.5:
        _resume(name, path)
    saved = checkpoint_file.read_checkpoint(path)
    version = saved.pop("format")
    checkpoint_file.write_checkpoint(path, mutations.of_tree(rng, saved))
    content = b"driftline checkpoint %d\n" % version + path.read_bytes().partition(b"\n")[2]
    kept(mutations.of_bytes(rng, content) if rng.random() < 0.1 else content)
    _resume(name, path)


TARGETS = {
    target.__name__: target
    for target in (
        models,
        settings,
        tables,
        dates,
        workbooks,
        json_results,
        netcdf_results,
        checkpoints,
    )
}
