"""The steps from a log to a tuned and tried controller."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from djmpc.arrays import Values, as_count, require_concrete
from djmpc.commissioning import verdict
from djmpc.commissioning.advice import PlantTest, advise, clarity, weakest_clarity
from djmpc.commissioning.draft import Draft
from djmpc.commissioning.goals import Channel, Goals, Task, make_task
from djmpc.commissioning.inspection import Inspection, inspect_data
from djmpc.commissioning.trial import Trial, try_controller
from djmpc.commissioning.tuning import Tuning, tune_draft
from djmpc.controllers.mpc import MPC
from djmpc.data.trajectory import Data, experiments
from djmpc.identification.process import ProcessModel, identify
from djmpc.identification.responses import StepResponses
from djmpc.matrices import on_one_thread

_SURROGATES = 16
_LARGEST_REGRET = 1.5
_LEAST_CLARITY = 12
"""Of each steered input. Below it the prior shapes the model, and all surrogates err alike."""
_HORIZONS_PER_OUTPUT = 2
"""In a shorter log, each combination of the inputs must be as clear as each input."""


@dataclass(frozen=True)
class Design:
    """What `design_controller` found. The fields of steps that it did not reach are None."""

    ok: bool
    """Whether the controller may be tried on the plant."""
    verdict: str
    """Why, and if it may not, what to do."""
    inspection: Inspection
    task: Task
    """The goals, with their defaults filled in."""
    model: ProcessModel | None = None
    responses: StepResponses | None = None
    """Step responses, with their uncertainty, gains, dead times and settling times."""
    tuning: Tuning | None = None
    """The chosen settings, and the loop's margins."""
    controller: MPC | None = None
    """It is there whenever one was made, even if it is not `ok`."""
    trial: Trial | None = None
    """The responses to the setpoint and to a load."""
    tests: tuple[PlantTest, ...] = ()
    """What to record, if the log is at fault."""


@on_one_thread
def design_controller(
    data: Data,
    *,
    setpoint: Values | None = None,
    input_min: Values | None = None,
    input_max: Values | None = None,
    output_min: Values | None = None,
    output_max: Values | None = None,
    effort: float = 0.1,
    rate_limit: Values | None = None,
    priority: Values | None = None,
    range_only: Sequence[Channel] = (),
    prefer: Mapping[Channel, float] | None = None,
    disturbances: Sequence[Channel] = (),
    horizon: int | None = None,
    lag: int | None = None,
    seed: int = 0,
) -> Design:
    """Make an offset-free `MPC` from a log, or say why the log does not suffice.

    This is what `djmpc design` does. Values are in the log's units: one for all channels, or one
    for each. A channel is named by its name, or by its index among the inputs or the outputs.

    Parameters
    ----------
    setpoint
        Where the controller is tried: by default the outputs' means. It follows any `Reference`.
    input_min, input_max
        Hard limits of the inputs that the controller sets: by default their logged range.
    output_min, output_max
        Soft limits.
    effort
        The price of squared moves against squared errors, each over its signal's logged variance.
    rate_limit
        The largest move in a sample, for the inputs that the controller sets.
    priority
        Factors on the outputs' squared errors, and on their violations of the limits.
    range_only
        Outputs that have no setpoint, and only stay within their limits.
    prefer
        Values that spare inputs return to, such as `{"bypass": 20}`.
    disturbances
        Inputs that are measured and not set. See `MeasuredDisturbance`.
    horizon, lag
        By default they follow from the dead times and the settling times.
    seed
        Of the surrogates.

    Returns
    -------
    Design
        Check `.ok` before using `.controller`; `.verdict` gives the reason.
    """
    logs = experiments(data)
    require_concrete(logs, "design_controller")
    horizon = None if horizon is None else as_count(horizon, "horizon")
    lag = None if lag is None else as_count(lag, "lag")
    goals = Goals(
        setpoint=setpoint,
        input_min=input_min,
        input_max=input_max,
        output_min=output_min,
        output_max=output_max,
        effort=effort,
        rate_limit=rate_limit,
        priority=priority,
        range_only=range_only,
        prefer=prefer or {},
        disturbances=disturbances,
    )
    task = make_task(goals, logs)
    inspection = inspect_data(logs, horizon=horizon, lag=lag)
    on_log = verdict.of_inspection(inspection, logs[0])
    design = Design(ok=False, verdict=on_log, inspection=inspection, task=task)
    if inspection.best is None:
        return design

    model = identify(logs, lag=lag)
    surrogates = model.surrogates(_SURROGATES, np.random.default_rng(seed))
    responses = StepResponses.of(surrogates, max(map(len, logs)))
    design = dataclasses.replace(design, model=model, responses=responses)
    if refusal := _refusal(design, model, responses, horizon):
        return refusal

    draft = Draft.of(task, model, responses, horizon)
    if _confounds_inputs(draft, responses):
        return _with_tests(design, responses, verdict.of_confounded_inputs(), task.steered.tolist())
    tuning = tune_draft(draft, surrogates)
    controller = draft.build(tuning.settings)
    trial = try_controller(controller, draft, surrogates, responses)
    design = dataclasses.replace(design, tuning=tuning, controller=controller, trial=trial)
    suitable_horizon = Draft.of(task, model, responses, None).horizon
    return _judged(design, responses, tuning, trial, draft.horizon, suitable_horizon)


