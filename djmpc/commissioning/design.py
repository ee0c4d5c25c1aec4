"""The steps from a log that passed its inspection to a tuned and tried controller."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import jax

from djmpc.commissioning.bench import make_bench
from djmpc.commissioning.draft import make_draft
from djmpc.commissioning.goals import Goals, Task, make_task
from djmpc.commissioning.trial import Trial, try_controller
from djmpc.commissioning.tuning import tune_draft
from djmpc.controllers.mpc import MPC
from djmpc.data.trajectory import Trajectory
from djmpc.identification.assessment import Candidate

Stage = Literal["tuning", "trial"]


@dataclass(frozen=True)
class Design:
    """A tuned controller, what it was made for, and how it did."""

    controller: MPC
    task: Task
    validated: Candidate
    """The predictor of the inspection whose kind, lag and horizon the controller's has."""
    settings: dict[str, float]
    """The tuned parameters."""
    trial: Trial

    @property
    def ok(self) -> bool:
        """Whether the controller passed its trial."""
        return self.trial.ok


def design(
    experiments: Sequence[Trajectory],
    best: Candidate,
    goals: Goals,
    *,
    seed: int,
    on_stage: Callable[[Stage], None],
) -> Design:
    """Tune a controller on surrogates of the plant, and try it on new runs.

    `best` is the inspection's best predictor. `on_stage` is called as each long stage begins.
    """
    window = best.lag + len(best.fit)
    data = [item for item in experiments if len(item) > window]
    task = make_task(goals, data)
    draft = make_draft(task, data, best)
    bench = make_bench(data, best, task.setpoint, seed)
    tuning_key, trial_key = jax.random.split(jax.random.key(seed))

    on_stage("tuning")
    params = tune_draft(draft, bench, tuning_key)
    controller = draft.build(params)

    on_stage("trial")
    trial = try_controller(controller, task, bench, trial_key)
    return Design(
        controller=controller,
        task=task,
        validated=best,
        settings=draft.settings(params),
        trial=trial,
    )
