"""The four-compartment likelihood by diffrax, compiled whole: in turn, and as one batch."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from compartments import PARAMS, START, TIMES, log_likelihood, loosest_tolerance, rates
from exchange import reply


def one(k, tolerance):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda _, y, k: jnp.stack(rates(y, k))),
        diffrax.Tsit5(),
        *(0.0, TIMES[-1], None, START, k),
        saveat=diffrax.SaveAt(ts=TIMES),
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
        throw=False,
    )
    return log_likelihood(solution.ys[:, 1], jnp.log)


in_turn = jax.jit(lambda params, tolerance: jax.lax.map(lambda k: one(k, tolerance), params))
batched = jax.jit(jax.vmap(one, (0, None)))
TOLERANCE = loosest_tolerance(lambda tolerance: in_turn(PARAMS, tolerance))
reply([
    ("diffrax", lambda _: np.asarray(in_turn(PARAMS, TOLERANCE))),
    ("diffrax with vmap", lambda _: np.asarray(batched(PARAMS, TOLERANCE))),
])  # fmt: skip
