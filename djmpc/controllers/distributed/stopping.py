"""When ADMM has converged, and when rounding keeps it from doing so.

Its gap, from the plans to the agreed value, is the sum of two orthogonal parts: the primal
residual, and the dual one over the penalty. So if the penalty is above the outputs' stiffness by
some factor, its excess, that part must fall that much lower to mean the same.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from djmpc.controllers.distributed.network import Network, Table
from djmpc.data.scaling import Scaling
from djmpc.status import Status, require

_LOOSEST = 1e-3
"""The largest residual that is ever accepted, as a share of an output's size."""

# Multiples of the machine precision.
_ROUNDING_OF_LEVEL = 2
"""What storing a plan and its average loses."""
_NOISE_OF_LEVEL = 10
_NOISE_OF_SIZE = 1000
"""With the one above, the most that the rounding of the local solves is taken to explain."""

_CONFLICT = 1e4
"""The multiple of the default tolerance by which the subsystems' constraints may be in conflict.

A plan that only just keeps a bound misses it a sample later by the tolerance. To make up for that,
a copy moves by the tolerance over the coupling.
"""

_PATIENCE = 20
_PROGRESS = 0.98
"""It is a stall if the squared residual takes `_PATIENCE` rounds to fall by this factor."""


class Progress(NamedTuple):
    """The smallest residual so far, and the rounds since."""

    least: Float[Array, ""]
    rounds: Int[Array, ""]

    @classmethod
    def start(cls, dtype: DTypeLike) -> Self:
        """Return the progress before the first round."""
        return cls(jnp.full((), jnp.inf, dtype), jnp.zeros((), jnp.int32))

    def after(self, residual: Float[Array, ""]) -> Self:
        """Count one more round."""
        better = residual < _PROGRESS * self.least
        least = jnp.where(better, residual, self.least)
        return self._replace(least=least, rounds=jnp.where(better, 0, self.rounds + 1))

    @property
    def stalled(self) -> Bool[Array, ""]:
        """Whether the residual has stopped falling."""
        return self.rounds >= _PATIENCE


class Residuals(NamedTuple):
    """The largest values in each column of a round's tables."""

    primal: Float[Array, " columns"]
    dual: Float[Array, " columns"]
    """Over the penalty."""
    rounding: Float[Array, " columns"]
    """Of the point that the round started from."""

    @classmethod
    def of(cls, network: Network, gap: Table, point: Table) -> Self:
        """Split the gap into its two parts."""
        dual = network.average(gap)
        return cls(
            primal=jnp.abs(gap - dual).max(axis=0),
            dual=jnp.abs(dual).max(axis=0),
            rounding=jnp.finfo(point.dtype).eps * jnp.abs(point).max(axis=0),
        )


def judge(
    residuals: Residuals,
    size: Float[Array, " columns"],
    excess: Float[Array, " columns"],
    tolerance: Float[Array, " columns"] | None,
    *,
    stalled: Bool[Array, ""],
) -> Status:
    """Return `solved`, `low_precision`, or `iteration_limit` if more rounds may help."""
    primal, dual, rounding = residuals
    eps = jnp.finfo(size.dtype).eps
    floor = _ROUNDING_OF_LEVEL * rounding
    wanted = _wanted(size, tolerance)
    if tolerance is None:
        enough = _LOOSEST * size
        conflict = jnp.minimum(_CONFLICT * wanted, enough)
    else:
        enough = wanted
        conflict = wanted
    primal_limit = jnp.minimum(wanted + floor, enough)
    dual_limit = jnp.minimum(wanted / excess + floor, enough)
    converged = jnp.all((primal <= primal_limit) & (dual <= dual_limit))

    noise = _NOISE_OF_LEVEL * rounding + _NOISE_OF_SIZE * eps * size
    settled = (primal <= jnp.maximum(conflict, noise)) & (dual <= jnp.maximum(dual_limit, noise))
    ended = converged | (stalled & settled.all())
    accepted = jnp.maximum(primal, dual) <= enough
    # Below its own rounding, a residual is zero only by chance.
    resolved = rounding <= _LOOSEST * size
    precise = require(jnp.all(accepted & resolved), Status.low_precision)
    return Status.where(ended, precise, Status.iteration_limit)


def default_share(dtype: DTypeLike) -> float:
    """The default tolerance, as a share of an output's size."""
    return 1e-8 if np.dtype(dtype) == np.float64 else 1e-5


def usual_error(scaling: Scaling, tolerance: Array | None) -> Float[Array, " outputs"]:
    """Return by how much agreed plans may still differ. It is zero without a log."""
    centre, spread = scaling
    floor = _ROUNDING_OF_LEVEL * jnp.finfo(centre.dtype).eps * jnp.abs(centre)
    return jnp.minimum(_wanted(spread, tolerance) + floor, _LOOSEST * spread)


def highest_excess(scaling: Scaling) -> Float[Array, " outputs"]:
    """Return the excess at which the steps get so short that rounding at the level hides them."""
    centre, spread = scaling
    noise = _NOISE_OF_LEVEL * jnp.finfo(centre.dtype).eps * jnp.abs(centre)
    return jnp.where(spread > 0, jnp.maximum(_LOOSEST * spread / noise, 1), jnp.inf)


def _wanted(size: Array, tolerance: Array | None) -> Array:
    if tolerance is None:
        return default_share(size.dtype) * size
    return jnp.minimum(tolerance, _LOOSEST * size)
