"""A notice says when a model can be rewritten to fit far faster."""

import pytest

import driftline

DECAY = """param rate ~ Uniform(0.5, 1); state x; obs y
{start}; step {{ x' = rate * x {noise} }}; observe {{ y ~ StudentT(4, x, 1) }}"""
DRAWN = "init { x ~ LogNormal(1, 0.2) }"
DECLARED = "param first ~ LogNormal(1, 0.2); init { x = first }"


@pytest.mark.parametrize(
    ("start", "noise", "advised"),
    [(DRAWN, "", True), (DECLARED, "", False), (DRAWN, "+ w", False)],
)
def test_a_drawn_start_with_no_noise_after_it(start, noise, advised):
    text = DECAY.format(start=start, noise=noise)
    if noise:
        text = text.replace("step {", "step { w ~ Normal(0, 1);")
    result = driftline.parse(text).fit({"y": [2.9, 2.1, 1.8]}, method="smc", seed=1)
    assert any("starting value as a param" in notice for notice in result.notices) == advised
