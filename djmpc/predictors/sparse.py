"""Regularisation by 1-norms, with a slack on all outputs."""

import equinox as eqx
from jaxtyping import Array

from djmpc.arrays import Values, as_positive
from djmpc.data.trajectory import Data
from djmpc.predictors.explicit import AlphaPrice, explicit_prediction
from djmpc.predictors.from_data import DataPredictor
from djmpc.predictors.interface import Prediction, check_size
from djmpc.predictors.slack import Slack, as_norm


class SparseHankel(DataPredictor):
    """(u, y + σ) = H α,  adding  λα ‖α‖ + λσ ‖σ‖,  each a 1-norm or a squared 2-norm.

    It is a `DeePC` with one weight and norm for the past and the future outputs. `MPC` solves it
    with `DualProximal`, and `predict` returns the least-squares prediction.

    Parameters
    ----------
    alpha_norm, sigma_norm
        1 or 2.
    """

    lambda_alpha: Array
    lambda_sigma: Array
    alpha_norm: int = eqx.field(static=True)
    sigma_norm: int = eqx.field(static=True)

    def __init__(
        self,
        data: Data,
        *,
        lag: int,
        horizon: int,
        lambda_alpha: Values,
        lambda_sigma: Values,
        alpha_norm: int = 1,
        sigma_norm: int = 2,
        affine: bool = False,
    ) -> None:
        super().__init__(data, lag=lag, horizon=horizon, affine=affine)
        self.lambda_alpha = as_positive(lambda_alpha, "lambda_alpha")
        self.lambda_sigma = as_positive(lambda_sigma, "lambda_sigma")
        self.alpha_norm = as_norm(alpha_norm, "alpha_norm")
        self.sigma_norm = as_norm(sigma_norm, "sigma_norm")
        if self.alpha_norm == 1:
            check_size(self.columns, "the number of variables for α")

    @property
    def wrappable(self) -> bool:
        return False

    @property
    def strictly_convex(self) -> bool:
        return False

    def prediction(self) -> Prediction:
        return self._explicit(whole=False)

    def as_stated(self) -> Prediction:
        return self._explicit(whole=True)

    def _explicit(self, *, whole: bool) -> Prediction:
        if self.alpha_norm == 1:
            price = AlphaPrice(absolute=self.lambda_alpha)
        else:
            price = AlphaPrice(squared=self.lambda_alpha)
        slack = Slack("sigma", "outputs", self.lambda_sigma, self.sigma_norm)
        return explicit_prediction(self, price, [slack], whole=whole)
