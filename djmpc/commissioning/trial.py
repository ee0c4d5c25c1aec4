"""Try a tuned controller on new runs, and judge what happened."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import PRNGKeyArray

from djmpc.analysis.diagnosis import diagnose
from djmpc.commissioning.bench import Bench
from djmpc.commissioning.goals import Task
from djmpc.controllers.mpc import MPC
from djmpc.studies.monte_carlo import monte_carlo
from djmpc.studies.run import Run

_RUNS = 64
_SETTLED = 0.1
"""The median final error that passes, as a share of an output's logged range."""
_LARGEST_RADIUS = 1 + 1e-6
"""A pole on the unit circle passes, whichever way it is rounded."""


@dataclass(frozen=True)
class Trial:
    """What `try_controller` found."""

    runs: Run
    models: int
    """How many surrogates the runs were drawn from."""
    final_errors: np.ndarray
    """Each output's distance from its setpoint over the last horizon: the median of the runs."""
    unsettled_outputs: list[int]
    """The outputs whose final error is too large, or not a number."""
    failed_solves: int
    spectral_radius: float

    @property
    def unstable(self) -> bool:
        """Whether the loop is unstable."""
        return self.spectral_radius > _LARGEST_RADIUS

    @property
    def ok(self) -> bool:
        """Whether every output settles, every solve succeeds, and the loop is stable."""
        return not (self.unsettled_outputs or self.failed_solves or self.unstable)


def try_controller(controller: MPC, task: Task, bench: Bench, key: PRNGKeyArray) -> Trial:
    """Run the controller on the bench many times. `key` should be one that tuning has not seen."""
    runs = monte_carlo(lambda key: bench.run(controller, key), runs=_RUNS, key=key)
    final_outputs = np.mean(runs.y[:, -bench.horizon :], axis=1)
    final_errors = np.median(np.abs(final_outputs - task.setpoint[None]), axis=0)
    settled = final_errors < _SETTLED * np.ptp(task.y, axis=0)
    return Trial(
        runs=runs,
        models=len(bench.surrogates.thetas),
        final_errors=final_errors,
        unsettled_outputs=np.flatnonzero(~settled).tolist(),
        failed_solves=int(np.sum(~runs.ok)),
        spectral_radius=diagnose(controller).spectral_radius,
    )
