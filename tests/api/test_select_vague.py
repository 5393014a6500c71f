"""`select` warns when the width of a start or prior decides the ranking, and only then."""

import numpy as np
import pytest

import driftline

pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")

LEVEL = "const start = 5; state x; obs y; observe { y ~ Normal(x, 1) }\n"
STILL = LEVEL + "init { x ~ Normal(0, start) }; step { x' ~ Normal(x, 0.2) }"
RIVALS = {
    "the start of slope": "const width = 1; state slope; "
    + LEVEL
    + """
        init { x ~ Normal(0, start); slope ~ Normal(0, width) }
        step { x' ~ Normal(x + slope, 0.2); slope' = slope }""",
    "the prior of slope": "const width = 1; param slope ~ Normal(0, width); "
    + LEVEL
    + """
        init { x ~ Normal(0, start) }; step { x' ~ Normal(x + slope, 0.2) }""",
}


def selected(rival, slope, **settings):
    y = 3 + slope * np.arange(60) + np.random.default_rng(0).standard_normal(60)
    models = {"still": driftline.parse(STILL), "rising": driftline.parse(RIVALS[rival])}
    return driftline.select(models, {"y": y}, set=settings)


@pytest.mark.parametrize("rival", RIVALS)
def test_a_width_that_turns_the_ranking_is_named(rival):
    narrow, wide = (selected(rival, 0.12, width=width) for width in (0.3, 1e6))
    assert (narrow.best, wide.best) == ("rising", "still")
    assert narrow.warning_codes == [] and wide.warning_codes == ["prior-decides"]
    assert rival in wide.warnings[0]
    advised = float(wide.warnings[0].split()[-1].rstrip("."))
    mended = selected(rival, 0.12, width=advised)
    assert (mended.best, mended.warning_codes) == ("rising", [])


@pytest.mark.parametrize("rival", RIVALS)
@pytest.mark.parametrize(
    ("slope", "settings"),
    [(1, {"width": 1e6}), (0, {"width": 1e6}), (0.12, {"width": 0.3, "start": 1e7})],
    ids=["strong slope", "no slope", "shared start"],
)
def test_a_width_that_does_not_is_passed_over(rival, slope, settings):
    assert selected(rival, slope, **settings).warning_codes == []


def test_a_vague_prior_for_a_scale():
    text = STILL.replace("Normal(x, 1)", "Normal(x, r)")
    y = 1.5 * np.random.default_rng(1).standard_normal(60)
    found = {}
    for top in (4, 1e3):
        free = driftline.parse(f"const top = {top}; param r ~ Uniform(0, top); {text}")
        models = {"fixed": driftline.parse(STILL), "free": free}
        result = driftline.select(models, {"y": y}, draws=100, seed=1)
        found[result.best] = "prior-decides" in result.warning_codes
    assert found == {"free": False, "fixed": True}
