"""Terminal ingredients from data."""

import numpy as np

from djmpc.arrays import as_positive, require_concrete
from djmpc.controllers.mpc import MPC, require_tracking
from djmpc.design.consistent import ModelSet, robust_regulator
from djmpc.design.invariant import admissible_set
from djmpc.design.stage import Limits, stage_limits, stage_weight
from djmpc.identification.arx import regression_rows
from djmpc.identification.one_step import OneStep
from djmpc.problem.reference import Reference
from djmpc.problem.terminal import TerminalSet

_NAME = "design_terminal"


def design_terminal(
    controller: MPC, reference: Reference | None = None, *, disturbance_bound: float | None = None
) -> TerminalSet:
    """Design a terminal cost and set for the controller's predictor, cost and constraints.

    The cost is that of the optimal feedback on the extended state, which only has to be
    stabilisable: several outputs and an overestimated lag are fine. The set is the largest in
    which that feedback keeps the hard constraints. This runs offline, outside `jit` and `grad`;
    design again after changing the cost or the constraints.

    Parameters
    ----------
    reference
        The setpoint that the set surrounds. Without it there is only a terminal cost.
    disturbance_bound
        For noisy data: a bound on the 2-norm of the true model's one-step prediction error in
        the log. The cost then falls for every model that the log allows (an LMI; it needs the
        extra `lmi`). The set is invariant for the least-squares model.

    Examples
    --------
    >>> model = djmpc.StateSpace(djmpc.plants.four_tank(), lag=2, horizon=5)
    >>> controller = djmpc.MPC(model, djmpc.QuadraticCost(1.0, 0.1))
    >>> controller = controller.replace(terminal=djmpc.design_terminal(controller))
    """
    require_concrete((controller, reference), _NAME)
    require_tracking(controller, _NAME)
    if controller.predictor.averaging is not None:
        raise ValueError(
            "A terminal set cannot follow OffsetFree's average. Use ArtificialEquilibrium."
        )
    model = OneStep.of(controller.predictor)
    weight = stage_weight(controller)
    limits = stage_limits(controller, _NAME)
    if disturbance_bound is None:
        P, K = model.regulator(weight)
    else:
        models = _consistent_models(controller, model, disturbance_bound)
        model = model._replace(theta=models.centre)
        P, K = robust_regulator(model, models, weight)
    if reference is None or not len(limits.rows):
        return TerminalSet(P)
    rest = _stage_at_rest(model, limits, reference)
    return TerminalSet(P, *admissible_set(model, K, limits, rest))


def _consistent_models(controller: MPC, model: OneStep, disturbance_bound: float) -> ModelSet:
    """Return the models that the controller's log allows."""
    data = controller.predictor.logged()
    if not data or model.offset.any():
        raise ValueError("A robust design needs a predictor on data, without affine=True.")
    bound = float(as_positive(disturbance_bound, "disturbance_bound"))
    known, outputs = regression_rows(data, model.sizes.lag)
    return ModelSet.consistent_with(known, outputs, bound)


def _stage_at_rest(model: OneStep, limits: Limits, reference: Reference) -> np.ndarray:
    """Return the stage at the setpoint, which must be strictly inside the limits."""
    if reference.u is None and reference.y is not None:
        raise ValueError("A terminal set needs the equilibrium input too: Reference(u=..., y=...).")
    setpoint = [np.asarray(rows, float)[0] for rows in reference.rows(model.sizes, 1)]
    rest = model.steady @ np.concatenate(setpoint)
    level = limits.rows @ rest
    if np.any((level <= limits.lower) | (level >= limits.upper)):
        raise ValueError(
            "The setpoint is not strictly inside the constraints, "
            "so the terminal set would be empty. Move it, or use ArtificialEquilibrium."
        )
    return rest
