"""The ring of Lorenz (1996), written as users might, and simulated by NumPy."""

import numpy as np

RATES = {
    "indices": "(x[(range(n) + 1) % n] - x[range(n) - 2]) * x[range(n) - 1] - x + forcing",
    "loop": "[(x[(i + 1) % n] - x[i - 2]) * x[i - 1] - x[i] + forcing for i in range(n)]",
    "slices": "forcing - x + (concat(x[1:], x[0]) - concat(x[-2:], x[:-2])) * x[range(n) - 1]",
}
BY_HAND = """a = f(x); b = f(x + h / 2 * a); c = f(x + h / 2 * b); d = f(x + h * c)
    x' = x + h / 6 * (a + 2 * b + 2 * c + d)"""


def ring_model(size, rates="indices", by_hand=True):
    return f"""
    const n = {size}; const h = 0.05; const forcing = 8
    state x[n]
    obs y[n]
    fn f(x) = {RATES[rates]}
    init {{ x ~ Normal(2, 4) }}
    step {{ {BY_HAND if by_hand else "d/dt x = f(x)"} }}
    observe {{ y ~ Normal(x, 1) }}"""


def simulated_ring(size, rows, seed=1, h=0.05):
    """The states and their readings, as (row, site)."""

    def f(x):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8

    rng = np.random.default_rng(seed)
    path = [8 + rng.normal(size=size)]
    for _ in range(rows + 200):
        a = f(x := path[-1])
        c = f(x + h / 2 * (b := f(x + h / 2 * a)))
        path.append(x + h / 6 * (a + 2 * b + 2 * c + f(x + h * c)))
    truth = np.array(path[-rows:])
    return truth, truth + rng.normal(size=truth.shape)
