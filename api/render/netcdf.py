"""NetCDF files: ArviZ's groups, with the result's JSON in the attribute `record`.

A long array that a group holds already is not written again as text. In its place the JSON has
`{"<array>": [group, variable, index]}`, where the index picks one statistic, or is empty.
"""

from __future__ import annotations

import io
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from driftline.render.formats import json_text
from driftline.results.record import plain

_ARRAY, _LONG = "<array>", 100
_READ_ALL = """
import os, sys, time, h5py
print(os.getpid(), time.process_time(), flush=True)
def read(_, item):
    list(item.attrs.values())
    if isinstance(item, h5py.Dataset) and item.dtype.kind == "O":
        item[()]
with h5py.File(sys.argv[1]) as file:
    read("/", file)
    file.visititems(read)
"""


def write(
    path: Path, record: Mapping[str, Any], groups: Mapping[str, Any], attributes: dict[str, Any]
) -> None:
    import xarray

    places = {_fingerprint(values): (place, values) for place, values in _arrays(groups)}

    def shortened(item: Any) -> Any:
        if isinstance(item, Mapping):
            return {key: shortened(value) for key, value in item.items()}
        if _is_long(item):
            found = places.get(_fingerprint(item))
            if found and np.array_equal(found[1], item, equal_nan=True):
                return {_ARRAY: found[0]}
        return item

    root = xarray.Dataset(attrs=attributes | {"record": json_text(plain(shortened(record)))})
    # HDF5 can crash the process when a write fails, so it never sees the disk.
    content = io.BytesIO()
    xarray.DataTree.from_dict({"/": root, **groups}).to_netcdf(content, engine="h5netcdf")
    path.write_bytes(content.getbuffer())


def read(path: Path) -> tuple[Any, dict[str, Any]]:
    """The JSON, and the groups."""
    import xarray

    _require_readable(path)
    with xarray.open_datatree(path, engine="h5netcdf") as tree:
        groups = {name: child.to_dataset().load() for name, child in tree.children.items()}
        written = tree.attrs["record"]

    def restored(item: dict[str, Any]) -> Any:
        if list(item) != [_ARRAY] or not isinstance(item[_ARRAY], list):
            return item
        group, variable, index = item[_ARRAY]
        return groups[group][variable].values[tuple(index)]

    return json.loads(written, object_hook=restored), groups


def _require_readable(path: Path) -> None:
    """HDF5 can loop for ever on a damaged file, or crash, so another process reads it first.

    One that cannot start, as in an embedded Python, says nothing about the file.
    """
    command = [sys.executable, "-P", "-c", _READ_ALL, os.fspath(path)]
    try:
        child = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    except OSError:
        return
    with child:
        assert child.stdout
        if not (started := child.stdout.readline()):
            return
        pid, importing = started.split()  # on Windows the child is only a launcher
        # Many times what a sound file takes, on a machine as slow as this one.
        _kill_after(3 + path.stat().st_size / 1e6 + 4 * float(importing), int(pid), child)
    if child.returncode:
        raise ValueError("HDF5 cannot read it")


def _kill_after(processor_seconds: float, pid: int, child: subprocess.Popen[bytes]) -> None:
    import psutil

    with suppress(psutil.NoSuchProcess):
        reader = psutil.Process(pid)
        limit = sum(reader.cpu_times()[:2]) + processor_seconds
        while child.poll() is None:
            time.sleep(0.01)
            if sum(reader.cpu_times()[:2]) > limit:
                reader.kill()


def _arrays(groups: Mapping[str, Any]) -> Iterator[tuple[list[Any], np.ndarray]]:
    for group, dataset in groups.items():
        for name, variable in dataset.variables.items():
            if "draw" not in variable.dims and _is_long(values := variable.values):
                stacked = variable.dims[0] == "statistic"
                for index in np.ndindex(values.shape[:stacked]):
                    yield [group, name, list(index)], values[index]


def _is_long(item: Any) -> bool:
    return isinstance(item, np.ndarray) and item.size >= _LONG and item.dtype.kind in "if"


def _fingerprint(values: np.ndarray) -> tuple[Any, ...]:
    return values.shape, values.dtype.str, hash(values.tobytes())
