"""Anderson acceleration of an iteration  x ← x + step(x)  whose steps never grow.

Where the active constraints stay the same the iteration is affine, and the last few steps show
where it is heading. An extrapolation that makes the step longer is taken back. Lengths are those of
`metric` times a vector.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from djmpc.arrays import nonzero, select
from djmpc.solvers.linalg import cholesky, solve_cholesky

_MEMORY = 10
_RIDGE = 0.6
"""The least-squares problem is regularised by the machine precision to this power."""
_FIRST_REACH = 10.0
_FURTHEST_REACH = 1e4
_GROWTH = 2
_RETREAT = 4


class History(NamedTuple):
    """The last point that was kept, and the differences between those before it."""

    point: Array
    step: Array
    moves: Float[Array, "memory n"]
    """Of point + step, times the metric."""
    changes: Float[Array, "memory n"]
    """Of the step, times the metric."""
    reach: Float[Array, ""]
    """The longest extrapolation, in steps."""
    extrapolated: Bool[Array, ""]
    """Whether the point that is being tried is more than a plain step from `point`."""

    @staticmethod
    def start(point: Array) -> "History":
        """Return the history before the first step."""
        empty = jnp.zeros((_MEMORY, point.size), point.dtype)
        reach = jnp.full((), _FIRST_REACH, point.dtype)
        return History(point, jnp.zeros_like(point), empty, empty, reach, jnp.array(False))


def advance(history: History, point: Array, step: Array, metric: Array) -> tuple[Array, History]:
    """Return the point to try next, given the `step` at the one that was tried last."""
    kept = _with_point(history, point, step, metric)
    jump = _extrapolation(kept, (metric * step).ravel())
    onward = point + (step + jump.reshape(point.shape) / metric)
    kept = kept._replace(extrapolated=jump.any())

    worse = jnp.linalg.norm(metric * step) > jnp.linalg.norm(metric * history.step)
    restarted = History.start(history.point)._replace(
        step=history.step, reach=jnp.maximum(history.reach / _RETREAT, 1)
    )
    back = history.point + history.step
    return select(history.extrapolated & worse, (back, restarted), (onward, kept))


def _with_point(history: History, point: Array, step: Array, metric: Array) -> History:
    is_first = ~history.step.any()
    change = jnp.where(is_first, 0, metric * (step - history.step))
    move = metric * (point - history.point) + change
    further = jnp.minimum(_GROWTH * history.reach, _FURTHEST_REACH)
    return history._replace(
        point=point,
        step=step,
        moves=jnp.vstack([move.ravel(), history.moves[:-1]]),
        changes=jnp.vstack([change.ravel(), history.changes[:-1]]),
        reach=jnp.where(history.extrapolated, further, history.reach),
    )


def _extrapolation(history: History, step: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return the combination of earlier moves whose changes cancel most of `step`."""
    size = nonzero(jnp.linalg.norm(history.moves, axis=1, keepdims=True))
    changes = history.changes / size
    ridge = jnp.finfo(step.dtype).eps ** _RIDGE * jnp.eye(_MEMORY, dtype=step.dtype)
    L, regular = cholesky(changes @ changes.T + ridge)
    shares = solve_cholesky(L, changes @ step)
    jump = -jnp.where(regular, shares, 0) @ (history.moves / size)
    longest = history.reach * jnp.linalg.norm(step)
    return jump * jnp.minimum(1, longest / nonzero(jnp.linalg.norm(jump)))
