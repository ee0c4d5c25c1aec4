"""The Fundamental Lemma on noisy data, with a slack and a regulariser."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from djmpc.arrays import Values, all_finite, as_positive, precise
from djmpc.data.trajectory import Data, Trajectory
from djmpc.predictors.explicit import AlphaPrice, explicit_prediction
from djmpc.predictors.from_data import Coefficients, DataPredictor, Planned
from djmpc.predictors.interface import Prediction
from djmpc.predictors.slack import Slack
from djmpc.predictors.triangular import from_triangular, regularised_factor
from djmpc.predictors.weights import positive_weights
from djmpc.solvers.linalg import solve_lower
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
        L, status = self._triangular()
        return from_triangular(self, L, status)

    def as_stated(self) -> Prediction:
        slack = Slack("sigma", "outputs", self.lambda_sigma, norm=2)
        return explicit_prediction(self, AlphaPrice(squared=self.lambda_alpha), [slack], whole=True)

    @precise
    def coefficients(self, past: Trajectory, plan: Planned) -> Coefficients:
        """Return the α and σ of `plan`, which was made for the window `past`."""
        L, _ = self._triangular()
        dual = solve_lower(L, solve_lower(L, self.stacked(past, plan)), transpose=True)
        sigma = -dual[-self.output_rows :] / self.lambda_sigma
        alpha = dual @ self.centred(self.hankel_matrix()) / self.lambda_alpha
        return Coefficients(alpha, sigma.reshape(self.hankel_depth, -1))

    def weighted(self, hankel: Array | None = None) -> tuple[Array, Status]:
        """Return [H / √λα, E / √λσ], where E selects the outputs.

        `hankel` stands in for the Hankel matrix of the data.
        """
        if hankel is None:
            factor, finite = self.factor()
        else:
            factor = self.centred(hankel)
            finite = require(all_finite(hankel), Status.invalid_data)
        weights, positive = positive_weights(factor, self.lambda_alpha, self.lambda_sigma)
        lambda_alpha, lambda_sigma = weights
        first_output = len(factor) - self.output_rows
        E = jnp.eye(len(factor), self.output_rows, k=-first_output, dtype=factor.dtype)
        stacked = jnp.hstack([factor / jnp.sqrt(lambda_alpha), E / jnp.sqrt(lambda_sigma)])
        return stacked, first_failure(finite, positive)

    def _triangular(self) -> tuple[Array, Status]:
        stacked, status = self.weighted()
        L, exciting = regularised_factor(self, stacked)
        return L, first_failure(status, exciting)


def robust_weights(
    noise_bound: Values, *, alpha: Values = 50.0, sigma: Values = 2.0
) -> dict[str, Array]:
    """Return λα = alpha · ε̄ and λσ = sigma / ε̄, the scaling under which the guarantees hold.

    The theory fixes only the proportions. The default constants give the published weights of
    the four-tank at ε̄ = 0.002; tune them for another plant.

    Examples
    --------
    >>> {name: round(float(value), 9) for name, value in djmpc.robust_weights(0.002).items()}
    {'lambda_alpha': 0.1, 'lambda_sigma': 1000.0}
    """
    bound = as_positive(noise_bound, "noise_bound")
    return {
        "lambda_alpha": as_positive(alpha, "alpha") * bound,
        "lambda_sigma": as_positive(sigma, "sigma") / bound,
    }
