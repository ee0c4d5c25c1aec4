"""A long horizon from a short predictor, applied again and again."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from djmpc.arrays import as_count
from djmpc.predictors.interface import Prediction, Predictor, Sizes, Wrapper
from djmpc.solvers.linalg import cholesky, solve_lower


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

    def prediction(self) -> Prediction:
        return chain(self.predictor.prediction(), self.predictor.sizes, self.horizon)


def chain(part: Prediction, sizes: Sizes, horizon: int) -> Prediction:
    """Repeat a prediction of these sizes until it covers `horizon`."""
    m, p, lag, length = sizes
    count, free, known = (
        horizon // length,
        part.spread.shape[1],
        sizes._replace(horizon=horizon).regressors,
    )
    units = jnp.eye(known + count * free, dtype=part.gain.dtype)
    one, u, past, z = jnp.split(units, [1, known - lag * p, known])

    def segment(window: Array, i: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        inputs = lax.dynamic_slice_in_dim(u, i * length * m, (lag + length) * m)
        regressor = jnp.vstack([one, inputs, window])
        y = part.gain @ regressor + part.spread @ lax.dynamic_slice_in_dim(z, i * free, free)
        return jnp.vstack([window, y])[-lag * p :], (y, part.penalty @ regressor, regressor)

    _, (y, penalty, regressors) = lax.scan(segment, past, jnp.arange(count))
    y, penalty = y.reshape(-1, len(units)), penalty.reshape(-1, len(units))
    window = part.window.through(regressors[0, :, :known])
    if not free:
        return Prediction.of(y, part.status, penalty=penalty, window=window)
    # Later penalties depend on earlier z. Complete the square, to separate them again.
    on_r, on_z = jnp.split(jnp.vstack([penalty, z]), [known], axis=1)
    L, _ = cholesky(on_z.T @ on_z)
    best = -solve_lower(L, solve_lower(L, on_z.T @ on_r), transpose=True)
    gain, spread = y[:, :known] + y[:, known:] @ best, solve_lower(L, y[:, known:].T).T
    return Prediction.of(
        gain, part.status, spread=spread, penalty=on_r + on_z @ best, window=window
    )
