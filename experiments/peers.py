"""Other libraries on djmpc's workloads. Each returns seconds a step, and its inputs to compare."""

import time
import warnings
from typing import NamedTuple

import cvxpy as cp
import daqp
import jax
import numpy as np
from common import timed
from cvxpylayers.jax import CvxpyLayer
from direct_data_driven_mpc.lti_data_driven_mpc_controller import (
    LTIDataDrivenMPCController,
    LTIDataDrivenMPCType,
    SlackVarConstraintType,
)
from scipy.linalg import null_space

import djmpc
from djmpc.controllers import mpc


def windows(run: djmpc.Run, lag: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the window before each step of a run that started at rest."""
    u, y = (np.pad(signal, ((lag, 0), (0, 0))) for signal in (run.u, run.y_measured))
    return [(u[t : t + lag].ravel(), y[t : t + lag].ravel()) for t in range(len(run.u))]


class SmallestForm(NamedTuple):
    """A problem in the values r of its bounded rows: min (r - r₀)ᵀ covariance⁻¹ (r - r₀)."""

    covariance: np.ndarray
    optimum: np.ndarray
    """r₀ as a function of θ."""
    lower: np.ndarray
    upper: np.ndarray


def smallest_form(controller: djmpc.MPC) -> SmallestForm:
    """Eliminate the equalities, and the directions that no bound sees."""
    condensed = mpc.condensed(controller)
    qp = jax.tree.map(np.asarray, condensed.qp(condensed.signals.u_future[0], 0))
    assert not condensed.frame.shift.any(), "θ is taken to hold the signals as they are."
    E, P, G = qp.equalities.of_x, qp.hessian, qp.rows.of_x
    free = null_space(E) if len(E) else np.eye(len(P))
    particular = -np.linalg.pinv(E) @ qp.equalities.of_theta
    inverse = free @ np.linalg.solve(free.T @ P @ free, free.T)
    optimum = particular - inverse @ (P @ particular + qp.linear)
    kept = np.abs(G @ free).max(axis=1) > 1e-9
    covariance = G[kept] @ inverse @ G[kept].T
    return SmallestForm(
        covariance=(covariance + covariance.T) / 2,
        optimum=(G @ optimum + qp.rows.of_theta)[kept],
        lower=qp.lower[kept],
        upper=qp.upper[kept],
    )


def with_daqp(controller: djmpc.MPC, run: djmpc.Run) -> tuple[list[float], np.ndarray]:
    """Warm-started DAQP from Python, at every window of `run`, with simple bounds alone.

    The seconds of each sample are those of the parameter's product, `update` and `solve`.
    """
    form = smallest_form(controller)
    hessian = np.linalg.inv(form.covariance)
    hessian = (hessian + hessian.T) / 2
    linear = -hessian @ form.optimum
    target = np.r_[run.u_reference[0], run.y_reference[0]]
    thetas = [np.r_[1, u, y, target] for u, y in windows(run, controller.sizes.lag)]

    model = daqp.Model()
    no_rows = np.zeros((0, len(hessian)))
    model.setup(hessian, np.zeros(len(hessian)), no_rows, form.upper, form.lower)
    times, plans = [], []
    for theta in thetas:
        start = time.perf_counter()
        model.update(f=linear @ theta)
        plan = model.solve()[0]
        times.append(time.perf_counter() - start)
        plans.append(plan)
    return times, np.array(plans)[:, : controller.sizes.inputs]


def with_package(data: djmpc.Trajectory, run: djmpc.Run, every: int) -> tuple[float, np.ndarray]:
    """direct-data-driven-mpc on workload A, at every `every`-th window."""
    warnings.filterwarnings("ignore", "You are solving a parameterized problem")
    peer = LTIDataDrivenMPCController(
        n=4,
        m=2,
        p=2,
        u_d=np.array(data.u),
        y_d=np.array(data.y),
        L=30,
        Q=3 * np.eye(60),
        R=1e-4 * np.eye(60),
        u_s=np.array(run.u_reference[0])[:, None],
        y_s=np.array(run.y_reference[0])[:, None],
        eps_max=0.002,
        lamb_alpha=0.1 / 0.002,  # It multiplies this weight by eps_max.
        lamb_sigma=1e3,
        U=np.array([[-1.2, 2.0]] * 2),
        c=1.0,
        slack_var_constraint_type=SlackVarConstraintType.NONE,
        controller_type=LTIDataDrivenMPCType.ROBUST,
    )
    times, inputs = [], []
    for u, y in windows(run, 4)[::every]:
        peer.set_past_input_output_data(u[:, None], y[:, None])
        times.append(timed(peer.update_and_solve_data_driven_mpc)[0])
        inputs.append(peer.get_optimal_control_input_at_step(0))
    return float(np.median(times)), np.array(inputs)


def with_cvxpylayers(data: djmpc.Trajectory, run: djmpc.Run) -> float:
    """One step of workload A without terminal equality, and its gradient in λα and λσ."""
    Hu, Hy = (np.asarray(djmpc.hankel(signal, 34)) for signal in (data.u, data.y))
    alpha, sigma, u, y = (cp.Variable(n) for n in (Hu.shape[1], 68, 68, 68))
    weights, window = cp.Parameter(2, nonneg=True), cp.Parameter(16)
    cost = 3 * cp.sum_squares(y[8:] - np.tile(run.y_reference[0], 30)) + 1e-4 * cp.sum_squares(
        u[8:] - 1
    )
    cost += weights[0] * cp.sum_squares(alpha) + weights[1] * cp.sum_squares(sigma)
    constraints = [u == Hu @ alpha, y + sigma == Hy @ alpha, cp.hstack([u[:8], y[:8]]) == window]
    problem = cp.Problem(cp.Minimize(cost), [*constraints, u[8:] >= -1.2, u[8:] <= 2])
    options = {"solve_method": "Clarabel"}  # Its default, SCS, is sixty times slower here.
    layer = CvxpyLayer(problem, parameters=[weights, window], variables=[u], solver_args=options)
    gradient = jax.grad(lambda weights, window: layer(weights, window)[0][8:10].sum())
    points = [jax.numpy.concatenate(pair) for pair in windows(run, 4)[::75]]
    given = jax.numpy.array([0.1, 1e3])
    return float(np.median([timed(lambda p=p: gradient(given, p))[0] for p in points]))
