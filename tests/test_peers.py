"""The rows of docs/peers.md: against the package itself, or against its equations in CVXPY."""

import functools
import importlib

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import block_diag

import djmpc
from tests.helpers import random_system
from tests.literal import Literal, flat

LAG, HORIZON, M, P = 2, 6, 2, 3
SIZES = {"lag": LAG, "horizon": HORIZON}
SYSTEM = random_system(np.random.default_rng(0), n=LAG, m=M, p=P)
CLEAN, STATE = SYSTEM.log(np.random.default_rng(1), 60)
NOISY, _ = SYSTEM.log(np.random.default_rng(1), 60, noise=0.05)
PAST, _ = SYSTEM.log(np.random.default_rng(2), LAG, noise=0.05)
Q = np.diag([3.0, 1.0, 2.0])
R = np.diag([0.1, 0.3])
U = np.array([0.5, -0.4])
Y = SYSTEM.steady(U)
LIMIT = 0.7
BOUNDS = djmpc.InputBounds(-LIMIT, LIMIT)

# direct-data-driven-mpc
EPS_MAX, LAMB_ALPHA, LAMB_SIGMA, C = 0.05, 4.0, 5.0, 0.1
WEIGHTS = {"lambda_alpha": LAMB_ALPHA * EPS_MAX, "lambda_sigma": LAMB_SIGMA}
SCHEMES = {
    ("NOMINAL", "NONE"): lambda: djmpc.NominalHankel(CLEAN, **SIZES),
    ("ROBUST", "NONE"): lambda: djmpc.RobustHankel(NOISY, **SIZES, **WEIGHTS),
    ("ROBUST", "CONVEX"): lambda: djmpc.DeePC(
        NOISY, **SIZES, **WEIGHTS, lambda_future=LAMB_SIGMA, future_bound=C * EPS_MAX
    ),
}


@pytest.fixture
def package(monkeypatch):
    pytest.importorskip("direct_data_driven_mpc", exc_type=ModuleNotFoundError)
    # It has no setting for the solver, whose default accuracy would hide small differences.
    exact = functools.partialmethod(cp.Problem.solve, solver=cp.SCS, eps=1e-10)
    monkeypatch.setattr(cp.Problem, "solve", exact)
    return importlib.import_module("direct_data_driven_mpc.lti_data_driven_mpc_controller")


@pytest.mark.filterwarnings("ignore:You are solving a parameterized problem")
@pytest.mark.parametrize(("terminal", "n_mpc_step"), [(False, 1), (True, 1), (True, LAG)])
@pytest.mark.parametrize(("kind", "slack"), SCHEMES)
def test_direct_data_driven_mpc(package, kind, slack, terminal, n_mpc_step):
    predictor = SCHEMES[kind, slack]()
    data = predictor.data
    peer = package.LTIDataDrivenMPCController(
        n=LAG,
        m=M,
        p=P,
        u_d=np.asarray(data.u),
        y_d=np.asarray(data.y),
        L=HORIZON,
        Q=block_diag(*[Q] * HORIZON),
        R=block_diag(*[R] * HORIZON),
        u_s=U[:, None],
        y_s=Y[:, None],
        eps_max=EPS_MAX,
        lamb_alpha=LAMB_ALPHA,
        lamb_sigma=LAMB_SIGMA,
        U=np.tile([-LIMIT, LIMIT], (M, 1)),
        c=C,
        slack_var_constraint_type=package.SlackVarConstraintType[slack],
        controller_type=package.LTIDataDrivenMPCType[kind],
        n_mpc_step=n_mpc_step,
        use_terminal_constraints=terminal,
    )
    controller = djmpc.MPC(
        predictor,
        djmpc.QuadraticCost(Q, R),
        constraints=BOUNDS,
        terminal=djmpc.TerminalEquality() if terminal else None,
        steps_per_solve=n_mpc_step,
    )
    reference = djmpc.Reference(U, Y)
    cost = controller.plan(data, reference).cost
    assert cost == pytest.approx(peer.get_optimal_cost_value(), rel=1e-6)

    state = controller.init(data)
    x = STATE
    for t in range(5):
        if t % n_mpc_step == 0:
            peer.update_and_solve_data_driven_mpc()
        u, state, info = controller.step(state, reference)
        assert info.ok
        expected = peer.get_optimal_control_input_at_step(t % n_mpc_step)
        np.testing.assert_allclose(u, expected, rtol=0, atol=1e-5)
        (y,), x = SYSTEM.respond(u[None], x)
        peer.store_input_output_measurement(np.asarray(u)[:, None], y[:, None])
        state = controller.observe(state, u, y)


