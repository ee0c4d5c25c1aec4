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
from djmpc.predictors.weights import positive_weights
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
        self.beta_2 = as_positive(beta_2, "beta_2", or_zero=True)
        self.beta_3 = as_positive(beta_3, "beta_3")
        self.causal = bool(causal)

    def prediction(self) -> Prediction:
        fit = self.fit()
        L22, gamma_2 = self._input_coordinates()
        gain = fit.centred_gain
        residual = fit.residual
        if self.causal:
            acausal = self._acausal_part(gain[:, self.sizes.future_inputs] @ L22)
            gain = gain - acausal @ gamma_2
            residual = jnp.hstack([residual, acausal])

        unused = self.beta_2 == 0
        weights, positive = positive_weights(gain, jnp.where(unused, 1, self.beta_2), self.beta_3)
        beta_2, beta_3 = weights
        return Prediction.of(
            gain,
            first_failure(fit.status, positive),
            spread=square_spread(residual) / jnp.sqrt(beta_3),
            penalty=jnp.where(unused, 0, jnp.sqrt(beta_2)) * gamma_2,
            centre=fit.centre,
        )

    def _input_coordinates(self) -> tuple[Array, Array]:
        """Return L₂₂, and the map from r to γ₂."""
        factor, _ = self.factor()
        known, _ = self.split_future(factor)
        rows = np.arange(len(known))
        future = rows[self.input_rows - self.horizon * self.sizes.inputs : self.input_rows]
        past = np.delete(rows, future)

        on_past = regress(known[past], known[future], self.blur())
        L22, _ = triangular_factor(on_past.residual, rank_tolerance(factor.dtype))
        identity = jnp.eye(len(rows), dtype=factor.dtype)
        unexplained = identity[future] - on_past.gain @ identity[past]
        return L22, self.with_constant(solve_lower(L22, unexplained))

    def _acausal_part(self, L32: Array) -> Array:
        """Return the blocks of L₃₂ by which an output depends on a later input."""
        m, p, _, horizon = self.sizes
        later = np.kron(1 - np.tri(horizon), np.ones((p, m))).astype(L32.dtype)
        return L32 * later
