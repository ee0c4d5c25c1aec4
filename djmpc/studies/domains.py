"""Where a tuned parameter may move. Wrap a value in one of these, anywhere in `tune`'s `params`.

The optimiser sees an unconstrained version of each value, so no step can leave its domain.
"""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from djmpc.arrays import Values, as_finite, nonzero

__all__ = ["Bounded", "Free", "Positive", "PositiveDefinite"]

# How far other starts lie from the given one at most, in the unconstrained coordinates.
_POSITIVE_SPREAD = np.log(1e3).item()
_BOUNDED_SPREAD = 3
_DEFINITE_SPREAD = np.log(1e2).item()

_NEAR_ZERO = 1e-3
"""A weight leaves zero in steps of about this share of its neighbours, and then by factors."""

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

    def departure(self) -> np.ndarray:
        """Return where the descent from the given start begins: there, unless that is an edge."""
        return self.raw()

    def unit(self) -> float:
        """Return the size of a large change in the unconstrained coordinates."""
        return 1.0

    def reach(self, factor: float) -> np.ndarray:
        """Return by how many units each coordinate moves to change the value by about `factor`."""
        return np.full(self.value.shape, np.log(factor))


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

    def unit(self) -> float:
        return float(np.abs(self.raw()).max(initial=0)) or 1.0

    def reach(self, factor: float) -> np.ndarray:
        return np.full(self.value.shape, factor)


class Positive(Domain):
    """Entries above zero, tuned by their logarithms. Other starts are up to 1,000 times off."""

    def __init__(self, value: Values) -> None:
        self.value = as_finite(value, "A tuned value")
        if not np.all(np.asarray(self.value) > 0):
            raise ValueError(f"Positive needs a start above zero, but got {value}.")

    def raw(self) -> np.ndarray:
        return np.log(np.asarray(self.value))

    def constrain(self, raw: Array) -> Array:
        return _bounded_exp(raw)

    def scatter(self, offset: float) -> np.ndarray:
        return self.raw() + offset * _POSITIVE_SPREAD


class Share(Positive):
    """Entries in (0, 1]. They turn back at one, so that a start there has a derivative."""

    def constrain(self, raw: Array) -> Array:
        return _bounded_exp(-jnp.abs(raw))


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


class NonNegative(Domain):
    """Weights of which some are zero. Other starts take those to be like the largest, or one."""

    def __init__(self, value: Values) -> None:
        self.value = as_finite(value, "A tuned value")

    def raw(self) -> np.ndarray:
        value = np.asarray(self.value)
        return np.log(np.where(value > 0, value, 1).astype(value.dtype))

    def constrain(self, raw: Array) -> Array:
        grown = _bounded_exp(jnp.where(self.value > 0, raw, jnp.abs(raw)))
        from_zero = _NEAR_ZERO * nonzero(self.value.max()) * (grown - 1)
        return jnp.where(self.value > 0, grown, from_zero)

    def scatter(self, offset: float) -> np.ndarray:
        factor = offset * _POSITIVE_SPREAD
        from_zero = np.log1p(np.exp(factor) / _NEAR_ZERO)
        return np.where(np.asarray(self.value) > 0, self.raw() + factor, from_zero)

    def departure(self) -> np.ndarray:
        return self.raw() + (np.asarray(self.value) == 0)

    def reach(self, factor: float) -> np.ndarray:
        return np.log(np.where(np.asarray(self.value) > 0, factor, factor / _NEAR_ZERO))


class Semidefinite(Domain):
    """A singular weight matrix, tuned like a `PositiveDefinite` one along its own axes."""

    axes: Array
    eigenvalues: NonNegative
    step: ClassVar[float] = 0.15

    def __init__(self, value: Values) -> None:
        self.value = as_finite(value, "A tuned value")
        matrix = np.asarray(self.value + self.value.T) / 2
        diagonal = np.diag(matrix)
        scale = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1))
        values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        values[values < 100 * np.finfo(matrix.dtype).eps] = 0
        # With the largest first, U can turn them towards the others.
        self.axes = jnp.asarray(scale[:, None] * vectors[:, ::-1], matrix.dtype)
        self.eigenvalues = NonNegative(values[::-1].astype(matrix.dtype))

    def raw(self) -> np.ndarray:
        return np.diag(self.eigenvalues.raw())

    def constrain(self, raw: Array) -> Array:
        U = jnp.tril(raw, -1) + jnp.eye(len(raw), dtype=raw.dtype)
        factor = jnp.matmul(self.axes, U, precision="highest")
        D = self.eigenvalues.constrain(jnp.diagonal(raw))
        return jnp.matmul(factor * D[None], factor.T, precision="highest")

    def scatter(self, offset: float) -> np.ndarray:
        return np.diag(self.eigenvalues.scatter(offset))

    def departure(self) -> np.ndarray:
        return np.diag(self.eigenvalues.departure())

    def reach(self, factor: float) -> np.ndarray:
        reach = super().reach(factor)
        np.fill_diagonal(reach, self.eigenvalues.reach(factor))
        return reach


