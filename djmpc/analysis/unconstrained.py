"""A controller while none of its bounds is active: its linear law, and the loop it closes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array
from scipy.linalg import null_space

from djmpc.controllers.mpc import MPC, condensed
from djmpc.identification.one_step import OneStep
from djmpc.matrices import spectral_radius
from djmpc.solvers.interface import ParametricQP
from djmpc.solvers.tolerances import tolerances
from djmpc.status import Status


class LinearLaw(NamedTuple):
    """The solution of a controller's problem with only its equalities."""

    gain: np.ndarray
    """From θ, less the operating point, to the inputs that are applied before the next solve."""
    condition_number: float
    """Of the scaled cost, in the directions that the equalities leave free."""
    digits: float
    """The decimal digits that this leaves at the controller's precision."""
    resolved: bool
    """Whether that precision resolves the signals beside their level."""


def linear_law(controller: MPC) -> LinearLaw:
    """Return what the controller does while no bound is active."""
    qp, status = _qp_of_applied_inputs(controller)
    gain, condition_number = _solve_with_equalities(qp)
    digits = -np.log10(condition_number * np.finfo(qp.hessian.dtype).eps)
    return LinearLaw(gain, condition_number, digits, bool(status != Status.low_precision))


@eqx.filter_jit
def _qp_of_applied_inputs(controller: MPC) -> tuple[ParametricQP, Status]:
    problem = condensed(controller)
    inputs = problem.signals.u_future[: controller.steps_per_solve]
    return problem.qp(inputs.reshape(-1, inputs.shape[-1]), 0), problem.status


def _solve_with_equalities(qp: ParametricQP) -> tuple[np.ndarray, float]:
    """Return the map from θ to the QP's outputs, and the condition number.

    In scaled variables, x minimises ½ xᵀ P x + xᵀ linear θ subject to E x + F θ = 0.
    """
    dependence = tolerances(qp.hessian.dtype).dependence
    qp = jax.tree.map(lambda array: np.asarray(array, float), qp)
    diagonal = np.diag(qp.hessian)
    usual = 1 if qp.units is None else qp.units.cost / qp.units.x**2
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, usual))
    P = qp.hessian * np.outer(scale, scale)
    linear = scale[:, None] * qp.linear
    equalities = qp.equalities.of_x * scale
    norms = np.maximum(np.linalg.norm(equalities, axis=1, keepdims=True), 1e-300)
    E = equalities / norms
    F = qp.equalities.of_theta / norms

    feasible = -np.linalg.pinv(E, rcond=dependence) @ F
    free = null_space(E, rcond=dependence) if len(E) else np.eye(len(P))
    reduced = free.T @ P @ free
    x = feasible - free @ np.linalg.pinv(reduced) @ free.T @ (P @ feasible + linear)
    gain = np.asarray(qp.outputs.of_x * scale) @ x + np.asarray(qp.outputs.of_theta)
    condition_number = float(np.linalg.cond(reduced)) if len(reduced) else 1.0
    return gain, condition_number


def closed_loop_radius(
    law: LinearLaw, model: OneStep, averaging: Array | None, plant: Sequence[Any]
) -> float:
    """Return the spectral radius, per sample, of the loop on the `plant` (A, B, C, D).

    The loop's state is the controller's window, as `model` lays it out, and then the plant's own.
    """
    m = model.sizes.inputs
    n = model.states
    A, B, C, D = map(np.asarray, plant)
    from_window, from_u, from_y = np.split(_window_update(model, averaging), [n, n + m], axis=1)
    loop_A = np.block([[from_window, from_y @ C], [np.zeros((len(A), n)), A]])
    loop_B = np.vstack([from_u + from_y @ D, B])

    # Every input until the next solve depends on the window at the last one.
    of_window = law.gain[:, 1 : 1 + n]
    transition = np.eye(len(loop_A))
    for gain in of_window.reshape(-1, m, n):
        of_loop_state = np.pad(gain, ((0, 0), (0, len(A))))
        transition = loop_A @ transition + loop_B @ of_loop_state
    return spectral_radius(transition) ** (m / len(of_window))


def _window_update(model: OneStep, averaging: Array | None) -> np.ndarray:
    """Return the map from (window, u, y) to the next window. Its oldest sample may be a mean."""
    shift = model.shift
    if averaging is not None:
        m, p, lag, _ = model.sizes
        oldest = np.r_[:m, lag * m : lag * m + p]
        rate = float(averaging)
        shift[oldest] = rate * shift[oldest] + (1 - rate) * np.eye(*shift.shape)[oldest]
    return shift
