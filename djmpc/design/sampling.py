"""Chance constraints from sampled disturbances that the log allows, and a robust first step.

Each disturbance sequence within the bound that makes the log exact defines one model. A sample is
such a model with future disturbances drawn from its own sequence. Its margin is the most by which
it moves a constraint while the signals stay in a box, and the constraint is narrowed by an order
statistic of those margins (probabilistic scaling: Mammarella, Mirasierra, Lorenzen, Alamo and
Dabbene, 2022).

The next state is confined to a set Ω from which the plan of a feedback K is feasible, and which K
keeps invariant for every model and disturbance. So a feasible plan always remains.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from djmpc.arrays import Values, as_count, as_key, as_levels, as_probability, require_concrete
from djmpc.controllers.mpc import MPC
from djmpc.design.disturbances import (
    least_disturbances,
    regressors,
    stochastic_predictor,
    upper_quantile,
)
from djmpc.design.first_step import first_step_set, kept_for_ever
from djmpc.design.prediction_error import deviation_range
from djmpc.design.stage import Limits
from djmpc.design.standardised import Standardised
from djmpc.design.timing import Timing
from djmpc.design.tube import (
    SignalRange,
    error_effects,
    roomiest_tube,
    signal_range,
    worst_effects,
)
from djmpc.identification.one_step import OneStep
from djmpc.identification.standard import Standard
from djmpc.predictors.stochastic import StochasticHankel
from djmpc.problem.constraints import FirstStepSet
from djmpc.problem.terminal import TerminalSet

_NAME = "tighten_by_sampling"
_SAMPLES_FACTOR = 7.47
"""The constant in the number of samples that probabilistic scaling asks for."""
_CENTRING_SAMPLES = 50
"""Sampled models whose mean is the nominal one."""
_MOVES = 40
"""Hit-and-run moves of each sample's own chain, for each parameter of the model."""
_PROPOSALS = 24
"""For the length of one move. At least a quarter of them fit."""


class _Log(NamedTuple):
    """The log's regressors, and the disturbances that the nominal model leaves, standardised."""

    known: np.ndarray
    w: np.ndarray
    bound: np.ndarray


class _Box(NamedTuple):
    """The regressors centre ± radius, for which the models' errors are bounded."""

    centre: np.ndarray
    radius: np.ndarray
    """Of (ξ, u). The one of an affine model follows them in `centre` only."""

    @classmethod
    def around(cls, model: OneStep, allowed: SignalRange, *, affine: bool) -> "_Box":
        """Outputs may pass their bounds by half the width of those, inputs not at all."""
        m, p, _, _ = model.sizes
        to_known = model.steady[:-p]
        centre = to_known @ (allowed.lowest + allowed.highest) / 2
        radius = to_known @ (allowed.widths * np.r_[np.full(m, 0.5), np.ones(p)])
        return cls(np.r_[centre, 1] if affine else centre, radius)

    @property
    def reach(self) -> np.ndarray:
        """The largest size of each regressor."""
        reach = np.abs(self.centre)
        reach[: len(self.radius)] += self.radius
        return reach

    def on_past_outputs(self, model: OneStep) -> Limits:
        """Return the sides that the input bounds do not keep, as limits on a stage."""
        m, _, lag, _ = model.sizes
        past_outputs = slice(lag * m, model.states)
        rows = np.eye(len(model.stage))[past_outputs]
        centre = self.centre[past_outputs]
        radius = self.radius[past_outputs]
        return Limits(rows, centre - radius, centre + radius)


class _Samples(NamedTuple):
    """Models that the log allows, each with future disturbances of its own."""

    doubt: np.ndarray
    """The most by which each differs from the nominal model within the box, `(samples, p)`."""
    future: np.ndarray
    """The disturbances, `(samples, horizon, p)`."""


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
    risk = as_probability(risk, "risk")
    confidence = as_probability(confidence, "confidence")
    count = _sample_count(samples, risk, confidence)
    given = _uncertain_predictor(controller)
    _, p, lag, horizon = controller.sizes
    bound = as_levels(disturbance_bound, p, "disturbance_bound")
    rng = np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))

    standard = Standard.of_logs(given.logged(), centred=given.affine)
    log = _centred_log(given, standard, bound, rng)
    w = log.w * standard.y_spread
    predictor = StochasticHankel(
        given.data, lag=lag, horizon=horizon, disturbances=w, affine=given.affine
    )
    problem = Standardised.of(controller, predictor, _NAME)
    model = problem.model
    limits = problem.limits
    allowed = signal_range(model, limits, _NAME)
    _require_bounded_inputs(model, limits)
    timing = Timing.of(model, limits, allowed.widths, log.bound)
    box = _Box.around(model, allowed, affine=given.affine)
    drawn = _draw_samples(log, box, count, horizon, rng)
    error = _worst_error(log, box)

    def sampled(K: np.ndarray) -> np.ndarray:
        effects = error_effects(model, K, limits, horizon - 1)
        return _sampled_margins(drawn, effects, timing, risk, confidence)

    def robust(K: np.ndarray) -> np.ndarray:
        return kept_for_ever(sampled(K), worst_effects(model, K, limits, error))

    remedy = "or record more or stronger data"
    tube = roomiest_tube(problem, allowed.widths, robust, feedback=feedback, remedy=remedy)
    region = first_step_set(model, limits, box.on_past_outputs(model), tube, error)
    first_step = FirstStepSet(*problem.restored_region(region))
    P = problem.terminal_weight()
    return controller.replace(
        predictor=predictor,
        constraints=[*problem.narrowed(sampled(tube.K)), first_step],
        terminal=None if P is None else TerminalSet(P),
    )


