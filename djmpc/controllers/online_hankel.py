"""A Hankel matrix that is updated online: its next column, its prediction and its excitation."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from djmpc.arrays import all_finite
from djmpc.controllers.filtering import Filter, Window
from djmpc.controllers.plan import Plan
from djmpc.predictors.interface import Prediction
from djmpc.predictors.robust import RobustHankel
from djmpc.predictors.triangular import from_triangular, regularised_factor
from djmpc.solvers.linalg import solve_lower, svd
from djmpc.status import first_failure

Hankel = Float[Array, "rows columns"]


def with_newest(hankel: Hankel, recent: Window, updating: Bool[Array, ""]) -> Hankel:
    """Replace the oldest column by the `recent` samples, if `updating` and they are finite."""
    u, y = recent
    affine_column = jnp.concatenate([jnp.ones(1, hankel.dtype), u.ravel(), y.ravel()])
    column = affine_column[-len(hankel) :]  # Only an affine predictor has the row of ones.
    moved = jnp.hstack([hankel[:, 1:], column[:, None]])
    return jnp.where(updating & all_finite(column), moved, hankel)


class Fit(NamedTuple):
    """The present data, factorised: a trajectory w costs ‖L⁻¹ w - origin‖², with w centred."""

    predictor: RobustHankel
    prediction: Prediction
    weighted: Array
    """The matrix of which L is the triangular factor. Its first columns belong to α."""
    L: Float[Array, "rows rows"]
    alpha: Float[Array, " columns"]
    """The value towards which α is regularised."""
    origin: Float[Array, " rows"]
    """The trajectory of that α, centred and whitened."""

    @staticmethod
    def of(predictor: RobustHankel, hankel: Hankel, alpha: Float[Array, " columns"]) -> "Fit":
        """Factorise `hankel`, which takes the place of the predictor's own data."""
        weighted, weight_status = predictor.weighted(hankel)
        L, data_status = regularised_factor(predictor, weighted)
        prediction = from_triangular(predictor, L, first_failure(weight_status, data_status))
        origin = solve_lower(L, predictor.centred(hankel) @ alpha)
        return Fit(
            predictor=predictor,
            prediction=_free_at(prediction, origin),
            weighted=weighted,
            L=L,
            alpha=alpha,
            origin=origin,
        )

    def filter(self) -> Filter:
        """Return the filter that predicts a missing output from these data."""
        sizes = self.predictor.sizes
        return Filter.of(self.prediction.uncentred(sizes).gain, sizes)

    def whitened(self, window: Window, plan: Plan) -> Float[Array, " rows"]:
        """Return L⁻¹ w - origin for the trajectory of a plan, or zero if the plan failed."""
        u_past, y_past = window
        pieces = [u_past, plan.u, y_past, plan.y]
        if self.predictor.affine:
            pieces.insert(0, jnp.ones(1))
        w = jnp.concatenate([piece.astype(self.origin.dtype).ravel() for piece in pieces])
        centred = self.predictor.centred(jnp.where(plan.ok, w, 0))
        return jnp.where(plan.ok, solve_lower(self.L, centred) - self.origin, 0)

    def alpha_of(self, whitened: Float[Array, " rows"]) -> Float[Array, " columns"]:
        """Return the optimal α for a whitened trajectory."""
        root = jnp.sqrt(self.predictor.lambda_alpha.astype(self.origin.dtype))
        multipliers = solve_lower(self.L, whitened, transpose=True)
        return self.alpha + multipliers @ self.weighted[:, : len(self.alpha)] / root


def _free_at(prediction: Prediction, origin: Array) -> Prediction:
    """Return the prediction in which the whitened trajectory `origin` costs nothing.

    With α = its last value + δ, the problem is the usual one in δ, for the trajectory less
    `origin`. So only the constant terms change.
    """
    known, future = jnp.split(origin, [len(origin) - len(prediction.gain)])
    gain = prediction.gain.at[:, 0].add(prediction.spread @ future)
    penalty = prediction.penalty.at[:, 0].add(-known)
    return eqx.tree_at(lambda p: (p.gain, p.penalty), prediction, (gain, penalty))


def weakest_direction(
    predictor: RobustHankel,
    hankel: Hankel,
    recent_inputs: Float[Array, "depth m"],
    *,
    steps: int,
    conversion: Float[Array, " m"],
) -> tuple[Float[Array, ""], Float[Array, "steps m"]]:
    """Return the inputs' smallest singular value, and a unit force on the next ones that raises it.

    Each input counts times its `conversion`.
    """
    m = predictor.sizes.inputs
    first_row = 1 if predictor.affine else 0
    input_rows = hankel[first_row : first_row + predictor.sizes.depth * m]
    converted = jnp.tile(conversion, predictor.sizes.depth)[:, None] * input_rows
    U, singular_values, _ = svd(lax.stop_gradient(converted))
    weakest = U[:, -1]

    # The next inputs complete a column. Push it further the way that it already leans.
    recent = jnp.nan_to_num(lax.stop_gradient(recent_inputs * conversion[None]))
    column_if_held = jnp.vstack([recent[steps:], jnp.tile(recent[-1], (steps, 1))]).ravel()
    lean = weakest @ column_if_held
    direction = jnp.where(lean < 0, -1, 1) * weakest[-steps * m :]
    length = jnp.linalg.norm(direction) + jnp.finfo(U.dtype).tiny
    return singular_values[-1], (direction / length).reshape(steps, m) * conversion[None]
