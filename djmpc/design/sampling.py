"""Chance constraints from sampled disturbances that the log allows, and a robust first step.

Each disturbance sequence within the bound that makes the log exact defines one model. A sample is
such a model with future disturbances drawn from its own sequence. Its margin is the most by which
it moves a constraint while the signals stay in a box, and the constraint is narrowed by an order
statistic of those margins (probabilistic scaling: Mammarella, Mirasierra, Lorenzen, Alamo and
Dabbene, 2022).

The next state is confined to a set Ω from which the plan of a feedback K is feasible, and which K
keeps invariant for every model and disturbance. So a feasible plan always remains.
"""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from djmpc.arrays import Values, as_count, as_key, as_levels, as_probability, require_concrete
from djmpc.controllers.mpc import MPC
from djmpc.design.disturbances import (
    Timing,
    least_disturbances,
    regressors,
    stochastic_predictor,
    upper_quantile,
)
from djmpc.design.invariant import admissible_set
from djmpc.design.prediction_error import deviation_range
from djmpc.design.stage import Limits, stage_limits
from djmpc.design.tube import (
    Tube,
    error_effects,
    narrowed,
    roomiest_tube,
    signal_range,
    terminal_weight,
)
from djmpc.identification.one_step import OneStep
from djmpc.predictors.stochastic import StochasticHankel
from djmpc.problem.constraints import FirstStepSet
from djmpc.problem.terminal import TerminalSet

_NAME = "tighten_by_sampling"
_MOVES = 40
"""Hit-and-run moves of each sample's own chain, for each parameter of the model."""


def tighten_by_sampling(
    controller: MPC,
    disturbance_bound: Values,
    *,
    risk: float,
    key: PRNGKeyArray,
    confidence: float = 0.99,
    samples: int | None = None,
    feedback: bool = True,
) -> MPC:
    """Like `tighten_by_chance`, for a log whose disturbances are unknown.

    The risk covers the doubt about the model too: it holds over plants and disturbances drawn
    like the samples. Feasibility holds for every plant that the log and the bound allow, if the
    outputs of the first window are no further outside their bounds than half the width of those.

    Parameters
    ----------
    samples
        By default 7.47 ln(1 / (1 - confidence)) / risk. More give smaller margins.
    """
    require_concrete((controller, disturbance_bound, key), _NAME)
    risk, confidence = as_probability(risk, "risk"), as_probability(confidence, "confidence")
    usual = int(np.ceil(-7.47 * np.log(1 - confidence) / risk))
    count = usual if samples is None else as_count(samples, "samples")
    given, (m, p, lag, horizon) = stochastic_predictor(controller, _NAME), controller.sizes
    if given.disturbances is not None:
        raise ValueError("With known disturbances the model is exact. Use tighten_by_chance.")
    bound = as_levels(disturbance_bound, p, "disturbance_bound")
    rng = np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))
    known, start = regressors(given)[0], least_disturbances(given, bound)
    if np.linalg.matrix_rank(known / np.linalg.norm(known, axis=0)) < known.shape[1]:
        raise ValueError("The data leave the model unbounded. Record a richer input.")
    w = start - known @ _consistent_changes(known, start, bound, 50, rng).mean(axis=0)
    predictor = StochasticHankel(
        given.data, lag=lag, horizon=horizon, disturbances=w, affine=given.affine
    )
    model, limits = OneStep.of(predictor), stage_limits(controller, _NAME)
    hard = np.count_nonzero(limits.rows[:, -p:], axis=1) == 0
    lowest, highest = signal_range(model, limits, _NAME)
    signal_range(model, _with_wide_outputs(limits, hard, p), _NAME)
    widths = highest - lowest
    timing = Timing.of(model, limits, widths, bound)

    # The box in which the models' errors are bounded. Outputs may pass their bounds, inputs not.
    centre = model.steady[:-p] @ (lowest + highest) / 2
    half = model.steady[:-p] @ (widths * np.r_[np.full(m, 0.5), np.ones(p)])
    reach = np.r_[np.abs(centre) + half, np.ones(int(given.affine))]
    changes = _consistent_changes(known, w, bound, count, rng)
    doubt = np.abs(np.r_[centre, np.ones(int(given.affine))] @ changes)
    doubt += half @ np.abs(changes[:, : len(half)])
    drawn = rng.integers(len(w), size=(count, horizon))
    future = w[drawn] - known[drawn] @ changes
    scale = np.linalg.norm(known, axis=0)
    error = bound * [
        1 + (np.abs(deviation_range(known / scale, column)).max(axis=0) / scale) @ reach
        for column in (w / bound).T
    ]

    def sampled(K: np.ndarray) -> np.ndarray:
        effects = error_effects(model, K, limits, horizon - 1)
        unanswered = np.arange(len(timing.effects))[:, None, None] <= timing.delays[:, None]
        effects[: len(unanswered)] = np.where(
            unanswered, timing.effects, effects[: len(unanswered)]
        )
        sums = np.cumsum(np.einsum("skp,krp->skr", future, effects), axis=1)
        blur = np.cumsum(np.einsum("sp,krp->skr", doubt, np.abs(effects)), axis=1)
        found = upper_quantile(sums, risk, confidence, blur) + timing.leak
        return np.where(timing.early(horizon), -np.inf, found)

    def robust(K: np.ndarray) -> np.ndarray:
        return _kept_for_ever(sampled(K), np.abs(error_effects(model, K, limits)) @ error)

    remedy = "or record more or stronger data"
    tube = roomiest_tube(model, limits, widths, robust, feedback=feedback, remedy=remedy)
    past = slice(lag * m, model.states)
    box = Limits(np.eye(len(tube.rest))[past], (centre - half)[past], (centre + half)[past])
    first_step = _first_step(model, limits, box, tube, error)
    P = terminal_weight(controller, model)
    return controller.replace(
        predictor=predictor,
        constraints=[*narrowed(controller, sampled(tube.K)), first_step],
        terminal=None if P is None else TerminalSet(P),
    )


