"""Tune a cross term so that it stays within what the tuned Q and R allow."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from djmpc.arrays import nonzero, precise
from djmpc.problem.costs import QuadraticCost
from djmpc.problem.weights import allowance
from djmpc.solvers.linalg import cholesky, diagonal, solve_lower, svd
from djmpc.studies.domains import Free, is_domain


class Correlation(Free):
    """A cost's cross term over the roots of the weights that it joins, which frees it of units."""

    limit: float = eqx.field(static=True)
    """The largest `coupling`."""
    step: ClassVar[float] = 0.1

    def __init__(self, cost: QuadraticCost, limit: float = 1.0) -> None:
        self.limit = limit
        cross = np.asarray(cost.cross)
        reach = np.asarray(_reach(cost), cross.dtype)
        super().__init__(cross / np.where(reach > 0, reach, 1))

    def unit(self) -> float:
        return 1.0

    def reach(self, factor: float) -> np.ndarray:
        return np.full(self.value.shape, 2.0)  # From one end of its range to the other.


def with_cross_terms(start: Any, tree: Any) -> Any:
    """Return `tree` with a valid cost wherever `start` has one that holds a `Correlation`."""

    def complete(node: Any, value: Any) -> Any:
        return _with_cross_term(value, node.cross.limit) if _has_correlation(node) else value

    return jax.tree.map(
        complete, start, tree, is_leaf=lambda node: is_domain(node) or _has_correlation(node)
    )


def coupling(cost: QuadraticCost) -> Float[Array, ""]:
    """Return the share of what Q and R allow that the cross term uses, at the worst step."""
    assert cost.cross is not None
    sizes = cost.least_sizes()
    joint = cost.joint_weights(sizes, cost.cross.dtype)
    return jax.vmap(_coupling, (0, None))(joint, sizes.outputs).max()


def _has_correlation(node: Any) -> bool:
    return isinstance(node, QuadraticCost) and isinstance(node.cross, Correlation)


@precise
def _with_cross_term(cost: QuadraticCost, limit: float) -> QuadraticCost:
    """Return the valid cost for one that holds a correlation in place of its cross term."""
    assert cost.cross is not None
    cross = cost.cross * _reach(cost)
    excess = coupling(_with_cross(cost, cross)) / limit
    return _with_cross(cost, cross / jnp.maximum(excess, 1))


def _with_cross(cost: QuadraticCost, cross: Array) -> QuadraticCost:
    return eqx.tree_at(lambda cost: cost.cross, cost, cross)


def _reach(cost: QuadraticCost) -> Float[Array, "*steps p m"]:
    """Return the largest size that each entry of the cross term could have alone."""
    cross = jnp.asarray(cost.cross)
    sizes = cost.least_sizes()
    weights = jnp.diagonal(cost.joint_weights(sizes, cross.dtype), axis1=1, axis2=2)
    of_outputs, of_inputs = jnp.split(_root(weights), [sizes.outputs], axis=1)
    each_step = of_outputs[:, :, None] * of_inputs[:, None]
    return each_step if cross.ndim == 3 else each_step.min(axis=0)


def _root(weights: Array) -> Array:
    """The square root, with a finite derivative at zero."""
    return jnp.where(weights > 0, jnp.sqrt(nonzero(weights)), 0)


def _coupling(joint: Float[Array, "c c"], outputs: int) -> Float[Array, ""]:
    """Return ‖Q^-½ cross R^-½‖₂, which is at most one where the joint matrix is semidefinite."""
    scale = nonzero(_root(diagonal(joint)))
    scaled = (joint + joint.T) / 2 / jnp.outer(scale, scale)
    is_output = np.arange(len(joint)) < outputs
    apart = jnp.where(is_output[:, None] == is_output[None], scaled, 0)
    # A singular Q or R gets half of what the check of the cost takes for rounding.
    ridge = allowance(joint.dtype) / 2 * jnp.eye(len(joint), dtype=joint.dtype)
    L, _ = cholesky(apart + ridge)
    whitened = solve_lower(L, solve_lower(L, scaled - apart).T)
    U, _, Vt = svd(lax.stop_gradient(whitened))
    return U[:, 0] @ whitened @ Vt[0]