def _sample_count(samples: int | None, risk: float, confidence: float) -> int:
    if samples is not None:
        return as_count(samples, "samples")
    return int(np.ceil(-_SAMPLES_FACTOR * np.log(1 - confidence) / risk))


def _uncertain_predictor(controller: MPC) -> StochasticHankel:
    """Return the controller's stochastic predictor, whose disturbances must be unknown."""
    predictor = stochastic_predictor(controller, _NAME)
    if predictor.disturbances is not None:
        raise ValueError("With known disturbances the model is exact. Use tighten_by_chance.")
    return predictor


def _centred_log(
    predictor: StochasticHankel,
    standard: Standard,
    given_bound: np.ndarray,
    rng: np.random.Generator,
) -> _Log:
    """Return the log as a model in the middle of all consistent ones explains it."""
    known = regressors(predictor, standard)
    start = least_disturbances(predictor, standard, given_bound) / standard.y_spread
    bound = given_bound / standard.y_spread
    if np.linalg.matrix_rank(known / np.linalg.norm(known, axis=0)) < known.shape[1]:
        raise ValueError("The data leave the model unbounded. Record a richer input.")
    changes = _consistent_changes(known, start, bound, _CENTRING_SAMPLES, rng)
    return _Log(known=known, w=start - known @ changes.mean(axis=0), bound=bound)


def _require_bounded_inputs(model: OneStep, limits: Limits) -> None:
    """Refuse inputs that are bounded only by constraints on the outputs, which may be passed."""
    p = model.sizes.outputs
    without_outputs = np.count_nonzero(limits.rows[:, -p:], axis=1) == 0
    always_hold = limits.only(without_outputs)
    any_output_bounds = Limits(np.eye(limits.rows.shape[1])[-p:], -np.ones(p), np.ones(p))
    signal_range(model, always_hold.joined(any_output_bounds), _NAME)


def _draw_samples(
    log: _Log, box: _Box, count: int, horizon: int, rng: np.random.Generator
) -> _Samples:
    """Draw models, and for each a horizon of the disturbances that it leaves in the log."""
    changes = _consistent_changes(log.known, log.w, log.bound, count, rng)
    at_centre = np.abs(box.centre @ changes)
    towards_corner = box.radius @ np.abs(changes[:, : len(box.radius)])
    times = rng.integers(len(log.w), size=(count, horizon))
    future = log.w[times] - log.known[times] @ changes
    return _Samples(doubt=at_centre + towards_corner, future=future)


def _consistent_changes(
    known: np.ndarray, w: np.ndarray, bound: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return Δ, `(count, parameters, p)`, nearly uniform subject to |w - known Δ| ≤ bound."""
    basis, triangle = np.linalg.qr(known)
    changes = np.zeros((count, len(triangle), len(bound)))
    for output, limit in enumerate(bound):
        changes[..., output] = _hit_and_run(basis, w[:, output], limit, count, rng)
    return np.linalg.inv(triangle) @ changes


def _hit_and_run(
    basis: np.ndarray, w: np.ndarray, limit: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the ends of `count` random walks from zero among the x with |w - basis x| ≤ limit."""
    parameters = basis.shape[1]
    points = np.zeros((count, parameters))
    residuals = np.tile(w, (count, 1))
    for _ in range(_MOVES * parameters):
        direction = rng.normal(size=(count, parameters))
        slope = direction @ basis.T
        middle = residuals / slope
        room = limit / np.abs(slope)
        shortest = (middle - room).max(axis=1)
        longest = (middle + room).min(axis=1)
        length = _uniform_between(shortest, longest, rng)
        residuals -= length[:, None] * slope
        points += length[:, None] * direction
    return points


def _uniform_between(lower: np.ndarray, upper: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw from intervals around zero, by rejection from the next power of two.

    The draws then do not move with the rounding of the ends, which a walk would amplify until its
    samples depended on the units.
    """
    _, exponent = np.frexp(np.maximum(-lower, upper))
    proposals = np.ldexp(rng.uniform(-1, 1, (_PROPOSALS, len(lower))), exponent)
    fits = (lower <= proposals) & (proposals <= upper)
    first_that_fits = proposals[fits.argmax(axis=0), np.arange(len(lower))]
    last_resort = lower + (upper - lower) * rng.random(len(lower))
    return np.where(fits.any(axis=0), first_that_fits, last_resort)


def _worst_error(log: _Log, box: _Box) -> np.ndarray:
    """Bound each output's one-step error in the box, over all consistent models and every w."""
    scale = np.linalg.norm(log.known, axis=0)
    relative_errors = []
    for relative_w in (log.w / log.bound).T:
        changes = deviation_range(log.known / scale, relative_w)
        largest_change = np.abs(changes).max(axis=0) / scale
        relative_errors.append(1 + largest_change @ box.reach)
    return log.bound * relative_errors


def _sampled_margins(
    samples: _Samples, effects: np.ndarray, timing: Timing, risk: float, confidence: float
) -> np.ndarray:
    """Return the margin of each step and constraint, given the errors' effects under a feedback."""
    # No feedback acts within a constraint's delay.
    steps = len(timing.effects)
    unanswered = np.arange(steps)[:, None, None] <= timing.delays[:, None]
    first_effects = np.where(unanswered, timing.effects, effects[:steps])
    effects = np.concatenate([first_effects, effects[steps:]])

    moves = np.cumsum(np.einsum("skp,krp->skr", samples.future, effects), axis=1)
    blur = np.cumsum(np.einsum("sp,krp->skr", samples.doubt, np.abs(effects)), axis=1)
    return timing.without_early(upper_quantile(moves, risk, confidence, blur) + timing.leak)
