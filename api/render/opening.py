"""Read a saved result back, or say why that cannot be done."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from driftline.common.errors import DataError, UsageError
from driftline.render import netcdf
from driftline.render.akaike import AicSelection
from driftline.render.backtest import Backtest
from driftline.render.by_series import BySeries
from driftline.render.comparison import Comparison
from driftline.render.estimate import Estimate
from driftline.render.forecast import Forecast
from driftline.render.groups import arrays_of
from driftline.render.outline import Outline
from driftline.render.panel import PanelEstimate, PanelSimulated
from driftline.render.panel_backtest import PanelBacktest
from driftline.render.prior_check import PriorCheck
from driftline.render.profile import Profile
from driftline.render.result import Result
from driftline.render.selection import Selection
from driftline.render.simulated import Simulated
from driftline.results import kinds
from driftline.results.record import FORMAT_VERSION, Record

_HDF5 = b"\x89HDF"
_REMEDY = "give a .nc or .json file that was written by -o or save()"

_RESULTS: dict[type[Record], Callable[..., Result]] = {
    kinds.OutlineRecord: Outline,
    kinds.PriorCheckRecord: PriorCheck,
    kinds.SimulatedRecord: Simulated,
    kinds.EstimateRecord: Estimate,
    kinds.ForecastRecord: Forecast,
    kinds.ComparisonRecord: Comparison,
    kinds.SelectionRecord: Selection,
    kinds.AicRecord: AicSelection,
    kinds.ProfileRecord: Profile,
    kinds.BacktestRecord: Backtest,
    kinds.BySeriesRecord: BySeries,
    kinds.PanelBacktestRecord: PanelBacktest,
    kinds.PanelRecord: PanelEstimate,
    kinds.PanelSimulatedRecord: PanelSimulated,
}


def result_of(record: Record) -> Result:
    """The result that shows a record."""
    if isinstance(record, kinds.OfSeries):  # it shows a series only when asked
        return _RESULTS[type(record)](record)
    parts: Any = {name: result_of(part) for name, part in record.parts().items()}
    kind = _RESULTS[type(record)]
    return kind(record, parts) if parts else kind(record)


def open(path: str | os.PathLike[str]) -> Result:
    """The result saved at `path`, of the class that its run gave. It reads no other file.

    A .nc file keeps all of a result, and a .json file all but the draws and the data.

    Raises:
        DataError: if the file is neither, or is damaged, or is of a later format.
    """
    if not isinstance(path, str | os.PathLike):
        raise UsageError("open takes the path of a saved result", hint=_REMEDY)
    file = Path(path)
    try:
        with file.open("rb") as stream:
            is_netcdf = stream.read(len(_HDF5)) == _HDF5
    except OSError as error:
        raise DataError(f"cannot read {file}: {error.strerror}", hint=_REMEDY) from None
    try:
        if is_netcdf:
            content, groups = netcdf.read(file)
        else:
            content, groups = json.loads(file.read_bytes()), {}
        _require_known_version(file, content["format_version"])
        result = result_of(kinds.from_dict(content))
        result.record.share(constants=arrays_of(groups.pop("constants", None)))
        result.restore(groups)
        _try_out(result)
    except DataError:
        raise
    except Exception:  # a value of the wrong kind can fail in any way
        raise DataError(f"{file} is damaged, or is not a Driftline result", hint=_REMEDY) from None
    return result


def _try_out(result: Result) -> None:
    """Use each value once, so that a damaged file is refused here and not when it is shown."""
    str(result)
    result.record.to_dict()
    with suppress(UsageError):  # not every result has a table
        result.to_pandas()


def _require_known_version(file: Path, version: int) -> None:
    if version > FORMAT_VERSION:
        raise DataError(
            f"{file} has format version {version}, and this Driftline reads up to {FORMAT_VERSION}",
            hint="upgrade Driftline",
        )
