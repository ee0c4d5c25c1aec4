"""Constraints that hold for the true outputs under bounded measurement noise.

The measured extended state follows the data's one-step model up to a bounded error. Under a
feedback K that error's effect on each constraint is known, and the constraint k steps ahead is
narrowed by the sum of k + 1 such effects (Chisci, Rossiter and Zappa, 2001). A plan shifted by a
step and corrected by K is then feasible again. K enters only this argument, not the online QP.
"""

import numpy as np

from djmpc.arrays import Values, as_levels, require_concrete
from djmpc.controllers.mpc import MPC
from djmpc.design.prediction_error import one_step_error
from djmpc.design.standardised import Standardised
from djmpc.design.tube import SignalRange, inside_tube, roomiest_tube, signal_range, worst_effects
from djmpc.identification.one_step import OneStep
from djmpc.predictors.segmented import Segmented
from djmpc.predictors.spc import SPC
from djmpc.problem.formulation import expect

_NAME = "tighten"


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
    require_concrete((controller, noise_bound), _NAME)
    expect(controller, MPC, "controller", "MPC(predictor, cost)")
    _, p, lag, horizon = controller.sizes
    noise = as_levels(noise_bound, p, "noise_bound")
    data = controller.predictor.logged()
    if not data or controller.steps_per_solve != 1:
        raise ValueError("tighten needs a predictor on data, and steps_per_solve=1.")
    predictor = SPC(data, lag=lag, horizon=1, affine=controller.predictor.has_offset)
    problem = Standardised.of(controller, predictor, _NAME)
    model = problem.model
    limits = problem.limits
    allowed = signal_range(model, limits, _NAME)
    error = _standard_error(problem, predictor, noise, allowed)
    standard_noise = noise / problem.standard.y_spread

    def margins(K: np.ndarray) -> np.ndarray:
        total = np.cumsum(worst_effects(model, K, limits, error), axis=0)
        return total + np.abs(limits.rows[:, -p:]) @ standard_noise

    remedy = "record stronger or cleaner data, or use calibrate"
    tube = roomiest_tube(problem, allowed.widths, margins, feedback=feedback, remedy=remedy)
    return inside_tube(problem, Segmented(predictor, horizon=horizon), tube)


def _standard_error(
    problem: Standardised, predictor: SPC, noise: np.ndarray, allowed: SignalRange
) -> np.ndarray:
    """Bound the one-step error of each standard output, while the true signals are `allowed`."""
    m, p, _, _ = predictor.sizes
    standard = problem.standard
    signal_noise = np.r_[np.zeros(m), noise]
    to_known = problem.model.steady[:-p]
    lowest_measured = to_known @ (standard.restored(allowed.lowest) - signal_noise)
    highest_measured = to_known @ (standard.restored(allowed.highest) + signal_noise)
    model = OneStep.of(predictor)
    with standard.checking(noise):
        error = one_step_error(predictor, model, noise, lowest_measured, highest_measured)
    return error / standard.y_spread
