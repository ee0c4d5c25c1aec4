"""A controller's cost and hard constraints for one stage (ξ, u, y) of a `OneStep` model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from djmpc.controllers.mpc import MPC, require_tracking
from djmpc.predictors.interface import Sizes
from djmpc.problem.constraints import Bounds
from djmpc.problem.parts import Signals
from djmpc.problem.sensor_range import SensorRange
from djmpc.problem.soft import Soft


class Limits(NamedTuple):
    """The hard constraints lower ≤ rows stage ≤ upper."""

    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def empty(cls, length: int) -> "Limits":
        """Return no constraints, on a vector of this length."""
        return cls(np.zeros((0, length)), np.zeros(0), np.zeros(0))

    @property
    def row_sizes(self) -> np.ndarray:
        """The largest entry of each row, or one if that is zero."""
        largest = np.abs(self.rows).max(axis=1)
        return np.where(largest > 0, largest, 1)

    def normalised(self) -> "Limits":
        """Return the same constraints, each divided by its row's size."""
        sizes = self.row_sizes
        return Limits(self.rows / sizes[:, None], self.lower / sizes, self.upper / sizes)

    def only(self, kept: np.ndarray) -> "Limits":
        """Return the constraints for which `kept` is true."""
        return Limits(self.rows[kept], self.lower[kept], self.upper[kept])

    def joined(self, other: "Limits") -> "Limits":
        """Return these constraints, followed by the others."""
        return Limits(
            np.vstack([self.rows, other.rows]),
            np.concatenate([self.lower, other.lower]),
            np.concatenate([self.upper, other.upper]),
        )

    def shifted(self, offset: np.ndarray) -> "Limits":
        """Return the constraints with `offset` added to both bounds."""
        return Limits(self.rows, self.lower + offset, self.upper + offset)

    def narrowed(self, margin: np.ndarray | float) -> "Limits":
        """Return the constraints with both bounds moved inwards by `margin`."""
        return Limits(self.rows, self.lower + margin, self.upper - margin)


def stage_weight(controller: MPC) -> np.ndarray:
    """Return W such that the cost of a step is stageᵀ W stage, in deviations from the setpoint."""
    require_tracking(controller, "A terminal cost")
    signals = _last_stage(controller.sizes)
    no_variables = signals.u[0, :0]
    products = controller.cost.terms(signals, no_variables).costs
    weight = sum(
        np.asarray(left[-1], float).T @ np.asarray(right[-1], float) for left, right in products
    )
    return (weight + np.transpose(weight)) / 2


def hard_bounds(controller: MPC, name: str) -> list[Bounds]:
    """Return the constraints that cannot be violated, or refuse a kind that has no stage form."""
    for constraint in controller.constraints:
        if not isinstance(constraint, Bounds | Soft | SensorRange):
            raise ValueError(f"{name} cannot take {type(constraint).__name__}. Leave it out.")
    return [constraint for constraint in controller.constraints if isinstance(constraint, Bounds)]


def stage_limits(controller: MPC, name: str) -> Limits:
    """Return the hard constraints on one stage."""
    signals = _last_stage(controller.sizes)
    limits = Limits.empty(len(signals.one))
    for constraint in hard_bounds(controller, name):
        lower, upper = (np.asarray(limit, float) for limit in constraint.limits(controller.sizes))
        if np.any(lower != lower[0]) or np.any(upper != upper[0]):
            raise ValueError(f"{name} needs bounds that are the same at every step of the horizon.")
        rows = np.asarray(constraint.value(signals)[-1], float)
        limits = limits.joined(Limits(rows, lower[0], upper[0]))
    return limits


def _last_stage(sizes: Sizes) -> Signals:
    """Signals that are linear in the last stage of the horizon, and zero before it."""
    m, p, lag, horizon = sizes
    length = (lag + 1) * (m + p)
    u_past, y_past, u, y = np.split(np.eye(length), np.cumsum([lag * m, lag * p, m]))

    def signal(past: np.ndarray, present: np.ndarray) -> Array:
        rows = np.vstack([past, present]).reshape(lag + 1, -1, length)
        return jnp.asarray(np.pad(rows, ((horizon - 1, 0), (0, 0), (0, 0))))

    u_zero = jnp.zeros((horizon, m, length))
    y_zero = jnp.zeros((horizon, p, length))
    return Signals(
        sizes=sizes,
        one=jnp.zeros(length),
        u=signal(u_past, u),
        y=signal(y_past, y),
        u_target=u_zero,
        y_target=y_zero,
        u_reference=u_zero,
        y_reference=y_zero,
    )
