"""The problem that the dual method solves, and how exactly its rows can be met."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from djmpc.solvers.extrema import largest_absolute
from djmpc.solvers.tolerances import rounding_error, tolerances
from djmpc.solvers.working_set import WorkingSet


class LeastDistance(NamedTuple):
    """min ½‖v‖² subject to lower ≤ M v ≤ upper, for rows no longer than one."""

    rows: Float[Array, "m n"]
    lower: Float[Array, " m"]
    upper: Float[Array, " m"]
    size: Float[Array, " m"]
    """The size of the terms that each row's bounds were computed from."""
    movable: Bool[Array, " m"]
    """False for a row that is zero by construction."""
    extent: Float[Array, ""] | float = float("inf")
    """The size of the bounds before the unconstrained optimum was taken from them."""
    exact: bool = False
    """Whether only rounding excuses a violated row, and no error in the data."""

    def active_bounds(self, working: WorkingSet) -> Float[Array, " n"]:
        """The bound at which the row in each slot is held."""
        return jnp.where(working.side > 0, working.by_slot(self.lower), working.by_slot(self.upper))

    def orientation(self, working: WorkingSet) -> Float[Array, " n"]:
        """The sign that each multiplier must have; 0 for an equality, which never leaves."""
        return jnp.where(working.by_slot(self.upper - self.lower) > 0, working.side, 0)

    def magnitude(self, v: Float[Array, " n"]) -> Float[Array, " m"]:
        """The size of the terms in each row at `v`, to which the tolerances are relative."""
        return self.size + jnp.where(self.movable, largest_absolute(v), 0)

    def uncertainty(self, v: Float[Array, " n"]) -> Float[Array, " m"]:
        """What a row may miss by: errors in the data, which scale with the bounds, and rounding."""
        magnitude = self.magnitude(v)
        tolerance = tolerances(v.dtype)
        # A row that nothing can move was settled by an earlier solve, to that one's tolerance.
        settled = tolerance.consistency * magnitude
        data = tolerance.residual * jnp.minimum(magnitude, self.extent)
        return jnp.where(self.movable, data, settled) + rounding_error(magnitude)
