"""Chance constraints by a tube that is computed offline.

A constraint that an input reaches after d steps is narrowed there by a quantile of the d + 1
disturbances that nobody can answer any more. Later steps add the worst case of each earlier
disturbance under a feedback K, so that a plan shifted by a step and corrected by K is feasible
again (Kouvaritakis, Cannon, Raković and Cheng, 2010). Earlier steps are left out: their chance was
decided before.
"""

import numpy as np

from djmpc.arrays import Values, as_finite, as_levels, as_probability, require_concrete
from djmpc.controllers.mpc import MPC
from djmpc.data.trajectory import as_signal
from djmpc.design.disturbances import (
    Timing,
    least_disturbances,
    require_within,
    stochastic_predictor,
    upper_quantile,
)
from djmpc.design.stage import stage_limits
from djmpc.design.tube import error_effects, inside_tube, roomiest_tube, signal_range
from djmpc.identification.one_step import OneStep

_NAME = "tighten_by_chance"


def tighten_by_chance(
    controller: MPC,
    disturbance_bound: Values,
    *,
    risk: float | None,
    confidence: float = 0.99,
    disturbances: Values | None = None,
    feedback: bool = True,
) -> MPC:
    """Return an ordinary `MPC` that passes each bound at each step with at most this `risk`.

    The plant is that of `StochasticHankel`, with independent, bounded disturbances. If the first
    problem is feasible, so is every later one, and input bounds always hold. That needs the log's
    true disturbances: with estimated ones the model's error is ignored, which
    `tighten_by_sampling` does not do. It runs offline.

    Parameters
    ----------
    controller
        On a predictor from data, with every input and output bounded on both sides.
    disturbance_bound
        On the size of w: a scalar, or one an output.
    risk
        For each side of each constraint. `None` narrows for the worst case.
    confidence
        That the samples were typical enough for a side to keep its risk.
    disturbances
        Samples of w, a row each. By default those of the log.
    feedback
        As for `tighten`.
    """
    require_concrete((controller, disturbance_bound, disturbances), _NAME)
    predictor, p = stochastic_predictor(controller, _NAME), controller.sizes.outputs
    bound = as_levels(disturbance_bound, p, "disturbance_bound")
    least_disturbances(predictor, bound)
    model, limits = OneStep.of(predictor), stage_limits(controller, _NAME)
    lowest, highest = signal_range(model, limits, _NAME)
    timing = Timing.of(model, limits, highest - lowest, bound)

    first = np.sum(np.abs(timing.effects) @ bound, axis=0)
    if risk is not None:
        chances = as_probability(risk, "risk"), as_probability(confidence, "confidence")
        w = np.asarray(predictor.logged_disturbances(), float)
        if disturbances is not None:
            w = np.asarray(as_signal(as_finite(disturbances, "disturbances"), "disturbances"))
            if w.shape[1] != p:
                raise ValueError(f"disturbances has shape {w.shape}. Give it {p} columns.")
            require_within(w, bound, "The samples")
        length = len(timing.effects)
        runs = w[: len(w) // length * length].reshape(-1, length, p)[:, ::-1]
        sums = np.einsum("skp,krp->sr", runs, timing.effects)
        first = np.minimum(first, upper_quantile(sums, *chances))

    def margins(K: np.ndarray) -> np.ndarray:
        worst = np.abs(error_effects(model, K, limits)) @ bound
        later = np.arange(len(worst))[:, None] > timing.delays
        total = first + timing.leak + np.cumsum(worst * later, axis=0)
        return np.where(timing.early(len(worst)), -np.inf, total)

    remedy = "or use PolynomialChaosMPC, which needs no worst case"
    tube = roomiest_tube(model, limits, highest - lowest, margins, feedback=feedback, remedy=remedy)
    return inside_tube(controller, predictor, model, limits, tube)
