"""Hankel matrices with fewer columns than rows."""

import contextlib

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import djmpc
from djmpc import Status
from djmpc.predictors.regression import Overdetermined
from tests.helpers import check_gradient, random_system
from tests.literal import Literal, flat

LAG, HORIZON, M, P, ORDER = 2, 3, 1, 2, 2
SIZES = {"lag": LAG, "horizon": HORIZON}
INPUT_ROWS = (LAG + HORIZON) * M
REGRESSORS = INPUT_ROWS + LAG * P
SYSTEM = random_system(np.random.default_rng(3), n=ORDER, m=M, p=P)
PAST, STATE = SYSTEM.log(np.random.default_rng(4), LAG)
Q, R, U, Y, LIMIT = 2.0, 0.05, 0.1, SYSTEM.steady([0.9]), 0.6
A, S = 0.3, 2.0

PREDICTORS = {
    "spc": lambda data, **k: djmpc.SPC(data, **SIZES, **k),
    "projected": lambda data, **k: djmpc.ProjectedHankel(data, lambda_alpha=A, **SIZES, **k),
    "gamma": lambda data, **k: djmpc.GammaDDPC(data, beta_2=A, beta_3=S, **SIZES, **k),
    "smm": lambda data, **k: djmpc.SignalMatrix(data, noise_std=A / 10, **SIZES, **k),
    "robust": lambda data, **k: djmpc.RobustHankel(
        data, lambda_alpha=A, lambda_sigma=S, **SIZES, **k
    ),
    "low rank": lambda data, **k: djmpc.LowRankHankel(
        data, order=ORDER, lambda_alpha=A, lambda_sigma=S, **SIZES, **k
    ),
}
UNREGULARISED = ("spc", "projected", "gamma")


def log(columns, noise=0.1):
    return SYSTEM.log(np.random.default_rng(5), columns + LAG + HORIZON - 1, noise=noise)[0]


def controller(predictor):
    bounds = djmpc.InputBounds(-LIMIT, LIMIT)
    return djmpc.MPC(predictor, djmpc.QuadraticCost(Q, R), constraints=bounds)


def plan(predictor):
    return controller(predictor).plan(PAST, djmpc.Reference(U, Y))


def warns_of_noise(expected=True):
    return pytest.warns(UserWarning, match="any noise") if expected else contextlib.nullcontext()


def literal(name, data, affine):
    problem = Literal(PAST, **SIZES).tracking(Q, R, U, Y)
    problem.bound(problem.u_future, -LIMIT, LIMIT)
    Hu, Hy = problem.matrices(data)
    columns = Hu.shape[1]
    Hu = np.vstack([np.ones((int(affine), columns)), Hu])
    Yp, Yf = np.split(Hy, [LAG * P])
    Z = np.vstack([Hu, Yp])
    u = cp.hstack([np.ones(1)] * affine + [flat(problem.u)])
    y_past = flat(problem.y[:LAG])
    y = flat(problem.y_future)
    if name == "spc":
        problem.constraints.append(y == scaled_gain(Z, Yf, data, affine) @ cp.hstack([u, y_past]))
    elif name == "projected":
        alpha = problem.lemma(data, affine=affine).alpha
        problem.cost += A * cp.sum_squares(alpha - np.linalg.pinv(Z) @ Z @ alpha)
    elif name == "gamma":
        now = len(Hu) - HORIZON * M
        L = np.linalg.qr(np.vstack([Hu[:now], Yp, Hu[now:], Yf]).T)[1].T
        gamma = cp.Variable(columns)
        problem.constraints.append(cp.hstack([u[:now], y_past, u[now:], y]) == L @ gamma)
        problem.cost += A * cp.sum_squares(gamma[now + len(Yp) : len(Z)])
        if columns > len(Z):
            problem.cost += S * cp.sum_squares(gamma[len(Z) :])
    elif name == "smm":
        weight = (LAG + HORIZON + HORIZON * columns / len(Hu)) * (A / 10) ** 2
        alpha = cp.Variable(columns)
        slope = weight * alpha + Yp.T @ (Yp @ alpha - y_past) + Hu.T @ cp.Variable(len(Hu))
        problem.constraints += [slope == 0, Hu @ alpha == u, Yf @ alpha == y]
    else:
        H = np.vstack([Hu, Hy])
        if name == "low rank":
            left = np.linalg.svd(H)[0][:, : len(Hu) + ORDER]
            H = left @ left.T @ H
        alpha = cp.Variable(columns)
        sigma = cp.Variable(len(Hy))
        problem.constraints.append(cp.hstack([u, flat(problem.y) + sigma]) == H @ alpha)
        problem.cost += A * cp.sum_squares(alpha) + S * cp.sum_squares(sigma)
    return problem


