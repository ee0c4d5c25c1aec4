"""A controller's cost and hard constraints for one stage (ξ, u, y) of a `OneStep` model."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from djmpc.controllers.mpc import MPC, require_tracking
from djmpc.predictors.interface import Sizes
from djmpc.problem.constraints import Bounds
from djmpc.problem.parts import Signals
from djmpc.problem.soft import Soft


class Limits(NamedTuple):
    """The hard constraints lower ≤ rows stage ≤ upper."""

    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def stage_weight(controller: MPC) -> np.ndarray:
    """Return W such that the cost of a step is stageᵀ W stage, in deviations from the setpoint."""
    require_tracking(controller, "A terminal cost")
    signals = _last_stage(controller.sizes)
    products = controller.cost.terms(signals, signals.u[0, :0]).costs
    half = sum(
        np.asarray(left[-1], float).T @ np.asarray(right[-1], float) for left, right in products
    )
    return (half + np.transpose(half)) / 2


def hard_bounds(controller: MPC, name: str) -> list[Bounds]:
    """Return the constraints that cannot be violated, or refuse a kind that has no stage form."""
    for constraint in controller.constraints:
        if not isinstance(constraint, Bounds | Soft):
            raise ValueError(f"{name} cannot take {type(constraint).__name__}. Leave it out.")
    return [constraint for constraint in controller.constraints if isinstance(constraint, Bounds)]


def stage_limits(controller: MPC, name: str) -> Limits:
    """Return the hard constraints on one stage."""
    signals = _last_stage(controller.sizes)
    rows, lower, upper = [np.zeros((0, len(signals.one)))], [np.zeros(0)], [np.zeros(0)]
    for constraint in hard_bounds(controller, name):
        low, high = (np.asarray(limit, float) for limit in constraint.limits(controller.sizes))
        if np.any(low != low[0]) or np.any(high != high[0]):
            raise ValueError(f"{name} needs bounds that are the same at every step of the horizon.")
        rows.append(np.asarray(constraint.value(signals)[-1], float))
        lower.append(low[0])
        upper.append(high[0])
    return Limits(np.vstack(rows), np.concatenate(lower), np.concatenate(upper))


def _last_stage(sizes: Sizes) -> Signals:
    """Signals that are linear in the last stage of the horizon, and zero before it."""
    m, p, lag, horizon = sizes
    length = (lag + 1) * (m + p)
    u_past, y_past, u, y = np.split(np.eye(length), np.cumsum([lag * m, lag * p, m]))

    def signal(past: np.ndarray, present: np.ndarray) -> Any:
        rows = np.vstack([past, present]).reshape(lag + 1, -1, length)
        return jnp.asarray(np.pad(rows, ((horizon - 1, 0), (0, 0), (0, 0))))

    targets = jnp.zeros((horizon, m, length)), jnp.zeros((horizon, p, length))
    return Signals(
        sizes, jnp.zeros(length), signal(u_past, u), signal(y_past, y), *targets, *targets
    )
