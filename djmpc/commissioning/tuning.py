"""Tune a draft controller in closed loop on surrogates of the plant."""

import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from djmpc.commissioning.bench import Bench
from djmpc.commissioning.draft import Draft
from djmpc.commissioning.goals import Task
from djmpc.studies.run import Run
from djmpc.studies.tuning import tune

_STEPS = 36
_STARTS = 6
_VIOLATION_WEIGHT = 100
"""What an output beyond its limits costs, relative to the same distance from its setpoint."""
_LEAST_COST = 1e-3
"""It keeps the logarithm finite for a run that starts at its setpoint."""


def tune_draft(draft: Draft, bench: Bench, key: PRNGKeyArray) -> dict[str, Array]:
    """Return the parameters with which the draft does best on the bench."""

    def loss(params: dict[str, Array], key: PRNGKeyArray) -> Array:
        return _log_cost(bench.run(draft.build(params), key), draft.task)

    return tune(loss, draft.initial_params(), key=key, steps=_STEPS, starts=_STARTS).params


def _log_cost(run: Run, task: Task) -> Array:
    """Return the logarithm of what a run's errors, violated output limits and moves cost."""
    lower, upper = task.output_limits
    excess = run.y - jnp.clip(run.y, lower[None], upper[None])
    violations = excess**2 / task.y.var(axis=0)[None]
    moves = jnp.diff(run.u, axis=0) ** 2 * task.move_weights[None]
    tracking = run.cost(task.output_weights)
    cost = tracking + _VIOLATION_WEIGHT * violations.sum() + task.effort * moves.sum()
    return jnp.log(cost + _LEAST_COST)
