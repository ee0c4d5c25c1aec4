"""Least squares on data of any rank, with decisions that do not depend on units."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from djmpc.arrays import is_concrete, nonzero, precise
from djmpc.data.excitation import rank_tolerance
from djmpc.data.trajectory import Data, Trajectory
from djmpc.operations import with_value
from djmpc.predictors.from_data import Coefficients, DataPredictor, Planned
from djmpc.predictors.interface import checked_prediction
from djmpc.solvers.linalg import compress, pinv, row_norms
from djmpc.solvers.reduction import Consistency
from djmpc.status import Status, first_failure, require


class Fit(NamedTuple):
    """The least-squares map from the regressor to the future outputs."""

    gain: Float[Array, "future_outputs r"]
    window: Consistency
    """Met by the windows that the data span."""
    misfit: Float[Array, ""]
    """The largest residual of an output, relative to its size."""
    residual: Float[Array, "future_outputs k"]
    """What the gain leaves unexplained, in the columns of the data's factor."""
    inverse: Float[Array, "k r"]
    """The pseudo-inverse of the regressors' rows."""
    rank: Float[Array, ""]
    status: Status


def drop_rounding(matrix: Array) -> Array:
    """Zero the entries of a scaled map that are only rounding.

    An output that no input has reached yet must have a zero row, or a solver would meet its
    bounds with enormous inputs.
    """
    size = jnp.abs(lax.stop_gradient(matrix))
    threshold = 1e-12 if matrix.dtype == np.float64 else 2e-6
    return with_value(jnp.where(size > threshold * size.max(), matrix, 0), matrix)


def regress(known: Array, wanted: Array) -> tuple[Array, Array, Array]:
    """Return the least-squares gain from the rows `known` to `wanted`, its residual, and known⁺."""
    tolerance = rank_tolerance(known.dtype)
    inputs, outputs = nonzero(row_norms(known)), nonzero(row_norms(wanted))
    inverse = pinv(known / inputs[:, None], tolerance)
    gain = outputs[:, None] * drop_rounding(wanted / outputs[:, None] @ inverse) / inputs[None]
    residual = wanted - gain @ known
    return gain, with_value(beyond_rounding(residual, wanted), residual), inverse / inputs[None]


def beyond_rounding(residual: Array, wanted: Array) -> Array:
    """Zero the rows of a residual that are only the rounding of `wanted`."""
    real = row_norms(residual) > rank_tolerance(wanted.dtype) * row_norms(wanted)
    return jnp.where(real[:, None], residual, 0)


def square_spread(matrix: Array) -> Array:
    """Return a matrix with the same product with its transpose, and no more columns than rows."""
    return compress(matrix) if matrix.shape[1] > len(matrix) else matrix


class LeastSquaresPredictor(DataPredictor):
    """A predictor that regresses the future outputs on the other rows of the Hankel matrix."""

    def __init__(self, data: Data, *, lag: int, horizon: int, affine: bool = False) -> None:
        super().__init__(data, lag=lag, horizon=horizon, affine=affine)

    def check_data(self) -> None:
        if is_concrete(self):
            with jax.ensure_compile_time_eval():
                checked_prediction(self)

    def fit(self, ridge: Array | None = None) -> Fit:
        """Regress, and check that the data leave the future inputs free.

        `ridge` is the square root of a penalty on the gain from the past outputs.
        """
        factor, status = self.factor()
        future, past = self.horizon * self.sizes.outputs, self.lag * self.sizes.outputs
        if ridge is not None:
            slack = jnp.eye(len(factor), past, k=past + future - len(factor), dtype=factor.dtype)
            factor = jnp.hstack([factor, ridge.astype(factor.dtype) * slack])
        known, wanted = jnp.split(factor, [len(factor) - future])
        gain, residual, inverse = regress(known, wanted)

        to_scaled = 1 / nonzero(row_norms(known))[None]
        unspanned = lax.stop_gradient(jnp.eye(len(known), dtype=known.dtype) - known @ inverse)
        rank = len(known) - jnp.trace(unspanned)
        inputs = self.on_regressor(jnp.diagonal(unspanned)[None])[0, self.sizes.future_inputs]
        # With as many independent rows as columns, any outputs at all would fit exactly.
        rich = (inputs.max() < 1e-3) & (rank < self.columns - 0.5)

        size = self.on_regressor(to_scaled)[0].at[0].set(self.columns**-0.5)
        window = np.ones(self.sizes.regressors, bool)
        window[self.sizes.future_inputs] = False
        conditions = self.on_regressor(to_scaled.T * unspanned)[window[int(not self.affine) :]]
        return Fit(
            self.on_regressor(gain),
            Consistency(jnp.where(window[None], conditions, 0), jnp.where(window, size, 0)),
            jnp.max(row_norms(residual) / nonzero(row_norms(wanted))),
            residual,
            self.on_regressor(inverse),
            rank,
            first_failure(status, require(rich, Status.not_exciting)),
        )


class ExactPredictor(LeastSquaresPredictor):
    """A least-squares predictor with no slack and no regulariser."""

    def __init__(self, data: Data, *, lag: int, horizon: int, affine: bool = False) -> None:
        super().__init__(data, lag=lag, horizon=horizon, affine=affine)

    @precise
    def coefficients(self, past: Trajectory, plan: Planned) -> Coefficients:
        """Return the shortest α that yields the plan. σ is zero."""
        H, future = self.hankel_matrix(), self.horizon * self.sizes.outputs
        alpha = regress(H[:-future], H[-future:])[2] @ self.stacked(past, plan)[:-future]
        return Coefficients(alpha, jnp.zeros((self.hankel_depth, self.sizes.outputs), H.dtype))
