import numpy as np
import pytest

import driftline
from driftline.render.charts import figure

pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")

SEASONAL = """
state waves[12], level
output fitted = level + waves @ fourier_basis(t, 12, period=52.18)
obs y
init {
  waves ~ Flat()
  level ~ Flat()
}
step {
  waves' ~ Normal(waves, 0.05)
  level' ~ Normal(level, 0.5)
}
observe { y ~ Normal(fitted, 1) }
"""


def test_a_season_leaves_room_for_the_rest_and_its_flat_start_spoils_no_axis():
    t = np.arange(208)
    y = 100 + 10 * np.sin(2 * np.pi * t / 52.18) + np.random.default_rng(0).normal(size=208)
    result = driftline.parse(SEASONAL).forecast({"t": t, "y": y}, steps=10)
    assert np.nanmax(result.record.past["level"]["sd"]) > 1e3
    panels = result.panels()
    assert [panel.label for panel in panels] == ["y", "level", "fitted", "waves, all 12 elements"]
    for axes in figure(panels, "", shown=False).axes:
        assert np.ptp(axes.get_ylim()) < 100
        assert axes.dataLim.x0 == 8
        assert any(np.isfinite(line.get_ydata()[:44]).any() for line in axes.lines)