class EachStep(Domain):
    """A stack of weight matrices, each tuned as a `Semidefinite` one."""

    steps: tuple[Semidefinite, ...]
    step: ClassVar[float] = Semidefinite.step

    def __init__(self, value: Values) -> None:
        self.value = as_finite(value, "A tuned value")
        self.steps = tuple(map(Semidefinite, np.asarray(self.value)))

    def raw(self) -> np.ndarray:
        return np.stack([each.raw() for each in self.steps])

    def constrain(self, raw: Array) -> Array:
        batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *self.steps)
        return jax.vmap(Semidefinite.constrain)(batch, raw)

    def scatter(self, offset: float) -> np.ndarray:
        return np.stack([each.scatter(offset) for each in self.steps])

    def departure(self) -> np.ndarray:
        return np.stack([each.departure() for each in self.steps])

    def reach(self, factor: float) -> np.ndarray:
        return np.stack([each.reach(factor) for each in self.steps])


def _bounded_exp(raw: Array) -> Array:
    limit = -_EXPONENT_RANGE * np.log(jnp.finfo(raw.dtype).tiny).item()
    return jnp.exp(jnp.clip(raw, -limit, limit))


def is_definite(matrix: np.ndarray) -> bool:
    """Whether `matrix` is a symmetric positive definite matrix."""
    square = matrix.ndim == 2 and matrix.shape == matrix.T.shape
    symmetric = square and np.allclose(matrix, matrix.T, atol=0)
    if not (symmetric and np.all(np.diag(matrix) > 0)):
        return False
    scale = np.sqrt(np.diag(matrix))
    # A singular matrix may round to one with positive eigenvalues, and yet have no factor.
    rounding = len(matrix) * np.finfo(scale.dtype).eps
    return bool(np.linalg.eigvalsh(matrix / np.outer(scale, scale))[0] > rounding)


def is_domain(node: Any) -> bool:
    """Whether `node` is a tuned value."""
    return isinstance(node, Domain)


def is_layer(node: Any) -> bool:
    """Whether `node` is a layer of a network."""
    return type(node).__module__.startswith("equinox.nn")


def is_float(node: Any) -> bool:
    """Whether `node` is a floating-point number or array."""
    return eqx.is_inexact_array(node) or isinstance(node, float)


def is_stack(value: np.ndarray) -> bool:
    """Whether it has the shape of a square matrix for each step."""
    return value.ndim == 3 and value.size > 0 and value.shape[1] == value.shape[2]


def is_semidefinite(value: np.ndarray) -> bool:
    """Whether it could be a weight, in any of a weight's forms."""
    if is_stack(value):
        return all(map(is_semidefinite, value))
    if value.ndim < 2:
        return bool(value.size and np.all(value >= 0))
    rounding = 1e-6 * (np.abs(value).max(initial=0) or 1)
    return value.ndim == 2 and is_definite(value + rounding * np.eye(*value.shape))


def weight_domain(leaf: Any) -> Domain:
    """Return the domain in which a weight stays one."""
    value = np.asarray(leaf)
    if value.ndim == 3 and value.shape[-1] > 1:
        return EachStep(leaf)
    if value.ndim == 2:
        return PositiveDefinite(leaf) if is_definite(value) else Semidefinite(leaf)
    return Positive(leaf) if np.all(value > 0) else NonNegative(leaf)


def starting_values(tree: Any) -> Any:
    """Return `tree` with its start in the place of each domain."""
    return jax.tree.map(
        lambda node: node.value if is_domain(node) else node, tree, is_leaf=is_domain
    )
