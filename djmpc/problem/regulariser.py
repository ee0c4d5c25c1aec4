"""The terms that a predictor adds to the problem."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from djmpc.predictors.interface import ExplicitPrice, ModelDoubt, Prediction
from djmpc.problem.parts import Product, Range, Signals, Terms


def regulariser(
    prediction: Prediction,
    penalty: Float[Array, "rows s"],
    z: Float[Array, "z s"],
    signals: Signals,
    Q: Array,
) -> Terms:
    """Return the price of the predicted trajectory. `penalty` is the prediction's, on s."""
    if isinstance(prediction.extra, ExplicitPrice):
        return _explicit(prediction.extra, z, signals)
    costs = [Product(penalty, penalty), Product(z, z)]
    if isinstance(prediction.extra, ModelDoubt):
        costs.append(_variance(prediction.extra, signals, Q))
    return Terms(costs)


def _regressor(one: Array, u: Array, y: Array) -> Float[Array, "r s"]:
    return jnp.vstack([one[None], u.reshape(-1, len(one)), y.reshape(-1, len(one))])


def _explicit(price: ExplicitPrice, z: Array, signals: Signals) -> Terms:
    signed = np.isin(np.arange(len(z)), price.absolute)
    r = _regressor(signals.one, signals.u, signals.y[: signals.sizes.lag])
    cost = Product(price.weights[:, None] * z, jnp.where(signed[:, None], signals.one[None], z))
    count = len(price.absolute)
    return Terms(
        [cost],
        [Range(z[signed], jnp.zeros(count), jnp.full(count, jnp.inf))],
        [price.of_r @ r + price.of_z @ z],
    )


def _variance(doubt: ModelDoubt, signals: Signals, Q: Array) -> Product:
    """Σ over steps k, l of  trace(Q̃_kl noise) φ_kᵀ leverage φ_l,  with φ_k along the reference."""
    _, p, lag, horizon = signals.sizes
    y = jnp.concatenate([signals.y[:lag], signals.y_target])
    regressors = jnp.stack(
        [
            _regressor(signals.one, signals.u[k : k + lag + 1], y[k : k + lag])
            for k in range(horizon)
        ]
    )
    response = doubt.response.reshape(horizon, p, horizon, p)
    weights = jnp.einsum("taki,ab,tblj,ij->kl", response, Q, response, doubt.noise)
    return Product(regressors, jnp.einsum("kl,ij,ljs->kis", weights, doubt.leverage, regressors))
