"""The weights of a regulariser, which may be traced."""

import jax.numpy as jnp
from jaxtyping import Array

from djmpc.arrays import Values
from djmpc.status import Status, require


def positive_weights(like: Array, *weights: Values) -> tuple[Array, Status]:
    """Return the weights in the type of `like`, with ones for invalid ones, and their status."""
    values = jnp.stack([jnp.asarray(weight).astype(like.dtype) for weight in weights])
    valid = jnp.isfinite(values) & (values > 0)
    return jnp.where(valid, values, 1), require(valid.all(), Status.invalid_weight)
