"""Terminal ingredients from data."""

import numpy as np

from djmpc.arrays import as_positive, require_concrete
from djmpc.controllers.mpc import MPC, require_tracking
from djmpc.design.consistent import ModelSet, robust_regulator
from djmpc.design.invariant import admissible_set
from djmpc.design.stage import stage_limits, stage_weight
from djmpc.identification.arx import regression_rows
from djmpc.identification.one_step import OneStep
from djmpc.problem.reference import Reference
from djmpc.problem.terminal import TerminalSet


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
    require_concrete((controller, reference), "design_terminal")
    require_tracking(controller, "design_terminal")
    if controller.predictor.averaging is not None:
        raise ValueError(
            "A terminal set cannot follow OffsetFree's average. Use ArtificialEquilibrium."
        )
    model, weight = OneStep.of(controller.predictor), stage_weight(controller)
    limits = stage_limits(controller, "design_terminal")
    if disturbance_bound is None:
        P, K = model.regulator(weight)
    else:
        if not (data := controller.predictor.logged()) or model.offset.any():
            raise ValueError("A robust design needs a predictor on data, without affine=True.")
        bound = float(as_positive(disturbance_bound, "disturbance_bound"))
        models = ModelSet.consistent_with(*regression_rows(data, model.sizes.lag), bound)
        model = model._replace(theta=models.centre)
        P, K = robust_regulator(model, models, weight)
    if reference is None or not len(limits.rows):
        return TerminalSet(P)

    if reference.u is None and reference.y is not None:
        raise ValueError("A terminal set needs the equilibrium input too: Reference(u=..., y=...).")
    rest = model.steady @ np.concatenate(
        [np.asarray(r, float)[0] for r in reference.rows(model.sizes, 1)]
    )
    level = limits.rows @ rest
    if np.any((level <= limits.lower) | (level >= limits.upper)):
        raise ValueError(
            "The setpoint is not strictly inside the constraints, so the terminal set would be "
            "empty. Move it, or use ArtificialEquilibrium."
        )
    return TerminalSet(P, *admissible_set(model, K, limits, rest))
