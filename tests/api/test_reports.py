"""Reports, pictures, and what terminals and notebooks show."""

import html
import io
import re
import shlex
from unittest import mock
from xml.etree import ElementTree

import numpy as np
import pytest

import driftline
from driftline.cli import main
from driftline.common.errors import Source
from driftline.dsl import parser
from driftline.inference.core.results import Run, Summary
from driftline.inference.diagnostics import residuals
from driftline.render import arviz_plots, terminal
from driftline.render.report import mathml

FIXED = {"level_sd": 38.3, "noise_sd": 122.9}
SET = "--set level_sd=38.3 --set noise_sd=122.9"
WRONG = "filter nile.ssm nile.csv --set level_sd=1 --set noise_sd=60"


def command_of(page):
    return shlex.split(html.unescape(re.search(r'<pre id="command">(.*)</pre>', page, re.S)[1]))


def numbers(found):
    """All but what two runs with one seed may differ in."""
    if not isinstance(found, dict):
        return found
    passing = ("seconds", "effort", "notices", "residuals", "disturbances")
    return {key: numbers(value) for key, value in found.items() if key not in passing}


def by_hand(model, data, run, command="smooth"):
    with mock.patch("driftline.inference.jobs.solve", lambda *_: run):
        result = getattr(model, command)(data, seed=1)
    result.check_residuals(False)
    return result


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("check nile.ssm", "The model is valid"),
        ("check nile.ssm nile.csv --prior", "within what the priors can produce"),
        ("simulate nile.ssm --steps 5", "5 rows of simulated data"),
        (f"forecast nile.ssm nile.csv --steps 3 {SET} --no-residuals", "forecast to be 798"),
        (f"select nile.ssm other.ssm --data nile.csv {SET}", "J(t)"),
        (f"filter nile.ssm two.csv --by site {SET}", "2 series by site"),
        pytest.param(
            f"compare nile.ssm nile.csv --methods kalman,ekf {SET}",
            "The methods agree",
            marks=pytest.mark.pymc,
        ),
    ],
)
def test_every_command_has_a_report_whose_last_line_repeats_it(cli, folder, line, words):
    (folder / "other.ssm").write_text((folder / "nile.ssm").read_text().replace("1000", "900"))
    (folder / "two.csv").write_text("site,year,volume\na,1,900\na,2,950\nb,1,800\nb,2,820\n")
    first = cli(f"{line} -o report.html --json").json
    page = (folder / "report.html").read_text()
    assert words in page and "<math" in page
    assert not re.search(r'<script|<link|src=|href="(?!#)|url\((?!#)', page)
    assert numbers(cli(" ".join([*command_of(page)[1:], "--json"])).json) == numbers(first)


def test_a_python_run_is_repeated_by_its_command(folder):
    text = (folder / "nile.csv").read_text().replace("volume", "it's $flow")
    (folder / "-my data.csv").write_text(text)
    model = driftline.load("nile.ssm", set={"level_sd": np.float64(1 / 3) * 100})
    result = model.filter(
        "-my data.csv",
        method="bootstrap",
        particles=500,
        set={"noise_sd": 120},
        column={"volume": "it's $flow"},
        missing=[-999, "x y"],
        sort=True,
        residuals=False,
    )
    assert main([*command_of(result.to_html())[1:], "-o", "again.csv", "--no-residuals"]) == 0
    result.save("first.csv")
    assert (folder / "again.csv").read_text() == (folder / "first.csv").read_text()
    unfiled = driftline.parse(model.source.text).check({"volume": [1, 2]}).to_html()
    assert command_of(unfiled) == ["driftline", "check", "model.ssm", "data.csv"]
    assert "as model.ssm" in unfiled and "as data.csv" in unfiled


def test_the_command_line_checks_residuals_and_python_waits_to_be_asked(cli):
    assert "residuals are biased" in cli(WRONG).err
    assert cli(f"{WRONG} --json").json["residuals"]["volume"]["mean"] < -1
    assert "warning" not in cli(f"{WRONG} --no-residuals").err
    result = driftline.load("nile.ssm").filter("nile.csv", set={"level_sd": 1, "noise_sd": 60})
    assert result.warnings == [] and "residuals" not in result.to_dict()
    with pytest.warns(driftline.DriftlineWarning, match="one-step residuals"):
        page = result.to_html()
    assert page.index("residuals are biased") < page.index("<math")
    assert "residuals-biased" in result.warning_codes
    assert result.to_html() == page  # the check is made, and warns, only once


def test_a_failed_check_does_not_lose_the_result(cli, monkeypatch):
    monkeypatch.setattr(residuals, "one_step", lambda *_: 1 / 0)
    ran = cli(f"filter nile.ssm nile.csv {SET} --json")
    assert ran.status == 0 and "residuals could not be checked" in ran.err
    assert ran.json["log_likelihood"] == pytest.approx(-639.7117, abs=1e-3)


