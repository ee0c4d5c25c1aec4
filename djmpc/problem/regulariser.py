"""The terms that a predictor adds to the problem."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from djmpc.predictors.interface import ExplicitPrice, ModelDoubt, Prediction
from djmpc.problem.parts import Product, Range, Signals, Terms, as_rows
from djmpc.solvers.interface import OneNorm


def regulariser(
    prediction: Prediction,
    penalty: Float[Array, "rows s"],
    z: Float[Array, "z s"],
    signals: Signals,
    Q: Array,
) -> Terms:
    """Return the price of the predicted trajectory. `penalty` is the prediction's, on s."""
    if isinstance(prediction.extra, ExplicitPrice):
        return _explicit_terms(prediction.extra, z, signals)
    costs = [Product(penalty, penalty), Product(z, z)]
    if isinstance(prediction.extra, ModelDoubt):
        costs.append(_variance_cost(prediction.extra, signals, Q))
    return Terms(costs)


def one_norm(prediction: Prediction, first: int) -> OneNorm | None:
    """Return the absolute values in the price, if z begins at the variable `first`."""
    price = prediction.extra
    if not isinstance(price, ExplicitPrice) or not price.absolute:
        return None
    return OneNorm(price.weights, tuple(first + entry for entry in price.absolute), price.curved)


def _explicit_terms(price: ExplicitPrice, z: Array, signals: Signals) -> Terms:
    """Return the squares in the price of z, and the constraints on it."""
    regressor = as_rows(signals.one, signals.u, signals.y[: signals.sizes.lag])
    squared = price.root @ z
    return Terms(
        costs=[Product(squared, squared)],
        ranges=[Range(z[np.array(price.bounded, int)], -price.bounds, price.bounds)],
        zeros=[price.of_r @ regressor + price.of_z @ z],
    )


def _variance_cost(doubt: ModelDoubt, signals: Signals, Q: Array) -> Product:
    """Σ over steps k, l of  trace(Q̃_kl noise) ⟨leverage φ_k, leverage φ_l⟩  on the reference."""
    _, p, lag, horizon = signals.sizes
    u = signals.u
    y = jnp.concatenate([signals.y[:lag], signals.y_target])
    each_step = [as_rows(signals.one, u[k : k + lag + 1], y[k : k + lag]) for k in range(horizon)]
    whitened = jnp.einsum("ij,kjs->kis", doubt.leverage, jnp.stack(each_step))
    response = doubt.response.reshape(horizon, p, horizon, p)
    weights = jnp.einsum("taki,ab,tblj,ij->kl", response, Q, response, doubt.noise)
    return Product(whitened, jnp.einsum("kl,lis->kis", weights, whitened))
