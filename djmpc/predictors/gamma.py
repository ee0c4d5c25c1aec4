"""γ-DDPC: regularisation in the coordinates of an LQ factorisation."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from djmpc.arrays import Values, as_positive
from djmpc.data.excitation import rank_tolerance
from djmpc.data.trajectory import Data
from djmpc.predictors.interface import Prediction
from djmpc.predictors.regression import LeastSquaresPredictor, regress, square_spread
from djmpc.predictors.robust import positive_weights
from djmpc.solvers.linalg import solve_lower, triangular_factor
from djmpc.status import first_failure


class GammaDDPC(LeastSquaresPredictor):
    """γ-DDPC (Breschi, Chiuso and Formentin, 2023), adding  β₂ ‖γ₂‖² + β₃ ‖γ₃‖².

    With [Z_p; U_f; Y_f] = L Q, the window is L₁₁ γ₁, u = L₂₁ γ₁ + L₂₂ γ₂ and
    y = L₃₁ γ₁ + L₃₂ γ₂ + L₃₃ γ₃. The Hankel matrix is not divided by √N, so β₂ = β₃ = λ gives the
    plans of λ ‖α‖².

    Parameters
    ----------
    beta_2, beta_3
        β₂ may be zero.
    causal
        Keep only the block lower triangle of L₃₂, so that no output depends on a later input
        (Sader et al., 2023). The rest acts through a variable of its own, weighed by β₃.
    """

    beta_2: Array
    beta_3: Array
    causal: bool = eqx.field(static=True)

    def __init__(
        self,
        data: Data,
        *,
        lag: int,
        horizon: int,
        beta_2: Values,
        beta_3: Values,
        causal: bool = False,
        affine: bool = False,
    ) -> None:
        super().__init__(data, lag=lag, horizon=horizon, affine=affine)
        self.beta_2, self.beta_3 = (
            as_positive(beta_2, "beta_2", or_zero=True),
            as_positive(beta_3, "beta_3"),
        )
        self.causal = bool(causal)

    def prediction(self) -> Prediction:
        fit, (factor, _), (m, p, _, horizon) = self.fit(), self.factor(), self.sizes
        rows, future = np.arange(self.sizes.regressors), self.sizes.future_inputs
        past = np.delete(rows, future)[int(not self.affine) :]
        units, shift = jnp.eye(len(rows), dtype=factor.dtype), int(not self.affine)
        inputs = factor[rows[future] - shift]
        from_past, own, _ = regress(factor[past - shift], inputs)
        L22, _ = triangular_factor(own, rank_tolerance(factor.dtype))
        gamma_2 = solve_lower(L22, units[future] - from_past @ units[past])

        gain, residual = fit.gain, fit.residual
        if self.causal:
            ahead = np.kron(1 - np.tri(horizon), np.ones((p, m))).astype(factor.dtype)
            acausal = ahead * (gain[:, future] @ L22)
            gain, residual = gain - acausal @ gamma_2, jnp.hstack([residual, acausal])
        unused = self.beta_2 == 0
        (beta_2, beta_3), positive = positive_weights(
            gain, jnp.where(unused, 1, self.beta_2), self.beta_3
        )
        return Prediction.of(
            gain,
            first_failure(fit.status, positive),
            spread=square_spread(residual) / jnp.sqrt(beta_3),
            penalty=jnp.where(unused, 0, jnp.sqrt(beta_2)) * gamma_2,
        )
