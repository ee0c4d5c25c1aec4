"""Output bounds narrowed by just enough, as judged on sampled closed loops."""

from collections.abc import Callable
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from scipy import stats

from djmpc.arrays import as_count, as_key, as_probability, require_concrete
from djmpc.controllers.mpc import MPC
from djmpc.problem.constraints import OutputBounds
from djmpc.problem.formulation import expect
from djmpc.problem.soft import Soft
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
    runs, keys = as_count(runs, "runs"), jax.random.split(as_key(key))
    risk, confidence = as_probability(risk, "risk"), as_probability(confidence, "confidence")
    if runs < (needed := int(np.ceil(np.log(1 - confidence) / np.log(1 - risk)))):
        raise ValueError(f"This risk and confidence need at least {needed} runs, not {runs}.")
    limits = [bounds.limits(controller.sizes) for bounds in _output_bounds(controller)]
    if not limits:
        raise ValueError("calibrate needs a controller with OutputBounds.")
    lower, upper = (np.asarray([pair[side][0] for pair in limits]) for side in (0, 1))
    lower, upper = lower.max(axis=0), upper.min(axis=0)

    def violations(margin: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
        bound = eqx.Partial(_violation, experiment, _narrowed(controller, margin), lower, upper)
        return np.asarray(monte_carlo(bound, runs=runs, key=key, progress=False))

    worst, found = violations(np.zeros_like(lower), keys[0]).max(axis=0), None
    if not np.all(2 * _CANDIDATES[0] * worst < upper - lower):
        raise ValueError(
            f"The tightened set would be empty: runs leave the bounds by up to {worst}. Start "
            "inside the bounds, widen them, or improve the controller first."
        )
    for margin in np.outer(_CANDIDATES if worst.any() else [0], worst):
        count = int(np.sum(~(violations(margin, keys[1]) <= 0).all(axis=1)))
        limit = stats.beta.ppf(confidence, count + 1, runs - count) if count < runs else 1.0
        if limit > risk:
            break
        found = Calibrated(_narrowed(controller, margin), margin, float(limit))
    if found is None:
        raise ValueError(
            f"Even a margin of {_CANDIDATES[0] * worst} does not reach the risk {risk}. If solves "
            "fail, make the bounds Soft; otherwise use more runs."
        )
    return found


def _violation(
    experiment: Callable[[MPC, PRNGKeyArray], Run],
    controller: MPC,
    lower: Array,
    upper: Array,
    key: PRNGKeyArray,
) -> Array:
    y = experiment(controller, key).y
    return jnp.maximum(jnp.maximum(lower[None] - y, y - upper[None]).max(axis=0), 0)


def _output_bounds(controller: MPC) -> list[OutputBounds]:
    inner = (c.constraint if isinstance(c, Soft) else c for c in controller.constraints)
    return [constraint for constraint in inner if isinstance(constraint, OutputBounds)]


def _narrowed(controller: MPC, margin: np.ndarray) -> MPC:
    sizes = controller.sizes
    return eqx.tree_at(
        _output_bounds, controller, replace_fn=lambda b: b.narrowed(margin[None], sizes)
    )
