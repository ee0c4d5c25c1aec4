"""The maximum-likelihood signal matrix model."""

import jax.numpy as jnp
from jaxtyping import Array

from djmpc.arrays import Values, as_positive_each, per_channel
from djmpc.data.trajectory import Data
from djmpc.predictors.interface import Prediction
from djmpc.predictors.regression import LeastSquaresPredictor
from djmpc.status import Status, require


class SignalMatrix(LeastSquaresPredictor):
    """The signal matrix model (Yin, Iannelli and Smith, 2021), as a linear predictor.

    y = Y_f α,  where α minimises  λ ‖α‖² + ‖Y_p α - y_past‖²  subject to  U α = u,  and
    λ = (lag + horizon + horizon / ‖α‖²) · noise_std². The paper iterates on ‖α‖²; here it is fixed
    at its mean for the log's own inputs, (input rows) / columns, so that the problem condenses.

    Parameters
    ----------
    noise_std
        The standard deviation of the measurement noise, in the log and online: a scalar, or one an
        output. May be zero.
    """

    noise_std: Array

    def __init__(
        self, data: Data, *, lag: int, horizon: int, noise_std: Values, affine: bool = False
    ) -> None:
        super().__init__(data, lag=lag, horizon=horizon, affine=affine)
        self.noise_std = as_positive_each(noise_std, "noise_std", or_zero=True)
        per_channel(self.noise_std, self.sizes.outputs, "noise_std")

    def ridge(self) -> Array:
        mean_alpha_squared = self.input_rows / self.columns
        ridge_per_noise = (self.hankel_depth + self.horizon / mean_alpha_squared) ** 0.5
        noise_std = per_channel(self.noise_std, self.sizes.outputs, "noise_std")
        return ridge_per_noise * jnp.where(self._is_valid(), noise_std, 0)

    def prediction(self) -> Prediction:
        return self.fit().prediction(require(self._is_valid(), Status.invalid_weight))

    def _is_valid(self) -> Array:
        return jnp.all(jnp.isfinite(self.noise_std) & (self.noise_std >= 0))
