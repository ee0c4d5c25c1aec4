"""Compare controllers on one plant, with the same data and noise in each run."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from djmpc.arrays import Values
from djmpc.controllers.interface import Controller
from djmpc.data.trajectory import Trajectory
from djmpc.plants.interface import Plant
from djmpc.plants.noise import Noise
from djmpc.problem.reference import Reference
from djmpc.studies.monte_carlo import monte_carlo
from djmpc.studies.simulation import record, simulate

_NORMAL_95 = 1.96
"""Half the width of a normal distribution's central 95%, in standard deviations."""

Builder = Callable[[Trajectory], Controller]


@dataclass(frozen=True)
class Study:
    """Controllers, and the conditions under which each records its data and closes the loop."""

    builders: Mapping[str, Builder]
    """For each controller's name, what makes it from recorded data."""
    plant: Plant
    noise: Noise | None
    excitation: Callable[[PRNGKeyArray], Values]
    """Draws the inputs with which the data are recorded."""
    reference: Reference
    Q: Values
    """With `R`, the weights of the cost by which all controllers are judged."""
    R: Values
    steps: int
    runs: int
    seed: int


class Outcome(NamedTuple):
    """How one controller did in each run. In the statistics, a cost of NaN counts as infinite."""

    costs: Float[Array, "*runs"]
    failed_solves: Int[Array, "*runs"]
    y: Float[Array, "*runs steps p"]

    @property
    def mean_cost(self) -> float:
        """The mean of the runs' costs."""
        return float(self._comparable_costs().mean())

    @property
    def margin(self) -> float:
        """Half the width of the mean cost's 95% confidence interval."""
        costs = self._comparable_costs()
        with np.errstate(all="ignore"):
            return float(_NORMAL_95 * costs.std() / np.sqrt(max(len(costs) - 1, 1)))

    @property
    def median_cost(self) -> float:
        """The median of the runs' costs."""
        return float(np.median(self._comparable_costs()))

    def _comparable_costs(self) -> np.ndarray:
        return np.where(np.isfinite(self.costs), self.costs, np.inf)


@dataclass(frozen=True)
class Comparison:
    """What `compare` found."""

    outcomes: dict[str, Outcome]

    @property
    def best(self) -> str:
        """The name of the controller with the lowest mean cost."""
        return min(self.outcomes, key=lambda name: self.outcomes[name].mean_cost)


def compare(study: Study, *, on_start: Callable[[str], None]) -> Comparison:
    """Run every controller of the study. `on_start` is called with the name of each in turn."""
    key = jax.random.key(study.seed)
    # On concrete data a mistake is an error, before any long run.
    for build in study.builders.values():
        build(_record_data(study, key))

    outcomes = {}
    for name, build in study.builders.items():
        on_start(name)
        experiment = functools.partial(_run_once, study, build)
        outcomes[name] = monte_carlo(experiment, runs=study.runs, key=key)
    return Comparison(outcomes)


def _record_data(study: Study, key: PRNGKeyArray) -> Trajectory:
    input_key, noise_key = jax.random.split(key)
    return record(study.plant, study.excitation(input_key), noise=study.noise, key=noise_key)


def _run_once(study: Study, build: Builder, key: PRNGKeyArray) -> Outcome:
    """Record new data, make the controller from them, and close the loop."""
    data_key, loop_key = jax.random.split(key)
    controller = build(_record_data(study, data_key))
    run = simulate(
        study.plant, controller, study.reference, steps=study.steps, noise=study.noise, key=loop_key
    )
    return Outcome(costs=run.cost(study.Q, study.R), failed_solves=(~run.ok).sum(), y=run.y)
