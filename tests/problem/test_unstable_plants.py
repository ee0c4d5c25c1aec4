"""Unstable plants over long horizons, and costs that only equal bounds make definite."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import djmpc
from tests.deploy.embedded.compiled import Compiled, needs_compiler
from tests.helpers import System, check_gradient, random_system
from tests.literal import Literal

LAG, HORIZON = 3, 50


def riccati_input(system, x, Q, R):
    A, B, C, D = system
    weight, cross = R * np.eye(B.shape[1]) + Q * D.T @ D, Q * C.T @ D
    P = solve_discrete_are(A, B, Q * C.T @ C, weight, s=cross)
    return -np.linalg.solve(weight + B.T @ P @ B, B.T @ P @ A + cross.T) @ x


@jax.jit
def plan(plant, past, Q, R, limit):
    model = djmpc.StateSpace(plant, lag=LAG, horizon=HORIZON)
    bounds = djmpc.InputBounds(-limit, limit)
    return djmpc.MPC(model, djmpc.QuadraticCost(Q, R), constraints=bounds).plan(
        past, djmpc.Reference()
    )


@pytest.mark.parametrize("seed", range(8))
def test_in_any_units_the_plan_is_that_of_the_literal_problem(seed):
    rng = np.random.default_rng(seed)
    system = random_system(rng, n=3, m=2, p=1, radius=rng.uniform(1.3, 1.55))
    past, x = system.log(rng, LAG, amplitude=0.1)
    a, b = 10 ** rng.uniform(-4, 4, 2)
    plant = system.in_units(np.full(2, a), [b]).plant
    window = djmpc.Trajectory(a * past.u, b * past.y)
    free = plan(plant, window, 1 / b**2, 0.5 / a**2, np.inf)
    assert free.ok
    np.testing.assert_allclose(free.u[0] / a, riccati_input(system, x, 1.0, 0.5), atol=1e-6)

    limit = 0.9 * np.abs(free.u).max() / a
    bounded = plan(plant, window, 1 / b**2, 0.5 / a**2, a * limit)
    problem = Literal(past, LAG, HORIZON).model(system, x).tracking(1.0, 0.5, 0.0, 0.0)
    assert problem.bound(problem.u_future, -limit, limit).solve().feasible
    assert bounded.ok
    np.testing.assert_allclose(bounded.u / a, problem.u_future.value, atol=1e-5)
    np.testing.assert_allclose(bounded.cost, problem.value, rtol=1e-5)


SCALAR = System(np.array([[1.5]]), np.eye(1), np.eye(1), np.zeros((1, 1)))
START = djmpc.Trajectory([0.0], [1 / 1.5])


def stabilised_log():
    """A log of SCALAR under feedback and a dither."""
    rng = np.random.default_rng(0)
    x, rows = 0.0, []
    for _ in range(30):
        rows.append((-1.2 * x + rng.uniform(-1, 1), x))
        x = 1.5 * x + rows[-1][0]
    return djmpc.Trajectory(*np.transpose(rows))


def test_a_chained_predictor_from_data_in_a_loop_with_its_gradient():
    predictor = djmpc.Segmented(djmpc.SPC(stabilised_log(), lag=1, horizon=1), horizon=HORIZON)

    def run(R):
        controller = djmpc.MPC(
            predictor, djmpc.QuadraticCost(1.0, R), constraints=djmpc.InputBounds(-2, 2)
        )
        return djmpc.simulate(
            SCALAR.plant, controller, djmpc.Reference(), steps=30, past=START, x0=[1.0]
        )

    found = run(1.0)
    assert found.ok.all()
    expected = [riccati_input(SCALAR, y, 1.0, 1.0) for y in np.asarray(found.y)]
    np.testing.assert_allclose(found.u, expected, atol=1e-7)
    check_gradient(
        lambda p: run(p["R"]).cost(1.0, 0.2), {"R": 1.0}, np.random.default_rng(0), step=1e-4
    )


@needs_compiler
def test_the_analysis_and_the_export_see_the_same_law(tmp_path):
    model = djmpc.StateSpace(SCALAR.plant, lag=1, horizon=HORIZON)
    controller = djmpc.MPC(
        model, djmpc.QuadraticCost(1.0, 1.0), constraints=djmpc.InputBounds(-2, 2)
    )
    (gain,) = riccati_input(SCALAR, np.ones(1), 1.0, 1.0)
    radius = djmpc.closed_loop(controller, SCALAR.plant).spectral_radius
    assert radius == pytest.approx(1.5 + gain, abs=1e-6)
    with Compiled(controller, tmp_path) as compiled:
        compiled.init(START)
        assert compiled.step([0.0], [0.0])[0] == pytest.approx(gain, abs=1e-6)


def test_growth_beyond_the_precision_says_to_shorten_the_horizon():
    model = djmpc.StateSpace(SCALAR.plant, lag=1, horizon=90)
    found = djmpc.MPC(model, djmpc.QuadraticCost(1.0, 1.0)).plan(START, djmpc.Reference())
    assert found.status == djmpc.Status.too_unstable
    assert "Shorten the horizon" in djmpc.Status[found.status]
    assert jnp.isfinite(found.u).all()


LAGGING = System(np.array([[0.9]]), np.array([[0.1]]), np.eye(1), np.zeros((1, 1)))
MODEL = djmpc.StateSpace(LAGGING.plant, lag=1, horizon=4)
HELD = np.array([np.inf, 0, 0, 0])
LAST = np.array([np.inf, np.inf, np.inf, 0])
EQUAL = {
    "moves": (djmpc.RateBounds(-HELD, HELD), lambda u: [cp.diff(u[:, 0]) == 0]),
    "last input": (djmpc.InputBounds(3 - LAST, 3 + LAST), lambda u: [u[-1] == 3]),
}


@pytest.mark.parametrize("name", EQUAL)
def test_equal_bounds_settle_what_the_cost_leaves_free(name):
    constraint, literal = EQUAL[name]
    past = djmpc.Trajectory([1.0], [0.0])
    problem = Literal(past, 1, 4).model(LAGGING, [0.1]).tracking(1.0, 0.0, 0.0, 2.0)
    problem.constraints += literal(problem.u_future)

    @jax.jit
    def solve(Q):
        controller = djmpc.MPC(MODEL, djmpc.QuadraticCost(Q, 0.0), constraints=constraint)
        return controller.plan(past, djmpc.Reference(y=2.0))

    problem.assert_equals(solve(1.0))
    definite = djmpc.MPC(MODEL, djmpc.QuadraticCost(1.0, 0.1), constraints=constraint)
    assert isinstance(definite.solver, djmpc.ActiveSet)
