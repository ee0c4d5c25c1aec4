"""What the user asks of a controller, and the task that this sets for a given log."""

import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from djmpc.arrays import Values, with_gaps
from djmpc.data.trajectory import Trajectory
from djmpc.identification.standard import Standard

Channel = int | str
"""An index from 0, or a name."""


@dataclass(frozen=True)
class Goals:
    """The arguments of `design_controller` that say what to achieve. None is the default."""

    setpoint: Values | None = None
    input_min: Values | None = None
    input_max: Values | None = None
    output_min: Values | None = None
    output_max: Values | None = None
    effort: float = 0.1
    rate_limit: Values | None = None
    priority: Values | None = None
    range_only: Sequence[Channel] = ()
    prefer: Mapping[Channel, float] = field(default_factory=dict)
    disturbances: Sequence[Channel] = ()


class Limits(NamedTuple):
    """Bounds with one value a channel."""

    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True)
class Task:
    """Goals with their defaults filled in, and a value for every input or output."""

    standard: Standard
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    logged_outputs: Limits
    steered: np.ndarray
    """The indices of the inputs that the controller sets. The others are measured disturbances."""
    tracked: np.ndarray
    """The indices of the outputs that have a setpoint. The others only have a range."""
    setpoint: np.ndarray
    priority: np.ndarray
    input_limits: Limits
    rate_limit: np.ndarray
    output_limits: Limits
    preferred: dict[int, float]
    effort: float

    @property
    def disturbances(self) -> np.ndarray:
        """The indices of the inputs that are measured and not set."""
        return np.setdiff1d(np.arange(len(self.input_names)), self.steered)

    @property
    def tracking_weights(self) -> np.ndarray:
        """The weights of the standard outputs' squared errors."""
        return self.priority * np.isin(np.arange(len(self.priority)), self.tracked)

    @property
    def setpoints_outside_log(self) -> list[int]:
        """The outputs whose setpoint is outside their logged range."""
        lower, upper = self.logged_outputs
        return [i for i in self.tracked if not lower[i] <= self.setpoint[i] <= upper[i]]

    def steerable(self, by_channel: np.ndarray) -> np.ndarray:
        """Leave the disturbances out of an array whose last axis has the inputs and the outputs."""
        return np.delete(by_channel, self.disturbances, axis=-1)


def make_task(goals: Goals, data: Sequence[Trajectory]) -> Task:
    """Check the goals. The defaults are the outputs' means and the inputs' logged ranges."""
    u = np.vstack([item.u for item in data], dtype=float)
    y = np.vstack([item.y for item in data], dtype=float)
    input_names = data[0].input_names
    output_names = data[0].output_names
    steered = _all_but(goals.disturbances, input_names, "disturbances")
    tracked = _all_but(goals.range_only, output_names, "range_only")
    outputs = np.arange(len(output_names))
    if not 0 < goals.effort < np.inf:
        raise ValueError(f"{_called('effort')} must be positive, but is {goals.effort}.")

    free_inputs = np.full(len(input_names), np.inf)
    is_steered = np.isin(np.arange(len(input_names)), steered)
    free_outputs = np.full(len(output_names), np.inf)
    input_limits = Limits(
        lower=_filled(goals, "input_min", np.where(is_steered, u.min(axis=0), -np.inf), steered),
        upper=_filled(goals, "input_max", np.where(is_steered, u.max(axis=0), np.inf), steered),
    )
    output_limits = Limits(
        lower=_filled(goals, "output_min", -free_outputs, outputs),
        upper=_filled(goals, "output_max", free_outputs, outputs),
    )
    task = Task(
        standard=Standard.of_logs(data, centred=True),
        input_names=input_names,
        output_names=output_names,
        logged_outputs=Limits(y.min(axis=0), y.max(axis=0)),
        steered=steered,
        tracked=tracked,
        setpoint=_setpoint(goals, y.mean(axis=0), tracked),
        priority=_filled(goals, "priority", np.ones(len(outputs)), outputs),
        input_limits=input_limits,
        rate_limit=_filled(goals, "rate_limit", free_inputs, steered),
        output_limits=output_limits,
        preferred={_index(key, input_names, "prefer"): at for key, at in goals.prefer.items()},
        effort=goals.effort,
    )
    _check_values(task)
    _check_preferences(task)
    return task


