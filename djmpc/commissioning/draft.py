"""The controller for a task, complete but for the settings that tuning chooses."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import null_space

from djmpc.commissioning.goals import Task
from djmpc.controllers.mpc import MPC
from djmpc.identification.process import ProcessModel
from djmpc.identification.responses import StepResponses
from djmpc.predictors.interface import MAX_SIZE
from djmpc.predictors.noise_model import NoiseModel
from djmpc.predictors.segmented import Segmented
from djmpc.problem.blocking import MoveBlocks
from djmpc.problem.constraints import InputBounds, MeasuredDisturbance, OutputBounds, RateBounds
from djmpc.problem.costs import InputMoveCost, QuadraticCost
from djmpc.problem.parts import Constraint, Cost
from djmpc.problem.preference import PreferredInputs
from djmpc.problem.soft import Soft

_MEMORY = 60
_LONG_MEMORY = 240
_FAINT_LOAD = 0.002
"""A logged load with steps below this many spreads says little about where the next will enter."""
_ANYWHERE = 0.1
"""The chance that a load enters at an input picked at random, whatever the log showed."""
_BEYOND_DEAD_TIME = 30, 120
"""The least and the most by which the horizon exceeds the longest dead time."""
_LARGEST_GROWTH = 1e3
"""Of an unstable plant over the horizon. More would cost the problem its digits."""
_BLOCK_GROWTH = 0.25
_LAST_MOVE = 0.7
"""As a share of the horizon. The rest shows where the plan leads."""
_SOFT_WEIGHT = 1e3
"""The weight of a violated output bound, relative to the weight of that output's error."""
_PREFERENCE = 1e-2
_ANCHOR = 1e-4
"""The pull on spare inputs without a preferred value, in efforts. It keeps them from wandering."""


class Settings(NamedTuple):
    """What tuning chooses, between standard signals."""

    load: float
    """Of the `NoiseModel`."""
    drift: float
    """Of the `NoiseModel`, relative to its noise."""
    memory: int
    """Of the `NoiseModel`."""
    move: float
    """The weight of the inputs' squared moves."""


@dataclass(frozen=True)
class Draft:
    """An offset-free controller as a function of its `Settings`."""

    task: Task
    model: ProcessModel
    horizon: int
    blocks: tuple[int, ...]
    """For how many samples the plan holds each of its moves."""
    input_weight: np.ndarray
    """On the standard inputs' distances from their preferred values, or else their means."""
    load_weights: np.ndarray
    """The expected size of a load on each steered input. Their mean square is one."""

    @classmethod
    def of(
        cls, task: Task, model: ProcessModel, responses: StepResponses, horizon: int | None
    ) -> Self:
        """Take the horizon, unless it is given, and the blocks from the step responses."""
        if horizon is None:
            horizon = _horizon(task, model, responses)
        steps = responses.steps[0, :horizon]
        return cls(
            task=task,
            model=model,
            horizon=horizon,
            blocks=_blocks(horizon),
            input_weight=_input_weight(task, reach=steps[-1]),
            load_weights=_load_weights(model.loads[task.steered], steps[..., task.steered]),
        )

    @property
    def short_memory(self) -> int:
        """The usual memory of the noise model."""
        return _memory(self.model)

    @property
    def long_memory(self) -> int:
        """A slower estimate of the load, which leaves more margin after a long dead time."""
        room = _longest_depth(self.model) - self.model.lag - 1 - self.horizon
        return max(min(_LONG_MEMORY, room), self.short_memory)

    def one_step(self, settings: Settings) -> NoiseModel:
        """Return the model with its noise model."""
        u_spread = self.task.standard.spread[: len(self.task.input_names)]
        loads = np.zeros_like(u_spread)
        loads[self.task.steered] = settings.load * self.load_weights * u_spread[self.task.steered]
        noise = self.model.noise
        return NoiseModel(
            self.model.predictor,
            noise=noise,
            load=loads,
            drift=settings.drift * noise,
            memory=settings.memory,
        )

    def build(self, settings: Settings) -> MPC:
        """Return the controller with these settings."""
        predictor = Segmented(self.one_step(settings), horizon=self.horizon)
        return MPC(predictor, self._cost(settings), constraints=self._constraints())

    def _cost(self, settings: Settings) -> Cost:
        task = self.task
        inputs = len(task.input_names)
        u_spread, y_spread = np.split(task.standard.spread, [inputs])
        cost = QuadraticCost(task.tracking_weights / y_spread**2, 0.0)
        cost += InputMoveCost(settings.move / u_spread**2)
        if not self.input_weight.any():
            return cost
        values = [task.preferred.get(i, task.standard.centre[i]) for i in range(inputs)]
        return cost + PreferredInputs(values, self.input_weight / np.outer(u_spread, u_spread))

    def _constraints(self) -> list[Constraint]:
        task = self.task
        constraints: list[Constraint] = [InputBounds(*task.input_limits)]
        if np.isfinite(task.output_limits).any():
            weight = _SOFT_WEIGHT * task.priority / task.standard.y_spread**2
            constraints.append(Soft(OutputBounds(*task.output_limits), weight))
        if task.disturbances.size:
            constraints.append(MeasuredDisturbance(task.disturbances.tolist()))
        if np.isfinite(task.rate_limit).any():
            constraints.append(RateBounds(-task.rate_limit, task.rate_limit))
        return [*constraints, MoveBlocks(self.blocks)]


def _longest_depth(model: ProcessModel) -> int:
    return MAX_SIZE // len(model.standard.spread)


def _memory(model: ProcessModel) -> int:
    return min(_MEMORY, _longest_depth(model) // 6)


def _horizon(task: Task, model: ProcessModel, responses: StepResponses) -> int:
    """Return the settling time, within what feedback needs and the problem's size allows."""
    dead_time = responses.longest_dead_time(task.steered)
    least, most = _BEYOND_DEAD_TIME
    if responses.growth > 1:
        most = min(most, int(np.log(_LARGEST_GROWTH) / np.log(responses.growth)) + 1)
    settling_time = responses.longest_settling_time(task.steered)
    wanted = min(max(settling_time, 2 * dead_time + least), dead_time + most)
    window = model.lag + _memory(model) + 1
    return min(wanted, _longest_depth(model) - window)


def _blocks(horizon: int) -> tuple[int, ...]:
    """Return lengths that grow with the distance, since only the first move is applied."""
    starts = [0]
    while (following := starts[-1] + 1 + int(_BLOCK_GROWTH * starts[-1])) < _LAST_MOVE * horizon:
        starts.append(following)
    return tuple(np.diff([*starts, horizon]).tolist())


def _load_weights(logged: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Weigh each input by how much of the outputs' drift in the log a load on it explains."""
    effects = np.sum(steps**2, axis=(0, 1))
    explained = logged**2 * effects + _FAINT_LOAD**2 * effects.mean()
    return np.sqrt(_ANYWHERE + (1 - _ANYWHERE) * explained / explained.mean())


def _input_weight(task: Task, reach: np.ndarray) -> np.ndarray:
    """Weigh only as many directions as are spare, so that no output is pulled off its setpoint.

    `reach` holds the step responses at the end of the horizon.
    """
    unit = np.eye(len(task.input_names))
    preferred = unit[list(task.preferred)]
    taken = np.vstack([reach[task.tracked], preferred, unit[task.disturbances]])
    spare = null_space(taken, rcond=0)
    return task.effort * (_PREFERENCE * preferred.T @ preferred + _ANCHOR * spare @ spare.T)
