"""Controllers and bounds that change under a running state."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import djmpc
from djmpc import Status
from djmpc.controllers.interface import Controller
from tests.helpers import check_gradient, compilations, random_system
from tests.literal import Literal
from tests.running import DATA, KINDS, PLANT, REST, SIZES, cost, mpc

SETPOINT = djmpc.Reference(y=0.1)
RNG = np.random.default_rng(0)
SYSTEM = random_system(RNG)
PAST, STATE = SYSTEM.log(RNG, 3, amplitude=0.1)
MODEL = djmpc.StateSpace(SYSTEM.plant, lag=3, horizon=5)


@pytest.mark.parametrize("kind", ["plain", "networked", "filtered", "distributed", "estimated"])
def test_a_changed_controller_obeys_or_under_jit_says_so(kind):
    old, new = KINDS[kind](), KINDS[kind](Q=0.1)
    state = old.init(REST)
    expected, _, _ = new.step(new.init(REST), SETPOINT)
    assert abs(old.step(state, SETPOINT)[0] - expected).max() > 0.01
    u, _, info = new.step(state, SETPOINT)
    assert info.ok
    np.testing.assert_allclose(u, expected, atol=1e-9)

    step = jax.jit(new.step)
    assert step(state, SETPOINT)[2].status == Status.changed_controller
    np.testing.assert_allclose(step(new.update(state), SETPOINT)[0], expected, atol=1e-9)


@pytest.mark.parametrize("kind", ["plain", "adaptive", "nonlinear"])
def test_other_data_are_noticed(kind):
    old = KINDS[kind]()

    def doubled(node):
        is_log = isinstance(node, djmpc.Trajectory)
        return eqx.tree_at(lambda log: log.y, node, 2 * node.y) if is_log else node

    new = jax.tree.map(doubled, old, is_leaf=lambda node: isinstance(node, djmpc.Trajectory))
    expected, _, _ = new.step(new.init(REST), SETPOINT)
    assert abs(old.step(old.init(REST), SETPOINT)[0] - expected).max() > 0.01
    np.testing.assert_allclose(new.step(old.init(REST), SETPOINT)[0], expected, atol=1e-9)


def test_other_parts_are_taken_up_and_another_lag_is_refused():
    old = mpc()
    state = old.init(REST)
    new = old.replace(constraints=[*old.constraints, djmpc.OutputBounds(-1.0, 0.02)])
    u, _, _ = new.step(state, SETPOINT)
    np.testing.assert_allclose(u, new.plan(REST, SETPOINT).u[0], atol=1e-9)
    with pytest.raises(ValueError, match=r"lag 2.*Call init"):
        mpc(predictor=djmpc.SPC(DATA, lag=2, horizon=4)).step(state, SETPOINT)


def test_a_users_controller_that_changes_its_mpc_is_noticed_in_a_simulation():
    class Scheduling(Controller):
        inner: djmpc.MPC
        sizes = property(lambda self: self.inner.sizes)

        def init(self, past, reference=None):
            return self.inner.init(past)

        def step(self, state, reference):
            return self.inner.replace(cost=cost(Q=2.0)).step(state, reference)

        def observe(self, state, u, y):
            return self.inner.observe(state, u, y)

    run = djmpc.simulate(PLANT, Scheduling(mpc()), SETPOINT, steps=1)
    assert (run.status == Status.changed_controller).all()


def test_jax_jit_takes_the_methods_of_predictors_and_plants_too():
    u = np.ones((4, 2))
    predicted = jax.jit(mpc().predictor.predict)(REST, u)
    np.testing.assert_allclose(predicted[0], jax.jit(PLANT.step)(np.zeros(1), u[0])[1])


def test_rounding_is_no_change():
    controller = mpc()
    rounded = jax.tree.map(lambda leaf: leaf * (1 + 4e-16), controller)
    assert jax.jit(rounded.step)(controller.init(REST), SETPOINT)[2].ok


def bounded(lower, upper, ceiling, solver):
    limits = [djmpc.InputBounds(lower, upper), djmpc.OutputBounds(-np.inf, ceiling)]
    return djmpc.MPC(MODEL, djmpc.QuadraticCost(1.0, 0.1), constraints=limits, solver=solver)


def literal(target, lower, upper, ceiling):
    problem = Literal(PAST, 3, 5).model(SYSTEM, STATE).tracking(1.0, 0.1, 0.0, target)
    return problem.bound(problem.u_future, lower, upper).bound(problem.y_future, -99.0, ceiling)


@pytest.mark.parametrize("solver", [djmpc.ActiveSet(), djmpc.Proximal(), djmpc.OSQP()], ids=str)
def test_bounds_that_come_and_go_need_no_compilation(solver):
    reference = djmpc.Reference(y=SYSTEM.steady([2.0, -2.0]))
    first = bounded(-0.1, 0.1, 9.0, solver)
    _, state, _ = first.step(first.init(PAST), reference)
    for limits in [
        (-np.inf, np.inf, np.inf),
        (-0.5, 0.2, 0.4),
        (0.1, 0.1, 9.0),
        (-np.inf, 0.3, 9.0),
    ]:
        controller = bounded(*limits, solver)
        with compilations() as events:
            u, state, info = controller.step(state, reference)
        assert info.ok
        assert not events
        np.testing.assert_allclose(u, controller.plan(PAST, reference).u[0], atol=1e-6)


def test_a_schedule_of_bounds_gives_the_literal_plan():
    target = SYSTEM.steady([2.0, -2.0])
    upper = np.linspace([0.1, 0.6], [0.9, 0.2], 5)
    ceiling = np.linspace([0.9] * 3, [0.3] * 3, 5)
    reference = djmpc.Reference(y=target, u_max=upper, y_max=ceiling)
    controller = bounded(-0.5, 0.5, np.inf, djmpc.ActiveSet())
    plan = controller.plan(PAST, reference)
    literal(target, -0.5, np.minimum(upper, 0.5), ceiling).assert_equals(plan)
    np.testing.assert_allclose(controller.step(controller.init(PAST), reference)[0], plan.u[0])


@pytest.mark.parametrize(
    "kind", ["plain", "three steps a solve", "networked", "filtered", "adaptive", "nonlinear"]
)
def test_a_run_keeps_its_schedule_of_bounds(kind):
    upper = np.repeat([0.6, 0.3, 0.5], [7, 7, 7])
    reference = djmpc.Reference(y=1.0, u_max=np.c_[upper, -upper], preview=False)
    run = djmpc.simulate(PLANT, KINDS[kind](), reference, steps=21, past=REST)
    assert run.ok.all()
    np.testing.assert_allclose(run.u[1:, 0], upper[1:], atol=1e-9)


def test_a_schedule_has_its_derivative():
    def loss(point):
        reference = djmpc.Reference(y=1.0, u_max=jnp.c_[point["upper"], point["upper"]])
        return djmpc.simulate(PLANT, mpc(), reference, steps=4, past=REST).cost(1.0)

    check_gradient(loss, {"upper": np.array([0.2, 0.45, 0.5, 0.7])}, np.random.default_rng(0))


@pytest.mark.parametrize("kind", ["plain", "explicit", "distributed"])
def test_a_schedule_that_would_be_ignored_is_refused(kind):
    controller = KINDS[kind]()
    with pytest.raises(ValueError, match="narrow a controller's OutputBounds"):
        controller.step(controller.init(REST), djmpc.Reference(y_max=1.0))


def test_a_schedule_that_contradicts_the_bounds_is_a_status_and_they_hold():
    u, _, info = mpc().step(mpc().init(REST), djmpc.Reference(u_min=5.0))
    assert info.status == Status.invalid_bounds
    assert u[0] == 2.0


def test_no_cost_or_bound_on_the_inputs_reaches_a_disturbance():
    forecast = djmpc.Reference(u=[[0, d] for d in (3, -3, 5, 0)], y=1.0)
    weight = np.array([[1.0, 0.9], [0.9, 1.0]])
    model = djmpc.SPC(DATA, **SIZES)
    given = djmpc.MeasuredDisturbance(1)
    limits = [
        djmpc.Soft(djmpc.InputBounds(-2.5, 2.5)),
        djmpc.RateBounds([-9, 0.1], [9, 0.2]),
        djmpc.Polytope(u=np.eye(2), upper=2.5),
    ]
    tracking = djmpc.QuadraticCost(1.0, 0.0)
    plan = djmpc.MPC(
        model, tracking + djmpc.InputMoveCost(weight), constraints=[given, *limits]
    ).plan(REST, forecast)
    free = djmpc.MPC(model, tracking + djmpc.InputMoveCost(1.0), constraints=given)
    expected = free.plan(REST, forecast)
    assert plan.ok
    assert plan.violation < 1e-9
    np.testing.assert_allclose(plan.u, expected.u, atol=1e-9)
    assert plan.cost == pytest.approx(expected.cost)
