"""A controller's cost and hard constraints for one stage (ξ, u, y) of a `OneStep` model."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from djmpc.controllers.mpc import MPC, require_tracking
from djmpc.predictors.interface import Sizes
from djmpc.problem.constraints import Bounds
from djmpc.problem.free_signals import free_signals, quadratic_form
from djmpc.problem.parts import Product, Terms, terms_of
from djmpc.problem.sensor_range import SensorRange
from djmpc.problem.soft import Soft
from djmpc.problem.weights import allowance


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
    """Return W such that the cost of a step is stageᵀ W stage, in deviations from the setpoint.

    Refuse a cost that is not the sum of that over the horizon.
    """
    terms = _cost_terms(controller)
    if controller.cost.variables(controller.sizes) or terms.ranges or terms.zeros:
        raise ValueError(
            "This design cannot continue a cost with variables or constraints of its own beyond "
            "the horizon. Give it the quadratic costs alone."
        )
    weight = _last_weight(terms, controller.sizes)
    stages = _stage_columns(controller.sizes)
    trajectory = stages.max() + 1
    whole = quadratic_form(terms.costs, np.arange(trajectory))
    repeated = np.zeros_like(whole)
    for stage in stages:
        repeated[np.ix_(stage, stage)] += weight
    size = np.sqrt(np.abs(np.diag(whole)))
    if np.any(np.abs(whole - repeated) > allowance(jnp.result_type(float)) * np.outer(size, size)):
        raise ValueError(
            "This design continues the stage cost beyond the horizon, so it needs the same weights "
            "at every step. Give it such a cost, with no Q_final."
        )
    return weight


def last_stage_weight(controller: MPC) -> np.ndarray:
    """Like `stage_weight`, for the last step alone and for any cost that tracks."""
    return _last_weight(_cost_terms(controller), controller.sizes)


def hard_bounds(controller: MPC, name: str) -> list[Bounds]:
    """Return the constraints that cannot be violated, or refuse a kind that has no stage form."""
    for constraint in controller.constraints:
        if not isinstance(constraint, Bounds | Soft | SensorRange):
            raise ValueError(f"{name} cannot take {type(constraint).__name__}. Leave it out.")
    return [constraint for constraint in controller.constraints if isinstance(constraint, Bounds)]


def stage_limits(controller: MPC, name: str) -> Limits:
    """Return the hard constraints on one stage."""
    stages = _stage_columns(controller.sizes)
    limits = Limits.empty(stages.shape[1])
    for constraint in hard_bounds(controller, name):
        lower, upper = (np.asarray(limit, float) for limit in constraint.limits(controller.sizes))
        if np.any(lower != lower[0]) or np.any(upper != upper[0]):
            raise ValueError(f"{name} needs bounds that are the same at every step of the horizon.")
        signals, _ = free_signals(constraint, controller.sizes)
        value = np.asarray(constraint.value(signals), float)
        rows = value[-1][:, stages[-1]]
        repeated = np.zeros_like(value)
        np.put_along_axis(repeated, stages[:, None], rows[None], axis=2)
        if not np.allclose(value, repeated, atol=0):
            raise ValueError(
                f"{name} cannot take {type(constraint).__name__}. It needs the same rows at every "
                "step, on that step and the window before it, with no constant and no reference."
            )
        limits = limits.joined(Limits(rows, lower[0], upper[0]))
    return limits


def _cost_terms(controller: MPC) -> Terms:
    require_tracking(controller, "A terminal cost")
    signals, own = free_signals(controller.cost, controller.sizes)
    return terms_of(controller.cost, controller.cost.retarget(signals), own)


def _last_weight(terms: Terms, sizes: Sizes) -> np.ndarray:
    """Return the weight of the last step, from the products that have time as their first axis."""
    over_time = [cost for cost in terms.costs if cost.left.shape[:-1][:1] == (sizes.horizon,)]
    last = [Product(left[-1], right[-1]) for left, right in over_time]
    return quadratic_form(last, _stage_columns(sizes)[-1])


def _stage_columns(sizes: Sizes) -> Int[np.ndarray, "horizon stage"]:
    """Return where each step's (ξ, u, y) is among the coefficients of `free_signals`."""
    m, p, lag, horizon = sizes
    u = np.arange(sizes.depth * m).reshape(-1, m)
    y = u.size + np.arange(sizes.depth * p).reshape(-1, p)
    stages = [
        np.r_[u[k : k + lag].ravel(), y[k : k + lag].ravel(), u[k + lag], y[k + lag]]
        for k in range(horizon)
    ]
    return np.array(stages)
