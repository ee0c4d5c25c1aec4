"""How well a predictor does on data that it has not seen."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from djmpc.arrays import precise
from djmpc.data.hankel import hankel
from djmpc.data.trajectory import Data, Trajectory, experiments
from djmpc.predictors.interface import Predictor, last_window, nan_if_failed


def prediction_fit(predictor: Predictor, data: Data) -> Float[Array, "horizon p"]:
    """Return 100 (1 - ‖error‖ / ‖y - mean‖) for each step ahead and output.

    The norms are over every window of `data`, which should be held out. 100 is exact, and 0 is
    no better than the output's mean. An output that is constant in `data` has no fit: NaN.
    """
    logs = experiments(data)
    last_window(logs[0], predictor.sizes)  # Only for its checks of the shapes.
    errors, actual = prediction_errors(predictor, logs)
    variation = jnp.linalg.norm(actual - actual.mean(axis=0, keepdims=True), axis=0)
    relative_error = jnp.linalg.norm(errors, axis=0) / variation
    return jnp.where(variation > 0, 100 * (1 - relative_error), jnp.nan)


@eqx.filter_jit
@precise
def prediction_errors(
    predictor: Predictor, data: tuple[Trajectory, ...]
) -> tuple[Float[Array, "windows horizon p"], Float[Array, "windows horizon p"]]:
    """Return the errors of the prediction from every window of `data`, and the actual outputs."""
    sizes = predictor.sizes
    prediction = predictor.prediction().uncentred(predictor.sizes)
    windows = hankel(data, sizes.depth).astype(prediction.gain.dtype)
    known, actual = jnp.split(windows, [sizes.regressors - 1])
    errors = actual - prediction.gain[:, :1] - prediction.gain[:, 1:] @ known
    errors = nan_if_failed(errors, prediction.status)
    shape = (-1, sizes.horizon, sizes.outputs)
    return errors.T.reshape(shape), actual.T.reshape(shape)
