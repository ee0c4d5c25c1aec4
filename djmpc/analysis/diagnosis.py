"""Whether the guarantees of the literature apply to a controller, before any simulation."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array
from scipy.linalg import null_space

from djmpc.arrays import Values, require_concrete
from djmpc.controllers.mpc import MPC, condensed, require_tracking
from djmpc.data.excitation import Excitation, excitation
from djmpc.identification.arx import fit_arx, long_lag, regression_rows
from djmpc.identification.one_step import OneStep
from djmpc.identification.order import estimate_order
from djmpc.matrices import spectral_radius
from djmpc.plants.interface import Plant
from djmpc.predictors.interface import checked_prediction
from djmpc.problem.reference import Reference
from djmpc.problem.terminal import ArtificialEquilibrium
from djmpc.solvers.interface import ParametricQP


class Check(NamedTuple):
    """One finding."""

    name: str
    passed: bool
    text: str


@dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` found. Print it for the report."""

    checks: tuple[Check, ...]
    assumptions: tuple[str, ...]
    spectral_radius: float
    """Of the closed loop while no bound is active, per sample."""
    condition_number: float
    excitation: Excitation | None
    order: int | None
    lag: int | None

    @property
    def stable(self) -> bool:
        """Whether the closed loop is stable while no bound is active."""
        return self.spectral_radius < 1

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return all(check.passed for check in self.checks)

    def __str__(self) -> str:
        failed = [check.name for check in self.checks if not check.passed]
        lines = [
            f"Needs attention: {', '.join(failed)}." if failed else "Every check passed.",
            "",
            "Checked",
        ]
        for name, passed, text in self.checks:
            label = f"  {'ok  ' if passed else 'FAIL'} {name:13}"
            lines.append(
                textwrap.fill(text, 100, initial_indent=label, subsequent_indent=" " * len(label))
            )
        lines += ["", "Assumed, not checked"]
        lines += [
            textwrap.fill(a, 100, initial_indent="  - ", subsequent_indent="    ")
            for a in self.assumptions
        ]
        return "\n".join(lines)


def diagnose(
    controller: MPC,
    reference: Reference | None = None,
    *,
    plant: Plant | None = None,
    x0: Values | None = None,
) -> Diagnosis:
    """Check the data, the setpoint, the conditioning and the stability of a controller.

    Parameters
    ----------
    reference
        A setpoint, to check that it is an equilibrium.
    plant, x0
        The plant on which to judge stability, linearised at the state `x0` and the reference's
        input. Without one it is judged on a long least-squares model of the data.
    """
    require_concrete((controller, reference, plant), "diagnose")
    require_tracking(controller, "diagnose")
    sizes, model = controller.sizes, OneStep.of(controller.predictor)
    checks, assumptions = [], ["The plant is linear, time-invariant, controllable and observable."]
    report = order = None
    if data := controller.predictor.logged():
        order = estimate_order(data, max(sizes.lag + 2, 10))
        report = excitation(
            data, controller.predictor.excitation_needed + (order.order if order else 0)
        )
        checks.append(Check("excitation", report.ok, str(report)))
        if order:
            kind = "Noise-free data show" if order.exact else "Noisy data suggest"
            text = (
                f"{kind} order {order.order} and lag {order.lag}; "
                f"the window is {sizes.lag} samples."
            )
            enough = (
                sizes.lag >= order.lag if order.exact else sizes.lag * sizes.outputs >= order.order
            )
            checks.append(Check("lag", enough, text + ("" if enough else " Raise lag.")))
        if not (order and order.exact):
            assumptions.append(f"The plant's lag is at most {sizes.lag}; noise can hide modes.")
            assumptions.append(
                "The noise is bounded and small enough; the theory gives no usable threshold."
            )

    if isinstance(controller.terminal, ArtificialEquilibrium):
        checks.append(
            Check("setpoint", True, "It need not be an equilibrium: the plan chooses one.")
        )
    elif reference is None:
        assumptions.append("The setpoint is an equilibrium. Pass a reference to check it.")
    else:
        checks.append(_check_setpoint(controller, reference))

    qp = _applied_inputs(controller)
    law, condition = _unconstrained(qp)
    digits = -np.log10(condition * np.finfo(qp.hessian.dtype).eps)
    text = (
        f"The condensed cost has condition number {condition:.2g}, "
        f"which leaves {max(digits, 0):.0f} digits."
    )
    checks.append(
        Check(
            "conditioning", digits > 3, text + ("" if digits > 3 else " Use float64, or raise R.")
        )
    )

    if plant is not None:
        if (plant.inputs, plant.outputs) != sizes[:2]:
            raise ValueError("The plant's numbers of inputs and outputs are not the controller's.")
        point = plant.initial_state(x0), (reference or Reference()).rows(sizes, 1)[0][0]
        system, where = jax.tree.leaves(jax.jacfwd(plant.step, (0, 1))(*point)), "the given plant"
    elif data:
        # The predictor's own first step shares its errors, and would hide what they cause.
        lag = sizes.lag if order and order.exact else long_lag(data, sizes.lag)
        system = fit_arx(*regression_rows(data, lag), lag, affine=True).matrices()
        where = f"a lag-{lag} model of the data"
    else:
        inner = getattr(controller.predictor, "predictor", controller.predictor)
        system, where = OneStep.of(inner).matrices(), "the predictor's own model"
    radius = _closed_loop_radius(
        law[:, 1 : 1 + model.states], model, controller.predictor.averaging, system
    )
    text = (
        f"With no bound active the loop on {where} is "
        f"{'stable' if radius < 1 else 'unstable'}: spectral radius {radius:.4f}."
    )
    remedy = "" if radius < 1 else " Add a terminal ingredient, lengthen the horizon, or retune."
    checks.append(Check("stability", radius < 1, text + remedy))
    if plant is None:
        assumptions.append(
            "That model is close to the plant. Pass a plant to check the loop on it."
        )
    if controller.constraints:
        assumptions.append(
            "The first problem is feasible. Active bounds are outside the stability check."
        )
    if controller.terminal is None:
        assumptions.append(
            "With no terminal ingredient, the horizon is long enough for active bounds too."
        )
    estimates = (order.order, order.lag) if order else (None, None)
    return Diagnosis(tuple(checks), tuple(assumptions), radius, condition, report, *estimates)


