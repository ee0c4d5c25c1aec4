import functools

import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

import djmpc
from tests.helpers import System, check_gradient
from tests.literal import Literal

RNG = np.random.default_rng(0)
# The first subsystem and the last are alike, and so form one group.
INPUTS, NEIGHBOURS = [[0], [1, 2], [3]], [[1], [2, 0], [1]]
A = np.diag([0.9, 1.02, 0.7])
A[0, 1], A[1, 2], A[1, 0], A[2, 1] = 0.1, -0.08, 0.05, 0.1
B = block_diag(1.0, [0.6, -0.4], 0.8)
# The coupling acts through the outputs, direct term included.
SYSTEM, HORIZON = System(A, B + 0.1 * (A - np.diag(np.diag(A))) @ B, np.eye(3), 0.1 * B), 6
DATA, (PAST, X) = SYSTEM.log(RNG, 70)[0], SYSTEM.log(RNG, 1, amplitude=0.15)
U = np.array([0.1, 0.05, -0.1, 0.1])
REFERENCE = djmpc.Reference(U, SYSTEM.steady(U))
LIMITS = [djmpc.InputBounds(-0.5, 0.5)]


def subsystems(Q=1.0, constraints=LIMITS, terminal=None):
    found = []
    for i, (own, others) in enumerate(zip(INPUTS, NEIGHBOURS, strict=True)):
        u, y = np.asarray(DATA.u), np.asarray(DATA.y)
        log = djmpc.Trajectory(np.c_[u[:, own], y[:, others]], y[:, i])
        parts = {"neighbours": others, "constraints": constraints, "terminal": terminal}
        found.append(
            djmpc.Subsystem(
                djmpc.SPC(log, lag=1, horizon=HORIZON), djmpc.QuadraticCost(Q, 0.5), **parts
            )
        )
    return found


def test_admm_reaches_the_plan_of_the_whole_true_model(tmp_path):
    target, limits = np.array([1.0, -1.0, 2.0]), [*LIMITS, djmpc.OutputBounds(-0.8, 0.9)]
    members, admm = subsystems(constraints=limits), djmpc.ADMM(tolerance=1e-10)
    djmpc.save(djmpc.DistributedMPC(members, coordination=admm), tmp_path / "c")
    plan = djmpc.load(tmp_path / "c").plan(PAST, djmpc.Reference(y=target))
    literal = Literal(PAST, 1, HORIZON).model(SYSTEM, X).tracking(1.0, 0.5, 0.0, target)
    literal.bound(literal.u_future, -0.5, 0.5).bound(literal.y_future, -0.8, 0.9).assert_equals(
        plan
    )
    assert (plan.u.max(), plan.y.max()) == pytest.approx((0.5, 0.9))


def test_too_few_exchanges_are_a_status():
    controller = djmpc.DistributedMPC(subsystems(), coordination=djmpc.ADMM(max_iterations=2))
    u, _, info = controller.step(controller.init(PAST), REFERENCE)
    assert info.status == djmpc.Status.iteration_limit
    np.testing.assert_array_equal(u, PAST.u[-1])


@pytest.mark.parametrize("coordination", [djmpc.ADMM(tolerance=1e-11), djmpc.NonIterative(0.05)])
def test_the_loop_keeps_its_bounds_settles_and_has_a_gradient(coordination):
    target, limits = np.array([0.5, -0.4, 2.0]), [*LIMITS, djmpc.OutputBounds(-0.8, 0.8)]

    def run(point, steps=4):
        members = subsystems(point["Q"], limits, djmpc.ArtificialEquilibrium(10.0, 1e-5))
        controller = djmpc.DistributedMPC(members, coordination=coordination)
        reference = djmpc.Reference(y=point["y"])
        return djmpc.simulate(SYSTEM.plant, controller, reference, steps=steps, past=PAST, x0=X)

    runs = jax.jit(jax.vmap(lambda Q: run({"Q": Q, "y": target}, 60)))(np.array([1.0, 3.0]))
    assert runs.ok.all()
    assert runs.details["subsystem_ok"].shape == (2, 60, 3)
    assert 0.75 < runs.y.max() <= 0.8 + 1e-9
    np.testing.assert_allclose(runs.y[:, -1, :2], np.tile(target[:2], (2, 1)), atol=1e-4)
    point = {"Q": 1.0, "y": target}
    check_gradient(lambda p: run(p).cost(1.0, 2.0), point, RNG, step=1e-5, forward=False)


