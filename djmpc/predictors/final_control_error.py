"""The Final Control Error: a regulariser that follows from the data, with no weight to tune."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from djmpc.arrays import as_count
from djmpc.data.trajectory import Data
from djmpc.predictors.derived import Derived
from djmpc.predictors.interface import ModelDoubt, Prediction, Sizes
from djmpc.predictors.regression import Overdetermined, square_spread
from djmpc.predictors.segmented import Segmented
from djmpc.predictors.toeplitz import block_toeplitz
from djmpc.solvers.linalg import solve_lower


class FinalControlError(Derived):
    """Minimises the expected cost over the posterior of an ARX model (after Chiuso et al., 2023).

    It predicts with the least-squares ARX model of order `lag`, and adds the variance that the
    model's uncertainty gives the tracking cost, evaluated along the reference. So the regulariser
    follows Q and the reference by itself. Give it a long lag: the model must whiten the noise.
    The model here has a direct term, and a full covariance between outputs.
    """

    model: Overdetermined
    lag: int = eqx.field(static=True)
    horizon: int = eqx.field(static=True)

    def __init__(self, data: Data, *, lag: int, horizon: int, affine: bool = False) -> None:
        self.model = Overdetermined(data, lag=lag, horizon=1, affine=affine)
        self.lag = self.model.lag
        self.horizon = as_count(horizon, "horizon")
        self.sizes.check()

    @property
    def wrappable(self) -> bool:
        return False

    @property
    def inner(self) -> Overdetermined:
        return self.model

    @property
    def data(self) -> Data:
        """The data that it was built from."""
        return self.model.data

    @property
    def affine(self) -> bool:
        """Whether the model has a constant term."""
        return self.model.affine

    def prediction(self) -> Prediction:
        fit = self.model.fit()
        doubt = ModelDoubt(
            response=_error_response(fit.centred_gain, self.sizes),
            noise=fit.residual @ fit.residual.T / (self.model.columns - fit.rank),
            leverage=square_spread(fit.inverse.T).T,
        )
        gain = Segmented(self.model, horizon=self.horizon).prediction().gain
        return Prediction.of(gain, fit.status, extra=doubt, centre=fit.centre)


def _error_response(one_step_gain: Float[Array, "p r1"], sizes: Sizes) -> Array:
    """Return the map from errors in the model's equation to the outputs over the horizon.

    An error in one step's equation reaches the later outputs through the model's own past.
    """
    _, p, lag, horizon = sizes
    oldest_first = one_step_gain[:, -lag * p :].reshape(p, lag, p).transpose(1, 0, 2)
    present = jnp.zeros_like(oldest_first[:1])
    feedback = block_toeplitz(jnp.concatenate([present, oldest_first[::-1]]), horizon)
    identity = jnp.eye(horizon * p, dtype=one_step_gain.dtype)
    return solve_lower(identity - feedback, identity)
