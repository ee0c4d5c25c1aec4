"""DeePC with a slack on the window only."""

import jax.numpy as jnp

from djmpc.arrays import Values
from djmpc.data.trajectory import Data
from djmpc.predictors.interface import Prediction
from djmpc.predictors.regression import beyond_rounding, square_spread
from djmpc.predictors.robust import Regularised
from djmpc.predictors.triangular import regularised_factor
from djmpc.solvers.linalg import solve_lower
from djmpc.status import first_failure


class DeePC(Regularised):
    """Like `RobustHankel`, but with σ on the past outputs only (Coulson et al., 2019).

    Both norms are squared 2-norms; `SparseHankel` has the 1-norms.
    """

    def __init__(
        self,
        data: Data,
        *,
        lag: int,
        horizon: int,
        lambda_alpha: Values,
        lambda_sigma: Values,
        affine: bool = False,
    ) -> None:
        super().__init__(
            data,
            lag=lag,
            horizon=horizon,
            lambda_alpha=lambda_alpha,
            lambda_sigma=lambda_sigma,
            affine=affine,
        )

    def prediction(self) -> Prediction:
        stacked, status = self.weighted(slack_steps=self.lag)
        known, wanted = self.split_future(stacked)
        # Without noise the future outputs have no freedom left, so they stay out of the factor.
        L, exciting = regularised_factor(self, known)
        inverse = solve_lower(L, jnp.eye(len(L), dtype=L.dtype))
        basis = solve_lower(L, known)
        explained = wanted @ basis.T
        # The basis is orthogonal only up to L's conditioning; a second pass makes up for that.
        explained += (wanted - explained @ basis) @ basis.T
        residual = wanted - explained @ basis
        return Prediction.of(
            self.with_constant(explained @ inverse),
            first_failure(status, exciting),
            spread=square_spread(beyond_rounding(residual, wanted, self.blur())),
            penalty=self.with_constant(inverse),
            centre=self.centre(),
        )
