"""Weights for each step, a final weight and cross terms, and all that reads a cost."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import djmpc
from djmpc.app.study_file import read_study
from tests.disturbed import WIDE, template
from tests.helpers import check_gradient, definite, random_system
from tests.literal import Literal

M, P, LAG, HORIZON = 2, 3, 1, 4
RNG = np.random.default_rng(21)
SYSTEM = random_system(RNG, n=3, m=M, p=P)
DATA = SYSTEM.log(RNG, 40)[0]
NOISY = SYSTEM.log(RNG, 60, noise=0.05)[0]
PAST, STATE = SYSTEM.log(RNG, LAG)
MODEL = djmpc.StateSpace(SYSTEM.plant, lag=LAG, horizon=HORIZON)
U, Y, LIMIT = np.array([0.2, -0.1]), np.array([1.0, -0.5, 0.3]), 0.4
WIDE_BOUNDS = [djmpc.InputBounds(-9.0, 9.0), djmpc.OutputBounds(-9.0, 9.0)]

JOINT = np.stack([definite(RNG, P + M) for _ in range(HORIZON)])
Q, CROSS, R = JOINT[:, :P, :P], JOINT[:, :P, P:], JOINT[:, P:, P:]
FINAL = Q[0] + 5 * definite(RNG, P)
DISCOUNT = 0.5 ** np.arange(HORIZON)[:, None, None]
CROSSED = djmpc.QuadraticCost(Q[0], R[0], cross=CROSS[0])
VARYING = djmpc.QuadraticCost(Q, R, cross=CROSS)


def plan(cost, predictor=MODEL):
    controller = djmpc.MPC(predictor, cost, constraints=djmpc.InputBounds(-LIMIT, LIMIT))
    return controller.plan(PAST, djmpc.Reference(U, Y))


def literal(Q, R, cross, moves=None):
    problem = Literal(PAST, LAG, HORIZON).model(SYSTEM, STATE)
    for k in range(HORIZON):
        error = cp.hstack([problem.y_future[k] - Y, problem.u_future[k] - U])
        problem.cost += cp.quad_form(error, np.block([[Q[k], cross[k]], [cross[k].T, R[k]]]))
        if moves is not None:
            problem.cost += cp.quad_form(problem.u[LAG + k] - problem.u[LAG + k - 1], moves[k])
    return problem.bound(problem.u_future, -LIMIT, LIMIT)


def held(matrix):
    return HORIZON * [matrix]


@pytest.mark.parametrize(
    ("cost", "weights"),
    [
        (VARYING, (Q, R, CROSS)),
        (CROSSED, (held(Q[0]), held(R[0]), held(CROSS[0]))),
        (
            djmpc.QuadraticCost(Q[0], R[0], cross=CROSS[0], Q_final=FINAL),
            ([*held(Q[0])[1:], FINAL], held(R[0]), held(CROSS[0])),
        ),
        (
            djmpc.QuadraticCost([1.0, 0.0, 2.0], DISCOUNT, Q_final=7.0),
            ([*held(np.diag([1.0, 0, 2]))[1:], 7 * np.eye(P)], DISCOUNT * np.eye(M), 0 * CROSS),
        ),
        (
            djmpc.QuadraticCost(DISCOUNT, 0.1) + djmpc.InputMoveCost(R),
            (DISCOUNT * np.eye(P), held(0.1 * np.eye(M)), 0 * CROSS, R),
        ),
    ],
    ids=["each step", "cross", "cross and final", "scalars and final", "moves"],
)
def test_equals_its_literal_problem(cost, weights):
    literal(*weights).assert_equals(plan(cost))


def test_a_square_matrix_is_one_step_s_even_if_the_horizon_is_as_long():
    short = djmpc.StateSpace(SYSTEM.plant, lag=LAG, horizon=P)
    problem = Literal(PAST, LAG, P).model(SYSTEM, STATE).tracking(Q[0], 0.1, U, Y)
    problem.bound(problem.u_future, -LIMIT, LIMIT)
    problem.assert_equals(plan(djmpc.QuadraticCost(Q[0], 0.1), short))


def test_a_measured_disturbance_is_not_weighed():
    def first_inputs(R, cross):
        cost = djmpc.QuadraticCost(Q, R, cross=cross) + djmpc.InputMoveCost(R)
        controller = djmpc.MPC(MODEL, cost, constraints=djmpc.MeasuredDisturbance(1))
        return controller.plan(PAST, djmpc.Reference(U, Y)).u

    decided = np.array([1.0, 0.0])
    without = first_inputs(R * np.outer(decided, decided), CROSS * decided)
    np.testing.assert_allclose(first_inputs(R, CROSS), without, atol=1e-10)


def test_gradients_meet_central_differences():
    def loss(point):
        cost = djmpc.QuadraticCost(Q[0], point["R"], cross=point["cross"], Q_final=point["final"])
        found = plan(cost + djmpc.QuadraticCost(point["Q"], 0.0) + djmpc.InputMoveCost(point["W"]))
        return jnp.sin(found.y).sum() + found.cost

    point = {"Q": Q, "R": R + np.eye(M), "cross": 0.2 * CROSS, "final": FINAL, "W": DISCOUNT}
    check_gradient(loss, point, np.random.default_rng(0))


def test_a_traced_weight_that_is_invalid_fails_alone():
    def first_input(factor, R):
        found = plan(djmpc.QuadraticCost(Q, R, cross=factor * CROSS))
        return found.u[0].sum(), found

    negative = R * np.array([1, 1, -1, 1])[:, None, None]
    factors = np.array([1.0, 9.0, np.nan, 0.0])
    both = jax.jit(jax.vmap(jax.grad(first_input, has_aux=True)))
    slopes, found = both(factors, np.stack([R, R, R, negative]))
    np.testing.assert_array_equal(found.status == djmpc.Status.invalid_weight, [0, 1, 1, 1])
    np.testing.assert_allclose(found.u[0], plan(VARYING).u, atol=1e-12)
    assert np.isfinite(found.u).all()
    assert np.isfinite(slopes).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"Q": np.ones((HORIZON, P))}, r"jax.vmap\(jnp.diag\)"),
        ({"Q": np.ones(HORIZON)}, r"weights\[:, None, None\]"),
        ({"Q": np.ones((HORIZON, P, 1))}, "stack of matrices"),
        ({"Q": Q[1:]}, "over 4 steps"),
        ({"R": Q}, "R has shape"),
        ({"Q": Q * np.array([1, 1, -1, 1])[:, None, None]}, "Q at step 2 must be positive"),
        ({"Q": Q, "Q_final": 1.0}, "Leave out Q_final"),
        ({"Q_final": -1.0}, "Q_final must be positive"),
        ({"Q_final": np.eye(M)}, "Q_final has shape .* at one step"),
        ({"cross": 0.1}, "a row for each output"),
        ({"cross": 0.1 * CROSS[0].T}, r"a row for each output .*\(3, 2\)"),
        ({"cross": np.ones((P, M))}, "Shrink cross"),
        ({"cross": 0.5 * np.eye(P, M), "Q_final": 0.0}, "at step 1 .* Shrink cross"),
        ({"cross": 0.01 * CROSS[1:], "R": R}, "cross has shape"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        djmpc.MPC(MODEL, djmpc.QuadraticCost(**{"Q": 1.0, "R": 1.0} | arguments))


def test_a_singular_joint_weight_is_valid_in_any_units():
    row = np.array([1e6, 1.0, -1e-6, 3.0, 1e-3])
    joint = np.outer(row, row)
    cost = djmpc.QuadraticCost(joint[:P, :P], joint[P:, P:], cross=joint[:P, P:])
    assert plan(cost + djmpc.QuadraticCost(0.0, 1e6)).status != djmpc.Status.invalid_weight


def test_the_terminal_cost_of_a_cross_term_is_riccati_s():
    A, B, C, D = SYSTEM
    stage = np.block([[C, D], [np.zeros((M, 3)), np.eye(M)]])
    weight = stage.T @ JOINT[0] @ stage
    expected = solve_discrete_are(A, B, weight[:3, :3], weight[3:, 3:], s=weight[:3, 3:])
    stacked = djmpc.QuadraticCost(held(Q[0]), R[0], cross=CROSS[0])
    for cost in (CROSSED, stacked):
        controller = djmpc.MPC(MODEL, cost)
        controller = controller.replace(terminal=djmpc.design_terminal(controller))
        found = controller.plan(PAST, djmpc.Reference())
        assert found.cost == pytest.approx(STATE @ expected @ STATE, rel=1e-8)


@pytest.mark.parametrize(
    "cost",
    [
        VARYING,
        djmpc.QuadraticCost(1.0, 0.1, Q_final=1.001),
        djmpc.QuadraticCost([1e8, 1.0, 1e-8], 0.1, Q_final=[1e8, 1.0, 2e-8]),
        CROSSED + djmpc.InputMoveCost(DISCOUNT),
    ],
)
def test_no_terminal_cost_is_designed_for_weights_that_vary(cost):
    with pytest.raises(ValueError, match="same weights at every step"):
        djmpc.design_terminal(djmpc.MPC(MODEL, cost))


def test_final_control_error_takes_all_but_a_varying_output_weight():
    predictor = djmpc.FinalControlError(NOISY, lag=LAG, horizon=HORIZON)
    for cost in (VARYING, CROSSED + djmpc.QuadraticCost(1.0, 1.0, Q_final=2.0)):
        with pytest.raises(ValueError, match="one Q for all steps"):
            djmpc.MPC(predictor, cost)

    # A cross term is linear in the outputs, so it adds nothing to the price of their variance.
    def variance_price(R, cross):
        cost = djmpc.QuadraticCost(Q[0], R, cross=cross)
        pinned = djmpc.MPC(predictor, cost, constraints=djmpc.InputBounds(0.3, 0.3))
        found = pinned.plan(PAST, djmpc.Reference(U, Y))
        y, u = np.asarray(found.y) - Y, np.asarray(found.u) - U
        stages = np.einsum("ki,kij,kj", u, R, u) + 2 * np.sum(y @ cross * u)
        return float(found.cost) - stages - np.sum(y @ Q[0] * y)

    expected = variance_price(R, 0 * CROSS[0])
    assert expected > 1e-4
    assert variance_price(DISCOUNT[::-1] * 8 * R[0], CROSS[0]) == pytest.approx(expected, rel=1e-7)


def test_a_distributed_plan_is_the_central_one():
    A = np.array([[0.7, 0.2], [0.3, 0.6]])
    local = [djmpc.plants.LinearPlant([[A[i, i]]], [[1.0, A[i, 1 - i]]], [[1.0]]) for i in range(2)]
    cost = djmpc.QuadraticCost(DISCOUNT, 1.0, cross=[[0.3]])
    subsystems = [
        djmpc.Subsystem(djmpc.StateSpace(plant, lag=1, horizon=HORIZON), cost, neighbours=[1 - i])
        for i, plant in enumerate(local)
    ]
    whole = djmpc.plants.LinearPlant(A, np.eye(2), np.eye(2))
    central = djmpc.MPC(
        djmpc.StateSpace(whole, lag=1, horizon=HORIZON),
        djmpc.QuadraticCost(DISCOUNT, 1.0, cross=0.3 * np.eye(2)),
    )
    past, reference = djmpc.Trajectory([[0.1, -0.2]], [[1.0, -1.0]]), djmpc.Reference(y=0.5)
    found = djmpc.DistributedMPC(subsystems, coordination=djmpc.ADMM()).plan(past, reference)
    assert found.ok
    np.testing.assert_allclose(found.u, central.plan(past, reference).u, atol=1e-3)


def test_the_output_weight_that_sets_scales_and_thresholds_is_the_mean_over_the_steps():
    late = djmpc.QuadraticCost(np.array([0.0, 0, 0, 8])[:, None, None], 1.0)
    np.testing.assert_allclose(late.output_weight(P, float), 2 * np.eye(P))
    np.testing.assert_allclose(VARYING.output_weight(P, float), Q.mean(axis=0))


def test_the_weights_are_saved(tmp_path):
    arriving = djmpc.QuadraticCost(1.0, 0.1, Q_final=FINAL)
    controller = djmpc.MPC(MODEL, VARYING + arriving + djmpc.InputMoveCost(DISCOUNT))
    djmpc.save(controller, tmp_path / "controller")
    assert eqx.tree_equal(djmpc.load(tmp_path / "controller").cost, controller.cost)


def test_a_study_s_controller_takes_them_and_its_yardstick_refuses_them(tmp_path):
    text = """
        steps = 3
        runs = 1
        plant = {type = "LinearPlant", A = [[0.5]], B = [[1.0]], C = [[1.0]]}
        excitation = {type = "uniform", samples = 20}
        reference = {y = 1.0}
        cost = {Q = 1.0, R = 0.1}
        [controllers.own]
        predictor = {type = "StateSpace", lag = 1, horizon = 2}
        cost = {type = "QuadraticCost", Q = 1, R = [[[1]], [[2]]], cross = [[0.5]], Q_final = 3}
    """
    path = tmp_path / "study.toml"
    path.write_text(text)
    cost = read_study(path, None).builders["own"](DATA).cost
    assert eqx.tree_equal(cost, djmpc.QuadraticCost(1, [[[1]], [[2]]], cross=[[0.5]], Q_final=3))
    path.write_text(text.replace("R = 0.1", "R = 0.1, Q_final = 3.0"))
    with pytest.raises(ValueError, match="Q_final"):
        read_study(path, None)


def test_an_adaptive_controller_starts_with_the_plan_of_its_mpc():
    predictor = djmpc.RobustHankel(
        NOISY, lag=LAG, horizon=HORIZON, lambda_alpha=0.1, lambda_sigma=1e3, affine=True
    )
    controller = djmpc.MPC(predictor, VARYING)
    adaptive = djmpc.AdaptiveMPC(controller)
    reference = djmpc.Reference(U, Y)
    u, _, _ = adaptive.step(adaptive.init(NOISY), reference)
    np.testing.assert_allclose(u, controller.plan(NOISY, reference).u[0], atol=1e-8)


def test_polynomial_chaos_takes_a_cross_term_and_refuses_weights_that_vary():
    rng = np.random.default_rng(0)
    data, disturbances = WIDE.log(rng, 45, 0.3)
    cost = djmpc.QuadraticCost(Q[0, 1:, 1:], R[0, :1, :1], cross=CROSS[0, 1:, :1])
    controller = template(data, disturbances, HORIZON, WIDE_BOUNDS).replace(cost=cost)
    chaos = djmpc.PolynomialChaosMPC(controller, risk=0.1, covariance=1e-3)
    found = chaos.plan(WIDE.log(rng, 2, 0.1)[0], djmpc.Reference())
    means = np.hstack([found.y, found.u])[..., None]
    terms = np.dstack([means, np.hstack([found.y_coefficients, found.u_coefficients])])
    assert found.ok
    np.testing.assert_allclose(found.cost, np.sum(terms * (JOINT[0, 1:4, 1:4] @ terms)), rtol=1e-6)
    with pytest.raises(ValueError, match="same weights at every step"):
        djmpc.PolynomialChaosMPC(
            controller.replace(cost=djmpc.QuadraticCost(DISCOUNT, 1)), risk=0.1
        )


def test_a_tightening_needs_constant_weights_only_for_a_terminal_cost():
    data = SYSTEM.log(np.random.default_rng(0), 200, noise=1e-4)[0]
    predictor = djmpc.SPC(data, lag=LAG, horizon=HORIZON)
    controller = djmpc.MPC(predictor, VARYING, constraints=WIDE_BOUNDS)
    assert eqx.tree_equal(djmpc.tighten(controller, 1e-4).cost, VARYING)
    with pytest.raises(ValueError, match="same weights at every step"):
        djmpc.tighten(controller.replace(terminal=djmpc.TerminalEquality()), 1e-4)
