"""The ensemble Kalman filter against the Kalman filter, and against the truth on Lorenz's ring."""

import numpy as np
import pytest

import driftline
from driftline.inference import registry
from driftline.inference.filters.ensemble.neighbours import FAR, HUBS, find_neighbours

from support.lorenz import RATES, ring_model, simulated_ring
from support.models import program_of

pytestmark = pytest.mark.filterwarnings("ignore::driftline.DriftlineWarning")

QUIET = {"method": "enkf", "seed": 1, "residuals": False, "self_check": False}
TRACKER = driftline.parse("""
    param unit ~ HalfNormal(1)
    state x[2]
    output twice = 2 * x[0]
    obs y[2]
    init { x ~ Normal(0, 2 * unit) }
    step { w ~ Normal(0, 0.5 * unit); x' = [0.9 * x[0] + x[1], 0.7 * x[1] + w] }
    observe { y ~ MvNormal([x[0], x[0] - x[1]], unit^2 * [[1, 0.6], [0.6, 2]]) }""")
F, H = np.array([[0.9, 1], [0, 0.7]]), np.array([[1, 0], [1, -1]])
Q, R = np.diag([0, 0.25]), np.array([[1, 0.6], [0.6, 2]])
RING = driftline.parse(ring_model(40))


def tracks(rows, noise=lambda rng: rng.normal(size=2)):
    rng, x, data = np.random.default_rng(3), np.zeros(2), []
    for _ in range(rows):
        x = F @ x + [0, 0.5 * rng.normal()]
        data.append(H @ x + np.linalg.cholesky(R) @ noise(rng))
    data = np.array(data)
    data[5], data[9, 0], data[10, 1] = np.nan, np.nan, np.nan
    return data


def table(data):
    return {f"y[{k}]": column for k, column in enumerate(data.T)}


def dense(data):
    """The means and sds of all the states given all the data, and its log density."""
    rows, y = len(data), data.ravel()
    power = np.linalg.matrix_power
    paths = np.block([[power(F, abs(i - j)) * (i >= j) for j in range(rows)] for i in range(rows)])
    cov = paths @ np.diag(np.r_[4, 4, np.tile(np.diag(Q), rows - 1)]) @ paths.T
    seen = ~np.isnan(y)
    reads = np.kron(np.eye(rows), H)[seen]
    spread = reads @ cov @ reads.T + np.kron(np.eye(rows), R)[np.ix_(seen, seen)]
    gain = np.linalg.solve(spread, reads @ cov).T
    distance = y[seen] @ np.linalg.solve(spread, y[seen])
    total = -(distance + np.linalg.slogdet(2 * np.pi * spread)[1]) / 2
    sd = np.sqrt(np.diag(cov - gain @ reads @ cov))
    return (gain @ y[seen]).reshape(rows, 2), sd.reshape(rows, 2), total


@pytest.mark.parametrize("members", [300, 20_000])
def test_it_tends_to_the_exact_answer(members):
    data, error = tracks(25), members**-0.5
    mean, sd, total = dense(data)
    filtered = np.array([[part[-1] for part in dense(data[:k])[:2]] for k in range(1, 26)])
    for command, want in (("smooth", (mean, sd)), ("filter", filtered.swapaxes(0, 1))):
        result = getattr(TRACKER, command)(table(data), set={"unit": 1}, particles=members, **QUIET)
        x = result.states["x"]
        assert np.abs((x["mean"] - want[0]) / want[1]).max() < 10 * error
        assert np.abs(x["sd"] / want[1] - 1).max() < 5 * error
        assert np.allclose(result.states["twice"]["q95"], 2 * np.array(x["q95"])[:, 0])
        assert result.log_likelihood == pytest.approx(total, abs=20 * error)
        assert result.warning_codes == []


def test_paths_have_the_smoothed_spread_and_keep_to_the_step():
    data = tracks(25)
    result = TRACKER.smooth(table(data), set={"unit": 1}, particles=2000, paths=2500, **QUIET)
    x = np.array(result.to_dict()["paths"]["x"])
    assert np.allclose(x.std(axis=0), dense(data)[1], rtol=0.1)
    assert (x[:, 1:, 0] - x[:, :-1] @ F[0]).std() < 0.02


def test_units_do_not_matter():
    data = tracks(25)
    usual, tiny = (
        TRACKER.filter(table(data * unit), set={"unit": unit}, particles=50, **QUIET).states["x"]
        for unit in (1, 1e-10)
    )
    assert np.allclose(usual["mean"], 1e10 * np.array(tiny["mean"]))


def test_the_likelihood_peaks_where_the_exact_one_does():
    data, options = tracks(25), QUIET | {"method": "mle", "filter": "enkf", "starts": 1}
    found = TRACKER.fit(table(data), particles=1000, **options).parameters["unit"]
    count = np.isfinite(data).sum()
    unit = np.sqrt(2 * (dense(0 * data)[2] - dense(data)[2]) / count)
    assert found["estimate"] == pytest.approx(unit, rel=0.02)
    assert found["se"] == pytest.approx(unit / np.sqrt(2 * count), rel=0.05)


def test_a_checkpoint_carries_on_as_if_never_stopped(tmp_path):
    data, options = tracks(25), QUIET | {"set": {"unit": 1}, "particles": 30}
    TRACKER.filter(table(data[:12]), checkpoint=tmp_path / "kept", **options)
    resumed = TRACKER.filter(table(data), checkpoint=tmp_path / "kept", **options)
    whole = TRACKER.filter(table(data), **options)
    assert resumed.log_likelihood == whole.log_likelihood
    assert np.array_equal(resumed.states["x"]["sd"], whole.states["x"]["sd"])


