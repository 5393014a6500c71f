"""Generated kernels against NumPy written by hand, for arrays on both sides of unrolling."""

import re

import numpy as np
import pytest
from scipy import stats

from driftline.compiler import cache
from driftline.compiler.codegen.names import Names
from driftline.compiler.kernels.particle import particle_module
from driftline.inference.registry import BOOTSTRAP

from support.models import program_of, run, series_of

ARRAYS = """
const n = 3
const W = zeros(n, n); const b = zeros(n)
input u[n], k
state v[n], M[n, 2]
output product = tanh(W @ v + b)
output gram = transpose(M) @ M
output sums = sum(M * M, axis=1) + max(v) - min(M) + norm(v)
output ring = [(v[(i + 1) % n] - v[i - 2]) * v[i - 1] - v[i] for i in range(n)]
output guarded = log(v) if v > 0 else -1
output picked = W[k] * v[k] + M[k, 1]
output joined = concat(v[::-1], [1, sum(v)], b[:2] * v[0])
output hoisted = exp(W @ u) * v[1]
output partly_hoisted = W @ concat(v[:1], u[2:], [v[2]]) + W @ concat(v[1:], [k])[::-1]
output columns = W @ M
init { z ~ Normal(0, 1); v = u + z; M = transpose([v, v^2 - z]) }
step { v' = v[::-1]; M' = M }
"""


@pytest.mark.parametrize("n", [3, 23])
def test_array_operations(n):
    rng = np.random.default_rng(n)
    W, b, u, k = rng.normal(size=(n, n)) / n, rng.normal(size=n), rng.normal(size=n), 2
    series = series_of([[], []], inputs=[[*u, k]] * 2)
    states = run(
        "filter", ARRAYS, series, "bootstrap", {"n": n, "W": W, "b": b}, particles=1
    ).states
    found = {name: summary.mean[1] for name, summary in states.items()}
    v = found["v"]
    z = v[-1] - u[0]
    M = np.column_stack([u + z, (u + z) ** 2 - z])
    expected = {
        "v": (u + z)[::-1],
        "M": M,
        "product": np.tanh(W @ v + b),
        "gram": M.T @ M,
        "sums": (M * M).sum(1) + v.max() - M.min() + np.linalg.norm(v),
        "ring": (np.roll(v, -1) - np.roll(v, 2)) * np.roll(v, 1) - v,
        "guarded": np.where(v > 0, np.log(abs(v)), -1),
        "picked": W[k] * v[k] + M[k, 1],
        "joined": np.concatenate([v[::-1], [1, v.sum()], b[:2] * v[0]]),
        "hoisted": np.exp(W @ u) * v[1],
        "partly_hoisted": W @ np.r_[v[0], u[2:], v[2]] + W @ np.r_[v[1:], k][::-1],
        "columns": W @ M,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, rtol=1e-11, atol=1e-12, err_msg=name)


def test_the_code_does_not_grow_with_large_arrays():
    def lines(n):
        rng = np.random.default_rng(0)
        program = program_of(ARRAYS, n=n, W=rng.normal(size=(n, n)), b=rng.normal(size=n))
        return BOOTSTRAP.source(program).count("\n")

    assert lines(300) < 1.2 * lines(30)


def test_new_values_compile_nothing():
    sources = {BOOTSTRAP.source(program_of(ARRAYS, W=np.full((3, 3), a), b=a)) for a in (1, 2.5)}
    assert len(sources) == 1


def test_a_large_covariance_that_depends_on_the_state():
    rng = np.random.default_rng(3)
    root, y = rng.normal(size=(9, 9)), rng.normal(size=9)
    y[[1, 5]] = np.nan
    model = """
    const C = eye(9)
    state s
    obs y[9]
    init { s ~ Uniform(1, 2) }
    step { s' = s }
    observe { y ~ MvNormal(s, s * C) }
    """
    result = run("filter", model, [y], "bootstrap", {"C": root @ root.T}, particles=1)
    s, seen = result.states["s"].mean[0], ~np.isnan(y)
    peer = stats.multivariate_normal(np.full(7, s), s * (root @ root.T)[seen][:, seen])
    assert result.log_likelihood == pytest.approx(peer.logpdf(y[seen]), rel=1e-11)


def test_the_loops_of_a_nonlinear_model_are_vectorised(tmp_path, monkeypatch):
    monkeypatch.setenv("DRIFTLINE_CACHE_DIR", str(tmp_path))  # cached code cannot be inspected
    model = """
    state v[20], a
    obs y, count
    init { v = 0; a = 0 }
    step { v' ~ Normal(tanh(v), 1); a' ~ Normal(sin(a) + atan2(a, v[0]) if a > 0 else 1, 1) }
    observe { y ~ Gamma(mu=exp(a), var=1); count ~ Poisson(softplus(sum(v))) }
    """
    source = particle_module(program_of(model)).source
    addresses = cache.load_kernels(source, ["step", "observe"])
    for kernel in (k for k in cache._kernels.values() if k.address in addresses.values()):
        code = kernel.inspect_llvm()
        assert re.search(r"fdiv [\w ]*<\d+ x double>", code)
        assert not re.search(r"call .*@(exp|log|tanh|sin|atan2|lgamma)\(", code)


def test_awkward_names_work():
    model = """
    const np = 2; const lambda = 3; const work = 1
    param gamma ~ Normal(0, 1)
    state σ, sigma, i, select
    init { σ = np; sigma = lambda; i = gamma; select = work }
    step { n = σ * sigma; σ' = n; sigma' = sigma + 1; i' = i + n; select' = select - i }
    """
    states = run("filter", model, [[], []], "bootstrap", {"gamma": 5}, particles=1).states
    assert [summary.mean[1] for summary in states.values()] == [6, 4, 11, -4]


@pytest.mark.parametrize("text", ["import os", "x\n1", "class", "ﬁ", "变量", "_", "9", '"""'])
def test_any_text_becomes_a_fresh_plain_name(text):
    names = Names(["x"])
    first, second = names.fresh(text), names.fresh(text)
    assert first != second
    assert re.fullmatch(r"[A-Za-z]\w*", first, re.ASCII)
    compile(f"{first} = {second}", "", "exec")
