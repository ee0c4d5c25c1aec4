"""DeePC, with any of the regularisers and slacks that papers give it."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from djmpc.arrays import Values, as_positive
from djmpc.data.trajectory import Data
from djmpc.predictors.explicit import AlphaPrice, explicit_prediction
from djmpc.predictors.from_data import DataPredictor
from djmpc.predictors.interface import Prediction, check_size
from djmpc.predictors.regression import beyond_rounding, regress, square_spread
from djmpc.predictors.slack import Slack, as_norm, as_slack_bound, as_slack_weight, given_slacks
from djmpc.predictors.triangular import regularised_factor
from djmpc.predictors.weights import positive_weights
from djmpc.solvers.linalg import solve_lower
from djmpc.status import Status, first_failure


class DeePC(DataPredictor):
    """Regularised DeePC (Coulson, Lygeros and Dörfler, 2019):

        (u_past + ρ,  u,  y_past + σ,  y + τ) = H α,

    adding  λα ‖α‖² + λ₁ ‖α‖₁ + λΠ ‖(I - Π) α‖²  and a price for each slack to the cost. A term or
    a slack whose weight is None is left out; α needs at least one. Π projects onto the rows of
    [U_p; U_f; Y_p].

    With `lambda_alpha`, `lambda_sigma` and no 1-norm or bound, α and the slacks are eliminated.
    Otherwise they stay in the problem, `predict` returns the least-squares prediction, and no other
    predictor can wrap this one. `MPC` solves 1-norms with `DualProximal`.

    Parameters
    ----------
    data, lag, horizon, affine
        As for `NominalHankel`.
    lambda_alpha, lambda_sparse, lambda_projection
        λα, λ₁ and λΠ.
    lambda_sigma, lambda_input, lambda_future
        The weights of σ, ρ and τ: a scalar, or one a channel. For a slack on all outputs, give
        the first and the last.
    sigma_norm, input_norm, future_norm
        1, or 2 for the squared 2-norm.
    sigma_bound, future_bound
        The largest size of an entry of σ and of τ, in the forms of the weights.

    Examples
    --------
    >>> u = djmpc.signals.uniform(60, 2, key=jax.random.key(0))
    >>> data = djmpc.record(djmpc.plants.four_tank(), u)
    >>> sparse = djmpc.DeePC(
    ...     data, lag=2, horizon=5, lambda_sparse=0.01, lambda_sigma=100.0, sigma_norm=1
    ... )
    """

    lambda_alpha: Array | None
    lambda_sigma: Array | None
    lambda_sparse: Array | None
    lambda_projection: Array | None
    lambda_input: Array | None
    lambda_future: Array | None
    sigma_bound: Array | None
    future_bound: Array | None
    sigma_norm: int = eqx.field(static=True)
    input_norm: int = eqx.field(static=True)
    future_norm: int = eqx.field(static=True)

    def __init__(
        self,
        data: Data,
        *,
        lag: int,
        horizon: int,
        lambda_alpha: Values | None = None,
        lambda_sigma: Values | None = None,
        affine: bool = False,
        lambda_sparse: Values | None = None,
        lambda_projection: Values | None = None,
        lambda_input: Values | None = None,
        lambda_future: Values | None = None,
        sigma_norm: int = 2,
        input_norm: int = 2,
        future_norm: int = 2,
        sigma_bound: Values | None = None,
        future_bound: Values | None = None,
    ) -> None:
        super().__init__(data, lag=lag, horizon=horizon, affine=affine)
        self.lambda_alpha = _as_weight(lambda_alpha, "lambda_alpha")
        self.lambda_sparse = _as_weight(lambda_sparse, "lambda_sparse")
        self.lambda_projection = _as_weight(lambda_projection, "lambda_projection")
        self.lambda_sigma = as_slack_weight(lambda_sigma, "lambda_sigma")
        self.lambda_input = as_slack_weight(lambda_input, "lambda_input")
        self.lambda_future = as_slack_weight(lambda_future, "lambda_future")
        self.sigma_norm = as_norm(sigma_norm, "sigma_norm")
        self.input_norm = as_norm(input_norm, "input_norm")
        self.future_norm = as_norm(future_norm, "future_norm")
        self.sigma_bound = as_slack_bound(sigma_bound, "sigma_bound")
        self.future_bound = as_slack_bound(future_bound, "future_bound")

        if all(weight is None for weight in self._alpha_price()):
            raise ValueError(
                "DeePC needs a term on α: lambda_alpha, lambda_sparse or lambda_projection. "
                "Without a regulariser use NominalHankel, or SPC for noisy data."
            )
        for slack in self._slacks():
            slack.check(self.sizes)
        if self.lambda_sparse is not None:
            check_size(self.columns, "the number of variables for α")

    @property
    def wrappable(self) -> bool:
        has_both = self.lambda_alpha is not None and self.lambda_sigma is not None
        is_plain = self.lambda_sparse is None and all(slack.is_plain for slack in self._slacks())
        return has_both and is_plain

    @property
    def strictly_convex(self) -> bool:
        return self.lambda_sparse is None and all(slack.norm == 2 for slack in self._slacks())

    def prediction(self) -> Prediction:
        if self.wrappable:
            return self._eliminated()
        return explicit_prediction(self, self._alpha_price(), self._slacks())

    def as_stated(self) -> Prediction:
        return explicit_prediction(self, self._alpha_price(), self._slacks(), whole=True)

    def _alpha_price(self) -> AlphaPrice:
        return AlphaPrice(self.lambda_alpha, self.lambda_sparse, self.lambda_projection)

    def _slacks(self) -> list[Slack]:
        return given_slacks(
            ("rho", "past inputs", self.lambda_input, self.input_norm, None),
            ("sigma", "past outputs", self.lambda_sigma, self.sigma_norm, self.sigma_bound),
            ("tau", "future outputs", self.lambda_future, self.future_norm, self.future_bound),
        )

    def _eliminated(self) -> Prediction:
        stacked, status = self._weighted()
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

    def _weighted(self) -> tuple[Array, Status]:
        """Return a matrix such that the trajectory `matrix @ z` costs ‖z‖²."""
        assert self.lambda_alpha is not None
        factor, finite = self.factor()
        (squared,), positive = positive_weights(factor, self.lambda_alpha)
        statuses = [finite, positive]
        if self.lambda_projection is not None:
            (projected,), positive = positive_weights(factor, self.lambda_projection)
            statuses.append(positive)
            known, wanted = self.split_future(factor)
            outside = regress(known, wanted, self.blur()).residual
            removed_share = 1 - jnp.sqrt(squared / (squared + projected))
            factor = jnp.vstack([known, wanted - removed_share * outside])

        blocks = [factor / jnp.sqrt(squared)]
        for slack in self._slacks():
            weights, positive = slack.weights(self.sizes, factor)
            statuses.append(positive)
            blocks.append(slack.columns(self.sizes, factor) / jnp.sqrt(weights)[None])
        return jnp.hstack(blocks), first_failure(*statuses)


def _as_weight(value: Values | None, name: str) -> Array | None:
    return None if value is None else as_positive(value, name)