def test_the_non_iterative_plan_is_each_subsystem_s_best_reply_on_the_true_model():
    coordination = djmpc.NonIterative(10.0, first_rounds=30)
    plan = djmpc.DistributedMPC(subsystems(constraints=()), coordination=coordination).plan(
        PAST, REFERENCE
    )
    assert plan.ok
    np.testing.assert_allclose(plan.y, SYSTEM.respond(plan.u, X)[0], atol=1e-9)
    own = System(A[:1, :1], B[:1, :1], np.eye(1), 0.1 * B[:1, :1])
    G = np.hstack([own.respond(u[:, None])[0] for u in np.eye(HORIZON)])
    slope = G.T @ (plan.y[:, 0] - REFERENCE.y[0]) + 0.5 * (plan.u[:, 0] - U[0])
    np.testing.assert_allclose(slope, 0, atol=1e-9)


@pytest.mark.parametrize(
    ("neighbours", "horizon", "message"),
    [
        ([0], HORIZON, "not the subsystem itself"),
        ([7], HORIZON, "by its position"),
        ([1, 2], HORIZON, "Log its own inputs"),
        ([1], 3, "the horizon of the first"),
    ],
)
def test_bad_requests_are_refused(neighbours, horizon, message):
    first, *rest = subsystems()
    predictor = djmpc.SPC(first.predictor.data, lag=1, horizon=horizon)
    with pytest.raises(ValueError, match=message):
        djmpc.DistributedMPC(
            [djmpc.Subsystem(predictor, first.cost, neighbours=neighbours), *rest],
            coordination=djmpc.ADMM(),
        )


@pytest.mark.parametrize(
    ("coordination", "message"),
    [
        (lambda: djmpc.ADMM([1.0, 2.0]), r"penalty has shape \(2,\).*or 3"),
        (lambda: djmpc.ADMM([1.0, 0.0, 1.0]), "penalty must be positive"),
        (lambda: djmpc.ADMM(tolerance=[1e-6, 1e-6]), "tolerance has shape"),
        (lambda: djmpc.NonIterative([1.0, 2.0]), "max_change has shape"),
        (lambda: djmpc.NonIterative(np.ones((3, 3))), "one for each output"),
    ],
)
def test_a_setting_has_one_value_or_one_for_each_output(coordination, message):
    with pytest.raises(ValueError, match=message):
        djmpc.DistributedMPC(subsystems(), coordination=coordination())


def test_the_penalty_follows_a_price_that_is_the_whole_cost():
    limits = [*LIMITS, djmpc.OutputBounds(-0.8, 0.9)]
    cost = djmpc.EconomicCost()
    members = [
        djmpc.Subsystem(each.predictor, cost, neighbours=each.neighbours, constraints=limits)
        for each in subsystems()
    ]
    controller = djmpc.DistributedMPC(members, coordination=djmpc.ADMM())
    price = np.random.default_rng(1).uniform(0.5, 2, (HORIZON, 4)) * [-1, 1, -1, 1]
    literal = Literal(PAST, 1, HORIZON).model(SYSTEM, X)
    literal.bound(literal.u_future, -0.5, 0.5).bound(literal.y_future, -0.8, 0.9)
    cp.Problem(
        cp.Minimize(cp.sum(cp.multiply(price, literal.u_future))), literal.constraints
    ).solve()
    state = controller.init(PAST)
    for scale in (1e-8, 1e8):
        u, _, info = controller.step(state, djmpc.Reference(price=scale * price, preview=True))
        assert info.status == djmpc.Status.solved
        np.testing.assert_allclose(u, literal.u_future.value[0], atol=1e-5)


