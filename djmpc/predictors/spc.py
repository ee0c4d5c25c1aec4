"""Subspace predictive control."""

from djmpc.data.trajectory import Data
from djmpc.predictors.interface import Prediction
from djmpc.predictors.regression import ExactPredictor


class SPC(ExactPredictor):
    """The least-squares multi-step predictor:  y_future = Y_f [U_p; U_f; Y_p]⁺ (u, y_past).

    It takes noisy data and has no weight to tune. If the data are noise-free and a window is not,
    the pseudo-inverse fits that window with each channel scaled by its size in the data.

    Parameters
    ----------
    data, lag, horizon
        As for `NominalHankel`.
    affine
        Fit a constant term too.
    """

    def __init__(self, data: Data, *, lag: int, horizon: int, affine: bool = False) -> None:
        super().__init__(data, lag=lag, horizon=horizon, affine=affine)

    def prediction(self) -> Prediction:
        return self.fit().prediction()
