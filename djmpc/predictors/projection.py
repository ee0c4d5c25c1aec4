"""The regulariser that leaves the least-squares prediction free of charge."""

import jax.numpy as jnp
from jaxtyping import Array

from djmpc.arrays import Values, as_positive
from djmpc.data.trajectory import Data
from djmpc.predictors.explicit import AlphaPrice, explicit_prediction
from djmpc.predictors.interface import Prediction
from djmpc.predictors.regression import LeastSquaresPredictor, square_spread
from djmpc.predictors.weights import positive_weights


class ProjectedHankel(LeastSquaresPredictor):
    """(u, y) = H α,  adding  λα ‖(I - Π) α‖²  (Dörfler, Coulson and Markovsky, 2023).

    Π projects onto the rows of [U_p; U_f; Y_p]. Unlike ‖α‖² this biases nothing, and as λα grows
    the scheme becomes `SPC`. The other arguments are as for `NominalHankel`.
    """

    lambda_alpha: Array

    def __init__(
        self, data: Data, *, lag: int, horizon: int, lambda_alpha: Values, affine: bool = False
    ) -> None:
        super().__init__(data, lag=lag, horizon=horizon, affine=affine)
        self.lambda_alpha = as_positive(lambda_alpha, "lambda_alpha")

    def prediction(self) -> Prediction:
        fit = self.fit()
        (weight,), positive = positive_weights(fit.centred_gain, self.lambda_alpha)
        spread = square_spread(fit.residual) / jnp.sqrt(weight)
        return fit.prediction(positive, spread=spread)

    def as_stated(self) -> Prediction:
        return explicit_prediction(self, AlphaPrice(projected=self.lambda_alpha), [], whole=True)
