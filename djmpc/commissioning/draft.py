"""The candidate controller for a task, complete but for the parameters that tuning sets."""

from collections.abc import Sequence
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from djmpc.commissioning.goals import Task
from djmpc.controllers.mpc import MPC
from djmpc.data.trajectory import Trajectory
from djmpc.identification.assessment import Candidate
from djmpc.identification.selection import select_predictor
from djmpc.identification.standard import Standard
from djmpc.predictors.interface import Predictor
from djmpc.predictors.offset_free import OffsetFree
from djmpc.predictors.rescaled import Rescaled
from djmpc.predictors.segmented import Segmented
from djmpc.predictors.spc import SPC
from djmpc.problem.constraints import InputBounds, MeasuredDisturbance, OutputBounds
from djmpc.problem.costs import InputMoveCost, QuadraticCost
from djmpc.problem.parts import Constraint
from djmpc.problem.soft import Soft
from djmpc.studies.domains import Bounded

_SOFT_WEIGHT = 1e3
"""The weight of a violated output bound, relative to the weight of that output's error."""


@dataclass(frozen=True)
class Draft:
    """An offset-free controller as a function of its parameters.

    They are `"move"`, for the weight of the inputs' moves; `"rate"`, at which the offset is
    estimated; and the predictor's own weights.
    """

    task: Task
    predictor: Predictor
    """For the standard signals."""
    predictor_weights: dict[str, Array]
    standard: Standard
    constraints: list[Constraint]

    def initial_params(self) -> dict[str, Any]:
        """Return where tuning starts."""
        rate = Bounded(0.02, 0.002, 0.3)
        return {"move": self.task.effort, "rate": rate, **self.predictor_weights}

    def build(self, params: dict[str, Array]) -> MPC:
        """Return the controller with these parameters."""
        standardised = self.predictor
        for name in self.predictor_weights:
            standardised = eqx.tree_at(attrgetter(name), standardised, params[name])
        tracking = QuadraticCost(self.task.output_weights, 0.0)
        moves = InputMoveCost(self._move_weights(params))
        rescaled = Rescaled(standardised, self.standard.centre, self.standard.spread)
        predictor = OffsetFree(rescaled, params["rate"])
        return MPC(predictor, tracking + moves, constraints=self.constraints)

    def settings(self, params: dict[str, Array]) -> dict[str, float]:
        """Return the parameters as the controller uses them."""
        used = params | {"move": self._move(params)}
        return {name: float(value) for name, value in used.items()}

    def _move(self, params: dict[str, Array]) -> Array:
        floor = self.task.effort / 2  # Tuning trusts the surrogates too far.
        return floor + params["move"]

    def _move_weights(self, params: dict[str, Array]) -> Array:
        """Return the tuned weight for each steered input, and a fixed one for each disturbance."""
        steered = self.task.move_weights
        measured = np.where(steered == 0, 1 / self.task.u.var(axis=0), 0.0)
        return self._move(params) * steered + measured


def make_draft(task: Task, data: Sequence[Trajectory], best: Candidate) -> Draft:
    """Set up the task's constraints, and fit a predictor of the kind that validated best."""
    constraints = _constraints(task)
    standard = Standard.of_logs(data, centred=True)
    standardised = [_standardise(item, standard) for item in data]
    predictor, weights = _fit_predictor(standardised, best)
    return Draft(
        task=task,
        predictor=predictor,
        predictor_weights=weights,
        standard=standard,
        constraints=constraints,
    )


def _constraints(task: Task) -> list[Constraint]:
    """Return hard input bounds and, where there are any, soft output bounds and disturbances."""
    lower, upper = task.input_limits
    unbounded = np.full(task.disturbances, np.inf)
    input_bounds = InputBounds(np.r_[lower, -unbounded], np.r_[upper, unbounded])
    constraints: list[Constraint] = [input_bounds]
    if np.isfinite(task.output_limits).any():
        weight = _SOFT_WEIGHT * task.output_weights
        constraints.append(Soft(OutputBounds(*task.output_limits), weight))
    if task.disturbances:
        constraints.append(MeasuredDisturbance(range(task.steered, task.u.shape[1])))
    return constraints


def _standardise(data: Trajectory, standard: Standard) -> Trajectory:
    signals = standard.standardised(np.hstack([data.u, data.y]))
    u, y = np.split(signals, [data.u.shape[1]], axis=1)
    return Trajectory(
        u, y, input_names=data.input_names, output_names=data.output_names, dt=data.dt
    )


def _fit_predictor(
    data: Sequence[Trajectory], best: Candidate
) -> tuple[Predictor, dict[str, Array]]:
    """Return the predictor, and those of its weights that are to be tuned."""
    horizon = len(best.fit)
    if best.chained:
        one_step = SPC(data, lag=best.lag, horizon=1, affine=True)
        return Segmented(one_step, horizon=horizon), {}
    robust = select_predictor(data, horizon=horizon, lags=[best.lag], affine=True).predictor
    return robust, {"lambda_alpha": robust.lambda_alpha, "lambda_sigma": robust.lambda_sigma}