def test_pictures_are_what_their_names_say(cli, folder):
    assert cli(f"filter nile.ssm nile.csv {SET} -o a.png -o a.svg").status == 0
    assert (folder / "a.png").read_bytes().startswith(b"\x89PNG")
    assert ElementTree.parse(folder / "a.svg").getroot().tag.endswith("svg")
    assert "kalman: mean, 90% band" in (folder / "a.svg").read_text()
    assert ".json or .html" in cli("check nile.ssm -o a.png").err


def test_a_long_wide_result_stays_small():
    model = driftline.parse(
        "state x[25]; obs y\ninit { x ~ Normal(0, 1) }\nstep { x' ~ Normal(x, 1) }\n"
        "observe { y ~ Normal(x[0], 1) }"
    )
    noise = np.random.default_rng(0).standard_normal((100_000, 25))
    states = {"x": Summary(noise, noise, noise - 1, noise, noise + 1)}
    page = by_hand(model, {"y": noise[:, 0]}, Run("kalman", states)).to_html()
    assert len(page) < 1_000_000 and 'aria-label="x[24]"' in page


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("a - (b - c)", "a−(b−c)"),
        ("(a + b) * c", "(a+b)⋅c"),
        ("a * -b", "a⋅(−b)"),
        ("-(a + b)", "−(a+b)"),
        ("(a + b) / c * d", "mfrac[a+b;c]⋅d"),
        ("a / (b * c)", "mfrac[a;b⋅c]"),
        ("(-a) ** 2", "msup[(−a);2]"),
        ("-a ^ 2", "−msup[a;2]"),
        ("(a ** b) ** c", "msup[(msup[a;b]);c]"),
        ("(a + b)[0]", "msub[(a+b);0]"),
        ("sigma_x < 2e-7", "msub[σ;x]<2×msup[10;−7]"),
        ("(a or b) and c", "(aorb)andc"),
        ("1 + (a if b else c)", "1+({aifbcotherwise)"),
        ("[i for i in range(3)]", "[ifori∈range(3)]"),
    ],
)
def test_equations_keep_their_meaning(written, read):
    def flat(node):
        parts = [flat(child) for child in node]
        if node.tag in ("mfrac", "msup", "msub"):
            return f"{node.tag}[{';'.join(parts)}]"
        return (node.text or "").strip() + "".join(parts)

    (line,) = mathml.equations(parser.parse(Source(f"const k = {written}")), {})["Constants"]
    assert flat(ElementTree.fromstring(line)) == f"k={read}"


def test_an_overridden_const_shows_the_value_that_was_used():
    text = """const k = 777; state x; obs y
        init { x = k }; step { x' = x }; observe { y ~ Normal(x, 1) }"""
    (line, *_) = re.findall("<math.*?</math>", driftline.parse(text).check(set={"k": 5}).to_html())
    assert "<mn>5</mn>" in line and "777" not in line


def test_a_plot_has_the_readings_and_the_band_that_the_result_gives(folder):
    from matplotlib import pyplot

    result = driftline.load("nile.ssm").filter("nile.csv", set=FIXED)
    (axes,) = result.plot().axes
    mean, readings = (line.get_ydata() for line in axes.lines)
    band, level = axes.collections[0].get_paths()[0].vertices[:, 1], result.states["level"]
    pyplot.close("all")
    assert readings.tolist() == np.loadtxt("nile.csv", delimiter=",", skiprows=1)[:, 1].tolist()
    assert mean.tolist() == level["mean"].tolist()
    assert set(band) == {*level["q05"], *level["q95"]}


@pytest.mark.pymc
@pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")
@pytest.mark.parametrize("kind", [None, *arviz_plots.KINDS])
def test_each_plot_of_draws_is_a_figure(folder, kind):
    from matplotlib import pyplot

    rng = np.random.default_rng(0)
    draws = {name: rng.normal(value, 5, (2, 30)) for name, value in FIXED.items()}
    run = Run("smc", draws=draws, predicted={"volume": rng.normal(900, 99, (2, 30, 20))})
    result = by_hand(driftline.load("nile.ssm"), {"volume": rng.normal(900, 99, 20)}, run, "fit")
    figure = result.plot(kind)
    assert isinstance(figure, pyplot.Figure) and any(axes.has_data() for axes in figure.axes)
    named = {text.get_text().split("\n")[0] for text in figure.findobj(pyplot.Text)}
    for name in ["volume"] if kind == "ppc" else FIXED:
        assert any(name in words for words in named)
    pyplot.close("all")


def test_only_a_terminal_gets_sparklines_and_colour(folder, monkeypatch):
    class Terminal(io.TextIOWrapper):
        def isatty(self):
            return True

    assert terminal.sparkline(np.array([0, 7, np.nan, 3.0]), 10) == "▁█ ▄"
    result = driftline.load("nile.ssm").filter("nile.csv", set=FIXED)
    screen = Terminal(io.BytesIO(), "utf-8")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.delenv("NO_COLOR", raising=False)
    assert terminal.shown(result, io.StringIO()) == f"{result}\n"
    assert "\x1b[" in terminal.shown(result, screen)
    monkeypatch.setenv("NO_COLOR", "1")
    assert "█" in (plain := terminal.shown(result, screen)) and "\x1b" not in plain
    assert "<table>" in result._repr_html_() and "residuals" not in result.to_dict()
