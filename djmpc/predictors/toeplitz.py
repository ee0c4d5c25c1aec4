"""The matrix of a convolution."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


def block_toeplitz(blocks: Float[Array, "delays p m"], steps: int) -> Float[Array, "rows columns"]:
    """Return the map from `steps` samples of u to those of  y[t] = Σ blocks[k] u[t - k]."""
    delays, p, m = blocks.shape
    then_zero = jnp.concatenate([blocks, jnp.zeros_like(blocks[:1])])
    delay = np.subtract.outer(np.arange(steps), np.arange(steps))
    chosen = np.where((delay >= 0) & (delay < delays), delay, delays)
    return then_zero[chosen].transpose(0, 2, 1, 3).reshape(steps * p, steps * m)
