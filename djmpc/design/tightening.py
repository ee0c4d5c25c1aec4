"""Constraints that hold for the true outputs under bounded measurement noise.

The measured extended state follows the data's one-step model up to a bounded error. Under a
feedback K that error's effect on each constraint is known, and the constraint k steps ahead is
narrowed by the sum of k + 1 such effects (Chisci, Rossiter and Zappa, 2001). A plan shifted by a
step and corrected by K is then feasible again. K enters only this argument, not the online QP.
"""

import numpy as np
from scipy.optimize import linprog

from djmpc.arrays import Values, as_finite, per_channel
from djmpc.controllers.mpc import MPC
from djmpc.design.extended import (
    Limits,
    OneStep,
    require_concrete,
    spectral_radius,
    stage_limits,
    stage_weight,
)
from djmpc.design.invariant import admissible_set, maximum
from djmpc.design.prediction_error import one_step_error
from djmpc.predictors.segmented import Segmented
from djmpc.predictors.spc import SPC
from djmpc.problem.constraints import Bounds
from djmpc.problem.parts import Constraint
from djmpc.problem.terminal import TerminalSet

_STEPS = 2000
"""Steps of the error's response that are summed to judge a feedback."""


def tighten(controller: MPC, noise_bound: Values, *, feedback: bool = True) -> MPC:
    """Return a controller whose hard constraints hold for the true outputs, despite the noise.

    If its first problem is feasible, so is every later one. That is guaranteed for a linear plant
    whose lag is at most `lag`, when every measurement, in the log and online, is within
    `noise_bound` of the truth and the first window is within the constraints.

    The result keeps the cost. Its predictor is the one-step least-squares model of the same data,
    its bounds narrow along the horizon, and its terminal ingredient is an invariant set. It is
    conservative: `calibrate` gives far less away for a statistical promise. It runs offline.

    Parameters
    ----------
    controller
        On a predictor from data, with every input and output bounded on both sides.
    noise_bound
        A scalar, or one an output.
    feedback
        Use a pre-stabilising feedback, chosen for the most room. An unstable plant needs it.
    """
    require_concrete((controller, noise_bound), "tighten")
    m, p, lag, horizon = controller.sizes
    noise = np.asarray(per_channel(as_finite(noise_bound, "noise_bound"), p, "noise_bound"), float)
    if np.any(noise <= 0):
        raise ValueError(f"noise_bound must be positive, but is {noise}.")
    if not (data := controller.predictor.logged()) or controller.steps_per_solve != 1:
        raise ValueError("tighten needs a predictor on data, and steps_per_solve=1.")
    predictor = SPC(data, lag=lag, horizon=1, affine=getattr(controller.predictor, "affine", False))
    model, limits = OneStep.of(predictor), stage_limits(controller, "tighten")

    present = np.eye(limits.rows.shape[1])[-m - p :]
    lowest, highest = (np.array([s * maximum(s * row, limits) for row in present]) for s in (-1, 1))
    if not np.isfinite([lowest, highest]).all():
        raise ValueError(
            "tighten needs every input and output bounded on both sides, since the prediction "
            "error grows with them. Add wide InputBounds and OutputBounds."
        )
    blur, to_known = np.r_[np.zeros(m), noise], model.steady[:-p]
    error = one_step_error(
        predictor, model, noise, to_known @ (lowest - blur), to_known @ (highest + blur)
    )

    gains = [np.zeros((m, model.states))]
    for price in np.logspace(-2, 3, 11) if feedback else ():
        weights = np.r_[
            np.zeros(model.states), np.r_[np.full(m, price), np.ones(p)] / (highest - lowest) ** 2
        ]
        gains.append(model.regulator(np.diag(weights))[1])
    stable = [K for K in gains if spectral_radius(model.under(K)[1]) < 1]
    if not stable:
        raise ValueError(
            "The data's model is unstable, so errors grow for ever. Use feedback=True."
        )
    options = [
        (K, _margins(model, K, limits, error) + np.abs(limits.rows[:, -p:]) @ noise) for K in stable
    ]
    rated = [
        (*_roomiest_equilibrium(model, limits, margins[-1]), K, margins) for K, margins in options
    ]
    room, rest, K, margins = max(rated, key=lambda option: option[0])
    if room <= 0:
        raise ValueError(
            f"The tightened set is empty: one-step errors of up to {error.round(4)} narrow the "
            f"constraints by {margins[-1].round(4)}. Widen the bounds, record stronger or cleaner "
            f"data{'' if feedback else ', use feedback=True'}, or use calibrate."
        )

    region = admissible_set(model, K, limits, rest, lambda step: margins[horizon + step])
    P = None if controller.terminal is None else model.regulator(stage_weight(controller))[0]
    return controller.replace(
        predictor=Segmented(predictor, horizon=horizon),
        constraints=_narrowed(controller, margins[:horizon]),
        terminal=TerminalSet(P, *region) if len(region.rows) else TerminalSet(P),
    )


def _margins(model: OneStep, K: np.ndarray, limits: Limits, error: np.ndarray) -> np.ndarray:
    """Return for each step ahead how far the errors up to it can move each constraint."""
    stage, closed = model.under(K)
    effects, response = [limits.rows[:, -len(error) :]], model.shift[:, -len(error) :]
    for _ in range(_STEPS):
        effects.append(limits.rows @ stage @ response)
        response = closed @ response
    return np.cumsum(np.abs(effects) @ error, axis=0)


def _roomiest_equilibrium(
    model: OneStep, limits: Limits, margin: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the model's equilibrium that is deepest inside the narrowed limits, and that depth."""
    steady, p = model.steady, model.sizes.outputs
    rows, widths = limits.rows @ steady, limits.upper - limits.lower
    widths = np.where(np.isfinite(widths), widths, np.maximum(margin, 1e-9))
    bounds = np.r_[limits.upper - margin, -limits.lower - margin]
    sides, finite = (
        np.block([[rows, widths[:, None]], [-rows, widths[:, None]]]),
        np.isfinite(bounds),
    )
    balance = np.c_[steady[-p:] - model.theta @ steady[:-p], np.zeros(p)]
    depth = -np.eye(sides.shape[1])[-1]
    result = linprog(
        depth, sides[finite], bounds[finite], balance, model.offset, bounds=(None, None)
    )
    return (result.x[-1], steady @ result.x[:-1]) if result.success else (-np.inf, steady[:, 0])


def _narrowed(controller: MPC, margins: np.ndarray) -> list[Constraint]:
    constraints = []
    for constraint in controller.constraints:
        if isinstance(constraint, Bounds):
            own, margins = np.split(margins, [constraint.channels(controller.sizes)], axis=1)
            constraint = constraint.narrowed(own, controller.sizes)
        constraints.append(constraint)
    return constraints
