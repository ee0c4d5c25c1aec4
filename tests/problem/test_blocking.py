"""MoveBlocks against its literal form, and in loops whose active rows repeat each other."""

import cvxpy as cp
import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import djmpc
from tests.helpers import System, check_gradient, random_system
from tests.literal import Literal

RNG = np.random.default_rng(20)
SYSTEM = random_system(RNG)
SIZES = {"lag": 2, "horizon": 8}
PAST, STATE = SYSTEM.log(RNG, 3, amplitude=0.3)
MODEL = djmpc.StateSpace(SYSTEM.plant, **SIZES)
COST = djmpc.QuadraticCost(1.0, 0.0) + djmpc.InputMoveCost(0.1)
TARGET = np.array([3.0, -2.0, 1.0])
BLOCKS = djmpc.MoveBlocks([1, 2, 3])
HELD = [2, 4, 5, 6, 7]
"""The steps at which `BLOCKS` allows no move."""


def literal(held, channels=slice(None)):
    """Return the problem with `COST` and these steps held, and its moves."""
    problem = Literal(PAST, **SIZES).model(SYSTEM, STATE)
    moves = problem.u[2:] - problem.u[1:-1]
    problem.tracking(1.0, 0.0, 0.0, TARGET).weigh(moves, 0.1)
    problem.constraints += [moves[step, channels] == 0 for step in held]
    return problem, moves


@pytest.mark.parametrize(
    ("lengths", "held"),
    [([1, 2, 3], HELD), ([1, 2, 5], HELD), ([3], range(1, 8)), ([1] * 8, [])],
)
def test_the_plan_with_bounds_on_inputs_rates_and_outputs(lengths, held):
    problem, moves = literal(held)
    slack = cp.Variable((8, 3), nonneg=True)
    problem.bound(problem.u_future, -0.35, 0.35).bound(moves, -0.25, 0.25)
    problem.constraints.append(cp.abs(problem.y_future) <= 0.2 + slack)
    problem.cost += 0.5 * cp.sum_squares(slack)
    constraints = [
        djmpc.MoveBlocks(lengths),
        djmpc.InputBounds(-0.35, 0.35),
        djmpc.RateBounds(-0.25, 0.25),
        djmpc.Soft(djmpc.OutputBounds(-0.2, 0.2), 0.5),
    ]
    controller = djmpc.MPC(MODEL, COST, constraints=constraints)
    problem.assert_equals(controller.plan(PAST, djmpc.Reference(y=TARGET)))
    assert np.abs(problem.u_future.value).max() == pytest.approx(0.35)
    assert np.abs(moves.value).max() == pytest.approx(0.25)
    assert slack.value.max() > 0.01


def test_a_measured_disturbance_follows_its_forecast():
    forecast = np.random.default_rng(0).normal(size=(8, 2))
    problem, _ = literal(HELD, channels=0)
    problem.constraints.append(problem.u_future[:, 1] == forecast[:, 1])
    controller = djmpc.MPC(MODEL, COST, constraints=[BLOCKS, djmpc.MeasuredDisturbance(1)])
    problem.assert_equals(controller.plan(PAST, djmpc.Reference(forecast, TARGET)))


def test_a_long_horizon_solves_through_saturation_and_rate_limits():
    A = np.array([[0.98, 0.01], [0.005, 0.96]])
    B = np.array([[0.02, 0.004], [0.006, 0.03]])
    slow = System(A, B, np.eye(2), np.zeros((2, 2)))
    constraints = [
        djmpc.MoveBlocks([1] * 5 + [2] * 3 + [4] * 3 + [8] * 4 + [12] * 2 + [20] * 3),
        djmpc.InputBounds([-1.0, 0.0], 1.0),
        djmpc.RateBounds(-0.05, 0.05),
    ]
    model = djmpc.StateSpace(slow.plant, lag=2, horizon=150)
    controller = djmpc.MPC(model, COST, constraints=constraints)
    setpoints = np.repeat([[3.0, 3.0], [-3.0, 2.0], [-3.0, -3.0]], 100, axis=0)
    reference = djmpc.Reference(y=setpoints, preview=False)
    run = djmpc.simulate(slow.plant, controller, reference, steps=300)
    assert run.ok.all()
    assert np.isclose(np.abs(run.u), 1).any(axis=1).sum() > 150
    assert np.isclose(np.abs(np.diff(run.u, axis=0)), 0.05).any(axis=1).sum() > 50

    rest = djmpc.Trajectory(np.zeros((2, 2)), np.zeros((2, 2)))
    loop = djmpc.RealTime(controller, rest, reference)
    for u, y in zip(np.asarray(run.u), np.asarray(run.y), strict=True):
        np.testing.assert_allclose(loop.step(), u, atol=1e-7)
        assert loop.ok
        loop.observe(u, y)


def test_gradients_where_a_whole_block_is_saturated():
    def planned(point):
        cost = djmpc.QuadraticCost(1.0, 0.0) + djmpc.InputMoveCost(point["move"])
        limits = djmpc.InputBounds(-point["limit"], point["limit"]), djmpc.RateBounds(-0.3, 0.3)
        controller = djmpc.MPC(MODEL, cost, constraints=[BLOCKS, *limits])
        return controller.plan(PAST, djmpc.Reference(y=point["y"])).u

    point = {"move": np.array(100.0), "limit": np.array(0.4), "y": TARGET}
    assert np.abs(planned(point)[3:]).max() == pytest.approx(0.4)
    check_gradient(lambda point: jnp.sum(jnp.sin(planned(point))), point, np.random.default_rng(0))


def test_the_linear_loop_decays_as_the_simulated_one():
    scalar = System(np.array([[0.9]]), np.array([[0.1]]), np.eye(1), np.zeros((1, 1)))
    model = djmpc.StateSpace(scalar.plant, lag=1, horizon=8)
    free = djmpc.MPC(model, djmpc.QuadraticCost(1.0, 0.1))
    blocked = free.replace(constraints=djmpc.MoveBlocks([8]))
    past, state = scalar.log(np.random.default_rng(0), 2)
    run = djmpc.simulate(scalar.plant, blocked, djmpc.Reference(), steps=5, past=past, x0=state)
    radius = djmpc.closed_loop(blocked, scalar.plant).spectral_radius
    assert radius == pytest.approx(float(run.y[-1, 0] / run.y[-2, 0]))
    assert radius > djmpc.closed_loop(free, scalar.plant).spectral_radius + 0.01


def test_it_comes_back_from_a_file(tmp_path):
    controller = djmpc.MPC(MODEL, COST, constraints=djmpc.MoveBlocks(np.array([1, 2, 3])))
    djmpc.save(controller, tmp_path / "controller")
    assert eqx.tree_equal(djmpc.load(tmp_path / "controller"), controller)


@pytest.mark.parametrize(
    ("lengths", "message"),
    [
        ([4, 5], "sum to 9, but the horizon is 8"),
        ([], "a length for each block"),
        (3, "a length for each block"),
        ([2, 0], "at least 1"),
        ([1.5], "whole number"),
    ],
)
def test_bad_lengths_are_refused(lengths, message):
    with pytest.raises(ValueError, match=message):
        djmpc.MPC(MODEL, COST, constraints=djmpc.MoveBlocks(lengths))
