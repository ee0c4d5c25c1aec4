"""The few sentences that say whether a log or a controller may be used, and if not, what to do."""

from collections.abc import Sequence

from djmpc.commissioning.advice import PlantTest
from djmpc.commissioning.goals import Task
from djmpc.commissioning.inspection import Inspection
from djmpc.commissioning.trial import Trial
from djmpc.commissioning.tuning import GAIN_MARGIN, Tuning
from djmpc.data.trajectory import Trajectory

_INSUFFICIENT = "The data do not suffice"
_REJECTED = "Do not use this controller yet"
_FIRST_TEST = (
    "step each input up and down eight times, by about a tenth of its range, and hold each step "
    "until the outputs settle."
)


def of_inspection(found: Inspection, log: Trajectory) -> str:
    """Say whether the log, of which this is one experiment, suffices."""
    if found.still_channels:
        names = log.input_names + log.output_names
        findings = [f"{names[i]} never moves" for i in found.still_channels]
        return (
            f"{_INSUFFICIENT}: {' and '.join(findings)}. Leave out what is still, or record again: "
            f"{_FIRST_TEST}"
        )
    if found.best is None:
        if found.excitation is not None and not found.excitation.ok:
            return f"{_INSUFFICIENT}. {found.excitation} For a test, {_FIRST_TEST}"
        return (
            f"{_INSUFFICIENT}. There are too few samples to fit a predictor and test it. "
            f"Record more: {_FIRST_TEST}"
        )
    horizon = len(found.best.fit)
    fits = found.best.fit[-1]
    if found.poor_outputs:
        findings = [
            f"Output {i + 1}, {log.output_names[i]}, cannot be predicted {horizon} steps ahead "
            f"(fit {fits[i]:.0f}%)."
            for i in found.poor_outputs
        ]
        remedy = "Leave it out, log what disturbs it, or record a longer and stronger test."
        return " ".join([f"{_INSUFFICIENT}.", *findings, remedy])
    return (
        f"The data suffice: every output is predicted {horizon} steps ahead "
        f"with a fit of at least {fits.min():.0f}%."
    )


def of_feedback(task: Task, inputs: Sequence[int]) -> str:
    """Refuse a log in which these inputs only followed the outputs."""
    return (
        f"{_INSUFFICIENT}: {_listed(task.input_names, inputs)} only followed the outputs, so the "
        "log shows its controller and not the plant. Move the setpoint, or add steps to the input."
    )


def of_unclear_inputs(task: Task, inputs: Sequence[int], lag: int) -> str:
    """Refuse a log in which these inputs have no clear effect."""
    return (
        f"The log does not show the effect of {_listed(task.input_names, inputs)} clearly beside "
        "the noise. The moves were too small, too few or too like another input's, or the dead "
        f"time is over {lag} samples. An input without effect should be left out."
    )


def of_confounded_inputs() -> str:
    """Refuse a log that does not tell the inputs' effects apart."""
    return (
        f"{_INSUFFICIENT}: the log is too short to tell the inputs' effects apart. A controller "
        "could push the wrong way when it sets one output against another."
    )


def of_short_horizon(horizon: int, dead_time: int) -> str:
    """Refuse a horizon that ends before the plant answers."""
    return (
        f"No controller was made: the horizon of {horizon} samples ends within the dead time of "
        f"{dead_time}. Lengthen the horizon, or leave it to be chosen."
    )


def of_uncertainty(tuning: Tuning) -> str:
    """Reject a controller that the surrogates differ too much for."""
    if tuning.robust:
        finding = f"the controller costs {tuning.regret:.1f} times what a known plant would allow"
    else:
        finding = f"no tuning is stable on all of them with a gain margin of {GAIN_MARGIN}"
    return f"{_REJECTED}: the log leaves the plant too uncertain. On surrogate models {finding}."


def of_horizon_at_fault(horizon: int, suitable: int) -> str:
    """Blame a horizon that the user chose."""
    return f"The horizon of {horizon} samples may be the cause: this plant needs about {suitable}."


def of_trial(task: Task, trial: Trial) -> str:
    """Reject a controller that failed its trial."""
    problems = []
    for i in trial.unsettled_outputs:
        aim = "setpoint" if i in task.tracked else "range"
        problems.append(f"{task.output_names[i]} stays {trial.final_errors[i]:.3g} from its {aim}")
    if trial.failed_solves:
        problems.append(f"{trial.failed_solves} solves fail")
    return f"{_REJECTED}: on surrogate models {', and '.join(problems)}. {_remedy(task, trial)}"


def _remedy(task: Task, trial: Trial) -> str:
    lower, upper = task.output_limits
    if not trial.unsettled_outputs:
        return "Use float64, or shorten the horizon."
    if any(not lower[i] <= task.setpoint[i] <= upper[i] for i in task.tracked):
        return "A setpoint is outside its output's limits."
    if trial.saturated_inputs:
        names = _listed(task.input_names, trial.saturated_inputs)
        return f"With {names} at a limit, check that the setpoint is within the inputs' reach."
    if len(task.tracked) > len(task.steered):
        return "There are more setpoints than inputs. Let some outputs only stay in a range."
    return (
        "The loop is too slow, or the inputs cannot set the outputs apart. Lower the effort, "
        "widen the rate limits, or let an output only stay in a range."
    )


def of_approval() -> str:
    """Approve a controller."""
    return (
        "The controller reaches the setpoint on surrogate models fitted to the log, and is stable "
        "on all of them. It has not met the real plant: commission it with care."
    )


def of_setpoints(task: Task) -> list[str]:
    """Warn of setpoints of which the log says nothing."""
    names = [task.output_names[i] for i in task.setpoints_outside_log]
    return [f"The setpoint of {name} is outside the logged range." for name in names]


def of_test(task: Task, test: PlantTest) -> str:
    """Say which test to run."""
    return (
        f"Test to run: step {task.input_names[test.input]} by ±{test.amplitude:.2g}, holding each "
        f"step for about {test.hold} samples, for at least {test.samples} samples."
    )


def _listed(names: Sequence[str], indices: Sequence[int]) -> str:
    return " and ".join(names[i] for i in indices)
