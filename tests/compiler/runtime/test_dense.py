"""The routines for large matrices, against LAPACK, and which way a factor is found."""

import numpy as np
import pytest

import driftline
from driftline.compiler.fingerprint import fingerprint
from driftline.compiler.linalg import triangularise_values
from driftline.compiler.runtime import LANES, dense, factoring_size, squares
from driftline.compiler.runtime.dense import BY_ROTATIONS, BY_SQUARING
from driftline.compiler.runtime.intrinsics import pointer
from driftline.compiler.runtime.jit import entry

SHAPES = [(16, 16), (17, 40), (22, 23), (40, 80), (43, 61)]


@entry
def _factor(lower, wide, order, width, room, may_square):
    out, apart, rows, stride = pointer(lower), lower.shape[1], pointer(wide), wide.shape[1]
    return dense.triangularise(out, apart, rows, stride, order, width, pointer(room), may_square)


@entry
def _multiply(out, a, b, rows, depth, columns):
    apart, down, stride = out.shape[1], a.shape[1], b.shape[1]
    dense.multiply(pointer(out), apart, pointer(a), down, pointer(b), stride, rows, depth, columns)


def framed(matrix):
    return np.pad(matrix, ((0, 1), (0, LANES)), constant_values=np.nan)


def unframed(matrix):
    assert np.isnan(matrix[-1]).all() and np.isnan(matrix[:, -LANES:]).all()
    return matrix[:-1, :-LANES]


def factor(wide, may_square=True):
    lower = framed(np.full((len(wide),) * 2, 7.0))
    room = np.full(factoring_size(*wide.shape) + 1, np.nan)
    room[-1] = 7
    way = _factor(lower, framed(wide), *wide.shape, room, int(may_square))
    assert room[-1] == 7
    return unframed(lower), way


def by_qr(wide):
    upper = np.linalg.qr(wide.T, mode="r")
    return upper.T * np.sign(np.diag(upper))


def random_rows(shape):
    return np.random.default_rng(shape).normal(size=shape) + 5 * np.eye(*shape)


@pytest.mark.parametrize("may_square", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_factor_matches_qr_in_any_units_and_with_any_zeros(shape, may_square):
    units, full = np.logspace(-90, 90, shape[0])[:, None], random_rows(shape)
    kept = (np.random.default_rng(0).random(shape) < 0.1) | np.eye(*shape, dtype=bool)
    for wide in (full, np.tril(np.triu(full, -3), 5), full * kept, (full * kept)[::-1]):
        np.testing.assert_allclose(
            factor(wide * units, may_square)[0] / units, by_qr(wide), atol=1e-11
        )


@pytest.mark.parametrize("may_square", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_row_of_zeros_gets_a_column_of_zeros(shape, may_square):
    wide, kept = random_rows(shape), ~np.isin(np.arange(shape[0]), [0, 4, 5, 6, 7, shape[0] - 1])
    expected = np.zeros((shape[0],) * 2)
    expected[np.ix_(kept, kept)] = by_qr(wide[kept])
    np.testing.assert_allclose(factor(wide * kept[:, None], may_square)[0], expected, atol=1e-11)


@pytest.mark.parametrize("width", [1, 5, 19])
def test_rows_past_the_rank_get_columns_of_zeros(width):
    wide = random_rows((27, width))
    found = factor(wide)[0]
    assert not found[:, width:].any()
    np.testing.assert_allclose(found, triangularise_values(wide), atol=1e-11)


def test_entries_whose_squares_underflow_do_not_spoil_a_rotation():
    wide = random_rows((20, 30))
    wide[0, 20:] *= 1e-161
    np.testing.assert_allclose(factor(wide, False)[0], by_qr(wide), atol=1e-12)


def test_a_full_matrix_is_squared_and_a_seasonal_step_is_rotated():
    lower = np.tril(random_rows((52, 52)))
    step = np.hstack([np.vstack([-lower.sum(axis=0), lower[:-1]]), np.eye(52, 1)])
    assert factor(random_rows((40, 80)))[1] == BY_SQUARING
    found, way = factor(step)
    assert way == BY_ROTATIONS
    np.testing.assert_allclose(found, by_qr(step), atol=1e-11)


@pytest.mark.parametrize("apart", [0, 1e-9, 1e-6, 1e-3, np.nan, np.inf])
@pytest.mark.parametrize("row", [2, 9, 21])
def test_it_does_not_square_where_that_would_lose_digits(row, apart):
    wide = random_rows((22, 30))
    assert factor(wide)[1] == BY_SQUARING
    wide[row] = wide[0] - 2 * wide[1] + apart * wide[row]
    found, way = factor(wide)
    assert way == BY_ROTATIONS
    if np.isfinite(apart):
        assert found[row, row] == pytest.approx(apart and by_qr(wide)[row, row], rel=1e-5, abs=0)
    else:
        assert not np.isfinite(found[row]).all()


@pytest.mark.parametrize("sizes", [(8, 8, 8), (17, 23, 19), (40, 40, 40), (9, 30, 2051)])
def test_a_product_matches_numpy_with_any_zeros(sizes):
    a, b = random_rows(sizes[:2]), random_rows(sizes[1:])
    for left in (a, np.tril(a), np.triu(a, 9), 0 * a):
        for right in (b, np.tril(b), np.triu(b, 9)):
            out = framed(np.full((sizes[0], sizes[2]), 7.0))
            _multiply(out, framed(left), framed(right), *sizes)
            np.testing.assert_allclose(unframed(out), left @ right, atol=1e-11)


def test_the_vector_instructions_can_be_cached():
    assert fingerprint([value for value in vars(squares).values() if hasattr(value, "_defn")]).parts


def test_a_kernel_calls_it_by_name():
    model = driftline.parse("""
        state x[16]; obs y
        init { x ~ Normal(0, 1) }
        step { x' ~ Normal(x, 1) }
        observe { y ~ Normal(sum(x), 4) }
    """)
    found = model.filter({"y": [np.nan, 0.0]}).log_likelihood
    assert found == pytest.approx(-0.5 * np.log(2 * np.pi * 48))
