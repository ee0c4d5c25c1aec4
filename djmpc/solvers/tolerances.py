"""Relative tolerances for each floating-point type."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

COARSEST = 1e-2
"""The share of a signal's spread by which rounding may move a result that is not flagged."""


class Tolerances(NamedTuple):
    """Each is relative to the size of the terms that were summed, so units do not matter."""

    violation: float
    """A row that is violated by less stays inactive."""
    dependence: float
    """A unit row this close to the span of others depends on them."""
    residual: float
    """The optimality conditions of a reported solution hold to this."""
    consistency: float
    """Redundant equalities may disagree by this: users round their setpoints."""
    error: float
    """A solution whose estimated error is larger is reported as inaccurate."""


def tolerances(dtype: DTypeLike) -> Tolerances:
    """Return the tolerances for float64 or float32."""
    if np.dtype(dtype) == np.float64:
        return Tolerances(
            violation=1e-13, dependence=1e-10, residual=1e-9, consistency=1e-6, error=1e-4
        )
    return Tolerances(violation=5e-7, dependence=2e-5, residual=1e-4, consistency=1e-3, error=1e-3)


def rounding_error(size: Array) -> Array:
    """Return what rounding may leave of terms of this size: ten units in the last place."""
    return 10 * jnp.finfo(size.dtype).eps * size
