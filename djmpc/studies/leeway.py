"""The part of a domain that lies near enough to its start for the precision to solve."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from djmpc.arrays import nonzero
from djmpc.studies.domains import Domain, EachStep, PositiveDefinite, Semidefinite


class Leeway:
    """Takes any offset to a value of `domain` within `factor` of its start, and zero to that."""

    def __init__(self, domain: Domain, factor: float) -> None:
        dtype = domain.value.dtype
        self._domain = domain
        self._factor = factor
        self._centre = np.asarray(domain.raw(), dtype)
        self._unit = np.asarray(domain.unit(), dtype)
        self._reach = np.asarray(domain.reach(factor), dtype)

    def no_offset(self) -> Array:
        return jnp.zeros_like(self._centre)

    def value(self, offset: Array) -> Array:
        offset = jnp.asarray(offset, self._centre.dtype)
        if offset.shape != self._centre.shape:
            raise ValueError(
                f"An offset of this Trainable has shape {offset.shape}, but must have "
                f"{self._centre.shape}. For a batch of them, read .controller inside jax.vmap."
            )
        # Weight decay at a huge rate overflows, and then leaves NaN.
        offset = jnp.where(jnp.isnan(offset), 0, offset)
        limited = jnp.tanh(offset / self._reach) * self._reach
        value = self._domain.constrain(limited * self._unit + self._centre)
        if isinstance(self._domain, PositiveDefinite | Semidefinite | EachStep):
            return _matrix_near(value, self._domain.value, self._factor)
        return value


def _matrix_near(
    weight: Float[Array, "*steps c c"], start: Float[Array, "*steps c c"], factor: float
) -> Float[Array, "*steps c c"]:
    """Keep a weight above start / factor, and its diagonal below factor · start.

    Limits on the entries of its factors do not do that, since they multiply.
    """
    sizes = jnp.diagonal(start, axis1=-2, axis2=-1)
    sizes = jnp.where(sizes > 0, sizes, nonzero(sizes.max(axis=-1, keepdims=True)))
    growth = jnp.diagonal(weight, axis1=-2, axis2=-1) / sizes
    shrinkage = jnp.sqrt(factor / jnp.maximum(growth, factor))
    capped = weight * shrinkage[..., :, None] * shrinkage[..., None, :]
    return capped * (1 - 1 / factor) + (start + start.mT) / (2 * factor)
