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
    least_disturbances,
    require_within,
    stochastic_predictor,
    upper_quantile,
)
from djmpc.design.standardised import Standardised
from djmpc.design.timing import Timing
from djmpc.design.tube import inside_tube, roomiest_tube, signal_range, worst_effects
from djmpc.predictors.stochastic import StochasticHankel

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
    predictor = stochastic_predictor(controller, _NAME)
    given_bound = as_levels(disturbance_bound, controller.sizes.outputs, "disturbance_bound")
    problem = Standardised.of(controller, predictor, _NAME)
    model = problem.model
    limits = problem.limits
    standard = problem.standard
    least_disturbances(predictor, standard, given_bound)  # Refuses one that the log contradicts.
    bound = given_bound / standard.y_spread
    widths = signal_range(model, limits, _NAME).widths
    timing = Timing.of(model, limits, widths, bound)

    first_margin = np.sum(np.abs(timing.effects) @ bound, axis=0)
    if risk is not None:
        risk = as_probability(risk, "risk")
        confidence = as_probability(confidence, "confidence")
        w = _samples(predictor, disturbances, given_bound) / standard.y_spread
        moves = _unanswered_moves(timing, w)
        first_margin = np.minimum(first_margin, upper_quantile(moves, risk, confidence))

    def margins(K: np.ndarray) -> np.ndarray:
        worst = worst_effects(model, K, limits, bound)
        later = np.arange(len(worst))[:, None] > timing.delays
        later_margins = np.cumsum(np.where(later, worst, 0), axis=0)
        return timing.without_early(first_margin + timing.leak + later_margins)

    remedy = "or use PolynomialChaosMPC, which needs no worst case"
    tube = roomiest_tube(problem, widths, margins, feedback=feedback, remedy=remedy)
    return inside_tube(problem, predictor, tube)


def _samples(predictor: StochasticHankel, given: Values | None, bound: np.ndarray) -> np.ndarray:
    """Return the given samples of w, checked, or else those of the log."""
    if given is None:
        return np.asarray(predictor.logged_disturbances(), float)
    w = np.asarray(as_signal(as_finite(given, "disturbances"), "disturbances"))
    p = predictor.sizes.outputs
    if w.shape[1] != p:
        raise ValueError(f"disturbances has shape {w.shape}. Give it {p} columns.")
    require_within(w, bound, "The samples")
    return w


def _unanswered_moves(timing: Timing, w: np.ndarray) -> np.ndarray:
    """Return how far each separate run of `w` moves each constraint before an input can act."""
    length, _, p = timing.effects.shape
    count = len(w) // length
    runs = w[: count * length].reshape(count, length, p)
    newest_first = runs[:, ::-1]
    return np.einsum("skp,krp->sr", newest_first, timing.effects)
