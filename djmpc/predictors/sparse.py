"""Regularisation by 1-norms, which keeps α in the problem."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from djmpc.arrays import Values, as_positive
from djmpc.data.trajectory import Data
from djmpc.predictors.interface import ExplicitPrice, Prediction, check_size
from djmpc.predictors.regression import LeastSquaresPredictor
from djmpc.predictors.robust import positive_weights
from djmpc.status import first_failure


class SparseHankel(LeastSquaresPredictor):
    """(u, y + σ) = H α,  adding  λα ‖α‖ + λσ ‖σ‖,  each a 1-norm or a squared 2-norm.

    This does not condense: the problem grows with the data, and `MPC` solves it with `OSQP`.
    `predict` returns the least-squares prediction.

    Parameters
    ----------
    alpha_norm, sigma_norm
        1 or 2.
    """

    lambda_alpha: Array
    lambda_sigma: Array
    alpha_norm: int = eqx.field(static=True)
    sigma_norm: int = eqx.field(static=True)
    wrappable: ClassVar[bool] = False
    strictly_convex: ClassVar[bool] = False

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
        self.lambda_alpha, self.lambda_sigma = (
            as_positive(lambda_alpha, "lambda_alpha"),
            as_positive(lambda_sigma, "lambda_sigma"),
        )
        if not {alpha_norm, sigma_norm} <= {1, 2}:
            raise ValueError(
                f"Each norm must be 1 or 2, but they are {alpha_norm} and {sigma_norm}."
            )
        self.alpha_norm, self.sigma_norm = alpha_norm, sigma_norm
        check_size((3 - alpha_norm) * self.columns, "the number of variables for α")

    def prediction(self) -> Prediction:
        fit, H = self.fit(), self.hankel_matrix()
        H, slacks = (
            jnp.where(jnp.isfinite(H), H, 0).astype(fit.gain.dtype),
            self.hankel_depth * self.sizes.outputs,
        )
        minus_E = -jnp.eye(len(H), slacks, k=slacks - len(H), dtype=H.dtype)
        weights, positive = positive_weights(H, self.lambda_alpha, self.lambda_sigma)
        columns, prices, absolute = [], [], []
        for block, weight, norm in zip(
            (H, minus_E), weights, (self.alpha_norm, self.sigma_norm), strict=True
        ):
            columns.append(jnp.hstack([block, -block]) if norm == 1 else block)  # v = v⁺ - v⁻
            prices.append(jnp.full(columns[-1].shape[1], weight))
            absolute += [norm == 1] * columns[-1].shape[1]
        known, wanted = jnp.split(jnp.hstack(columns), [len(H) - len(fit.gain)])
        on_r = self.on_regressor(jnp.eye(len(known), dtype=H.dtype))
        price = ExplicitPrice(
            jnp.concatenate(prices), -on_r, known, tuple(np.flatnonzero(absolute).tolist())
        )
        # The equalities make r equal to `known @ z`, so any gain gives the same outputs.
        spread = wanted - fit.gain @ on_r.T @ known
        return Prediction.of(
            fit.gain, first_failure(fit.status, positive), spread=spread, extra=price
        )
