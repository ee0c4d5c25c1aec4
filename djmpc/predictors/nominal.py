"""The Fundamental Lemma on noise-free data."""

import jax.numpy as jnp

from djmpc.data.trajectory import Data
from djmpc.predictors.explicit import AlphaPrice, explicit_prediction
from djmpc.predictors.interface import Prediction
from djmpc.predictors.regression import Overdetermined
from djmpc.status import Status, require

_AMPLIFICATION = 10
"""How much of the data's rounding a fit may pass on to its residual, and still count as exact."""


class NominalHankel(Overdetermined):
    """Exact prediction from noise-free data:  (u, y) = H α.

    H is the Hankel matrix of `data` with depth `lag + horizon`, and the first `lag` samples of
    (u, y) are the measured window. Noisy data are refused. A window that is no trajectory of the
    data makes the problem infeasible, with the status `inconsistent_window`.

    Parameters
    ----------
    data
        One experiment or a list of them.
    lag
        The length of the window: any upper bound on the plant's lag.
    horizon
        The number of predicted samples.
    affine
        Add Σα = 1, for a plant with an offset or data around an operating point.
    """

    def __init__(self, data: Data, *, lag: int, horizon: int, affine: bool = False) -> None:
        super().__init__(data, lag=lag, horizon=horizon, affine=affine)

    def prediction(self) -> Prediction:
        fit = self.fit()
        rounding = jnp.sqrt(jnp.finfo(fit.misfit.dtype).eps) + _AMPLIFICATION * self.blur()
        exact = fit.misfit < rounding
        return fit.prediction(require(exact, Status.inexact_data), window=fit.window)

    def as_stated(self) -> Prediction:
        return explicit_prediction(self, AlphaPrice(), [], whole=True)
