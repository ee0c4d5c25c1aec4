"""Give a saturated input the derivative of its bound.

The solver's own derivative is a difference that only rounds to that, and an optimiser such as Adam
would scale the rounding up to whole steps.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from djmpc.arrays import finite_part
from djmpc.controllers.rules import Rules
from djmpc.operations import with_value
from djmpc.problem.condensing import Layout
from djmpc.solvers.tolerances import tolerances


def with_saturation(
    u: Float[Array, "horizon m"],
    last: Array,
    side: Int[Array, " rows"],
    rules: Rules,
    layout: Layout,
) -> Float[Array, "horizon m"]:
    """Return the plan `u` that follows the input `last`, and has active rows at `side`."""
    if layout.on_rates:
        reach = last[None, None] + rules.rate_range[:, :1]
        u = jnp.vstack([_tied(u[:1], reach, side, layout.on_rates, rules), u[1:]])
    if layout.on_inputs:
        u = _tied(u, rules.input_range, side, layout.on_inputs, rules)
    return u


def _tied(u: Array, limits: Array, side: Array, first_rows: Sequence[int], rules: Rules) -> Array:
    """Tie each entry to the limit that holds it. Under a move block that may be another's row."""
    sides = jnp.stack([side[first : first + u.size].reshape(u.shape) for first in first_rows])
    active = jnp.stack([(sides > 0).any(axis=0), (sides < 0).any(axis=0)])
    size = jnp.abs(limits) + rules.travel[None, None]
    gap = lax.stop_gradient(jnp.abs(u[None] - limits) - tolerances(u.dtype).residual * size)
    at_lower, at_upper = (active | (gap <= 0)) & jnp.isfinite(limits)
    lower, upper = finite_part(limits)
    return with_value(u, jnp.where(at_lower, lower, jnp.where(at_upper, upper, u)))
