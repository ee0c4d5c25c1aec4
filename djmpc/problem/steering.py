"""Condensing around a stabilising feedback, for a plant whose response grows over the horizon.

In the inputs themselves, the cost of such a plant is a difference of huge terms, and squaring those
leaves no digits. So the variables become v, with  u = feedback + a multiple of v.  The feedback
minimises the sum of all squared signals, each in its spread, which makes it a Riccati controller.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from djmpc.arrays import any_in_batch, finite_part
from djmpc.data.scaling import Scaling
from djmpc.predictors.interface import Sizes
from djmpc.solvers.linalg import qr, row_norms, solve_lower
from djmpc.solvers.tolerances import tolerances
from djmpc.status import Status, require

HARMLESS_GROWTH = 100
"""Up to this, the inputs stay the variables."""


class Steering(NamedTuple):
    """A change of the leading variables of s from the future inputs to v. It has no derivative."""

    inputs: Float[Array, "future_inputs s"]
    """The inputs, on the s that holds v."""
    variables: Float[Array, "future_inputs s"]
    """v, on the s that holds the inputs."""

    def applied(self, quantity: Float[Array, "rows s"]) -> Float[Array, "rows s"]:
        """Rewrite a quantity from the inputs to v."""
        count = len(self.inputs)
        return quantity[:, :count] @ self.inputs + quantity.at[:, :count].set(0)

    def point(self, s: Float[Array, " s"]) -> Float[Array, " s"]:
        """Replace the inputs in a value of s by v."""
        return s.at[: len(self.variables)].set(self.variables @ s)


def growth(gain: Array, sizes: Sizes, y_spread: Float[Array, " p"]) -> Float[Array, " p"]:
    """Return by how much each output's response to the past outputs grows over the horizon."""
    _, p, lag, _ = sizes
    on_past = gain[:, sizes.future_inputs.stop :] * jnp.tile(y_spread, (1, lag))
    first = row_norms(on_past[:p]) / y_spread
    return row_norms(on_past[-p:]) / y_spread / jnp.maximum(first.max(), 1)


def steering(
    gain: Array, y_future: Float[Array, "future_outputs s"], sizes: Sizes, scaling: Scaling
) -> tuple[Steering, Status]:
    """Return the change for these outputs. It fails if rounding grows to blur the last ones."""
    u_spread, y_spread = jnp.split(scaling.spread, [sizes.inputs])
    largest = growth(gain, sizes, y_spread).max()
    resolved = jnp.finfo(gain.dtype).eps * largest < tolerances(gain.dtype).error
    wanted = resolved & (largest > HARMLESS_GROWTH)

    u_scale = jnp.tile(u_spread, sizes.horizon)
    outputs = finite_part(lax.stop_gradient(y_future)) / jnp.tile(y_spread, sizes.horizon)[:, None]
    unchanged = jnp.eye(len(u_scale), outputs.shape[1], dtype=gain.dtype)

    def steered() -> Steering:
        found = _least_squares_feedback(outputs, u_scale)
        return Steering(*(jnp.where(wanted, matrix, unchanged) for matrix in found))

    found = lax.cond(any_in_batch(wanted), steered, lambda: Steering(unchanged, unchanged))
    return found, require(resolved, Status.too_unstable)


def _least_squares_feedback(outputs: Array, u_scale: Array) -> Steering:
    """Return the change after which v moves the scaled signals along orthonormal directions."""
    count = len(u_scale)
    inputs = jnp.eye(count, outputs.shape[1], dtype=outputs.dtype) / u_scale[:, None]
    # With the largest rows first, each row's rounding stays relative to its own size.
    signals = jnp.vstack([outputs[::-1], inputs])
    Q, R = qr(signals[:, :count] * u_scale[None])
    offset = Q.T @ signals[:, count:]
    variables = jnp.hstack([R / u_scale[None], offset])
    back = jnp.hstack([jnp.diag(1 / u_scale), -offset])
    return Steering(
        inputs=u_scale[:, None] * solve_lower(R.T, back, transpose=True),
        variables=u_scale[:, None] * variables,
    )