def test_the_bound_on_the_slack_is_active_in_that_comparison():
    free, bounded = (
        djmpc.MPC(SCHEMES["ROBUST", slack](), djmpc.QuadraticCost(Q, R), constraints=BOUNDS)
        .plan(NOISY, djmpc.Reference(U, Y))
        .cost
        for slack in ("NONE", "CONVEX")
    )
    assert bounded > 1.01 * free


class Equations(Literal):
    """(u_ini + slack_u, y_ini + slack_y, u, y) = H g / scale, with tracking and input bounds."""

    def __init__(self, *, on_inputs, on_outputs, scale=1.0):
        super().__init__(PAST, **SIZES)
        self.tracking(Q, R, U, Y).bound(self.u_future, -LIMIT, LIMIT)
        Hu, Hy = (matrix / scale for matrix in self.matrices(NOISY))
        self.g = cp.Variable(Hu.shape[1])
        u_misfit = Hu @ self.g - flat(self.u)
        y_misfit = Hy @ self.g - flat(self.y)
        self.slack_u = u_misfit[: LAG * M]
        self.slack_y = y_misfit[: LAG * P]
        self.constraints += [
            u_misfit[LAG * M * on_inputs :] == 0,
            y_misfit[LAG * P * on_outputs :] == 0,
        ]
        regressors = np.vstack([Hu, Hy[: LAG * P]])
        self.unexplained = (np.eye(self.g.size) - np.linalg.pinv(regressors) @ regressors) @ self.g


def plan(cost=None, **weights):
    predictor = djmpc.DeePC(NOISY, **SIZES, **weights)
    controller = djmpc.MPC(predictor, cost or djmpc.QuadraticCost(Q, R), constraints=BOUNDS)
    return controller.plan(PAST, djmpc.Reference(U, Y))


def one_norm_slacks(problem, on_outputs, on_inputs):
    """Price the slacks that have a weight, and return the same as arguments of `DeePC`."""
    arguments = {}
    if on_outputs:
        problem.cost += on_outputs * cp.norm1(problem.slack_y)
        arguments |= {"lambda_sigma": on_outputs, "sigma_norm": 1}
    if on_inputs:
        problem.cost += on_inputs * cp.norm1(problem.slack_u)
        arguments |= {"lambda_input": on_inputs, "input_norm": 1}
    return arguments


@pytest.mark.parametrize(("lambda_y", "lambda_u"), [(0, 0), (2.0, 0), (2.0, 0.5)])
def test_pydeepc(lambda_y, lambda_u):
    lambda_g = 0.8
    problem = Equations(on_inputs=lambda_u > 0, on_outputs=lambda_y > 0)
    problem.cost += lambda_g * cp.norm1(problem.g)
    slacks = one_norm_slacks(problem, lambda_y, lambda_u)
    problem.assert_equals(plan(lambda_sparse=lambda_g, **slacks), 1e-5)


@pytest.mark.parametrize(("lam_y", "lam_u"), [(0, 0), (2.0, 0.5)])
def test_deepc_hunt(lam_y, lam_u):
    lam_g1 = 5.0
    lam_g2 = 0.8
    problem = Equations(on_inputs=lam_u > 0, on_outputs=lam_y > 0)
    problem.cost += lam_g1 * cp.sum_squares(problem.unexplained) + lam_g2 * cp.norm1(problem.g)
    slacks = one_norm_slacks(problem, lam_y, lam_u)
    problem.assert_equals(plan(lambda_projection=lam_g1, lambda_sparse=lam_g2, **slacks), 1e-5)


def test_do_dpc():
    columns = len(NOISY) - LAG - HORIZON + 1
    problem = Equations(on_inputs=False, on_outputs=True, scale=np.sqrt(columns))
    problem.cost += 0.1 * cp.norm1(problem.g) + 0.02 * cp.sum_squares(problem.g)
    problem.cost += 0.3 * cp.sum_squares(problem.unexplained) + 9 * cp.sum_squares(problem.slack_y)
    problem.weigh(problem.u_future - problem.u[LAG - 1 : -1], 0.2)
    found = plan(
        djmpc.QuadraticCost(Q, R) + djmpc.InputMoveCost(0.2),
        lambda_sparse=0.1 * np.sqrt(columns),
        lambda_alpha=0.02 * columns,
        lambda_projection=0.3 * columns,
        lambda_sigma=9.0,
    )
    problem.assert_equals(found, 1e-5)
