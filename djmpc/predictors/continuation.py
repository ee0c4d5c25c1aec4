"""Data-driven simulation: the response to an input of any length, without a model."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from djmpc.arrays import Values, precise
from djmpc.data.trajectory import Trajectory, as_signal
from djmpc.predictors.interface import Predictor, last_window, nan_if_failed


def simulate_from_data(
    predictor: Predictor, past: Trajectory, u_future: Values
) -> Float[Array, "steps p"]:
    """Return the outputs that follow `past` under `u_future`, which may outlast the horizon.

    The predictor is applied a horizon at a time, each to the window that the last one left. With
    `NominalHankel` this is the Fundamental Lemma's exact simulation, and a horizon of 1 needs
    the fewest data. The last input is held to fill the last horizon.
    """
    u = as_signal(u_future, "u_future")
    if u.shape[1] != predictor.sizes.inputs:
        raise ValueError(
            f"u_future has shape {u.shape}, but the predictor has {predictor.sizes.inputs} inputs. "
            "Time is the first axis."
        )
    return _simulate(predictor, last_window(past, predictor.sizes), u)


@eqx.filter_jit
@precise
def _simulate(predictor: Predictor, window: tuple[Array, Array], u: Array) -> Array:
    m, p, lag, horizon = predictor.sizes
    prediction = predictor.prediction().uncentred(predictor.sizes)
    dtype = prediction.gain.dtype

    def advance(window: tuple[Array, Array], block: Array) -> tuple[tuple[Array, Array], Array]:
        u_past, y_past = window
        inputs = jnp.vstack([u_past, block])
        regressor = jnp.concatenate([jnp.ones(1, dtype), inputs.ravel(), y_past.ravel()])
        y_future = (prediction.gain @ regressor).reshape(horizon, p)
        outputs = jnp.vstack([y_past, y_future])
        return (inputs[-lag:], outputs[-lag:]), y_future

    missing = -len(u) % horizon
    held = jnp.pad(u.astype(dtype), ((0, missing), (0, 0)), mode="edge")
    u_past, y_past = window
    start = (u_past.astype(dtype), y_past.astype(dtype))
    _, y = lax.scan(advance, start, held.reshape(-1, horizon, m))
    return nan_if_failed(y.reshape(-1, p)[: len(u)], prediction.status)
