"""Let an optimiser see that a controller does not solve.

A fallback input is finite, and may even be cheap. So while `tune` traces a loss, the results of a
controller that does not work are NaN, wherever in that loss they arise.
"""

from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from djmpc.status import Status

T = TypeVar("T")

# Unlike a variable of Python's, this is part of the key of every `jit` cache.
_strict = jax.make_user_context(default_value=False)

_OF_SETTINGS = Status.invalid_weight, Status.invalid_bounds, Status.not_convex, Status.inaccurate
_OF_CIRCUMSTANCES = Status.sensor_lost, Status.disconnected


def strictly() -> AbstractContextManager[Any]:
    """Return the context in which the two functions below have an effect."""
    return _strict(True)


def nan_if_invalid(values: T, status: Status) -> T:
    """Spoil the results of one solve if the controller's settings made it fail."""
    if not _strict.value:
        return values
    return _nan_if(_is_among(status, _OF_SETTINGS), values)


def nan_if_mostly_failed(values: T, statuses: Status) -> T:
    """Spoil the results of a run in which most solves failed."""
    if not _strict.value:
        return values
    failed = ~_is_among(statuses, (Status.solved, *_OF_CIRCUMSTANCES))
    return _nan_if(failed.mean() > 0.5, values)


def _is_among(status: Status, kinds: tuple[Status, ...]) -> Bool[Array, "..."]:
    return jnp.stack([status == kind for kind in kinds]).any(axis=0)


def _nan_if(condition: Bool[Array, ""], values: T) -> T:
    return jax.tree.map(lambda value: jnp.where(condition, jnp.nan, value), values)
