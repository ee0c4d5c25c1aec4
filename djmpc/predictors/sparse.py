"""Regularisation by 1-norms, which keeps α in the problem."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from djmpc.arrays import Values, as_positive, finite_part
from djmpc.data.trajectory import Data
from djmpc.predictors.interface import ExplicitPrice, Prediction, check_size
from djmpc.predictors.regression import LeastSquaresPredictor
from djmpc.predictors.robust import positive_weights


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
        self.lambda_alpha = as_positive(lambda_alpha, "lambda_alpha")
        self.lambda_sigma = as_positive(lambda_sigma, "lambda_sigma")
        if not {alpha_norm, sigma_norm} <= {1, 2}:
            raise ValueError(
                f"Each norm must be 1 or 2, but they are {alpha_norm} and {sigma_norm}."
            )
        self.alpha_norm = alpha_norm
        self.sigma_norm = sigma_norm
        variables = 2 * self.columns if alpha_norm == 1 else self.columns
        check_size(variables, "the number of variables for α")

    def prediction(self) -> Prediction:
        fit = self.fit()
        H = self.centred(finite_part(self.hankel_matrix())).astype(fit.centred_gain.dtype)
        E = jnp.eye(len(H), self.output_rows, k=-self.input_rows, dtype=H.dtype)
        weights, positive = positive_weights(H, self.lambda_alpha, self.lambda_sigma)
        lambda_alpha, lambda_sigma = weights
        alpha = _variables(H, lambda_alpha, self.alpha_norm)
        sigma = _variables(-E, lambda_sigma, self.sigma_norm)

        known, wanted = self.split_future(jnp.hstack([alpha.columns, sigma.columns]))
        on_r = self.with_constant(jnp.eye(len(known), dtype=H.dtype))
        absolute = np.concatenate([alpha.absolute, sigma.absolute])
        price = ExplicitPrice(
            weights=jnp.concatenate([alpha.weights, sigma.weights]),
            of_r=-on_r,
            of_z=known,
            absolute=tuple(np.flatnonzero(absolute).tolist()),
        )
        # The equalities make r equal to `known @ z`, so any gain gives the same outputs.
        spread = wanted - fit.centred_gain @ on_r.T @ known
        return fit.prediction(positive, spread=spread, extra=price)


class _Variables(NamedTuple):
    """The entries of z that stand for α, or for σ."""

    columns: Float[Array, "rows n"]
    """What each adds to the trajectory."""
    weights: Float[Array, " n"]
    absolute: Bool[np.ndarray, " n"]
    """Whether its weight is on the entry itself, rather than on its square."""


def _variables(matrix: Array, weight: Array, norm: int) -> _Variables:
    """Return the variables for `matrix @ v` at the price weight ‖v‖. A 1-norm needs v = v⁺ - v⁻."""
    absolute = norm == 1
    columns = jnp.hstack([matrix, -matrix]) if absolute else matrix
    count = columns.shape[1]
    return _Variables(columns, jnp.full(count, weight), np.full(count, absolute))
