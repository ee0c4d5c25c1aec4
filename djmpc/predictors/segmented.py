"""A long horizon from a short predictor, applied again and again."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from djmpc.arrays import as_count
from djmpc.predictors.derived import Wrapper
from djmpc.predictors.interface import Prediction, Predictor, Sizes
from djmpc.solvers.linalg import qr, solve_lower


class Segmented(Wrapper):
    """Chains a predictor: each segment starts from the window that the one before predicted.

    The data then need to be exciting only for one segment (O'Dwyer et al., 2023), and every
    segment pays its own regularisation. A segment of one step with `SPC` is an ARX model.

    Parameters
    ----------
    predictor
        Its horizon is the length of a segment.
    horizon
        The whole horizon: a multiple of that.
    """

    def __init__(self, predictor: Predictor, *, horizon: int) -> None:
        super().__init__(predictor)
        self.horizon = as_count(horizon, "horizon")
        if self.horizon % predictor.horizon:
            raise ValueError(
                f"horizon = {horizon} must be a multiple of the segment's, {predictor.horizon}."
            )
        self.sizes.check()

    @property
    def shortest_past(self) -> int:
        return self.predictor.shortest_past

    def prediction(self) -> Prediction:
        return chain(self.predictor.prediction(), self.predictor.sizes, self.horizon)


def chain(part: Prediction, sizes: Sizes, horizon: int) -> Prediction:
    """Repeat a prediction of these sizes until it covers `horizon`."""
    m, p, lag, length = sizes
    segments = horizon // length
    r_size = sizes._replace(horizon=horizon).regressors
    z_size = part.spread.shape[1]  # Of one segment.
    # Each signal below is a map from (r, z) over the whole horizon.
    identity = jnp.eye(r_size + segments * z_size, dtype=part.gain.dtype)
    one, u, y_past, z = jnp.split(identity, [1, r_size - lag * p, r_size])

    def regressor_of(y_past: Array, index: Array | int) -> Array:
        inputs = lax.dynamic_slice_in_dim(u, index * length * m, (lag + length) * m)
        return jnp.vstack([one, inputs, y_past])

    def segment(y_past: Array, index: Array) -> tuple[Array, tuple[Array, Array]]:
        own_z = lax.dynamic_slice_in_dim(z, index * z_size, z_size)
        regressor = regressor_of(y_past, index)
        y = part.gain @ regressor + part.spread @ own_z
        next_past = jnp.vstack([y_past, y])[-lag * p :]
        return next_past, (y, part.penalty @ regressor)

    _, (y, penalty) = lax.scan(segment, y_past, jnp.arange(segments))
    y = y.reshape(-1, len(identity))
    penalty = penalty.reshape(-1, len(identity))
    window = part.window.through(regressor_of(y_past, 0)[:, :r_size])
    if z_size == 0:
        gain = y
        spread = None
    else:
        gain, spread, penalty = _complete_square(y, jnp.vstack([penalty, z]), r_size)
    return Prediction.of(
        gain, part.status, spread=spread, penalty=penalty, window=window, centre=part.centre
    )


def _complete_square(y: Array, price: Array, r_size: int) -> tuple[Array, Array, Array]:
    """Return the gain, spread and penalty of the outputs y (r, z) at the price ‖price (r, z)‖².

    Later penalties depend on earlier z. Completing the square separates them again.
    """
    price_r, price_z = jnp.split(price, [r_size], axis=1)
    Q, R = qr(price_z)
    L = R.T
    cheapest_z = -solve_lower(L, Q.T @ price_r, transpose=True)
    gain = y[:, :r_size] + y[:, r_size:] @ cheapest_z
    spread = solve_lower(L, y[:, r_size:].T).T
    penalty = price_r + price_z @ cheapest_z
    return gain, spread, penalty
