"""What the tube schemes share: the effect of errors under a feedback, and the choice of that."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from djmpc.controllers.mpc import MPC
from djmpc.design.invariant import admissible_set, maximum
from djmpc.design.stage import Limits, stage_weight
from djmpc.identification.one_step import OneStep
from djmpc.matrices import spectral_radius
from djmpc.predictors.interface import Predictor
from djmpc.problem.constraints import Bounds
from djmpc.problem.parts import Constraint
from djmpc.problem.terminal import TerminalSet

STEPS = 2000
"""Steps of the error's response that are summed to judge a feedback."""


class Tube(NamedTuple):
    """A feedback, and the equilibrium that is deepest inside the limits that it narrows."""

    K: np.ndarray
    rest: np.ndarray
    """A stage."""
    margins: np.ndarray
    """A row a step ahead, and a column a constraint."""


def signal_range(model: OneStep, limits: Limits, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the largest (u, y) that the limits allow."""
    present = np.eye(limits.rows.shape[1])[model.states :]
    lowest, highest = (np.array([s * maximum(s * row, limits) for row in present]) for s in (-1, 1))
    if not np.isfinite([lowest, highest]).all() or np.any(lowest >= highest):
        raise ValueError(
            f"{name} needs every input and output bounded on both sides, with room between, to "
            "build an invariant set. Add wide InputBounds and OutputBounds."
        )
    return lowest, highest


def responses(
    model: OneStep, K: np.ndarray, limits: Limits, kick: np.ndarray, steps: int
) -> np.ndarray:
    """Return how each constraint moves 0 to `steps` samples after `kick` is added to a stage."""
    stage, closed = model.under(K)
    effects, state = [limits.rows @ kick], model.shift @ kick
    for _ in range(steps):
        effects.append(limits.rows @ stage @ state)
        state = closed @ state
    return np.array(effects)


def error_effects(model: OneStep, K: np.ndarray, limits: Limits, steps: int = STEPS) -> np.ndarray:
    """Return the responses to a unit error in each output, `(steps + 1, constraints, p)`."""
    kick = np.eye(limits.rows.shape[1])[:, -model.sizes.outputs :]
    return responses(model, K, limits, kick, steps)


def roomiest_tube(
    model: OneStep,
    limits: Limits,
    widths: np.ndarray,
    margins_under: Callable[[np.ndarray], np.ndarray],
    *,
    feedback: bool,
    remedy: str,
) -> Tube:
    """Try no feedback and a range of regulators, and return the one that leaves the most room."""
    m, p = model.sizes[:2]
    gains = [np.zeros((m, model.states))]
    for price in np.logspace(-2, 3, 11) if feedback else ():
        weights = np.r_[np.zeros(model.states), np.r_[np.full(m, price), np.ones(p)] / widths**2]
        gains.append(model.regulator(np.diag(weights))[1])
    options = [(K, margins_under(K)) for K in gains if spectral_radius(model.under(K)[1]) < 1]
    if not options:
        raise ValueError(
            "The data's model is unstable, so errors grow for ever. Use feedback=True."
        )
    rated = [(*_roomiest_equilibrium(model, limits, found[-1]), K, found) for K, found in options]
    room, rest, K, margins = max(rated, key=lambda option: option[0])
    if room <= 0:
        raise ValueError(
            f"The tightened set is empty: the constraints narrow by {margins[-1].round(4)}. Widen "
            f"the bounds{'' if feedback else ', use feedback=True'}, {remedy}."
        )
    return Tube(K, rest, margins)


def terminal_weight(controller: MPC, model: OneStep) -> np.ndarray | None:
    """Return the Riccati terminal cost, if the controller asks for any terminal ingredient."""
    return None if controller.terminal is None else model.regulator(stage_weight(controller))[0]


def inside_tube(
    controller: MPC, predictor: Predictor, model: OneStep, limits: Limits, tube: Tube
) -> MPC:
    """Return the controller with narrowed bounds, and an invariant set at the end of its plans."""
    horizon, P = controller.sizes.horizon, terminal_weight(controller, model)
    region = admissible_set(
        model, tube.K, limits, tube.rest, lambda step: tube.margins[horizon + step]
    )
    return controller.replace(
        predictor=predictor,
        constraints=narrowed(controller, tube.margins[:horizon]),
        terminal=TerminalSet(P, *region) if len(region.rows) else TerminalSet(P),
    )


def narrowed(controller: MPC, margins: np.ndarray) -> list[Constraint]:
    """Return the constraints with the hard ones moved inwards. A margin of -inf drops a row."""
    constraints = []
    for constraint in controller.constraints:
        if isinstance(constraint, Bounds):
            own, margins = np.split(margins, [constraint.channels(controller.sizes)], axis=1)
            constraint = constraint.narrowed(own, controller.sizes)
        constraints.append(constraint)
    return constraints


def _roomiest_equilibrium(
    model: OneStep, limits: Limits, margin: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the depth of the model's deepest equilibrium inside the narrowed limits, and it."""
    steady, p = model.steady, model.sizes.outputs
    rows, widths = limits.rows @ steady, limits.upper - limits.lower
    widths = np.where(np.isfinite(widths), widths, np.maximum(margin, 1e-9))
    bounds = np.r_[limits.upper - margin, -limits.lower - margin]
    sides = np.block([[rows, widths[:, None]], [-rows, widths[:, None]]])
    finite = np.isfinite(bounds)
    balance = np.c_[steady[-p:] - model.theta @ steady[:-p], np.zeros(p)]
    depth = -np.eye(sides.shape[1])[-1]
    result = linprog(
        depth, sides[finite], bounds[finite], balance, model.offset, bounds=(None, None)
    )
    return (result.x[-1], steady @ result.x[:-1]) if result.success else (-np.inf, steady[:, 0])
