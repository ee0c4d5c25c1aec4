"""The Final Control Error: a regulariser that follows from the data, with no weight to tune."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from djmpc.arrays import as_count
from djmpc.data.trajectory import Data, Trajectory
from djmpc.predictors.interface import ModelDoubt, Prediction, Predictor, Sizes
from djmpc.predictors.segmented import Segmented
from djmpc.predictors.spc import SPC
from djmpc.solvers.linalg import solve_lower


class FinalControlError(Predictor):
    """Minimises the expected cost over the posterior of an ARX model (after Chiuso et al., 2023).

    It predicts with the least-squares ARX model of order `lag`, and adds the variance that the
    model's uncertainty gives the tracking cost, evaluated along the reference. So the regulariser
    follows Q and the reference by itself. Give it a long lag: the model must whiten the noise.
    The model here has a direct term, and a full covariance between outputs.
    """

    model: SPC
    lag: int = eqx.field(static=True)
    horizon: int = eqx.field(static=True)
    wrappable: ClassVar[bool] = False

    def __init__(self, data: Data, *, lag: int, horizon: int, affine: bool = False) -> None:
        self.model = SPC(data, lag=lag, horizon=1, affine=affine)
        self.lag, self.horizon = self.model.lag, as_count(horizon, "horizon")
        self.sizes.check()

    @property
    def sizes(self) -> Sizes:
        return self.model.sizes._replace(horizon=self.horizon)

    @property
    def data(self) -> Data:
        """The data that it was built from."""
        return self.model.data

    @property
    def affine(self) -> bool:
        """Whether the model has a constant term."""
        return self.model.affine

    def logged(self) -> tuple[Trajectory, ...]:
        return self.model.logged()

    @property
    def excitation_needed(self) -> int:
        return self.model.excitation_needed

    def prediction(self) -> Prediction:
        fit, (_, p, lag, horizon) = self.model.fit(), self.sizes
        # An error in one step's equation reaches the later outputs through the model's own past.
        blocks = fit.gain[:, -lag * p :].reshape(p, lag, p).transpose(1, 0, 2)
        place = lag - np.subtract.outer(np.arange(horizon), np.arange(horizon))
        padded = jnp.concatenate([blocks, jnp.zeros_like(blocks[:1])])
        feedback = padded[np.where((place >= 0) & (place < lag), place, lag)].transpose(0, 2, 1, 3)
        identity = jnp.eye(horizon * p, dtype=fit.gain.dtype)
        doubt = ModelDoubt(
            response=solve_lower(identity - feedback.reshape(identity.shape), identity),
            noise=fit.residual @ fit.residual.T / (self.model.columns - fit.rank),
            leverage=fit.inverse.T @ fit.inverse,
        )
        gain = Segmented(self.model, horizon=horizon).prediction().gain
        return Prediction.of(gain, fit.status, extra=doubt)