def _check_setpoint(controller: MPC, reference: Reference) -> Check:
    """Compare the setpoint's output with the one at which the predictor rests under its input."""
    _, p, lag, horizon = controller.sizes
    u, y = (np.asarray(rows, float)[0] for rows in reference.rows(controller.sizes, 1))
    gain = np.asarray(checked_prediction(controller.predictor).gain)
    gain, dtype = gain.astype(float), gain.dtype
    drive = gain[:, : -lag * p] @ np.r_[1, np.tile(u, lag + horizon)]
    balance = np.tile(np.eye(p), (horizon, 1)) - gain[:, -lag * p :] @ np.tile(np.eye(p), (lag, 1))
    change = np.linalg.lstsq(balance, drive - balance @ y, rcond=1e-9)[0]
    drift = np.abs(drive - balance @ (y + change)).reshape(horizon, p).max(axis=0)
    data = controller.predictor.logged()
    spread = np.vstack([item.y for item in data]).std(axis=0) if data else 0
    order = estimate_order(data) if data else None
    tolerance = 0.05 if order and not order.exact else 1e-5 + 10 * np.sqrt(np.finfo(dtype).eps)
    near = bool(np.all(np.abs(change) + drift <= tolerance * np.maximum(np.abs(y), spread) + 1e-12))
    text = (
        f"Under u = {np.round(u, 4)} the predictor rests at y = {np.round(y + change, 4)}; "
        f"the setpoint is {np.round(y, 4)}."
    )
    return Check(
        "setpoint", near, text + ("" if near else " Correct it, or use ArtificialEquilibrium.")
    )


@eqx.filter_jit
def _applied_inputs(controller: MPC) -> ParametricQP:
    problem = condensed(controller)
    inputs = problem.signals.u_future[: controller.steps_per_solve]
    return problem.qp(inputs.reshape(-1, inputs.shape[-1]), 0)


def _unconstrained(qp: ParametricQP) -> tuple[np.ndarray, float]:
    """Return the map from θ to the outputs with only the equalities, and the condition number."""
    qp = jax.tree.map(lambda array: np.asarray(array, float), qp)
    diagonal = np.diag(qp.hessian)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    P, linear, E = (
        qp.hessian * np.outer(scale, scale),
        scale[:, None] * qp.linear,
        qp.equalities.of_x * scale,
    )
    norms = np.maximum(np.linalg.norm(E, axis=1, keepdims=True), 1e-300)
    free = null_space(E / norms, rcond=1e-10) if len(E) else np.eye(len(P))
    x = -np.linalg.pinv(E / norms, rcond=1e-10) @ (qp.equalities.of_theta / norms)
    reduced = free.T @ P @ free
    x -= free @ np.linalg.pinv(reduced) @ free.T @ (P @ x + linear)
    condition = float(np.linalg.cond(reduced)) if len(reduced) else 1.0
    return np.asarray(qp.outputs.of_x * scale) @ x + np.asarray(qp.outputs.of_theta), condition


def _closed_loop_radius(
    law: np.ndarray, model: OneStep, averaging: Array | None, system: Sequence[Any]
) -> float:
    """The state is the controller's window and the plant's own."""
    (m, p, lag, _), n, shift = model.sizes, model.states, model.shift
    if averaging is not None:
        oldest, rate = np.r_[:m, lag * m : lag * m + p], float(averaging)
        shift[oldest] = rate * shift[oldest] + (1 - rate) * np.eye(*shift.shape)[oldest]
    (Ax, Bx, C, D), (older, from_u, from_y) = (
        map(np.asarray, system),
        np.split(shift, [n, n + m], axis=1),
    )
    A = np.block([[older, from_y @ C], [np.zeros((len(Ax), n)), Ax]])
    B = np.vstack([from_u + from_y @ D, Bx])
    transition = np.eye(len(A))
    for gain in law.reshape(-1, m, n):
        transition = A @ transition + B @ np.pad(gain, ((0, 0), (0, len(A) - n)))
    return spectral_radius(transition) ** (m / len(law))