def _refusal(
    design: Design, model: ProcessModel, responses: StepResponses, horizon: int | None
) -> Design | None:
    """Return the design with the reason why no controller should be made, if there is one."""
    task = design.task
    if following := [i for i in task.steered if model.feedback.total[i]]:
        return _with_tests(design, responses, verdict.of_feedback(task, following), following)
    if unclear := [i for i in task.steered if clarity(responses, i) < _LEAST_CLARITY]:
        reasons = [] if design.inspection.ok else [design.verdict]
        reasons.append(verdict.of_unclear_inputs(task, unclear, model.lag))
        return _with_tests(design, responses, " ".join(reasons), unclear)
    if not design.inspection.ok:
        return _with_tests(design, responses, design.verdict, [_least_known(task, responses)])
    dead_time = responses.longest_wait(task.steered)
    if horizon is not None and horizon <= dead_time + 1:
        return dataclasses.replace(design, verdict=verdict.of_short_horizon(horizon, dead_time))
    return None


def _confounds_inputs(draft: Draft, responses: StepResponses) -> bool:
    """Whether a short log leaves open how to set the outputs apart, so that a sign may be wrong."""
    task = draft.task
    directions = min(len(task.tracked), len(task.steered))
    samples = sum(map(len, draft.model.data))
    if directions < 2 or samples >= _HORIZONS_PER_OUTPUT * directions * draft.horizon:
        return False
    return weakest_clarity(task, responses, draft.horizon) < _LEAST_CLARITY


def _judged(
    design: Design,
    responses: StepResponses,
    tuning: Tuning,
    trial: Trial,
    horizon: int,
    suitable_horizon: int,
) -> Design:
    task = design.task
    uncertain = tuning.regret > _LARGEST_REGRET
    failed = bool(trial.unsettled_outputs or trial.failed_solves)
    if uncertain:
        sentences = [verdict.of_uncertainty(tuning)]
    elif failed:
        sentences = [verdict.of_trial(task, trial)]
    else:
        sentences = [verdict.of_approval()]
    ok = not (uncertain or failed)
    if not ok and horizon < suitable_horizon:
        sentences.append(verdict.of_horizon_at_fault(horizon, suitable_horizon))
    reason = " ".join(sentences + verdict.of_setpoints(task))
    if uncertain:
        return _with_tests(design, responses, reason, [_least_known(task, responses)])
    return dataclasses.replace(design, ok=ok, verdict=reason)


def _least_known(task: Task, responses: StepResponses) -> int:
    return min(task.steered.tolist(), key=lambda i: clarity(responses, i))


def _with_tests(
    design: Design, responses: StepResponses, reason: str, inputs: Sequence[int]
) -> Design:
    samples = design.inspection.sampling.samples
    tests = tuple(advise(design.task, responses, int(i), samples) for i in inputs)
    sentences = [reason, *(verdict.of_test(design.task, test) for test in tests)]
    return dataclasses.replace(design, verdict=" ".join(sentences), tests=tests)
