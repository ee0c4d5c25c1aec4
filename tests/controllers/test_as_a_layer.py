"""What a training loop needs of a controller: resets, clean derivatives and any float type."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import djmpc
from tests.helpers import random_system

RNG = np.random.default_rng(22)
SYSTEM = random_system(RNG, n=2, m=2, p=3, feedthrough=0.0)
DATA, PAST, OTHER = (SYSTEM.log(RNG, samples, noise=0.01)[0] for samples in (60, 6, 6))
SIZES = {"lag": 2, "horizon": 4}
COST, BOX = djmpc.QuadraticCost(1.0, 0.1), djmpc.InputBounds(-0.5, 0.5)
TARGET = djmpc.Reference(y=SYSTEM.steady([0.6, -0.2]))


def mpc(predictor=None, **options):
    predictor = predictor or djmpc.SPC(DATA, **SIZES)
    return djmpc.MPC(predictor, COST, constraints=BOX, **options)


ROBUST = {"lambda_alpha": 0.1, "lambda_sigma": 100.0} | SIZES
CONTROLLERS = {
    "several steps a solve": lambda: mpc(steps_per_solve=2),
    "running average": lambda: mpc(djmpc.OffsetFree(djmpc.SPC(DATA, **SIZES))),
    "networked": lambda: djmpc.NetworkedMPC(mpc()),
    "adaptive": lambda: djmpc.AdaptiveMPC(mpc(djmpc.RobustHankel(DATA, **ROBUST))),
    "filtered": lambda: djmpc.SafetyFilter(
        djmpc.SPC(DATA, **SIZES),
        policy=mpc(),
        constraints=djmpc.InputBounds(-0.4, 0.4),
        terminal=None,
    ),
}


@pytest.mark.parametrize("name", CONTROLLERS)
def test_episodes_that_end_at_different_times(name):
    controller = CONTROLLERS[name]()
    outputs = np.random.default_rng(0).normal(size=(3, 3))
    outputs[1, 0] = np.nan

    def inputs(past, ends):
        def sample(state, given):
            u, state, _ = controller.step(state, TARGET)
            state = controller.observe(state, u, given[0])
            return controller.reset(state, OTHER, given[1]), u

        return jax.lax.scan(sample, controller.init(past), (np.tile(outputs, (2, 1)), ends))[1]

    ends = np.zeros((3, 6), bool)
    ends[0, 2] = True
    pasts = jax.tree.map(lambda *logs: jnp.stack(logs), PAST, PAST, OTHER)
    ended, going_on, fresh = jax.jit(jax.vmap(inputs))(pasts, ends)
    np.testing.assert_allclose(ended[:3], going_on[:3], atol=1e-12)
    np.testing.assert_allclose(ended[3:], fresh[:3], atol=1e-9)
    assert np.abs(ended[3:] - going_on[3:]).max() > 1e-3


def test_a_reset_shares_the_factorisation_and_takes_one_flag():
    controller = mpc()
    state = controller.init(PAST)
    shared = jax.tree.map(lambda _: None, state)._replace(memory=0)
    batch = jax.vmap(lambda done: controller.reset(state, OTHER, done), out_axes=shared)
    assert batch(jnp.array([True, False])).memory.window[0].shape == (2, 2, 2)
    new = controller.reset(state, OTHER)
    assert all(
        a is b for a, b in zip(*map(jax.tree.leaves, (new.record, state.record)), strict=True)
    )
    with pytest.raises(ValueError, match=r"inside jax\.vmap"):
        controller.reset(state, OTHER, np.array([True, False]))


def single(tree):
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float32), tree)


SATURATING = {
    "bounds": (lambda limit: [djmpc.InputBounds(-limit, limit)], {}),
    "a bound of zero": (lambda limit: [djmpc.InputBounds(-jnp.inf, limit - 0.25)], {}),
    "rates": (lambda limit: [djmpc.RateBounds(-limit, limit), djmpc.InputBounds(-9.0, 9.0)], {}),
    "blocks": (lambda limit: [djmpc.MoveBlocks([4]), djmpc.InputBounds(-limit, limit)], {}),
    "Proximal": (lambda limit: [djmpc.InputBounds(-limit, limit)], {"solver": djmpc.Proximal()}),
}


@pytest.mark.parametrize("name", SATURATING)
def test_in_float32_a_saturated_input_depends_on_its_bound_alone(name):
    constraints, options = SATURATING[name]

    def first_inputs(point):
        plant = djmpc.plants.LinearPlant(
            [[0.8, 0.3], [0.0, point["pole"]]], [[0.1], [0.4]], [[1, 0]]
        )
        model = djmpc.StateSpace(plant, **SIZES)
        cost = djmpc.QuadraticCost(point["Q"], 0.1)
        controller = djmpc.MPC(model, cost, constraints=constraints(point["limit"]), **options)
        past = djmpc.Trajectory(jnp.zeros(2), point["past"])
        reference = djmpc.Reference(y=point["target"])
        stepped, _, info = controller.step(controller.init(past), reference)
        return jnp.stack([controller.plan(past, reference).u[0, 0], stepped[0]]), info.ok

    rng = np.random.default_rng(0)
    points = {
        "pole": rng.uniform(0.3, 0.9, 16),
        "Q": rng.uniform(0.5, 5, 16),
        "past": rng.normal(size=(16, 2)) / 10,
        "target": rng.uniform(5, 50, 16),
        "limit": np.full(16, 0.25),
    }
    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(jax.jacrev(first_inputs, has_aux=True)))(single(points))
        slopes, ok = jax.tree.map(np.asarray, found)
    assert slopes["limit"].dtype == np.float32
    # In float32 `Proximal` flags a setpoint this far away, and a failed member has no slope at all.
    assert ok.any() if options else ok.all()
    np.testing.assert_array_equal(slopes.pop("limit"), np.c_[ok, ok])
    for key, slope in slopes.items():
        np.testing.assert_array_equal(slope, 0, err_msg=key)


def test_a_failed_member_adds_nothing_to_the_gradient():
    def loss(shared, own):
        predictor = djmpc.RobustHankel(DATA, **ROBUST | {"lambda_alpha": shared["alpha"]})
        cost = djmpc.QuadraticCost(shared["Q"] * own["Q"], 0.1)
        bounds = [
            BOX,
            djmpc.OutputBounds(own["least"], jnp.inf),
            djmpc.RateBounds(-own["rate"], 1.0),
        ]
        controller = djmpc.MPC(predictor, cost, constraints=bounds)
        past = djmpc.Trajectory(shared["scale"] * PAST.u, PAST.y)
        plan = controller.plan(past, djmpc.Reference(y=shared["scale"] * own["target"]))
        return plan.u.sum() + plan.y.sum() + plan.cost, plan.ok

    good = {"Q": 1.0, "least": -9.0, "rate": 1.0, "target": 0.1}
    faults = [{"Q": -1.0}, {"least": np.nan}, {"rate": -0.9}, {"target": 1e200}, {}]
    members = jax.tree.map(lambda *values: np.array(values), *(good | fault for fault in faults))
    shared = {"alpha": 0.1, "Q": 2.0, "scale": 0.5}
    slopes, ok = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (None, 0)))(shared, members)
    np.testing.assert_array_equal(ok, [False, False, False, False, True])
    for key, slope in slopes.items():
        np.testing.assert_array_equal(slope[:-1], 0, err_msg=key)
        assert abs(slope[-1]) > 1e-4


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_a_network_may_answer_in_half_precision(dtype):
    def applied(values):
        cost = djmpc.QuadraticCost(values[:3], values[3])
        bounds = djmpc.InputBounds(-4 * values[0], 4 * values[0])
        controller = djmpc.MPC(djmpc.SPC(DATA, **SIZES), cost, constraints=bounds)
        state = controller.observe(controller.init(PAST), values[:2], values[:3])
        return controller.step(state, djmpc.Reference(y=values[1:]))[0].sum()

    values = np.array([1.0, 0.5, 2.0, 0.25])
    both = jax.jit(jax.value_and_grad(applied))
    value, slope = both(jnp.asarray(values, dtype))
    expected_value, expected_slope = both(values)
    assert slope.dtype == dtype
    np.testing.assert_allclose(value, expected_value, rtol=1e-9)
    np.testing.assert_allclose(slope.astype(float), expected_slope, rtol=0.02, atol=0.02)


def test_weights_for_each_member_leave_the_work_on_the_log_shared():
    def batched_shapes(samples):
        data = SYSTEM.log(np.random.default_rng(0), samples, noise=0.01)[0]
        base = mpc(djmpc.RobustHankel(data, **ROBUST))

        def applied(Q):
            controller = base.replace(cost=djmpc.QuadraticCost(Q, 0.1))
            return controller.step(controller.init(PAST), TARGET)[0].sum()

        program = jax.jit(jax.vmap(jax.grad(applied))).lower(np.ones((101, 4, 1, 1))).as_text()
        return sorted(re.findall(r"tensor<101x[^>]*>", program))

    short = batched_shapes(40)
    assert short
    assert short == batched_shapes(60)
