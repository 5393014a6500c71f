"""The quick triangular factor either matches LAPACK's QR or declines."""

import numpy as np
import pytest

import driftline
from driftline.compiler.runtime import BLOCK, LANES
from driftline.compiler.runtime.dense import factor_by_squaring
from driftline.compiler.runtime.intrinsics import pointer
from driftline.compiler.runtime.jit import entry

SHAPES = [(16, 16), (17, 40), (22, 23), (40, 80), (43, 61)]


@entry
def _call(lower, wide, room):
    order, width = wide.shape
    return factor_by_squaring(pointer(lower), pointer(wide), width, order, width, pointer(room))


def factor(wide):
    order, width = wide.shape
    lower = np.full((order, order), np.nan)
    room = np.full((width + order + BLOCK + 1, -(-order // LANES) * LANES), np.nan)
    room[-1] = 7
    done = _call(lower, wide, room)
    assert (room[-1] == 7).all()
    return lower if done else None


def by_qr(wide):
    upper = np.linalg.qr(wide.T, mode="r")
    return upper.T * np.sign(np.diag(upper))


def random_rows(shape):
    return np.random.default_rng(shape).normal(size=shape) + 5 * np.eye(*shape)


@pytest.mark.parametrize("shape", SHAPES)
def test_it_matches_qr_in_any_units_and_with_blocks_of_zeros(shape):
    units = np.logspace(-9, 9, shape[0])[:, None]
    for wide in (random_rows(shape), np.tril(np.triu(random_rows(shape), -3), 5)):
        np.testing.assert_allclose(factor(wide * units) / units, by_qr(wide), atol=1e-11)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_row_of_zeros_gets_a_column_of_zeros(shape):
    wide, kept = random_rows(shape), ~np.isin(np.arange(shape[0]), [0, 4, 5, 6, 7, shape[0] - 1])
    expected = np.zeros((shape[0],) * 2)
    expected[np.ix_(kept, kept)] = by_qr(wide[kept])
    np.testing.assert_allclose(factor(wide * kept[:, None]), expected, atol=1e-11)


@pytest.mark.parametrize("apart", [0, 1e-12, 1e-6, 1e-3, np.nan, np.inf])
@pytest.mark.parametrize("row", [2, 9, 21])
def test_it_declines_where_squaring_would_lose_digits(row, apart):
    wide = random_rows((22, 30))
    wide[row] = wide[0] - 2 * wide[1] + apart * wide[row]
    assert factor(wide) is None


def test_a_kernel_calls_it_by_name():
    model = driftline.parse("""
        state x[16]; obs y
        init { x ~ Normal(0, 1) }
        step { x' ~ Normal(x, 1) }
        observe { y ~ Normal(sum(x), 4) }
    """)
    found = model.filter({"y": [np.nan, 0.0]}).log_likelihood
    assert found == pytest.approx(-0.5 * np.log(2 * np.pi * 48))
