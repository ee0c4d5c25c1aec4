"""The demonstration: tune a controller for the four-tank from one noisy experiment."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from djmpc.analysis.closed_loop import closed_loop
from djmpc.controllers.mpc import MPC
from djmpc.data.signals import uniform
from djmpc.data.trajectory import Trajectory
from djmpc.plants import four_tank
from djmpc.plants.noise import BoundedNoise
from djmpc.predictors.robust import RobustHankel
from djmpc.problem.constraints import InputBounds
from djmpc.problem.costs import QuadraticCost
from djmpc.problem.reference import Reference
from djmpc.problem.terminal import TerminalEquality
from djmpc.studies.monte_carlo import monte_carlo
from djmpc.studies.requirements import Requirements
from djmpc.studies.run import Run
from djmpc.studies.simulation import record, simulate
from djmpc.studies.tuning import Tuned, tune

SAMPLES = 400
"""The length of the experiment."""
STEPS = 300
"""The length of a closed loop."""
LONG_RUN = 20_000
"""The length of the linear loop that shows what happens after that."""
MAX_RADIUS = 0.995
"""A time constant of 200 steps: no mode is much slower than the runs that the loss sees."""
_FINAL_STEPS = 100
_Q = 3.0
_R = 1e-4
_POOR_WEIGHT = 10.0

Stage = Literal["recording", "tuning", "trial"]


@dataclass(frozen=True)
class Performance:
    """The closed loops with one choice of the predictor's weights."""

    weights: dict[str, Array]
    runs: Run
    spectral_radius: float
    long_run: np.ndarray
    """The largest error of an output at each step, without noise and without bounds."""

    @property
    def mean_cost(self) -> float:
        """The closed-loop cost, averaged over the runs."""
        return float(self.runs.cost(_Q, _R).mean())

    @property
    def final_error(self) -> float:
        """The largest error of any output in the last steps of any run."""
        errors = np.abs(self.runs.y - self.runs.y_reference)
        return float(errors[:, -_FINAL_STEPS:].max())

    @property
    def failed_solves(self) -> int:
        """How many solves failed in all runs."""
        return int(np.sum(~self.runs.ok))


@dataclass(frozen=True)
class Demonstration:
    """The log, the course of tuning, and the same runs before and after it."""

    data: Trajectory
    before: Performance
    tuned: Tuned
    after: Performance


def demonstrate(*, seed: int, runs: int, on_stage: Callable[[Stage], None]) -> Demonstration:
    """Record, tune from poor weights, and compare. `on_stage` is called as each stage begins."""
    input_key, noise_key, tuning_key, trial_key = jax.random.split(jax.random.key(seed), 4)
    plant = four_tank()
    noise = BoundedNoise(0.002)
    level = plant.steady_output(1.0)
    reference = Reference(u=1.0, y=level)

    on_stage("recording")
    data = record(plant, uniform(SAMPLES, 2, key=input_key), noise=noise, key=noise_key)

    build = eqx.Partial(_controller, data)

    def experiment(weights: dict[str, Array], key: PRNGKeyArray) -> Run:
        return simulate(plant, build(weights), reference, steps=STEPS, noise=noise, key=key)

    def performance(weights: dict[str, Array]) -> Performance:
        trial = monte_carlo(eqx.Partial(experiment, weights), runs=runs, key=trial_key)
        loop = closed_loop(build(weights), plant)
        errors = loop.step_response(reference, steps=LONG_RUN).y - level[None]
        return Performance(weights, trial, float(loop.spectral_radius), np.abs(errors).max(axis=1))

    on_stage("tuning")
    poor = {name: jnp.array(_POOR_WEIGHT, float) for name in ("lambda_alpha", "lambda_sigma")}
    tuned = tune(
        lambda weights, key: experiment(weights, key).cost(_Q, _R),
        poor,
        key=tuning_key,
        require=Requirements(plant, build, max_radius=MAX_RADIUS),
    )

    on_stage("trial")
    return Demonstration(
        data=data, before=performance(poor), tuned=tuned, after=performance(tuned.params)
    )


def _controller(data: Trajectory, weights: dict[str, Any]) -> MPC:
    return MPC(
        RobustHankel(data, lag=4, horizon=30, **weights),
        QuadraticCost(_Q, _R),
        constraints=[InputBounds(-1.2, 2.0)],
        terminal=TerminalEquality(),
    )
