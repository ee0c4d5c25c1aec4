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
        return self.raw() + (offset * max(1, abs(self.raw())) if self.value.ndim == 0 else 0)


class Positive(Domain):
    """Entries above zero, tuned by their logarithms. Other starts are up to 1,000 times off."""

    def __init__(self, value: Values) -> None:
        self.value = as_finite(value, "A tuned value")
        if not np.all(np.asarray(self.value) > 0):
            raise ValueError(f"Positive needs a start above zero, but got {value}.")

    def raw(self) -> np.ndarray:
        return np.log(np.asarray(self.value))

    def constrain(self, raw: Array) -> Array:
        limit = -0.9 * np.log(jnp.finfo(raw.dtype).tiny).item()
        return jnp.exp(jnp.clip(raw, -limit, limit))

    def scatter(self, offset: float) -> np.ndarray:
        return self.raw() + offset * np.log(1e3).item()


class Bounded(Domain):
    """Entries strictly between `lower` and `upper`, which broadcast against the value."""

    lower: Array
    upper: Array

    def __init__(self, value: Values, lower: Values, upper: Values) -> None:
        self.value = as_finite(value, "A tuned value")
        start = np.asarray(self.value)
        low, high = (np.broadcast_to(as_finite(b, "A bound"), start.shape) for b in (lower, upper))
        if not np.all((low < start) & (start < high)):
            raise ValueError(f"Bounded needs a start strictly between {lower} and {upper}.")
        self.lower, self.upper = jnp.asarray(low, start.dtype), jnp.asarray(high, start.dtype)

    def raw(self) -> np.ndarray:
        return np.log(np.asarray((self.value - self.lower) / (self.upper - self.value)))

    def constrain(self, raw: Array) -> Array:
        value = self.lower + (self.upper - self.lower) * jax.nn.sigmoid(raw)
        return jnp.clip(value, self.lower, self.upper)

    def scatter(self, offset: float) -> np.ndarray:
        return self.raw() + 3 * offset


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
        return np.tril(factor / np.diag(factor), -1) + np.diag(2 * np.log(np.diag(factor)))

    def constrain(self, raw: Array) -> Array:
        unit = jnp.tril(raw, -1) + jnp.eye(len(raw), dtype=raw.dtype)
        factor = (
            jnp.sqrt(jnp.diagonal(self.value))[:, None]
            * unit
            * jnp.exp(jnp.diagonal(raw) / 2)[None]
        )
        return jnp.matmul(factor, factor.T, precision="highest")

    def scatter(self, offset: float) -> np.ndarray:
        return self.raw() + offset * np.log(1e2).item() * np.eye(
            len(self.value), dtype=self.value.dtype
        )


def is_definite(matrix: np.ndarray) -> bool:
    """Whether `matrix` is a symmetric positive definite matrix."""
    if (
        matrix.ndim != 2
        or matrix.shape != matrix.T.shape
        or not np.allclose(matrix, matrix.T, atol=0)
    ):
        return False
    return bool(np.linalg.eigvalsh(matrix)[0] > 0)
