"""A constraint on the next state that keeps a problem feasible, whatever the errors.

The state is confined to a set from which the plan of a feedback K is feasible, and which K keeps
invariant for every error within a bound.
"""

import numpy as np

from djmpc.design.invariant import admissible_set
from djmpc.design.stage import Limits
from djmpc.design.tube import Tube, worst_effects
from djmpc.identification.one_step import OneStep


def kept_for_ever(margins: np.ndarray, worst: np.ndarray) -> np.ndarray:
    """Return the margins on K's plan that keep `margins` on all its plans from later states."""
    total = np.cumsum(worst, axis=0)
    beyond_horizon = len(worst) - len(margins)
    padded = np.pad(margins, ((0, beyond_horizon), (0, 0)), constant_values=-np.inf)
    return total + np.maximum.accumulate(padded - total, axis=0)


def first_step_set(
    model: OneStep, limits: Limits, box: Limits, tube: Tube, error: np.ndarray
) -> Limits:
    """Return the set for the predicted next state. It also keeps the `box` where `error` holds."""
    box_margins = np.cumsum(worst_effects(model, tube.K, box, error), axis=0)
    level = box.rows @ tube.rest
    room = np.minimum(box.upper - level, level - box.lower)
    if np.any(box_margins[-1] >= room):
        raise ValueError("The disturbances can carry the outputs too far. Widen their bounds.")

    margins = np.hstack([tube.margins, box_margins])
    region = admissible_set(
        model,
        tube.K,
        limits.joined(box),
        tube.rest,
        margin=lambda step: margins[step],
        steps=model.sizes.horizon,
    )
    error_to_state = model.shift[:, -model.sizes.outputs :]
    next_error = np.abs(region.rows @ error_to_state) @ error
    return region.narrowed(next_error)