@pytest.mark.parametrize(
    ("noise", "codes"),
    [
        (lambda rng: rng.normal(size=2), []),
        (lambda rng: 1.4 * rng.normal(size=2), ["ensemble-too-narrow"]),
        (lambda rng: rng.exponential(size=2) - 1, ["readings-not-normal"]),
        (lambda rng: 6 * rng.normal(size=2), ["track-lost"]),
    ],
)
def test_it_warns_of_readings_that_do_not_fit(noise, codes):
    result = TRACKER.filter(table(tracks(1000, noise)), set={"unit": 1}, particles=100, **QUIET)
    assert result.warning_codes == codes


def test_it_tracks_the_ring_and_auto_takes_it():
    truth, readings = simulated_ring(40, 600)
    result = RING.filter(table(readings), particles=40, seed=1, residuals=False)
    x = {name: np.array(values)[100:] for name, values in result.states["x"].items()}
    assert (result.method, result.warning_codes) == ("enkf", [])
    assert np.sqrt(((x["mean"] - truth[100:]) ** 2).mean()) < 0.23
    assert 0.85 < ((x["q05"] < truth[100:]) & (truth[100:] < x["q95"])).mean() < 0.97


def test_a_wrong_forcing_loses_the_track():
    readings = table(simulated_ring(40, 200)[1])
    assert RING.filter(readings, set={"forcing": 0}, **QUIET).warning_codes == ["track-lost"]


def rings_about(near, reading, states):
    own = slice(near.starts[reading], near.starts[reading + 1])
    pairs = zip(near.lines[own].tolist(), near.rings[own].tolist(), strict=True)
    return {line: ring for line, ring in pairs if line < states}


@pytest.mark.parametrize("rates", RATES)
@pytest.mark.parametrize("by_hand", [False, True])
def test_distances_follow_the_ring_however_it_is_written(rates, by_hand):
    rings = rings_about(find_neighbours(program_of(ring_model(100, rates, by_hand)), 20), 0, 100)
    assert sorted((line + 50) % 100 - 50 for line in rings) == list(range(-20, 21))
    assert all(rings[k] == rings[100 - k] >= rings[k - 1] for k in range(1, 21))
    assert len(set(rings.values())) > 7


FIELD = """
    const at = range(100); const W = exp(-abs(at[:, None] - at))
    state x[100], drift
    obs y[100], all
    init { x ~ Normal(0, 1); drift ~ Normal(0, 1) }
    step { x' ~ STEP; drift' = drift }
    observe { y ~ Normal(x, 1); all ~ Normal(sum(x), 1) }"""


@pytest.mark.parametrize(
    ("step", "coordinates"),
    [
        ("Normal(W @ x / 3 + drift, 1)", ()),
        ("MvNormal(x / 2 + mean(x) / 4 + drift, W)", ()),
        ("Normal(x / 2 + drift, 1)", (("x", "at"),)),
    ],
)
def test_weights_noise_or_coordinates_give_places_and_the_rest_is_shared(step, coordinates):
    near = find_neighbours(program_of(FIELD.replace("STEP", step)), 10, coordinates)
    assert near.order[0] == 100 and near.reach[0] == 202  # the sum is first, and moves everything
    assert sorted(rings_about(near, 51, 101)) == list(range(40, 61))
    assert (near.reach[51], near.shared[0], near.shared_rings[0]) == (1, 100, HUBS)
    assert near.shared_rings[1] == FAR


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"particles": 2}, "too small"),
        ({"coordinates": {"z": "n"}}, "no state"),
        ({"coordinates": {"x": "where"}}, "no const"),
        ({"coordinates": {"x": "n"}}, "a place for each"),
    ],
)
def test_bad_options_are_refused(options, words):
    with pytest.raises(driftline.UsageError, match=words):
        RING.filter(table(np.zeros((2, 40))), **QUIET | options)


@pytest.mark.parametrize(
    ("step", "reading", "words"),
    [
        ("x' ~ Poisson(1)", "y ~ Normal(x, 1)", "whole number"),
        ("x' ~ VonMises(x, 1)", "y ~ Normal(x, 1)", "an angle"),
        ("x' ~ Normal(x, 1)", "y ~ VonMises(x, 1)", "an angle"),
        ("x' ~ Normal(x, 1)", "y ~ Cauchy(x, 1)", "mean and variance"),
        ("x' ~ Normal(x, 1)", "y ~ Normal(0, exp(x))", "only the spread"),
        ("x' ~ Normal(x, 1)", "v ~ Normal(0, 1); y = round(x + v)", "rounded"),
    ],
)
def test_what_it_cannot_take_is_refused_at_its_line(step, reading, words):
    text = f"state x; obs y; init {{ x = 0 }}; step {{ {step} }}; observe {{ {reading} }}"
    with pytest.raises(driftline.ModelError, match=words) as refused:
        registry.choose("filter", "enkf", program_of(text))
    assert refused.value.span


@pytest.mark.parametrize("members", [8, 33, 40, 41, 72, 256, 265])
def test_every_member_solves_its_own_equations(members):
    model = driftline.parse("""
        state x, first; output gap = abs(x - first * exp(-t))
        init { x ~ Normal(0, 1); first = x }
        step { d/dt x = -x; first' = first }""")
    result = model.filter({"t": [0, 1]}, particles=members, **QUIET)
    assert np.max(result.states["gap"]["mean"]) < 1e-6
