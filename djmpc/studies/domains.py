"""Where a tuned parameter may move. Wrap a value in one of these, anywhere in `tune`'s `params`.

The optimiser sees an unconstrained version of each value, so no step can leave its domain.
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from djmpc.arrays import Values, as_finite

__all__ = ["Bounded", "Free", "Positive", "PositiveDefinite"]

# How far other starts lie from the given one at most, in the unconstrained coordinates.
_POSITIVE_SPREAD = np.log(1e3).item()
_BOUNDED_SPREAD = 3
_DEFINITE_SPREAD = np.log(1e2).item()

_EXPONENT_RANGE = 0.9
"""The share of its type's range of exponents that a positive value may use."""


class Domain(eqx.Module):
    """A starting value and the set that it stays in."""

    value: Array
    step: ClassVar[float] = 0.3
    """The default optimiser's first step, in the unconstrained coordinates."""

    @abc.abstractmethod
    def raw(self) -> np.ndarray:
        """Return the starting value in unconstrained coordinates."""

    @abc.abstractmethod
    def constrain(self, raw: Array) -> Array:
        """Return the value at the unconstrained coordinates `raw`."""

    @abc.abstractmethod
    def scatter(self, offset: float) -> np.ndarray:
        """Return the unconstrained coordinates of another start, for an offset in [-1, 1]."""


class Free(Domain):
    """Any real value."""

    def __init__(self, value: Values) -> None:
        self.value = as_finite(value, "A tuned value")

    def raw(self) -> np.ndarray:
        return np.asarray(self.value)

    def constrain(self, raw: Array) -> Array:
        return raw

    def scatter(self, offset: float) -> np.ndarray:
        start = self.raw()
        if start.ndim > 0:
            return start
        return start + offset * max(1, abs(start))


class Positive(Domain):
    """Entries above zero, tuned by their logarithms. Other starts are up to 1,000 times off."""

    def __init__(self, value: Values) -> None:
        self.value = as_finite(value, "A tuned value")
        if not np.all(np.asarray(self.value) > 0):
            raise ValueError(f"Positive needs a start above zero, but got {value}.")

    def raw(self) -> np.ndarray:
        return np.log(np.asarray(self.value))

    def constrain(self, raw: Array) -> Array:
        limit = -_EXPONENT_RANGE * np.log(jnp.finfo(raw.dtype).tiny).item()
        return jnp.exp(jnp.clip(raw, -limit, limit))

    def scatter(self, offset: float) -> np.ndarray:
        return self.raw() + offset * _POSITIVE_SPREAD


class Bounded(Domain):
    """Entries strictly between `lower` and `upper`, which broadcast against the value."""

    lower: Array
    upper: Array

    def __init__(self, value: Values, lower: Values, upper: Values) -> None:
        self.value = as_finite(value, "A tuned value")
        start = np.asarray(self.value)
        low = np.broadcast_to(as_finite(lower, "A bound"), start.shape)
        high = np.broadcast_to(as_finite(upper, "A bound"), start.shape)
        if not np.all((low < start) & (start < high)):
            raise ValueError(f"Bounded needs a start strictly between {lower} and {upper}.")
        self.lower = jnp.asarray(low, start.dtype)
        self.upper = jnp.asarray(high, start.dtype)

    def raw(self) -> np.ndarray:
        return np.log(np.asarray((self.value - self.lower) / (self.upper - self.value)))

    def constrain(self, raw: Array) -> Array:
        value = self.lower + (self.upper - self.lower) * jax.nn.sigmoid(raw)
        return jnp.clip(value, self.lower, self.upper)

    def scatter(self, offset: float) -> np.ndarray:
        return self.raw() + offset * _BOUNDED_SPREAD


class PositiveDefinite(Domain):
    """A symmetric positive definite matrix, tuned as U D Uᵀ with U unit lower triangular."""

    step: ClassVar[float] = 0.15

    def __init__(self, value: Values) -> None:
        self.value = as_finite(value, "A tuned value")
        if not is_definite(np.asarray(self.value)):
            raise ValueError("PositiveDefinite needs a symmetric positive definite start.")

    def raw(self) -> np.ndarray:
        matrix = np.asarray(self.value)
        scale = np.sqrt(np.diag(matrix))
        factor = np.linalg.cholesky(matrix / np.outer(scale, scale))
        diagonal = np.diag(factor)
        return np.tril(factor / diagonal, -1) + np.diag(2 * np.log(diagonal))

    def constrain(self, raw: Array) -> Array:
        U = jnp.tril(raw, -1) + jnp.eye(len(raw), dtype=raw.dtype)
        scale = jnp.sqrt(jnp.diagonal(self.value))
        root_of_D = jnp.exp(jnp.diagonal(raw) / 2)
        factor = scale[:, None] * U * root_of_D[None]
        return jnp.matmul(factor, factor.T, precision="highest")

    def scatter(self, offset: float) -> np.ndarray:
        identity = np.eye(len(self.value), dtype=self.value.dtype)
        return self.raw() + offset * _DEFINITE_SPREAD * identity


def is_definite(matrix: np.ndarray) -> bool:
    """Whether `matrix` is a symmetric positive definite matrix."""
    square = matrix.ndim == 2 and matrix.shape == matrix.T.shape
    symmetric = square and np.allclose(matrix, matrix.T, atol=0)
    return bool(symmetric and np.linalg.eigvalsh(matrix)[0] > 0)
