"""Prediction around a moving operating point, which absorbs constant disturbances."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.linalg import block_diag

from djmpc.arrays import Values, as_positive, is_concrete
from djmpc.predictors.derived import Wrapper
from djmpc.predictors.interface import Prediction, Predictor
from djmpc.status import Status, first_failure, require


class OffsetFree(Wrapper):
    """Applies a predictor to the deviations from a slow average of the measured signals.

    At rest the deviations are zero, so the prediction is exact and costs no regularisation,
    whatever the disturbance and the model's error. A loop that settles therefore has no offset,
    unless its cost pulls u to a wrong value: use `ArtificialEquilibrium`, or R = 0 with an
    `InputMoveCost`. The window is one row longer; in a loop its oldest row holds the average.

    Parameters
    ----------
    rate
        The weight of each new sample in the average, in (0, 1]. Keep it well below the loop's
        own rate: a fast average makes the loop fragile. `diagnose` checks it.
    """

    rate: Array

    def __init__(self, predictor: Predictor, rate: Values = 0.01) -> None:
        super().__init__(predictor)
        self.rate = as_positive(rate, "rate")
        self.lag = predictor.lag + 1
        if is_concrete(self.rate) and np.asarray(self.rate) > 1:
            raise ValueError(f"rate must lie in (0, 1], but is {rate}.")

    @property
    def wrappable(self) -> bool:
        return False

    @property
    def averaging(self) -> Array:
        return self.rate

    @property
    def rests_anywhere(self) -> bool:
        return True

    def prediction(self) -> Prediction:
        m, p, lag, horizon = self.sizes
        inner = self.predictor.prediction()
        dtype = inner.gain.dtype
        # Two maps on r: to the inner predictor's r, and to the outputs' average.
        u_deviations = _less_oldest(lag + horizon, m)
        y_deviations = _less_oldest(lag, p)
        deviations = jnp.asarray(block_diag(0, u_deviations, y_deviations), dtype)
        y_average = np.eye(self.sizes.regressors, dtype=dtype)[-lag * p :][:p]
        valid_rate = (self.rate > 0) & (self.rate <= 1)
        return Prediction.of(
            inner.gain @ deviations + np.tile(y_average, (horizon, 1)),
            first_failure(inner.status, require(valid_rate, Status.invalid_weight)),
            spread=inner.spread,
            penalty=inner.penalty @ deviations,
            centre=inner.centre,  # Any would do, since only deviations enter.
        )


def _less_oldest(samples: int, channels: int) -> np.ndarray:
    """Return the map that subtracts a flattened signal's oldest sample from each later one."""
    later = samples - 1
    return np.kron(np.c_[-np.ones(later), np.eye(later)], np.eye(channels))
