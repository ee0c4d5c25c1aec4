"""PreferredInputs against its literal form, and its promise in closed loop."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

import djmpc
from djmpc.studies.parameters import Parameters
from tests.helpers import check_gradient, random_system
from tests.literal import Literal

RNG = np.random.default_rng(3)
SYSTEM = random_system(RNG, n=2, m=3, p=2)
SIZES = {"lag": 2, "horizon": 8}
LOG, _ = SYSTEM.log(RNG, 120)
PAST, STATE = SYSTEM.log(RNG, 3)
MODEL = djmpc.StateSpace(SYSTEM.plant, **SIZES)
TRACKING = djmpc.QuadraticCost(1.0, 0.0) + djmpc.InputMoveCost(0.1)
TARGET = np.array([1.0, -0.5])
VALUES = np.array([0.4, -0.3, 0.2])
RANK_ONE = np.outer([1.0, -2.0, 0.5], [1.0, -2.0, 0.5])


def literal(weight):
    problem = Literal(PAST, **SIZES).model(SYSTEM, STATE).tracking(1.0, 0.0, 0.0, TARGET)
    problem.weigh(problem.u[2:] - problem.u[1:-1], 0.1)
    return problem.weigh(problem.u_future - np.tile(VALUES, (8, 1)), weight)


@pytest.mark.parametrize("weight", [0.3, np.array([0.0, 2.0, 0.5]), RANK_ONE])
def test_the_plan_ignores_the_input_reference(weight):
    controller = djmpc.MPC(MODEL, TRACKING + djmpc.PreferredInputs(VALUES, weight))
    literal(weight).assert_equals(controller.plan(PAST, djmpc.Reference(5.0, TARGET)))


def test_far_from_zero_the_plan_is_the_same():
    u_level = np.array([1e4, -3e3, 500.0])
    y_level = np.array([-2e3, 1e4])

    def raised(log):
        return djmpc.Trajectory(log.u + u_level[None], log.y + y_level[None])

    cost = TRACKING + djmpc.PreferredInputs(VALUES + u_level, RANK_ONE)
    controller = djmpc.MPC(djmpc.SPC(raised(LOG), **SIZES, affine=True), cost)
    plan = controller.plan(raised(PAST), djmpc.Reference(y=TARGET + y_level))
    problem = literal(RANK_ONE).solve()
    assert plan.ok
    np.testing.assert_allclose(plan.u - u_level[None], problem.u_future.value, atol=1e-6)
    np.testing.assert_allclose(plan.cost, problem.value, rtol=1e-6)


def test_a_measured_disturbance_is_not_weighed():
    problem = literal(RANK_ONE * np.outer([1, 1, 0], [1, 1, 0]))
    problem.constraints.append(problem.u_future[:, 2] == 0.7)
    cost = TRACKING + djmpc.PreferredInputs(VALUES, RANK_ONE)
    controller = djmpc.MPC(MODEL, cost, constraints=djmpc.MeasuredDisturbance(2))
    problem.assert_equals(controller.plan(PAST, djmpc.Reference(0.7, TARGET)))


def test_only_a_rank_above_the_spare_inputs_causes_an_offset():
    def settled(weight):
        controller = djmpc.MPC(MODEL, TRACKING + djmpc.PreferredInputs(VALUES, weight))
        run = djmpc.simulate(SYSTEM.plant, controller, djmpc.Reference(y=TARGET), steps=400)
        return run.u[-1], run.y[-1]

    u, y = settled(RANK_ONE)
    np.testing.assert_allclose(y, TARGET, atol=1e-8)
    np.testing.assert_allclose(RANK_ONE @ (u - VALUES), 0, atol=1e-8)
    _, y = settled(np.eye(3))
    assert np.abs(y - TARGET).max() > 0.01


def test_gradients():
    def loss(point):
        controller = djmpc.MPC(MODEL, TRACKING + djmpc.PreferredInputs(**point))
        return jnp.sum(jnp.sin(controller.plan(PAST, djmpc.Reference(y=TARGET)).u))

    point = {"values": VALUES, "weight": np.array([0.1, 2.0, 0.5])}
    check_gradient(loss, point, np.random.default_rng(0))


def test_tuning_moves_the_weight_and_leaves_the_values():
    preference = djmpc.PreferredInputs([1.0, 2.0, 3.0], [0.0, 2.0, 0.5])
    (by_default,) = Parameters(preference, None).domains
    (chosen,) = Parameters(preference, lambda cost: cost.weight).domains
    for domain in (by_default, chosen):
        assert isinstance(domain, djmpc.domains.NonNegative)
        np.testing.assert_array_equal(domain.value, preference.weight)


def test_it_comes_back_from_a_file(tmp_path):
    controller = djmpc.MPC(MODEL, TRACKING + djmpc.PreferredInputs(VALUES, RANK_ONE))
    djmpc.save(controller, tmp_path / "controller")
    assert eqx.tree_equal(djmpc.load(tmp_path / "controller"), controller)


@pytest.mark.parametrize(
    ("values", "weight", "message"),
    [
        ([1.0, 2.0], 1.0, "values has shape"),
        (np.nan, 1.0, "values holds NaN"),
        (0.0, [1.0, 2.0], "weight has shape"),
        (0.0, -1.0, "positive semidefinite"),
    ],
)
def test_bad_arguments_are_refused(values, weight, message):
    with pytest.raises(ValueError, match=message):
        djmpc.MPC(MODEL, TRACKING + djmpc.PreferredInputs(values, weight))
