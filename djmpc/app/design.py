"""`djmpc design`: save a tuned controller for a log, and say how it did."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from djmpc.app.command import Result, output_path, say
from djmpc.app.inspect import inspection_report
from djmpc.app.logs import open_chosen_columns, time_axis
from djmpc.app.report import Report, Section
from djmpc.commissioning.design import Design, design
from djmpc.commissioning.goals import Goals, Task
from djmpc.commissioning.inspection import inspect_data
from djmpc.commissioning.trial import Trial
from djmpc.data.drawing import draw, new_figure
from djmpc.data.logs.reader import Log
from djmpc.deploy.storage import save

_PROGRESS = {
    "tuning": "Tuning in closed loop on surrogate models",
    "trial": "Testing on new runs",
}


def run(options: Namespace) -> Result:
    """Write the report, and the controller too if the log suffices for one."""
    controller_path = output_path(options.controller, options.log, ".djmpc")
    page = output_path(options.report, options.log, ".html")
    if controller_path.resolve() == page.resolve():
        raise ValueError("--controller and --report name the same file. Give each its own.")

    log = open_chosen_columns(options)
    inspection = inspect_data(log.experiments, horizon=options.horizon, lag=options.lag)
    inspected = inspection_report(f"Controller design for {options.log.name}", log, inspection)
    if inspection.best is None or not inspection.ok:
        inspected.write(page)
        return Result(inspected, [page])

    found = design(
        log.experiments,
        inspection.best,
        _goals(options),
        seed=options.seed or 0,
        on_stage=lambda stage: say(_PROGRESS[stage]),
    )
    report = _report(log, found, inspected)
    save(found.controller, controller_path)
    report.write(page)
    return Result(report, [controller_path, page])


def _goals(options: Namespace) -> Goals:
    return Goals(
        setpoint=options.setpoint,
        input_min=options.input_min,
        input_max=options.input_max,
        output_min=options.output_min,
        output_max=options.output_max,
        effort=options.effort,
        disturbances=len(options.disturbances),
    )


def _report(log: Log, found: Design, inspected: Report) -> Report:
    """Return the design's report, which ends with that of the inspection."""
    facts = {
        **inspected.facts,
        **_settings(found),
        "setpoint": found.task.setpoint.tolist(),
        "final_error": found.trial.final_errors.tolist(),
        "spectral_radius": found.trial.spectral_radius,
    }
    return Report(
        title=inspected.title,
        ok=found.ok,
        verdict=_verdict(found, log.experiments[0].output_names),
        sections=[_trial_section(log, found), _controller_section(log, found), *inspected.sections],
        facts=facts,
    )


def _verdict(found: Design, output_names: Sequence[str]) -> str:
    if found.ok:
        sentences = [
            "The controller reaches the setpoint on surrogate models fitted to the log.",
            "It has not met the real plant: commission it with care.",
        ]
    else:
        problems = ", and ".join(_problems(found.trial, output_names))
        sentences = [
            f"Do not use this controller yet: on surrogate models {problems}.",
            "Check that the setpoint is within the inputs' reach.",
        ]
    for i in found.task.setpoints_outside_log:
        sentences.append(f"The setpoint of {output_names[i]} is outside the logged range.")
    return " ".join(sentences)


def _problems(trial: Trial, output_names: Sequence[str]) -> list[str]:
    problems = [
        f"{output_names[i]} stays {trial.final_errors[i]:.3g} from its setpoint"
        for i in trial.unsettled_outputs
    ]
    if trial.failed_solves:
        problems.append(f"{trial.failed_solves} solves fail")
    if trial.unstable:
        problems.append(f"the loop is unstable (spectral radius {trial.spectral_radius:.3f})")
    return problems


def _settings(found: Design) -> dict[str, Any]:
    return {
        "predictor": "chained SPC" if found.validated.chained else "RobustHankel",
        "lag": found.validated.lag,
        "horizon": len(found.validated.fit),
        **found.settings,
    }


def _trial_section(log: Log, found: Design) -> Section:
    trial = found.trial
    method = (
        f"The surrogates are {trial.models} linear models fitted to resampled parts of the log. "
        "They are not the plant. "
        f"Each of {len(trial.runs.y)} runs starts from a logged moment; "
        "the plot shows the median and 5% to 95%."
    )
    rows = zip(log.output_labels, found.task.setpoint, trial.final_errors, strict=True)
    table = [["output", "setpoint", "median final error"], *rows]
    return Section("Closed loop on surrogates", [method], table, figure=_draw(log, found))


def _controller_section(log: Log, found: Design) -> Section:
    table = [("setting", "value"), *_settings(found).items()]
    lower, upper = found.task.input_limits
    for i in range(found.task.steered):
        table.append((f"range of {log.input_labels[i]}", f"{lower[i]:.4g} to {upper[i]:.4g}"))
    return Section("The controller", [_usage(found.task, log.experiments[0].input_names)], table)


def _usage(task: Task, input_names: Sequence[str]) -> str:
    reference = f"Reference(y={task.setpoint.round(4).tolist()})"
    inputs = ", ".join(input_names)
    sentences = [
        f"Load it with djmpc.load and run it with djmpc.RealTime, with {reference}.",
        f"Its inputs are {inputs}, in the log's units and at the log's sample time.",
    ]
    if task.disturbances:
        names = ", ".join(input_names[task.steered :])
        sentences.append(f"Give the present value of {names} in the same columns of Reference.u.")
    return " ".join(sentences)


def _draw(log: Log, found: Design) -> Figure:
    """Draw each output with its setpoint, and then each steered input."""
    runs = found.trial.runs
    outputs = len(log.output_labels)
    labels = log.output_labels + log.input_labels[: found.task.steered]
    figure, axes = new_figure(len(labels), height=1.4)
    time, time_label = time_axis(log, runs.y.shape[1])
    for i, ax in enumerate(axes[:outputs]):
        draw(ax, time, runs.y[..., i], color="C0")
        ax.axhline(found.task.setpoint[i], color="k", linestyle="--", linewidth=0.8)
    for i, ax in enumerate(axes[outputs:]):
        draw(ax, time, runs.u[..., i], held=True, color="C1")
    for ax, label in zip(axes, labels, strict=True):
        ax.set_ylabel(label, parse_math=False)
    axes[-1].set_xlabel(time_label, parse_math=False)
    return figure
