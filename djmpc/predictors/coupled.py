"""Logs whose later inputs are the outputs of neighbouring subsystems.

Those need not be persistently exciting. A position follows from the speed before it in every
trajectory of the plant, so no plan that the subsystems agree on needs a direction that the log
lacks for this reason.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from djmpc.arrays import nonzero
from djmpc.data.excitation import are_exciting
from djmpc.data.packing import has_concrete_inputs
from djmpc.data.trajectory import Trajectory
from djmpc.predictors.interface import Predictor, Sizes
from djmpc.solvers.linalg import pinv, row_norms

P = TypeVar("P", bound=Predictor)
Tolerance = Float[Array, ""] | float

FEWEST_INPUTS = 3
"""One of the subsystem's own, and two outputs of a neighbour."""


class CoupledLog(Trajectory):
    """A log in which only the first `own_inputs` are chosen freely."""

    own_inputs: int = eqx.field(static=True)
    neighbours: int = eqx.field(static=True)

    def __init__(self, log: Trajectory, own_inputs: int, neighbours: int) -> None:
        for field in dataclasses.fields(Trajectory):
            setattr(self, field.name, getattr(log, field.name))
        self.own_inputs = own_inputs
        self.neighbours = neighbours

    def is_rich(
        self, rows: Array, rank: Array, depth: int, tolerance: Tolerance
    ) -> Bool[Array, ""]:
        """Whether the own inputs are exciting, and each neighbour adds one signal that is.

        `rows`, of this rank, are those of the inputs in the Hankel matrix, below any constant.
        """
        channels = self.u.shape[-1]
        constants = len(rows) - depth * channels
        is_own = np.tile(np.arange(channels) < self.own_inputs, depth)
        own_rows = lax.stop_gradient(rows)[np.append(np.ones(constants, bool), is_own)]
        _, own_rank = unspanned(own_rows, tolerance)
        needed = len(own_rows) + depth * self.neighbours
        return (own_rank > len(own_rows) - 0.5) & (rank > needed - 0.5)


def with_neighbours(predictor: P, inputs: int, neighbours: int) -> P:
    """Mark the logs as having this many own inputs, if a neighbour has several outputs."""
    if predictor.sizes.inputs == inputs + neighbours:
        return predictor

    def is_log(node: Any) -> bool:
        return isinstance(node, Trajectory)

    def marked(node: Any) -> Any:
        return CoupledLog(node, inputs, neighbours) if is_log(node) else node

    return jax.tree.map(marked, predictor, is_leaf=is_log)


def might_have_neighbour(logs: Sequence[Trajectory], order: int, *, affine: bool) -> bool:
    """Whether each later input is exciting beside the first, as a neighbour's output would be."""
    channels = logs[0].u.shape[1]
    if channels < FEWEST_INPUTS or not has_concrete_inputs(logs):
        return False
    return all(are_exciting(logs, [0, other], order, affine=affine) for other in range(1, channels))


def unspanned(
    rows: Float[Array, "n columns"], tolerance: Tolerance, like: Array | None = None
) -> tuple[Float[Array, "n n"], Float[Array, ""]]:
    """Return columns that span what `rows` do not, and the rank of `rows`.

    Each row counts in its own size, or in that of the same row of `like`.
    """
    size = nonzero(row_norms(rows if like is None else like))[:, None]
    scaled = rows / size
    spanned = scaled @ pinv(scaled, tolerance)
    missing = size * (jnp.eye(len(rows), dtype=rows.dtype) - spanned)
    return missing, lax.stop_gradient(jnp.trace(spanned))


def row_steps(sizes: Sizes, *, affine: bool) -> Int[np.ndarray, " known"]:
    """Return the step of the horizon that each regressor row of H holds; -1 for the window."""
    steps = np.full(sizes.regressors, -1)
    steps[sizes.future_inputs] = np.repeat(np.arange(sizes.horizon), sizes.inputs)
    return steps if affine else steps[1:]