def _setpoint(goals: Goals, mean: np.ndarray, tracked: np.ndarray) -> np.ndarray:
    """An output that only has a range may be left out of the setpoint."""
    for_all = goals.setpoint is not None and np.size(goals.setpoint) == len(mean)
    return _filled(goals, "setpoint", mean, np.arange(len(mean)) if for_all else tracked)


def _filled(goals: Goals, name: str, default: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """Return `default` with a goal's values, if it has any, at these channels."""
    goal = getattr(goals, name)
    if goal is None:
        return default
    values = np.atleast_1d(with_gaps(goal)).astype(float)
    if values.shape not in ((1,), channels.shape):
        raise ValueError(
            f"{_called(name)} has {values.size} values. Give 1, or {len(channels)}: one a channel."
        )
    if np.isnan(values).any():
        raise ValueError(f"{_called(name)} holds NaN. Give numbers, and ±inf for no limit.")
    filled = default.copy()
    filled[channels] = values
    return filled


def _all_but(left_out: Sequence[Channel], names: Sequence[str], goal: str) -> np.ndarray:
    listed = [left_out] if isinstance(left_out, int | str) else left_out
    indices = [_index(channel, names, goal) for channel in listed]
    kept = np.setdiff1d(np.arange(len(names)), indices)
    if not kept.size:
        raise ValueError(f"{_called(goal)} names all of {', '.join(names)}. Leave at least one.")
    return kept


def _index(channel: Channel, names: Sequence[str], goal: str) -> int:
    if isinstance(channel, str) and channel in names:
        return names.index(channel)
    if isinstance(channel, int | np.integer) and 0 <= channel < len(names):
        return operator.index(channel)
    raise ValueError(
        f"{_called(goal)} names {channel!r}. Give one of {', '.join(names)}, or its place from 0."
    )


def _check_values(task: Task) -> None:
    if not np.isfinite(task.setpoint).all():
        raise ValueError(f"{_called('setpoint')} must be finite, but is {task.setpoint}.")
    if not np.all(task.rate_limit > 0):
        raise ValueError(f"{_called('rate_limit')} must be positive. Use inf for none.")
    if not np.all(np.isfinite(task.priority) & (task.priority > 0)):
        raise ValueError(
            f"{_called('priority')} must be positive. "
            f"For an output without a setpoint, use {_called('range_only')}."
        )
    all_limits = [
        ("input", task.input_names, task.input_limits),
        ("output", task.output_names, task.output_limits),
    ]
    for signal, names, limits in all_limits:
        for name, lower, upper in zip(names, *limits, strict=True):
            if lower > upper:
                raise ValueError(
                    f"The lower limit of {name}, {lower:.4g}, is above the upper, {upper:.4g}. "
                    f"Check {_called(f'{signal}_min')} and {_called(f'{signal}_max')}."
                )
    for i, name in enumerate(task.output_names):
        if i not in task.tracked and np.isinf(np.array(task.output_limits)[:, i]).all():
            raise ValueError(
                f"{name} is to stay in a range, but has none. "
                f"Give {_called('output_min')} or {_called('output_max')}."
            )


def _check_preferences(task: Task) -> None:
    spare = max(len(task.steered) - len(task.tracked), 0)
    if len(task.preferred) > spare:
        raise ValueError(
            f"{_called('prefer')} names {len(task.preferred)} inputs, but {spare} are spare: each "
            f"setpoint takes one. Name fewer, or use {_called('range_only')}."
        )
    lower, upper = task.input_limits
    for i, value in task.preferred.items():
        if i not in task.steered or not (np.isfinite(value) and lower[i] <= value <= upper[i]):
            raise ValueError(
                f"{_called('prefer')} asks for {task.input_names[i]} = {value}. "
                "Name an input that the controller sets, and a value within its limits."
            )


def _called(goal: str) -> str:
    """Return a goal's name for both the function's users and the command's."""
    return f"{goal} (--{goal.replace('_', '-')})"
