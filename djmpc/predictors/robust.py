"""The Fundamental Lemma on noisy data, with a slack and a regulariser."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from djmpc.arrays import Values, as_positive, precise
from djmpc.data.trajectory import Data, Trajectory
from djmpc.linalg import solve_lower
from djmpc.predictors.from_data import Coefficients, DataPredictor, Planned
from djmpc.predictors.interface import Prediction
from djmpc.predictors.triangular import from_triangular, regularised_factor
from djmpc.status import Status, first_failure, require


class RobustHankel(DataPredictor):
    """Prediction from noisy data:  (u, y + σ) = H α,  adding λα ‖α‖² + λσ ‖σ‖² to the cost.

    α and σ are eliminated exactly: the cheapest pair for a trajectory w costs ‖L⁻¹ w‖², where
    L Lᵀ = H Hᵀ / λα + E Eᵀ / λσ and E selects the outputs. `coefficients` recovers them.

    Parameters
    ----------
    data, lag, horizon, affine
        As for `NominalHankel`.
    lambda_alpha, lambda_sigma
        Positive weights, used as given. They depend on the units of the data: tune them.
    """

    lambda_alpha: Float[Array, ""]
    lambda_sigma: Float[Array, ""]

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
        super().__init__(data, lag=lag, horizon=horizon, affine=affine)
        self.lambda_alpha = as_positive(lambda_alpha, "lambda_alpha")
        self.lambda_sigma = as_positive(lambda_sigma, "lambda_sigma")

    def prediction(self) -> Prediction:
        return from_triangular(self, *self._triangular())

    @precise
    def coefficients(self, past: Trajectory, plan: Planned) -> Coefficients:
        """Return the α and σ of `plan`, which was made for the window `past`."""
        L, _ = self._triangular()
        dual = solve_lower(L, solve_lower(L, self.stacked(past, plan)), transpose=True)
        slack = -dual[-self.hankel_depth * self.sizes.outputs :] / self.lambda_sigma
        alpha = dual @ self.hankel_matrix() / self.lambda_alpha
        return Coefficients(alpha, slack.reshape(self.hankel_depth, -1))

    def _triangular(self) -> tuple[Array, Status]:
        factor, finite = self.factor()
        (alpha, sigma), positive = positive_weights(factor, self.lambda_alpha, self.lambda_sigma)
        slack = output_columns(self, factor)
        stacked = jnp.hstack([factor / jnp.sqrt(alpha), slack / jnp.sqrt(sigma)])
        L, exciting = regularised_factor(self, stacked)
        return L, first_failure(finite, positive, exciting)


def positive_weights(like: Array, *weights: Values) -> tuple[Array, Status]:
    """Return the weights in the type of `like`, with ones for invalid ones, and their status."""
    values = jnp.stack([jnp.asarray(weight).astype(like.dtype) for weight in weights])
    valid = jnp.isfinite(values) & (values > 0)
    return jnp.where(valid, values, 1), require(valid.all(), Status.invalid_weight)


def output_columns(predictor: DataPredictor, factor: Array) -> Array:
    """Return E: a column for each output row of the Hankel matrix, with a one in that row."""
    outputs = predictor.hankel_depth * predictor.sizes.outputs
    return jnp.eye(len(factor), outputs, k=outputs - len(factor), dtype=factor.dtype)