def _with_wide_outputs(limits: Limits, hard: np.ndarray, p: int) -> Limits:
    """Return the limits that always hold, with any bounds on the outputs in place of the rest."""
    outputs = Limits(np.eye(limits.rows.shape[1])[-p:], -np.ones(p), np.ones(p))
    return Limits(*(np.concatenate([a[hard], b]) for a, b in zip(limits, outputs, strict=True)))


def _consistent_changes(
    known: np.ndarray, w: np.ndarray, bound: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return Δ, `(count, parameters, p)`, nearly uniform subject to |w - known Δ| ≤ bound."""
    basis, R = np.linalg.qr(known)
    found = np.zeros((count, len(R), len(bound)))
    for output, limit in enumerate(bound):
        rest = np.tile(w[:, output], (count, 1))
        for _ in range(_MOVES * len(R)):
            direction = rng.normal(size=(count, len(R)))
            slope = direction @ basis.T
            middle, room = rest / slope, limit / np.abs(slope)
            low, high = (middle - room).max(axis=1), (middle + room).min(axis=1)
            length = (low + (high - low) * rng.random(count))[:, None]
            rest -= length * slope
            found[..., output] += length * direction
    return np.linalg.inv(R) @ found


def _kept_for_ever(margins: np.ndarray, worst: np.ndarray) -> np.ndarray:
    """Return the margins on K's plan that keep `margins` on all its plans from later states."""
    total = np.cumsum(worst, axis=0)
    padded = np.pad(margins, ((0, len(worst) - len(margins)), (0, 0)), constant_values=-np.inf)
    return total + np.maximum.accumulate(padded - total, axis=0)


def _first_step(
    model: OneStep, limits: Limits, box: Limits, tube: Tube, error: np.ndarray
) -> FirstStepSet:
    in_box = np.cumsum(np.abs(error_effects(model, tube.K, box)) @ error, axis=0)
    level = box.rows @ tube.rest
    if np.any(in_box[-1] >= np.minimum(box.upper - level, level - box.lower)):
        raise ValueError("The disturbances can carry the outputs too far. Widen their bounds.")
    margins = np.hstack([tube.margins, in_box])
    both = Limits(*map(np.concatenate, zip(limits, box, strict=True)))
    region = admissible_set(
        model, tube.K, both, tube.rest, margins.__getitem__, steps=model.sizes.horizon
    )
    margin = np.abs(region.rows @ model.shift[:, -len(error) :]) @ error
    return FirstStepSet(region.rows, region.lower + margin, region.upper - margin)
