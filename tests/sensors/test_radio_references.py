"""The radio front end against values computed independently for Hernández Pérez's experiments."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import least_squares

from driftline import DataError, UsageError
from driftline.sensors import calibration, exponents, localisers, propagation
from driftline.sensors.fixes import METHODS, Localiser, Radio, locate

SQUARE = np.array([[0, 0], [20, 0], [0, 20], [20, 20.0]])
DIAGONAL = np.repeat(np.arange(0.75, 19.3, 0.25)[:, None], 2, 1)
FIRST_METRE = 40.052


def ranges_to(points, anchors=SQUARE):
    return np.linalg.norm(np.asarray(points)[..., None, :] - anchors, axis=-1)


def errors(found):
    return np.linalg.norm(found - DIAGONAL, axis=-1)


def two_ray_power(ground):
    return propagation.loss_at_one_metre() - propagation.two_ray_loss(ground, 1.2, 2)


def test_propagation():
    assert propagation.log_distance_loss(100, 3) == approx(FIRST_METRE + 60, abs=1e-3)
    assert propagation.two_ray_loss(10, 1.2, 2, -1) == approx(57.081, abs=1e-3)
    assert propagation.two_ray_loss(10, 1.2, 2) == approx(59.856, abs=1e-3)
    assert exponents.closed_form(two_ray_power(10), np.hypot(10, 0.8)) == approx(1.9777, abs=1e-4)


def test_a_wall_reflects_as_the_ground_does():
    # With both ends 3 m from the ground and from the wall, the two bounces are one doubled.
    with_wall = propagation.two_ray_loss([5, 40], 3, 3, -0.2, walls=[3])
    assert with_wall == approx(propagation.two_ray_loss([5, 40], 3, 3, -0.4))


def test_two_ray_ranges_are_right_unless_said_to_be_ambiguous():
    true = np.geomspace(2, 500, 300)
    found, ambiguous = propagation.two_ray_range(two_ray_power(true), 1.2, 2)
    assert 50 < ambiguous.sum() < 250
    assert found[~ambiguous] == approx(true[~ambiguous], rel=2e-3)
    assert found == approx(true, rel=0.5)  # the ripple spans 1.2 / 0.8 in amplitude


@pytest.mark.parametrize("shift", [(0, 0), (10, 5), (458_000, 3_110_000)])
def test_exact_ranges(shift):
    anchors, ranges = SQUARE + shift, ranges_to([5, 8])
    assert localisers.multilateration(anchors, ranges) - shift == approx([5, 8], abs=1e-8)
    assert localisers.centroid(anchors, ranges, 1) - shift == approx([7.5480, 8.7801], abs=1e-4)
    assert localisers.centroid(anchors, ranges) - shift == approx([5.2910, 7.3979], abs=1e-4)


@pytest.mark.parametrize(
    ("noise", "expected"),
    [
        (0, [0, 2.050, 0.968, 0, 0]),
        (0.05, [0.57, 2.06, 1.07, 0.43, 0.39]),
        (0.1, [1.14, 2.08, 1.21, 0.87, 0.82]),
        (0.2, [2.29, 2.17, 1.55, 1.74, 1.79]),
        (0.5, [5.72, 2.71, 2.89, 4.29, 5.39]),
    ],
)
def test_mean_errors_along_the_diagonal(noise, expected):
    rng = np.random.default_rng(1)
    ranges = ranges_to(DIAGONAL) * (1 + noise * rng.uniform(-1, 1, (30, len(DIAGONAL), 4)))
    start = localisers.centroid(SQUARE, ranges)
    found = [
        localisers.multilateration(SQUARE, ranges),
        localisers.centroid(SQUARE, ranges, 1),
        start,
        localisers.spring(SQUARE, ranges, start),
        localisers.ratiometric(SQUARE, ranges, start),
    ]
    means = [errors(positions).mean() for positions in found]
    assert means == approx(expected, rel=0.05 if noise else 5e-4, abs=1e-4)


@pytest.mark.parametrize("count", [4, 40])
def test_springs_settle_at_the_least_squares_position(count):
    rng = np.random.default_rng(2)
    anchors = SQUARE if count == 4 else rng.uniform(0, 20, (count, 2))
    ranges = ranges_to([8, 11], anchors) + rng.normal(0, 0.5, count)
    best = least_squares(lambda x: ranges_to(x, anchors) - ranges, [10, 10]).x
    assert localisers.spring(anchors, ranges, [10, 10]) == approx(best, abs=1e-3)


def test_the_ratiometric_iteration_needs_no_scale():
    assert localisers.ratiometric(SQUARE, 7 * ranges_to([5, 8]), [9, 9]) == approx([5, 8], abs=1e-4)


GROUND = np.arange(1, 100.1, 0.25)
SLANT = np.hypot(GROUND, 0.8)
TRUE_EXPONENTS = two_ray_power(GROUND) / (-10 * np.log10(SLANT))


def loss_error(estimates):
    return 10 * (estimates - TRUE_EXPONENTS) * np.log10(SLANT)


@pytest.mark.parametrize(("noise", "sd"), [(0.05, 0.25), (0.1, 0.5), (0.2, 1.01), (0.5, 2.84)])
def test_exponents_from_noisy_ranges(noise, sd):
    ranges = SLANT * (1 + noise * np.random.default_rng(3).uniform(-1, 1, (100, len(SLANT))))
    closed = exponents.closed_form(two_ray_power(GROUND), ranges)
    assert loss_error(closed)[:, GROUND >= 10].std() == approx(sd, rel=0.02)
    assert exponents.newton(two_ray_power(GROUND), ranges) == approx(closed)


def test_steepest_descent():
    found = exponents.steepest_descent(two_ray_power(GROUND), SLANT, rate=0.0025)
    error = np.abs(loss_error(found))
    assert error[GROUND < 10].max() == approx(0.58, abs=0.005)
    assert error[(GROUND >= 10) & (GROUND <= 40)].max() == approx(0.001, abs=5e-4)
    assert error[GROUND > 40].max() == approx(1.3, abs=0.05)
    with pytest.raises(UsageError, match="diverges"):
        exponents.steepest_descent([-70], [1000], rate=0.0025)
    assert exponents.steepest_descent([-90], [1000], steps=100) == approx([3])


@pytest.mark.parametrize(
    ("passes", "mean", "worst"),
    [(0, 1.30, 2.55), (1, 1.97, 3.90), (2, 2.55, 5.46), (5, 3.68, 7.95), (200, 5.86, 14.72)],
)
def test_estimating_exponents_compounds_the_centroids_bias(passes, mean, worst):
    power = two_ray_power(ranges_to(DIAGONAL))
    found, _ = exponents.locate_with_exponents(SQUARE, power, height_gaps=0.8, passes=passes)
    assert (errors(found).mean(), errors(found).max()) == approx((mean, worst), abs=0.006)


@pytest.mark.parametrize("method", METHODS[1:])
def test_locate_allows_for_heights_and_unheard_anchors(method):
    anchors = np.array([[0, 0, 3], [20, 0, 2], [0, 20, 4], [20, 20, 3], [9, 30, 3.0]])
    rssi = np.tile(-50 - 27 * np.log10(ranges_to([8, 9, 1], anchors)), (3, 1))
    rssi[1, 3:] = rssi[2, 2:] = np.nan
    fixes = locate(anchors, rssi, Radio(-50, 2.7, height=1), Localiser(method))
    assert fixes.positions[:2] == approx(np.array([[8, 9], [8, 9]]), abs=1e-3)
    assert np.isnan(fixes.positions[2]).all()
    assert (~np.isnan(fixes.ranges)).sum(1).tolist() == [4, 3, 0]
    assert "1 of 3 rows have no position, because fewer than three" in fixes.warnings[0]
    assert fixes.warnings.codes == ["too-few-anchors"]


@pytest.mark.parametrize("method", METHODS)
def test_collinear_anchors_give_no_position(method):
    line = [[0, 0], [3.33, 1.11], [10, 3.33], [20, 6.67]]
    with pytest.raises(DataError, match="collinear"):
        locate(line, [[-60, -61, -62, -63]], Radio(-40), Localiser(method))
    rssi = [[-60, -61, -62, -63, -90], [-60, -61, -62, -90, -63]]
    fixes = locate([*line, [5, 20]], rssi, Radio(-40), Localiser(method))
    assert np.isnan(fixes.positions[:, 0]).tolist() == [True, False]
    assert "collinear" in fixes.warnings[0] and fixes.warnings.codes[0] == "anchors-collinear"


def test_a_residual_map_predicts_places_that_were_not_surveyed():
    rng = np.random.default_rng(4)
    points = rng.uniform(0, 20, (100, 2))
    apart = np.linalg.norm(points[:, None] - points, axis=-1)
    fields = rng.multivariate_normal(np.zeros(100), 16 * np.exp(-apart / 8), 6)
    seen = fields[:, :70] + rng.normal(0, 2, (6, 70))
    anchor = np.repeat(range(6), 70)
    fitted = calibration.fit_residual_map(anchor, np.tile(points[:70], (6, 1)), seen.ravel(), 6)
    covariance = 16 * np.exp(-apart / 8)
    best = seen @ np.linalg.solve(covariance[:70, :70] + 4 * np.eye(70), covariance[:70, 70:])
    assert np.std(fitted.at(points[70:]) - best) < 0.1 * np.std(best)
    assert fitted.fading_sd == approx(2, rel=0.25)
