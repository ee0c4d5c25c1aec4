"""The report of `djmpc design`: what was found of the plant, and how the controller did."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from djmpc.app.inspect import inspection_report
from djmpc.app.logs import duration, time_axis
from djmpc.app.plant_report import plant_facts, plant_section
from djmpc.app.report import Report, Section
from djmpc.commissioning.design import Design
from djmpc.commissioning.goals import Task
from djmpc.commissioning.trial import LOAD, Trial
from djmpc.commissioning.tuning import GAIN_MARGIN, Tuning
from djmpc.data.drawing import draw, new_figure
from djmpc.data.logs.reader import Log
from djmpc.predictors.interface import Sizes


def design_report(title: str, log: Log, design: Design) -> Report:
    """Return a section for each step that the design reached. The inspection's come last."""
    task = design.task
    inspected = inspection_report(title, log, design.inspection)
    facts = inspected.facts | {"tests": [_test_facts(task, *test) for test in design.tests]}
    sections = []
    if design.model and design.responses:
        sections.append(plant_section(log, design.model, design.responses))
        facts |= plant_facts(log, design.model, design.responses)
    if design.model and design.controller and design.tuning and design.trial:
        settings = _settings(design.controller.sizes, design.model.lag, design.tuning)
        sections += [
            _trial_section(log, task, design.trial),
            _margins_section(log, design.tuning),
            _controller_section(log, task, settings),
        ]
        facts |= settings | _loop_facts(task, design.tuning, design.trial)
    return Report(
        title=title,
        ok=design.ok,
        verdict=design.verdict,
        sections=sections + inspected.sections,
        facts=facts,
    )


def _test_facts(
    task: Task, index: int, amplitude: float, hold: int, samples: int
) -> dict[str, Any]:
    name = task.input_names[index]
    return {"input": name, "amplitude": amplitude, "hold": hold, "samples": samples}


def _settings(sizes: Sizes, lag: int, tuning: Tuning) -> dict[str, Any]:
    return {
        "predictor": "ARX with a noise model",
        "lag": lag,
        "window": sizes.lag,
        "horizon": sizes.horizon,
        **tuning.settings._asdict(),
        "rate": tuning.rate,
    }


def _loop_facts(task: Task, tuning: Tuning, trial: Trial) -> dict[str, Any]:
    return {
        "setpoint": task.setpoint.tolist(),
        "final_error": trial.final_errors.tolist(),
        "spectral_radius": tuning.spectral_radius,
        "margins": None if tuning.margins is None else tuning.margins._asdict(),
    }


def _trial_section(log: Log, task: Task, trial: Trial) -> Section:
    method = (
        f"The surrogates are {len(trial.y)} linear models that the log allows. They are not the "
        "plant. Each run goes to the setpoint, with the limits and without noise. At the dotted "
        f"line a load adds {LOAD:g} of its logged standard deviation to each input. "
        "The plot shows the median and 5% to 95%."
    )
    table: list[list[Any]] = [["output", "setpoint", "median error before the load"]]
    for i, label in enumerate(log.output_labels):
        aim = task.setpoint[i] if i in task.tracked else "a range only"
        table.append([label, aim, f"{trial.final_errors[i]:.2g}"])
    return Section("Closed loop on surrogates", [method], table, figure=_draw(log, task, trial))


def _draw(log: Log, task: Task, trial: Trial) -> Figure:
    """Draw each output with its setpoint and limits, and then each steered input."""
    outputs = len(log.output_labels)
    labels = log.output_labels + [log.input_labels[i] for i in task.steered]
    figure, axes = new_figure(len(labels), height=1.4)
    time, time_label = time_axis(log, trial.y.shape[1])
    for i, ax in enumerate(axes[:outputs]):
        draw(ax, time, trial.y[..., i], color="C0")
        if i in task.tracked:
            ax.axhline(task.setpoint[i], color="k", linestyle="--", linewidth=0.8)
        for limits in task.output_limits:
            if np.isfinite(limits[i]):
                ax.axhline(limits[i], color="C3", linewidth=0.8)
    for i, ax in zip(task.steered, axes[outputs:], strict=True):
        draw(ax, time, trial.u[..., i], held=True, color="C1")
    for ax, label in zip(axes, labels, strict=True):
        ax.axvline(time[len(time) // 2], color="k", linestyle=":", linewidth=0.8)
        ax.set_ylabel(label, parse_math=False)
    axes[-1].set_xlabel(time_label, parse_math=False)
    return figure


def _margins_section(log: Log, tuning: Tuning) -> Section:
    margins = tuning.margins
    if margins is None:
        return Section("Margins", ["The loop is unstable on the model."])
    held = "is" if tuning.robust else "is not"
    method = (
        "On the model, while no limit is active, for a change at all inputs together. Gain factors "
        f"are tried from 0.1 to 10. The loop {held} stable on every surrogate with its gain "
        f"multiplied and divided by {GAIN_MARGIN}."
    )
    table = [
        ("margin", "value"),
        ("stable for gain factors", f"{margins.gain_down:.2g} to {margins.gain_up:.2g}"),
        ("stable for more dead time, up to", duration(log, margins.delay)),
        ("spectral radius", f"{tuning.spectral_radius:.4f}"),
    ]
    return Section("Margins", [method], table)


def _controller_section(log: Log, task: Task, settings: dict[str, Any]) -> Section:
    table = [("setting", "value"), *settings.items()]
    lower, upper = task.input_limits
    for i in task.steered:
        label = log.input_labels[i]
        table.append((f"range of {label}", f"{lower[i]:.4g} to {upper[i]:.4g}"))
        if np.isfinite(task.rate_limit[i]):
            table.append((f"largest move of {label}", task.rate_limit[i]))
        if i in task.preferred:
            table.append((f"preferred {label}", task.preferred[i]))
    return Section("The controller", [_usage(task)], table)


def _usage(task: Task) -> str:
    reference = f"Reference(y={task.setpoint.round(4).tolist()})"
    inputs = ", ".join(task.input_names)
    sentences = [
        f"Load it with djmpc.load and run it with djmpc.RealTime, with {reference}.",
        f"Its inputs are {inputs}, in the log's units and at the log's sample time.",
    ]
    if task.disturbances.size:
        names = ", ".join(task.input_names[i] for i in task.disturbances)
        sentences.append(f"Give the present value of {names} in the same columns of Reference.u.")
    return " ".join(sentences)
