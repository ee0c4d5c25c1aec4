"""When an input first acts on each constraint, which is when its chance is decided."""

from typing import NamedTuple

import numpy as np

from djmpc.design.stage import Limits
from djmpc.design.tube import error_effects, responses
from djmpc.identification.one_step import OneStep

_NEGLIGIBLE = 0.05
"""An input's effect can count as none only below this share of its largest."""


class Timing(NamedTuple):
    """The delay of each constraint, and what moves it before a planned input does."""

    delays: np.ndarray
    effects: np.ndarray
    """Of the disturbances up to that step, newest first, `(steps, constraints, p)`."""
    leak: np.ndarray
    """The most that the inputs in between can add, since their effect is only nearly zero."""

    @classmethod
    def of(cls, model: OneStep, limits: Limits, widths: np.ndarray, size: np.ndarray) -> "Timing":
        """An input does not act yet if its whole range does less than a disturbance of `size`."""
        m, _, _, horizon = model.sizes
        no_feedback = np.zeros((m, model.states))
        input_effects = responses(model, no_feedback, limits, model.stage[:, -m:], horizon - 1)
        effects = error_effects(model, no_feedback, limits, horizon - 1)

        reach = np.abs(input_effects) @ widths[:m]
        drowned = reach <= np.abs(effects) @ size
        negligible = reach < _NEGLIGIBLE * reach.max(axis=0)
        delays = np.argmin(drowned & negligible, axis=0)

        steps = np.arange(horizon)[:, None]
        unanswered = np.where((steps <= delays)[..., None], effects, 0)
        return cls(
            delays=delays,
            effects=unanswered[: delays.max() + 1],
            leak=np.sum(reach, axis=0, where=steps < delays),
        )

    def without_early(self, margins: np.ndarray) -> np.ndarray:
        """Drop the steps that are past the planner's reach, by a margin of -inf."""
        early = np.arange(len(margins))[:, None] < self.delays
        return np.where(early, -np.inf, margins)
