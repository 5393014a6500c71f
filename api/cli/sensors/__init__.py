"""`driftline sensors`: the flags of each front end. The work is imported only when it runs."""

from __future__ import annotations

import math
import re
from typing import Any

import click

from driftline.cli import flags
from driftline.cli.flags import reading

_SECONDS = {
    **dict.fromkeys(("", "s", "sec", "second"), 1.0),
    **dict.fromkeys(("m", "min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), 86_400.0),
    "ms": 0.001,
}
_SPEEDS = {"air": 343.0, "water": 1500.0}


class _Number(click.ParamType):
    """A finite number between two bounds, or a word that stands for one."""

    name = "X"

    def __init__(self, low: float = -math.inf, high: float = math.inf, **words: float) -> None:
        self.low, self.high, self.words = low, high, words

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            number = float(self.words.get(value, value))
        except ValueError:
            number = math.nan
        if not self.low < number < self.high:
            bounds = [("above", self.low), ("below", self.high)]
            limits = " and".join(f" {word} {x:g}" for word, x in bounds if math.isfinite(x))
            words = "".join(f", or {word}" for word in self.words)
            self.fail(f"{value!r} is not a number{limits}{words}", param, ctx)
        return number


class _Duration(click.ParamType):
    name = "SPAN"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        parts = re.fullmatch(r"\s*(\d*\.?\d+|\d+\.)\s*([a-z]*)\s*", str(value).lower())
        unit = parts and _SECONDS.get(parts[2], _SECONDS.get(parts[2].removesuffix("s")))
        if not (parts and unit and 1e-6 <= float(parts[1]) * unit < 1e10):
            self.fail(f"{value!r} is not a span such as 100ms, 1s, 5min, 1h or 1d", param, ctx)
        return float(parts[1]) * unit


class _List(click.ParamType):
    """Numbers that are not negative, joined by commas. A pair may also be a range: 100-4000."""

    def __init__(self, kind: type, name: str, counts: range) -> None:
        self.kind, self.name, self.counts = kind, name, counts

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            numbers = tuple(map(self.kind, re.split("[,:-]" if self.kind is float else ",", value)))
        except ValueError:
            numbers = ()
        if len(numbers) not in self.counts:
            self.fail(f"cannot read {value!r}; write it as {self.name}", param, ctx)
        return numbers


_POSITIVE, _ANY, _SPAN = _Number(0, 1e9), _Number(-1e9, 1e9), _Duration()

_by = click.option("--by", metavar="COLUMN", help="Treat each value of this column on its own.")
_writing = flags.together(
    click.option(
        "-o",
        "--output",
        "outputs",
        multiple=True,
        metavar="FILE",
        help="Save as .csv or .json instead of printing CSV. Repeatable.",
    ),
    flags.as_json,
)


def _choice(flag: str, choices: str, help: str) -> flags.Decorator:
    """An option whose first choice is its default."""
    words = choices.split()
    return click.option(
        flag, type=click.Choice(words), default=words[0], show_default=True, help=help
    )


@click.group()
def sensors() -> None:
    """Turn sound levels, radio packets and recordings into tables to filter."""


@sensors.command("levels")
@click.argument("file")
@click.option("--level", metavar="COLUMN", help="The levels in dB, if there is a choice.")
@click.option("--every", type=_SPAN, help="A row for each 30s, 5min, 1h... Default: one in all.")
@flags.together(_by, _writing, reading)
def levels_command(**keywords: Any) -> None:
    """Leq and other indicators from a log of sound levels.

    Each row has the start of its interval, Leq, the levels exceeded 10, 50 and 90% of the time
    (L10, L50, L90), the temporal sound level variance (TSLV), the crest factor (CF), and the
    number of readings. Times that are plain numbers are seconds.

    \b
      driftline sensors levels meter.csv --level LAeq --every 5min
    """
    from driftline.cli.sensors.levels import run

    run(**keywords)


@sensors.command("locate")
@click.argument("file")
@click.option("--anchors", required=True, metavar="FILE", help="Columns anchor, x, y and maybe z.")
@click.option(
    "--calibration",
    metavar="FILE",
    help="Fit the path loss to readings at known places: columns anchor, x, y, maybe z, and "
    "rssi or rssi_mean.",
)
@click.option("--reference", type=_ANY, metavar="DBM", help="Or give the RSSI at 1 m...")
@click.option("--exponent", type=_POSITIVE, help="...and the path-loss exponent. Default: 2.")
@click.option(
    "--height", type=_ANY, metavar="M", help="The emitter's. Default: that of the calibration."
)
@click.option("--every", type=_SPAN, default="1s", show_default=True, help="Time for each fix.")
@_choice(
    "--method",
    "centroid multilateration ratiometric spring",
    "The centroid bears noise best, but is biased inwards. The others are exact on exact ranges.",
)
@_choice("--start", "centroid multilateration", "Where ratiometric and spring begin.")
@click.option("--strongest", default=4, show_default=True, metavar="N", help="Anchors in a fix.")
@click.option(
    "--weight-power",
    type=_Number(0, 100),
    default=2.0,
    show_default=True,
    metavar="Q",
    help="The centroid weights an anchor by 1/range^Q.",
)
@click.option(
    "--estimate-exponents",
    "estimator",
    type=click.Choice(["constrained", "newton", "descent", "closed"]),
    is_flag=False,
    flag_value="constrained",
    help="Refit each link's exponent at the fix, and fix again. Adds columns exponent[0]...",
)
@click.option(
    "--passes", type=click.IntRange(0, 1000), default=1, show_default=True, help="Of that refit."
)
@_choice("--propagation", "log-distance two-ray", "two-ray needs --reference, --height and z.")
@click.option(
    "--reflection",
    type=_Number(-1.001, 1.001),
    default=-0.2,
    show_default=True,
    help="The ground's coefficient, for two-ray.",
)
@click.option(
    "--frequency",
    type=_Number(1, 1e6),
    default=2400.0,
    show_default=True,
    metavar="MHZ",
    help="For two-ray.",
)
@click.option("--ranges", is_flag=True, help="Add range[0]...: from the fix to its anchors.")
@flags.together(_by, _writing, reading)
def locate_command(**keywords: Any) -> None:
    """Positions from radio signal strength (RSSI).

    FILE has a row for each packet, with columns time, anchor and rssi (in dBm), or a time and
    one column named after each anchor. Positions are in metres, and plain times in seconds.

    Each row has the middle of its interval, x, y, and the number of anchors used.

    \b
      driftline sensors locate packets.csv --anchors anchors.csv --calibration survey.csv
      driftline sensors locate packets.csv --anchors anchors.csv --reference -59 --method spring
    """
    from driftline.cli.sensors.locate import run

    run(**keywords)


@sensors.command("bearings")
@click.argument("wav")
@click.option(
    "--geometry", metavar="FILE", help="Columns x, y and maybe z in metres; a row for each channel."
)
@click.option("--spacing", type=_POSITIVE, metavar="M", help="Or the gap along an even line.")
@click.option(
    "--speed",
    type=_Number(0, 1e5, **_SPEEDS),
    required=True,
    metavar="air|water|M/S",
    help="The speed of sound: 343 in air, 1500 in water.",
)
@click.option(
    "--channels", type=_List(int, "1,2,4", range(2, 1025)), help="Use only these, counted from 1."
)
@click.option(
    "--band",
    type=_List(float, "LOW,HIGH", range(2, 3)),
    help="In Hz. Default: up to where the array aliases.",
)
@click.option("--every", type=_SPAN, help="A row for each 0.5s, say, and not for each click.")
@click.option(
    "--threshold",
    type=_POSITIVE,
    default=5.0,
    show_default=True,
    metavar="SDS",
    help="How far a click's energy must rise above the noise.",
)
@click.option("--frame", type=flags.WHOLE, help="Samples in a transform. Default: about 10 ms.")
@_choice(
    "--method",
    "ml sml stmv srmv capon music ar arma whittle",
    "Maximum likelihood (deterministic, stochastic); minimum variance (steered, resampled, "
    "Capon's); MUSIC; or, using each source's own spectrum, AR, ARMA or Whittle's likelihood.",
)
@click.option("--sources", default=1, show_default=True, metavar="N", help="Sounding at once.")
@click.option(
    "--order",
    type=_List(int, "POLES,ZEROS", range(1, 3)),
    default="10,9",
    show_default=True,
    help="For ar and arma.",
)
@_choice("--fit", "tsls mywe", "For ar and arma: least squares or modified Yule-Walker.")
@click.option("--library", metavar="FILE", help="A .json of known sources. Others are 'unknown'.")
@click.option("--enrol", "--enroll", is_flag=True, help="Add to the library, or create it.")
@click.option(
    "--enrol-as", "--enroll-as", metavar="LABEL", help="Enrol the whole recording as one source."
)
@click.option(
    "--tolerance",
    type=_POSITIVE,
    default=1.0,
    show_default=True,
    help="Raise it if one source gets several labels; lower it if two share one.",
)
@click.option("--only", multiple=True, metavar="LABEL", help="Keep these rows alone. Repeatable.")
@click.option("--radians", is_flag=True, help="Give angles in radians, as WrappedNormal needs.")
@_writing
def bearings_command(**keywords: Any) -> None:
    """Labelled bearings from a multichannel WAV file.

    Each click gives a row: its time in seconds, angle in degrees, that angle's variance, a label
    and the SNR in dB. Without a library, sources are named source1, source2... by their spectra.

    For a line of sensors the angle is from broadside, positive towards the first channel's end.
    Otherwise it is the azimuth, anticlockwise from +x, and an elevation is given too.

    \b
      driftline sensors bearings dive.wav --spacing 0.05 --speed water -o bearings.csv
      driftline sensors bearings room.wav --geometry mics.csv --speed air --every 0.5s
    """
    from driftline.cli.sensors.bearings import run

    run(**keywords)
