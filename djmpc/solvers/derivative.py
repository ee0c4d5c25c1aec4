"""The one derivative rule of every solver: implicit differentiation at the final active set.

With the active set fixed, the optimality conditions are a symmetric linear system K z = b and
the outputs are C z. So d(outputs) = dC z - C K⁻¹ (dK z - db). The rule forms C K⁻¹
with the solver's own factorisation, so reverse mode stores a few vectors a solve and no matrix.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from djmpc.arrays import precise
from djmpc.operations import with_value


class Conditions(eqx.Module):
    """Optimality conditions. `side` is +1 for a row at its lower bound, -1 at its upper, else 0."""

    @abc.abstractmethod
    def operator(self, side: Array, z: Array) -> Array:
        """Return K z. K is the identity on the multipliers of inactive rows."""

    @abc.abstractmethod
    def right_side(self, side: Array, theta: Array) -> Array:
        """Return b."""

    @abc.abstractmethod
    def readout(self) -> Array:
        """Return C."""


class PrimalConditions(Conditions):
    """The conditions of min ½ xᵀ P x + (q θ)ᵀ x, lower ≤ G x + D θ ≤ upper, in z = (x, y)."""

    P: Float[Array, "n n"]
    q: Float[Array, "n t"]
    G: Float[Array, "m n"]
    D: Float[Array, "m t"]
    lower: Float[Array, " m"]
    upper: Float[Array, " m"]
    C: Float[Array, "k n"]

    @classmethod
    def of_problem(cls, P: Array, q: Array, G: Array, lower: Array, upper: Array) -> Self:
        """Return the conditions of a single problem, with θ = [1] and x as the output."""
        no_offset = jnp.zeros((len(G), 1), q.dtype)
        identity = jnp.eye(len(q), dtype=q.dtype)
        return cls(P=P, q=q[:, None], G=G, D=no_offset, lower=lower, upper=upper, C=identity)

    def operator(self, side: Array, z: Array) -> Array:
        x, y = jnp.split(z, [len(self.P)])
        stationarity = self.P @ x + jnp.where(side != 0, y, 0) @ self.G
        rows = jnp.where(side != 0, self.G @ x, y)
        return jnp.concatenate([stationarity, rows])

    def right_side(self, side: Array, theta: Array) -> Array:
        bounds = active_bounds(side, self.lower, self.upper, self.D @ theta)
        return jnp.concatenate([-self.q @ theta, bounds])

    def readout(self) -> Array:
        return jnp.pad(self.C, ((0, 0), (0, len(self.G))))


def active_bounds(side: Array, lower: Array, upper: Array, offset: Array) -> Array:
    """Return the bound less `offset` for each active row, and zero for the others."""
    return jnp.where(side != 0, jnp.where(side > 0, lower, upper) - offset, 0)


def implicit(
    conditions: Conditions,
    theta: Array,
    side: Array,
    inverse: Callable[[Array], Array],
    value: Array,
) -> Array:
    """Return `value`, the solver's outputs, with their derivative in `conditions` and `theta`.

    `inverse` applies K⁻¹, and must be a pytree such as a `jax.tree_util.Partial`.
    """
    found = _Found(side.astype(jnp.int8), inverse, value)
    return _implicit(conditions, theta, lax.stop_gradient(found))


class _Found(NamedTuple):
    """The arguments of `implicit` that have no derivative."""

    side: Array
    inverse: Callable[[Array], Array]
    value: Array


@eqx.filter_custom_jvp
def _implicit(conditions: Conditions, theta: Array, found: _Found) -> Array:
    return found.value


@_implicit.def_jvp
@precise
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    conditions, theta, found = primals
    side, inverse, value = found

    def solve(b: Array) -> Array:
        return lax.custom_linear_solve(
            lambda z: conditions.operator(side, z), b, lambda _, b: inverse(b), symmetric=True
        )

    stacked = jnp.vstack([conditions.right_side(side, theta), conditions.readout()])
    solved = jax.vmap(solve)(stacked)
    z = solved[0]
    adjoints = solved[1:]

    @jax.checkpoint  # Store z and the adjoints, not their masked copies too.
    def outputs(conditions: Conditions, theta: Array) -> Array:
        residual = conditions.operator(side, z) - conditions.right_side(side, theta)
        return conditions.readout() @ z - adjoints @ residual

    _, tangent = eqx.filter_jvp(outputs, (conditions, theta), tangents[:2])
    # z, the adjoints and this value are differentiable in turn, so higher derivatives are right.
    return with_value(value, conditions.readout() @ z), tangent
