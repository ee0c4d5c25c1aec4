"""What the user asks of a controller, and the task that this sets for a given log."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from djmpc.data.trajectory import Trajectory


@dataclass(frozen=True)
class Goals:
    """What the user asks for, in the log's units. None stands for the default."""

    setpoint: Sequence[float] | None = None
    input_min: Sequence[float] | None = None
    input_max: Sequence[float] | None = None
    output_min: Sequence[float] | None = None
    output_max: Sequence[float] | None = None
    effort: float = 0.1
    disturbances: int = 0
    """How many of the last inputs are measured disturbances."""

    def per_channel(self, name: str, default: np.ndarray) -> np.ndarray:
        """Return a goal with one value for each of its channels."""
        goal = getattr(self, name)
        values = default if goal is None else np.atleast_1d(goal)
        if len(values) not in (1, len(default)):
            flag = "--" + name.replace("_", "-")
            raise ValueError(
                f"{flag} has {len(values)} values. Give 1, or {len(default)}: one a channel."
            )
        return np.broadcast_to(np.asarray(values, float), default.shape)


class Limits(NamedTuple):
    """Bounds with one value a channel."""

    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True)
class Task:
    """Goals whose defaults are filled in, with the logged signals that give them their scale."""

    u: np.ndarray
    """The rows of all experiments, like `y`."""
    y: np.ndarray
    steered: int
    """How many of the first inputs the controller sets. The others are measured disturbances."""
    setpoint: np.ndarray
    input_limits: Limits
    """Of the steered inputs."""
    output_limits: Limits
    effort: float

    @property
    def disturbances(self) -> int:
        """How many of the last inputs are measured disturbances."""
        return self.u.shape[1] - self.steered

    @property
    def output_weights(self) -> np.ndarray:
        """Weights that make the outputs' squared errors comparable."""
        return 1 / self.y.var(axis=0)

    @property
    def move_weights(self) -> np.ndarray:
        """Weights that make the inputs' squared moves comparable; zero for a disturbance."""
        return np.r_[self.u.var(axis=0)[: self.steered] ** -1, np.zeros(self.disturbances)]

    @property
    def setpoints_outside_log(self) -> list[int]:
        """The outputs whose setpoint is outside their logged range."""
        outside = (self.setpoint < self.y.min(axis=0)) | (self.setpoint > self.y.max(axis=0))
        return np.flatnonzero(outside).tolist()


def make_task(goals: Goals, data: Sequence[Trajectory]) -> Task:
    """Check the goals. The defaults are the outputs' means and the inputs' logged ranges."""
    u = np.vstack([item.u for item in data])
    y = np.vstack([item.y for item in data])
    steered = u.shape[1] - goals.disturbances
    setpoint = goals.per_channel("setpoint", y.mean(axis=0))
    if not goals.effort > 0:
        raise ValueError(f"--effort must be positive, but is {goals.effort}.")
    input_limits = Limits(
        lower=goals.per_channel("input_min", u.min(axis=0)[:steered]),
        upper=goals.per_channel("input_max", u.max(axis=0)[:steered]),
    )
    unbounded = np.full(y.shape[1], np.inf)
    output_limits = Limits(
        lower=goals.per_channel("output_min", -unbounded),
        upper=goals.per_channel("output_max", unbounded),
    )
    return Task(
        u=u,
        y=y,
        steered=steered,
        setpoint=setpoint,
        input_limits=input_limits,
        output_limits=output_limits,
        effort=goals.effort,
    )