# Two carts that measure position and speed. The second has the same sensor twice.
CARTS = System(
    np.array([[1, 0.2, 0, 0], [-0.2, 0.8, 0.05, 0.02], [0.03, 0, 0.9, 0.2], [0, 0.04, -0.1, 0.7]]),
    np.array([[0, 0], [0.5, 0], [0, 0], [0, 0.7]]),
    np.vstack([np.eye(4), [0, 0, 0, 2]]),
    np.zeros((5, 2)),
)
CART_OUTPUTS = [[0, 1], [2, 3, 4]]
CART_SIZES = {"lag": 2, "horizon": 4}
CART_COST = djmpc.QuadraticCost(1.0, 0.1)


def cart_log(data, own):
    u, y = np.asarray(data.u), np.asarray(data.y)
    return djmpc.Trajectory(np.c_[u[:, own], y[:, CART_OUTPUTS[1 - own]]], y[:, CART_OUTPUTS[own]])


def carts(data, predictor=djmpc.SPC):
    predictors = [predictor(cart_log(data, own), **CART_SIZES) for own in (0, 1)]
    return [djmpc.Subsystem(predictors[own], CART_COST, neighbours=[1 - own]) for own in (0, 1)]


@pytest.mark.parametrize(
    "predictor",
    [
        djmpc.NominalHankel,
        functools.partial(djmpc.RobustHankel, lambda_alpha=1e-7, lambda_sigma=1e7),
    ],
)
def test_a_neighbour_s_outputs_may_depend_on_each_other(predictor):
    rng = np.random.default_rng(2)
    data, (past, x) = CARTS.log(rng, 100)[0], CARTS.log(rng, 2)
    controller = djmpc.DistributedMPC(carts(data, predictor), coordination=djmpc.ADMM())
    plan = controller.plan(past, djmpc.Reference(y=1.0))
    whole = djmpc.MPC(djmpc.StateSpace(CARTS.plant, **CART_SIZES), CART_COST)
    assert plan.ok
    np.testing.assert_allclose(plan.u, whole.plan(past, djmpc.Reference(y=1.0)).u, atol=1e-5)
    np.testing.assert_allclose(plan.y, CARTS.respond(plan.u, x)[0], atol=1e-5)


def test_dependent_inputs_are_for_a_subsystem_only():
    data = CARTS.log(np.random.default_rng(2), 100)[0]
    log = cart_log(data, 1)
    predictor = djmpc.SPC(log, **CART_SIZES)
    with pytest.raises(ValueError, match="not persistently exciting of order 6"):
        djmpc.MPC(predictor, CART_COST)
    with pytest.raises(ValueError, match="not rich enough"):
        predictor.predict(log, np.zeros((4, 3)))
    single = [djmpc.Subsystem(each.predictor, CART_COST) for each in carts(data)]
    with pytest.raises(ValueError, match="Subsystem 0: The input is not persistently exciting"):
        djmpc.DistributedMPC(single, coordination=djmpc.ADMM())


def test_a_log_in_which_two_neighbours_move_as_one_is_refused():
    rng = np.random.default_rng(3)
    u, position, speed, y = rng.normal(size=(4, 60))
    log = djmpc.Trajectory(np.c_[u, position, speed, position, speed], y)
    weights = {"lambda_alpha": 1.0, "lambda_sigma": 1.0, "lag": 1, "horizon": 2}
    middle = djmpc.Subsystem(djmpc.RobustHankel(log, **weights), CART_COST, neighbours=[1, 2])
    end_log = djmpc.Trajectory(rng.normal(size=(60, 2)), np.c_[position, speed])
    end = djmpc.Subsystem(djmpc.RobustHankel(end_log, **weights), CART_COST)
    with pytest.raises(ValueError, match="subsystem 0, 0 outputs of neighbour 2"):
        djmpc.DistributedMPC([middle, end, end], coordination=djmpc.ADMM())
