"""Refuse a horizon in which a plan's equilibrium cannot move. Every solve would still succeed."""

from collections.abc import Sequence

import jax
import numpy as np

from djmpc.arrays import is_concrete
from djmpc.data.scaling import Scaling
from djmpc.predictors.interface import Prediction, Predictor, Sizes, unchecked_prediction
from djmpc.problem.parts import Constraint, Terminal, given_inputs
from djmpc.problem.terminal import ArtificialEquilibrium
from djmpc.problem.units import signal_scaling
from djmpc.solvers.tolerances import tolerances
from djmpc.status import Status

_LENIENCY = 100
"""Conditions count as dependent well before the solver takes them to be."""


class ShortHorizonError(ValueError):
    """The horizon is too short for the terminal ingredient."""


def require_movable_equilibrium(
    predictor: Predictor, constraints: Sequence[Constraint], terminal: Terminal | None
) -> None:
    """Raise if no plan from rest can end at another equilibrium, in some direction."""
    _, p, lag, horizon = predictor.sizes
    always_enough = lag + 1 + lag * p
    if not isinstance(terminal, ArtificialEquilibrium) or not lag < horizon < always_enough:
        return
    if not is_concrete((predictor, constraints, terminal)) or not np.any(np.asarray(terminal.S)):
        return
    with jax.ensure_compile_time_eval():
        prediction = unchecked_prediction(predictor)
        if prediction.status != Status.solved or prediction.spread.size:
            return
        scaling = signal_scaling(prediction, predictor.sizes, constraints, predictor.logged())
        given = given_inputs(constraints)
        movable = _is_movable(prediction, predictor.sizes, scaling, given)
    if not movable:
        raise ShortHorizonError(
            f"The horizon of {horizon} is too short for ArtificialEquilibrium: its last {lag + 1} "
            "steps are at rest, and the others cannot take the plant to a new equilibrium, so the "
            f"loop would stay where it is. Lengthen it; {always_enough} is enough."
        )


def _is_movable(
    prediction: Prediction, sizes: Sizes, scaling: Scaling, given: Sequence[int]
) -> bool:
    m, p, lag, horizon = sizes
    u_spread, y_spread = np.split(np.asarray(scaling.spread, float), [m])
    free = ~np.isin(np.arange(m), given)
    gain = np.asarray(prediction.gain, float)[:, sizes.future_inputs]
    gain = gain * np.tile(u_spread, horizon) / np.tile(y_spread, horizon)[:, None]
    # Each signal of the plan, as a map on the inputs that it may choose.
    signals = np.hstack([np.eye(horizon * m).reshape(horizon, m, -1), gain.reshape(horizon, p, -1)])
    signals = signals[..., np.tile(free, horizon)]
    unrest = (signals[-lag - 1 : -1] - signals[-1]).reshape(lag * (m + p), -1)

    tolerance = _LENIENCY * (tolerances(prediction.gain.dtype).dependence + scaling.resolution)
    freedom = unrest.shape[1] - np.linalg.matrix_rank(unrest, rtol=float(tolerance))
    return freedom >= min(free.sum(), p)
