"""What the tube schemes share: the effect of errors under a feedback, and the choice of that."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import linprog

from djmpc.controllers.mpc import MPC
from djmpc.design.invariant import admissible_set, extremes
from djmpc.design.stage import Limits
from djmpc.design.standardised import Standardised
from djmpc.identification.one_step import OneStep
from djmpc.matrices import spectral_radius
from djmpc.predictors.interface import Predictor
from djmpc.problem.terminal import TerminalSet

STEPS = 2000
"""Steps of the error's response that are summed to judge a feedback."""
_INPUT_PRICES = np.logspace(-2, 3, 11)
"""Of the regulators that are tried: the weight of the inputs, relative to the outputs."""
_LEAST_WIDTH = 1e-9
"""Keeps the depth inside a constraint defined if that has one side and no margin."""
_DECIMALS = 8
"""Of the program for the deepest equilibrium. If there are many, rounding must not pick one."""
_TIE = 1e-7
"""Feedbacks often leave the very same depth. The first of those wins, whatever the rounding."""


class Tube(NamedTuple):
    """A feedback, and the equilibrium that is deepest inside the limits that it narrows."""

    K: np.ndarray
    rest: np.ndarray
    """A stage."""
    margins: np.ndarray
    """A row a step ahead, and a column a constraint."""
    depth: float
    """How far `rest` is inside the narrowest limits, as a share of their widths."""


class SignalRange(NamedTuple):
    """The least and the largest (u, y)."""

    lowest: np.ndarray
    highest: np.ndarray

    @property
    def widths(self) -> np.ndarray:
        """The length of each signal's range."""
        return self.highest - self.lowest


def signal_range(model: OneStep, limits: Limits, name: str) -> SignalRange:
    """Return the range of (u, y) that the limits allow."""
    present = np.eye(limits.rows.shape[1])[model.states :]
    lowest, highest = extremes(present, limits)
    if not np.isfinite([lowest, highest]).all() or np.any(lowest >= highest):
        raise ValueError(
            f"{name} needs every input and output bounded on both sides, with room between, "
            "to build an invariant set. Add wide InputBounds and OutputBounds."
        )
    return SignalRange(lowest, highest)


def responses(
    model: OneStep, K: np.ndarray, limits: Limits, kick: np.ndarray, steps: int
) -> np.ndarray:
    """Return how each constraint moves 0 to `steps` samples after `kick` is added to a stage."""
    stage, closed = model.under(K)
    effects = [limits.rows @ kick]
    state = model.shift @ kick
    for _ in range(steps):
        effects.append(limits.rows @ stage @ state)
        state = closed @ state
    return np.array(effects)


def error_effects(model: OneStep, K: np.ndarray, limits: Limits, steps: int = STEPS) -> np.ndarray:
    """Return the responses to a unit error in each output, `(steps + 1, constraints, p)`."""
    kick = np.eye(limits.rows.shape[1])[:, -model.sizes.outputs :]
    return responses(model, K, limits, kick, steps)


def worst_effects(model: OneStep, K: np.ndarray, limits: Limits, bound: np.ndarray) -> np.ndarray:
    """Return the largest response to one error within `bound`, `(STEPS + 1, constraints)`."""
    return np.abs(error_effects(model, K, limits)) @ bound


def roomiest_tube(
    problem: Standardised,
    widths: np.ndarray,
    margins_under: Callable[[np.ndarray], np.ndarray],
    *,
    feedback: bool,
    remedy: str,
) -> Tube:
    """Try no feedback and a range of regulators, and return the one that leaves the most room."""
    model = problem.model
    no_feedback = np.zeros((model.sizes.inputs, model.states))
    gains = [no_feedback]
    if feedback:
        gains += [_regulator(model, widths, price) for price in _INPUT_PRICES]
    stable_gains = [K for K in gains if _stabilises(model, K)]
    if not stable_gains:
        raise ValueError(
            "The data's model is unstable, so errors grow for ever. Use feedback=True."
        )

    tubes = [_deepest_tube(model, problem.limits, K, margins_under(K)) for K in stable_gains]
    deepest = max(tube.depth for tube in tubes)
    best = next(tube for tube in tubes if tube.depth >= deepest - _TIE)
    if best.depth <= 0:
        narrowing = ", ".join(f"{margin:.3g}" for margin in best.margins[-1] * problem.limit_units)
        cause = f"The tightened set is empty: the constraints narrow by [{narrowing}]."
        if feedback:
            raise ValueError(f"{cause} Widen the bounds, {remedy}.")
        raise ValueError(f"{cause} Widen the bounds, use feedback=True, {remedy}.")
    return best


def inside_tube(problem: Standardised, predictor: Predictor, tube: Tube) -> MPC:
    """Return the controller with narrowed bounds, and an invariant set at the end of its plans."""
    horizon = problem.controller.sizes.horizon
    P = problem.terminal_weight()
    region = admissible_set(
        problem.model,
        tube.K,
        problem.limits,
        tube.rest,
        margin=lambda step: tube.margins[horizon + step],
    )
    region = problem.restored_region(region)
    return problem.controller.replace(
        predictor=predictor,
        constraints=problem.narrowed(tube.margins[:horizon]),
        terminal=TerminalSet(P, *region) if len(region.rows) else TerminalSet(P),
    )


def _regulator(model: OneStep, widths: np.ndarray, input_price: float) -> np.ndarray:
    """Return the optimal K when each signal is measured in the width of its range."""
    m, p, _, _ = model.sizes
    signal_weights = np.r_[np.full(m, input_price), np.ones(p)] / widths**2
    _, K = model.regulator(np.diag(np.r_[np.zeros(model.states), signal_weights]))
    return K


def _stabilises(model: OneStep, K: np.ndarray) -> bool:
    _, closed = model.under(K)
    return spectral_radius(closed) < 1


def _deepest_tube(model: OneStep, limits: Limits, K: np.ndarray, margins: np.ndarray) -> Tube:
    """Return the tube around the model's deepest equilibrium, by a program in (u, y, depth)."""
    p = model.sizes.outputs
    steady = model.steady
    final_margin = margins[-1]
    widths = limits.upper - limits.lower
    widths = np.where(np.isfinite(widths), widths, np.maximum(final_margin, _LEAST_WIDTH))

    rows = limits.rows @ steady
    sides = np.block([[rows, widths[:, None]], [-rows, widths[:, None]]])
    bounds = np.r_[limits.upper - final_margin, -limits.lower - final_margin]
    finite = np.isfinite(bounds)
    balance = np.c_[steady[-p:] - model.theta @ steady[:-p], np.zeros(p)]
    depth = np.eye(sides.shape[1])[-1]
    result = linprog(
        -depth,
        A_ub=sides[finite].round(_DECIMALS),
        b_ub=bounds[finite].round(_DECIMALS),
        A_eq=balance.round(_DECIMALS),
        b_eq=model.offset.round(_DECIMALS),
        bounds=(None, None),
    )
    if not result.success:
        return Tube(K=K, rest=steady[:, 0], margins=margins, depth=-np.inf)
    return Tube(K=K, rest=steady @ result.x[:-1], margins=margins, depth=result.x[-1])
