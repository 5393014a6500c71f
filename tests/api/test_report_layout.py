"""Reports as a real browser lays them out, on a desk and on a phone. One browser measures all."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

import driftline
from driftline.render.charts import figure
from driftline.render.panel_plots import across_series

from support.shared_data import CHECKOUT

pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")

DESK, PHONE = 1280, 390
NILE = CHECKOUT / "examples" / "nile"
FIXED = {"level_sd": 38.3, "noise_sd": 122.9}
MARKUP = "<img src=x>$\\oops{$&\"'"
LONG = "Upper Teesdale National Nature Reserve, the plot to the {}"
LABELS = [MARKUP, LONG.format("north"), LONG.format("south")]
SITES = """series column="site"
each param growth ~ Normal(0, 1)
state x; obs y
init { x ~ Normal(0, 1) }; step { x' ~ Normal(x + growth, 0.2) }; observe { y ~ Normal(x, 0.5) }
"""
PAGES = ("wrong", "profile", "backtest", "three", "crowd", "by")

MEASURE = """
function measure(frame) {
  const page = frame.contentDocument, box = (e) => e.getBoundingClientRect();
  const all = (what, under = page) => [...under.querySelectorAll(what)];
  const within = (a, b) => a.left > b.left - 2 && a.right < b.right + 2 && a.top > b.top - 2
    && a.bottom < b.bottom + 2;
  const meet = (a, b) => Math.min(a.right, b.right) - Math.max(a.left, b.left) > 1
    && Math.min(a.bottom, b.bottom) - Math.max(a.top, b.top) > 4;
  all("details").forEach((e) => { e.open = true; });
  const pictures = all("svg").filter((e) => box(e).width).map((svg) => {
    const texts = all("text", svg), scale = box(svg).width / svg.viewBox.baseVal.width;
    const words = (found) => found.map((e) => e.textContent);
    return {
      section: svg.closest("section").querySelector("h2").textContent,
      share: box(svg).width / box(svg.closest("section")).width,
      words: words(texts),
      pixels: texts.map((e) => scale * parseFloat(getComputedStyle(e).fontSize)),
      cut: words(texts.filter((e) => !within(box(e), box(svg)))),
      overlaid: words(texts.filter((a) => texts.some((b) => a != b && meet(box(a), box(b))))),
    };
  });
  const scrolls = (e) => e.scrollWidth > e.clientWidth;
  return {
    pictures, figures: all("figure").length, images: all("img").length,
    scrolling: [page.documentElement, ...all("table").map((e) => e.parentNode)]
      .filter(scrolls).length,
    equations: all("math").filter((e) => box(e).width > 50).length,
    warnings: all(".warnings").map((e) => box(e).top),
    texts: all("td, figcaption, pre").map((e) => e.textContent),
  };
}
onload = () => {
  const frames = [...document.querySelectorAll("iframe")];
  const found = Object.fromEntries(frames.map((f) => [f.name, measure(f)]));
  document.body.textContent = JSON.stringify(found);
};
"""


def sites(labels):
    """Each grows at its own rate, the first the slowest, and they start at different times."""
    rows = [
        (label, 2000 + k % 3 + t, k * t / 50) for k, label in enumerate(labels) for t in range(6)
    ]
    return dict(zip(("site", "year", "y"), map(list, zip(*rows, strict=True)), strict=True))


@pytest.fixture(scope="module")
def results():
    nile = driftline.parse((NILE / "nile.ssm").read_text() + f"# </pre>{MARKUP}\n")
    data, panel = NILE / "nile.csv", driftline.parse(SITES)
    odd = {"site": [MARKUP] * 2, "volume": [900, 950]}
    found = {
        "wrong": nile.smooth(data, set={"level_sd": 1, "noise_sd": 60}),
        "profile": nile.profile(data, param="level_sd", set={"noise_sd": 122.9}),
        "backtest": nile.backtest(data, steps=2, first=80, set=FIXED),
        "three": panel.smooth(sites(LABELS)),
        "crowd": panel.smooth(sites([f"S{k}" for k in range(100)])),
        "by": nile.filter(odd, by="site", set=FIXED),
    }
    for name in ("three", "crowd"):
        found[name].check_residuals(False)
    return found


@pytest.fixture(scope="module")
def seen(results, tmp_path_factory):
    if (browser := shutil.which("chromium")) is None:
        assert not os.environ.get("CI"), "CI must install chromium"
        pytest.skip("chromium is not on PATH")
    folder, frames = tmp_path_factory.mktemp("reports"), ""
    for name, result in results.items():
        result.save(folder / f"{name}.html")
        for width in (DESK, PHONE):
            frames += f'<iframe src="{name}.html" name="{name} {width}" width="{width}"></iframe>'
    (folder / "frames.html").write_text(f"<script>{MEASURE}</script><body>{frames}</body>")
    flags = [
        "--headless",
        "--hide-scrollbars",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--allow-file-access-from-files",
        "--dump-dom",
    ]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    flags += [f"--user-data-dir={folder / 'profile'}", (folder / "frames.html").as_uri()]
    ran = subprocess.run([browser, *flags], capture_output=True, timeout=180, check=True)
    return json.loads(html.unescape(re.search("<body>(.*)</body>", ran.stdout.decode(), re.S)[1]))


@pytest.mark.parametrize("width", [DESK, PHONE])
@pytest.mark.parametrize("name", PAGES)
def test_all_of_a_page_can_be_read(seen, name, width):
    page = seen[f"{name} {width}"]
    assert page["scrolling"] == 0 and page["equations"] >= 4
    assert len(page["pictures"]) == page["figures"] > 0
    for picture in page["pictures"]:
        assert picture["cut"] == picture["overlaid"] == []
        assert 10 <= min(picture["pixels"]) <= max(picture["pixels"]) <= 17
        if width == PHONE or picture["section"] in ("States", "One row ahead", "Series"):
            assert picture["share"] > 0.98


@pytest.mark.parametrize("width", [DESK, PHONE])
def test_warnings_are_on_the_first_screen_and_text_stays_text(seen, width):
    (top,) = seen[f"wrong {width}"]["warnings"]
    assert 0 < top < 300
    assert not any(seen[f"{name} {width}"]["images"] for name in PAGES)
    assert any(f"</pre>{MARKUP}" in text for text in seen[f"wrong {width}"]["texts"])
    three = seen[f"three {width}"]
    assert {*LABELS, f"site {MARKUP}"} <= set(three["texts"])
    assert {MARKUP, f"site {MARKUP}"} <= set(seen[f"by {width}"]["texts"])
    legend = three["pictures"][0]["words"][-3:]
    assert legend[0] == MARKUP and [words[-5:] for words in legend[1:]] == ["north", "south"]


def test_a_crowd_names_its_extremes(results):
    (own,) = (part for part in results["crowd"].sections() if "own" in part.heading)
    assert own.tables[0]["series"].tolist() == ["S0", "S1", "S2", "S97", "S98", "S99"]


@pytest.mark.parametrize("start", [0, np.datetime64("2020-01-01T00", "us")])
def test_the_median_counts_each_series_once_whatever_its_times(start):
    # Series k is the line k + t. The last has far more rows, and the first ends early.
    times = [np.array([0, 50]), *(np.array([0, k, 100]) for k in range(1, 6)), np.arange(101)]
    time, points, running = across_series([(start + t, k + t) for k, t in enumerate(times)])
    assert time.tolist() == (start + np.arange(101)).tolist()
    assert running.tolist() == [7] * 51 + [6] * 50
    np.testing.assert_allclose(points[1] - np.arange(101), [3] * 51 + [3.5] * 50)


def test_the_median_is_solid_only_where_nearly_all_series_run(results):
    (axes,) = figure(results["crowd"].panels()[:1], "", shown=False).axes
    (solid,) = (line for line in axes.lines if line.get_linewidth() == 2)
    assert solid.get_xdata()[np.isfinite(solid.get_ydata())].tolist() == [2002, 2003, 2004, 2005]


def test_the_plots_of_residuals_show_the_classical_figures(results):
    from scipy import stats
    from statsmodels.tsa.stattools import acf

    residuals = results["wrong"].residuals
    z, (quantiles, lags) = residuals.standardised["volume"], residuals.panels()[-2:]
    left, right = figure([quantiles, lags], "", shown=False).axes
    normal = stats.norm.ppf((np.arange(100) + 0.5) / 100)
    np.testing.assert_allclose(left.lines[-1].get_data(), [normal, np.sort(z)])
    heights = [ends[1, 1] for ends in right.collections[0].get_segments()]
    np.testing.assert_allclose(heights, acf(z, nlags=20)[1:])