def scaled_gain(Z, Yf, data, affine):
    """The pseudo-inverse is that of the rows at unit length, less the log's means if affine."""
    change = np.eye(len(Z))
    if affine:
        means = [np.tile(data.u.mean(axis=0), LAG + HORIZON), np.tile(data.y.mean(axis=0), LAG)]
        change[1:, 0] = -np.concatenate(means)
    change /= np.linalg.norm(change @ Z, axis=1)[:, None]
    level = np.zeros((len(Yf), len(Z)))
    level[:, 0] = affine * np.tile(data.y.mean(axis=0), HORIZON)
    return level + (Yf - level @ Z) @ np.linalg.pinv(change @ Z) @ change


@pytest.mark.parametrize(
    ("name", "columns", "affine"),
    [(name, REGRESSORS + 2, False) for name in PREDICTORS]
    + [(name, REGRESSORS, False) for name in PREDICTORS]
    + [("projected", REGRESSORS, True), ("gamma", REGRESSORS, True)]
    + [
        (name, INPUT_ROWS + 1, affine)
        for name in ("spc", "smm", "robust", "low rank")
        for affine in (False, True)
    ],
)
def test_equals_its_literal_problem(name, columns, affine):
    data = log(columns + affine)
    with warns_of_noise(name in UNREGULARISED and columns <= REGRESSORS):
        predictor = PREDICTORS[name](data, affine=affine)
    literal(name, data, affine).assert_equals(plan(predictor))


@pytest.mark.parametrize(
    ("name", "columns", "affine"),
    [
        ("spc", INPUT_ROWS + 2, False),
        ("spc", INPUT_ROWS + 2, True),
        ("gamma", REGRESSORS, False),
        ("smm", INPUT_ROWS + 1, False),
        ("low rank", INPUT_ROWS + 1, False),
    ],
)
def test_gradient_in_the_data(name, columns, affine):
    def loss(signals):
        found = plan(PREDICTORS[name](djmpc.Trajectory(**signals), affine=affine))
        return jnp.sin(found.y).sum() + found.cost

    data = log(columns)
    check_gradient(loss, {"u": data.u, "y": data.y}, np.random.default_rng(0), forward=False)


@pytest.mark.parametrize("name", UNREGULARISED)
def test_the_shortest_log_of_the_lemma_predicts_exactly(name):
    with warns_of_noise():
        predictor = PREDICTORS[name](log(INPUT_ROWS + ORDER, noise=0.0))
    u = np.random.default_rng(0).normal(size=(HORIZON, M))
    np.testing.assert_allclose(predictor.predict(PAST, u), SYSTEM.respond(u, STATE)[0], atol=1e-8)


def test_a_noise_free_log_with_a_spare_column_needs_no_warning():
    assert plan(djmpc.NominalHankel(log(INPUT_ROWS + ORDER + 1, noise=0.0), **SIZES)).ok


@pytest.mark.parametrize("name", ["projected", "gamma"])
def test_equalities_that_would_restrict_the_inputs_are_refused(name):
    with pytest.raises(ValueError, match=r"8 columns for 9 .* restrict the inputs.* DeePC"):
        PREDICTORS[name](log(REGRESSORS - 1, noise=0.01))


@pytest.mark.parametrize("kind", [djmpc.NominalHankel, Overdetermined])
def test_a_residual_needs_a_spare_column(kind):
    with pytest.raises(ValueError, match=r"cannot tell how much .* RobustHankel"):
        kind(log(REGRESSORS), **SIZES)


def test_a_traced_short_log_still_needs_an_exciting_input():
    data = log(INPUT_ROWS + 1)

    def solve(u):
        return plan(djmpc.SPC(djmpc.Trajectory(u, data.y), **SIZES)).status

    statuses = jax.jit(jax.vmap(solve))(np.stack([data.u, np.ones_like(data.u)]))
    assert (statuses == Status.solved)[0]
    assert (statuses == Status.not_exciting)[1]


def test_diagnose_fails_a_fit_without_a_spare_column():
    with warns_of_noise():
        mpc = controller(djmpc.SPC(log(REGRESSORS), **SIZES))
    report = djmpc.diagnose(mpc, plant=SYSTEM.plant)
    assert [check.passed for check in report.checks if check.name == "fit"] == [False]
