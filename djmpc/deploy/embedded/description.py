"""What a header tells of the plant: the sample time, the channels and their units."""

from collections.abc import Sequence

from djmpc.controllers.rules import Rules
from djmpc.data.trajectory import Trajectory
from djmpc.deploy.embedded.text import quoted


def description(logs: Sequence[Trajectory], rules: Rules) -> str:
    """Return lines of a comment, from the first of these logs if there is one."""
    sizes = rules.sizes
    if logs:
        log = logs[0]
        u_labels = list(map(_label, log.input_names, log.input_units))
        y_labels = list(map(_label, log.output_names, log.output_units))
        lines = [f"Sample time: {_sample_time(log)}."]
    else:
        u_labels = sizes.inputs * ["the model's input"]
        y_labels = sizes.outputs * ["the model's output"]
        lines = ["Sample time and units: those of the model."]
    for i, label in enumerate(u_labels):
        lines.append(f"u[{i}]: {label}{', a measured disturbance' if rules.given[i] else ''}")
    lines += [f"y[{i}]: {label}" for i, label in enumerate(y_labels)]
    return "\n".join(f" * {line}" for line in lines)


def _label(name: str, unit: str) -> str:
    return f"{quoted(name)}, in {_unit(unit)}"


def _unit(unit: str) -> str:
    return quoted(unit) if unit else "the log's unit"


def _sample_time(log: Trajectory) -> str:
    return "that of the log" if log.dt is None else f"{log.dt:.10g}, in {_unit(log.time_unit)}"
