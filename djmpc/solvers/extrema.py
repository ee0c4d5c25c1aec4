"""The least and the largest entries of arrays."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int


def argmin(values: Float[Array, " n"]) -> Int[Array, ""]:
    """The index of the minimum, as an int32 whatever JAX's default type is."""
    return lax.argmin(values, 0, jnp.int32)


def least(values: Float[Array, " n"]) -> Float[Array, ""]:
    """The minimum. On a CPU this is one kernel, and `min` is two."""
    index = argmin(values)
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def largest_absolute(values: Float[Array, " n"]) -> Float[Array, ""]:
    """The `max_norm` of one vector, in one kernel like `least`."""
    return -least(-jnp.abs(values))


def max_norm(*arrays: Array) -> Float[Array, ""]:
    """The largest absolute entry of all the arrays."""
    return jnp.abs(jnp.concatenate(arrays)).max()
