"""Least squares on data of any rank, with decisions that do not depend on units."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from djmpc.arrays import nonzero, precise, with_value
from djmpc.data.excitation import rank_tolerance
from djmpc.data.trajectory import Data, Trajectory, experiments
from djmpc.linalg import pinv, row_norms
from djmpc.predictors.from_data import Coefficients, DataPredictor, Planned
from djmpc.solvers.reduction import Consistency
from djmpc.status import Status, first_failure, require


class Fit(NamedTuple):
    """The least-squares map from the regressor to the future outputs."""

    gain: Float[Array, "future_outputs r"]
    window: Consistency
    """Met by the windows that the data span."""
    misfit: Float[Array, ""]
    """The largest residual of an output, relative to its size."""
    status: Status


def drop_rounding(matrix: Array) -> Array:
    """Zero the entries of a scaled map that are only rounding.

    An output that no input has reached yet must have a zero row, or a solver would meet its
    bounds with enormous inputs.
    """
    size = jnp.abs(lax.stop_gradient(matrix))
    threshold = 1e-12 if matrix.dtype == np.float64 else 2e-6
    return with_value(jnp.where(size > threshold * size.max(), matrix, 0), matrix)


class LeastSquaresPredictor(DataPredictor):
    """A predictor that regresses the future outputs on the other rows of the Hankel matrix."""

    def __init__(self, data: Data, *, lag: int, horizon: int, affine: bool = False) -> None:
        super().__init__(data, lag=lag, horizon=horizon, affine=affine)

    def check_data(self) -> None:
        with jax.ensure_compile_time_eval():
            status = _status(self)
            if status != Status.solved:
                raise ValueError(f"{type(self).__name__}: {Status[status]}")

    def fit(self) -> Fit:
        """Regress, and check that the data leave the future inputs free."""
        factor, status = self.factor()
        scale = nonzero(row_norms(factor))
        future = self.horizon * self.sizes.outputs
        known, wanted = jnp.split(factor / scale[:, None], [len(factor) - future])
        inverse = pinv(known, rank_tolerance(factor.dtype))
        gain = drop_rounding(wanted @ inverse)

        unspanned = lax.stop_gradient(jnp.eye(len(known), dtype=factor.dtype) - known @ inverse)
        rank = len(known) - jnp.trace(unspanned)
        inputs = self.on_regressor(jnp.diagonal(unspanned)[None])[0, self.sizes.future_inputs]
        # With as many independent rows as columns, any outputs at all would fit exactly.
        rich = (inputs.max() < 1e-3) & (rank < self.columns - 0.5)

        to_scaled = 1 / scale[None, :-future]
        size = self.on_regressor(to_scaled)[0].at[0].set(self.columns**-0.5)
        past = np.ones(self.sizes.regressors, bool)
        past[self.sizes.future_inputs] = False
        residual = self.on_regressor(unspanned * to_scaled)[past[int(not self.affine) :]]
        return Fit(
            self.on_regressor(scale[-future:, None] * gain * to_scaled),
            Consistency(jnp.where(past[None], residual, 0), jnp.where(past, size, 0)),
            row_norms(wanted - gain @ known).max(),
            first_failure(status, require(rich, Status.not_exciting)),
        )

    @precise
    def coefficients(self, past: Trajectory, plan: Planned) -> Coefficients:
        """Return the shortest α that yields the plan. σ is zero: this predictor has no slack."""
        future = self.horizon * self.sizes.outputs
        known = self.hankel_matrix()[:-future]
        scale = nonzero(row_norms(known))
        inverse = pinv(known / scale[:, None], rank_tolerance(known.dtype))
        alpha = inverse @ (self.stacked(past, plan)[:-future] / scale)
        outputs = experiments(self.data)[0].y
        return Coefficients(alpha, jnp.zeros_like(outputs[: self.hankel_depth]))


@eqx.filter_jit
@precise
def _status(predictor: LeastSquaresPredictor) -> Status:
    return predictor.prediction().status
