"""The largest polytope of states from which a feedback keeps the constraints for ever."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import linprog

from djmpc.design.stage import Limits
from djmpc.identification.one_step import OneStep

_MAX_STEPS = 300


def maximum(direction: np.ndarray, limits: Limits) -> float:
    """Return the largest direction · x within `limits`: inf if unbounded, -inf if empty."""
    rows, bounds = np.vstack([limits.rows, -limits.rows]), np.r_[limits.upper, -limits.lower]
    finite = np.isfinite(bounds)
    size = np.abs(direction).max()
    if size == 0 or not finite.any():
        return 0.0 if size == 0 else np.inf
    # Presolve cannot always tell an unbounded problem from an empty one.
    result = linprog(
        -direction / size,
        rows[finite],
        bounds[finite],
        bounds=(None, None),
        options={"presolve": False},
    )
    return {0: -size * (result.fun or 0), 2: -np.inf}.get(result.status, np.inf)


def admissible_set(
    model: OneStep,
    K: np.ndarray,
    limits: Limits,
    equilibrium: np.ndarray,
    margin: Callable[[int], np.ndarray | float] = lambda _: 0.0,
    steps: int = 0,
) -> Limits:
    """Return the maximal admissible set (Gilbert and Tan, 1991) on ξ, around a stage at rest.

    The constraints i steps on are narrowed by `margin(i)`. After the first `steps`, more are added
    until one follows from those before, which makes the set invariant.
    """
    stage, closed = model.under(K)
    level, rows = limits.rows @ equilibrium, limits.rows @ stage
    found = Limits(rows[:0], level[:0], level[:0])
    for step in range(_MAX_STEPS):
        lower, upper = limits.lower - level + margin(step), limits.upper - level - margin(step)
        cuts = [
            (high < np.inf and maximum(row, found) > high)
            or (low > -np.inf and maximum(-row, found) > -low)
            for row, low, high in zip(rows, lower, upper, strict=True)
        ]
        if not any(cuts) and step >= steps:
            centre = found.rows @ equilibrium[: model.states]
            return Limits(found.rows, found.lower + centre, found.upper + centre)
        found = Limits(
            *(
                np.concatenate([old, new[cuts]])
                for old, new in zip(found, (rows, lower, upper), strict=True)
            )
        )
        rows = rows @ closed
    raise ValueError(
        f"The invariant set was not closed after {_MAX_STEPS} steps. Bound each constrained "
        "signal on both sides, move the setpoint away from the bounds, or lower R."
    )
