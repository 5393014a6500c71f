"""What interval arithmetic proves must hold at every point, and it must prove the usual signs."""

import numpy as np
import pytest

from driftline.compiler.ir import arrays
from driftline.compiler.ir.evaluate import evaluate_batch
from driftline.compiler.ir.graph import apply, concat, symbol, where
from driftline.compiler.structure.intervals import between, range_of

ANY, ABOVE_0, FROM_0 = (symbol("param", name) for name in "abc")
KNOWN = {ABOVE_0: between((), 0.0, np.inf, positive=True), FROM_0: between((), 0.0, np.inf)}


def exp(x):
    return apply("exp", x)


@pytest.mark.parametrize(
    ("node", "positive"),
    [
        (exp(ANY) / ABOVE_0 + FROM_0, True),
        (apply("sigmoid", ANY) + apply("softplus", ANY), True),
        (apply("sqrt", 1 + ANY * ANY) ** ANY, True),
        (apply("maximum", ANY, ABOVE_0), True),
        (where(ANY > 0, ABOVE_0, 2.0), True),
        (arrays.matmul(concat([ABOVE_0, FROM_0]), concat([exp(ANY), FROM_0])), True),
        (ABOVE_0 * FROM_0, False),
        (ABOVE_0 + ANY, False),
        (1 + apply("sqrt", ANY), False),
        (ABOVE_0 - FROM_0, False),
        (apply("minimum", FROM_0, ABOVE_0), False),
        (where(ANY > 0, ABOVE_0, FROM_0), False),
        (arrays.total(concat([ABOVE_0, ANY])), False),
    ],
)
def test_bounds_and_signs_agree_with_the_values_at_random_points(node, positive):
    a, b, c = np.random.default_rng(0).normal(size=(3, 1000))
    (values,) = evaluate_batch([node], {ANY: a, ABOVE_0: abs(b), FROM_0: c.clip(0)}, 1000)
    found = range_of(node, KNOWN, in_domain=False)
    assert not ((values < found.lower) | (values > found.upper)).any()
    assert found.positive == (values > 0).all() == positive
