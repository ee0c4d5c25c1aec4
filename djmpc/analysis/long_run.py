"""Sums over all time, by doubling the number of steps that they cover.

Unlike a linear solve, this needs only the modes that matter to decay.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from djmpc.analysis.modes import decays

_DOUBLINGS = 30
_TIME_CONSTANTS = 60
"""How many of the slowest mode's a sum covers at least. Repeated poles need more than one mode."""


def settled_state(A: Array, drive: Float[Array, " n"], radius: Array) -> Float[Array, " n"]:
    """Return Σ Aᵏ drive, for modes no slower than `radius`."""
    return _doubled(A, drive, radius, lambda power, total: power @ total)


def stationary(A: Array, added: Float[Array, "n n"], radius: Array) -> Float[Array, "n n"]:
    """Return Σ Aᵏ added (Aᵏ)ᵀ, for modes no slower than `radius`."""
    return _doubled(A, added, radius, lambda power, total: power @ total @ power.T)


def _doubled(
    A: Array, first: Array, radius: Array, later: Callable[[Array, Array], Array]
) -> Array:
    """If the modes do not decay the result is `first`, which keeps derivatives finite."""
    needed = jnp.where(decays(radius), 2 * len(A) + _TIME_CONSTANTS / (1 - radius), 0)

    def double(carry: tuple[Array, Array], covered: Array) -> tuple[tuple[Array, Array], None]:
        power, total = carry
        power = jnp.where(covered < needed, power, 0)
        return (power @ power, total + later(power, total)), None

    covered = 2 ** jnp.arange(_DOUBLINGS, dtype=A.dtype)
    (_, total), _ = lax.scan(double, (A, first), covered)
    return total
