"""Output bounds narrowed by just enough, as judged on sampled closed loops."""

from collections.abc import Callable
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy import stats

from djmpc.arrays import as_count, as_key, as_probability, finite_part, require_concrete
from djmpc.controllers.mpc import MPC
from djmpc.predictors.interface import checked_prediction
from djmpc.problem.constraints import OutputBounds
from djmpc.problem.formulation import expect
from djmpc.problem.soft import Soft
from djmpc.problem.units import signal_scaling
from djmpc.solvers.tolerances import rounding_error, tolerances
from djmpc.studies.monte_carlo import monte_carlo
from djmpc.studies.run import Run

_CANDIDATES = np.linspace(1.5, 0, 31)
"""The margins that are tried, in multiples of the worst violation without one."""


@dataclass(frozen=True)
class Calibrated:
    """What `calibrate` found."""

    controller: MPC
    margin: np.ndarray
    """How far each output's bounds were moved inwards."""
    risk_bound: float
    """The upper confidence limit on the share of runs with a violation."""


def calibrate(
    controller: MPC,
    experiment: Callable[[MPC, PRNGKeyArray], Run],
    *,
    risk: float,
    key: PRNGKeyArray,
    confidence: float = 0.99,
    runs: int = 2000,
) -> Calibrated:
    """Narrow the output bounds until a run violates them with probability at most `risk`.

    The promise holds with probability `confidence`, for runs drawn like those of
    `experiment(controller, key)`. Margins are tried from large to small with an exact binomial
    test each, up to the first that fails; testing in a fixed order keeps the confidence.
    `OutputBounds` inside `Soft` count too, and keep the narrowed problem feasible.
    """
    expect(controller, MPC, "controller", "MPC(predictor, cost)")
    require_concrete(controller, "calibrate")
    runs = as_count(runs, "runs")
    pilot_key, test_key = jax.random.split(as_key(key))
    risk = as_probability(risk, "risk")
    confidence = as_probability(confidence, "confidence")
    _require_enough_runs(runs, risk, confidence)
    lower, upper = _tightest_bounds(controller)

    def violations(margin: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        narrowed = _narrowed(controller, margin)
        violation = eqx.Partial(_violation, experiment, narrowed, lower, upper)
        return np.asarray(monte_carlo(violation, runs=runs, key=key, progress=False))

    worst = violations(np.zeros_like(lower), pilot_key).max(axis=0)
    if worst.any():
        # A bound that is met exactly is passed by rounding, which no margin of that size cures.
        worst = np.maximum(worst, _least_margin(controller, lower, upper))
    found = None
    for margin in _candidate_margins(worst, width=upper - lower):
        risk_bound = _risk_bound(violations(margin, test_key), confidence)
        if risk_bound > risk:
            break
        found = Calibrated(_narrowed(controller, margin), margin, risk_bound)
    if found is None:
        raise ValueError(
            f"Even a margin of {_CANDIDATES[0] * worst} does not reach the risk {risk}. "
            "If solves fail, make the bounds Soft; otherwise use more runs."
        )
    return found


def _require_enough_runs(runs: int, risk: float, confidence: float) -> None:
    """Refuse so few runs that the test fails even if none of them violates a bound."""
    needed = int(np.ceil(np.log(1 - confidence) / np.log(1 - risk)))
    if runs < needed:
        raise ValueError(f"This risk and confidence need at least {needed} runs, not {runs}.")


def _tightest_bounds(controller: MPC) -> tuple[np.ndarray, np.ndarray]:
    """Return each output's lower and upper bound at the first step of the horizon."""
    limits = [bounds.limits(controller.sizes) for bounds in _output_bounds(controller)]
    if not limits:
        raise ValueError("calibrate needs a controller with OutputBounds.")
    lowers = np.asarray([lower[0] for lower, _ in limits])
    uppers = np.asarray([upper[0] for _, upper in limits])
    return lowers.max(axis=0), uppers.min(axis=0)


def _least_margin(controller: MPC, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return, for each bounded output, a margin that is well above the error of a solve."""
    predictor = controller.predictor
    sizes = controller.sizes
    prediction = checked_prediction(predictor)
    scaling = signal_scaling(prediction, sizes, controller.constraints, predictor.logged())
    level = jnp.abs(finite_part(jnp.array([lower, upper]))).max(axis=0)
    of_solver = tolerances(prediction.gain.dtype).residual * scaling.spread[sizes.inputs :]
    of_rounding = rounding_error(level.astype(prediction.gain.dtype))
    return np.where(np.isfinite(lower) | np.isfinite(upper), of_solver + of_rounding, 0)


def _candidate_margins(worst: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return the margins to try, a row each and the largest first."""
    if not np.all(2 * _CANDIDATES[0] * worst < width):
        raise ValueError(
            f"The tightened set would be empty: runs leave the bounds by up to {worst}. "
            "Start inside the bounds, widen them, or improve the controller first."
        )
    multiples = _CANDIDATES if worst.any() else [0]
    return np.outer(multiples, worst)


def _risk_bound(violations: np.ndarray, confidence: float) -> float:
    """Return the exact upper confidence limit on the share of runs with a violation."""
    runs = len(violations)
    inside = (violations <= 0).all(axis=1)  # NaN counts as a violation.
    failures = int(np.sum(~inside))
    if failures == runs:
        return 1.0
    return float(stats.beta.ppf(confidence, failures + 1, runs - failures))


def _violation(
    experiment: Callable[[MPC, PRNGKeyArray], Run],
    controller: MPC,
    lower: Array,
    upper: Array,
    key: PRNGKeyArray,
) -> Array:
    """Return how far each output leaves its bounds in one run."""
    y = experiment(controller, key).y
    excess = jnp.maximum(lower[None] - y, y - upper[None])
    return jnp.maximum(excess.max(axis=0), 0)


def _output_bounds(controller: MPC) -> list[OutputBounds]:
    found = []
    for constraint in controller.constraints:
        inner = constraint.constraint if isinstance(constraint, Soft) else constraint
        if isinstance(inner, OutputBounds):
            found.append(inner)
    return found


def _narrowed(controller: MPC, margin: np.ndarray) -> MPC:
    def narrow(bounds: OutputBounds) -> OutputBounds:
        return bounds.narrowed(margin[None], controller.sizes)

    return eqx.tree_at(_output_bounds, controller, replace_fn=narrow)
