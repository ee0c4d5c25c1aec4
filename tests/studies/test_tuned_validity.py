"""Tuning ends at a controller that works, whatever the loss would gain from one that does not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import djmpc
from djmpc import domains
from djmpc.plants import LinearPlant

KEY = jax.random.key(0)
PLANT = LinearPlant([[0.9, 0.2], [0.0, 0.6]], [[0.1], [0.5]], np.eye(2))
MODEL = djmpc.StateSpace(PLANT, lag=1, horizon=4)
NOISE = djmpc.GaussianNoise(0.05)


def run(controller, key, x0=1.0):
    return djmpc.simulate(
        PLANT, controller, djmpc.Reference(), steps=15, x0=x0, noise=NOISE, key=key
    )


def loss(controller, key):
    return run(controller, key).cost([0.3, 2.0], 0.5)


def build(weights):
    return djmpc.MPC(MODEL, djmpc.QuadraticCost(**weights))


@pytest.mark.parametrize("Q", [[1.0, 0.0], [[1.0, 0.0], [0.0, 0.0]]])
def test_weights_with_zeros_tune_as_well_as_any_other(Q):
    Q = np.array(Q)
    full = np.eye(2) if Q.ndim == 2 else np.ones(2)

    def tuned(Q, R):
        return djmpc.tune(loss, build({"Q": Q, "R": R}), key=KEY, where=lambda c: c.cost)

    usual = tuned(full, 0.1)
    in_a_controller = tuned(Q, 0.0)
    in_a_dictionary = djmpc.tune(lambda w, key: loss(build(w), key), {"Q": Q, "R": 0.0}, key=KEY)
    for found, cost in (
        (in_a_controller, in_a_controller.params.cost),
        (in_a_dictionary, build(in_a_dictionary.params).cost),
    ):
        assert found.loss < 1.005 * usual.loss
        assert run(build({"Q": cost.Q, "R": cost.R}), KEY).ok.all()


def test_a_zero_that_is_no_weight_may_turn_negative_and_a_weight_may_stay_zero():
    def toy(values, key):
        return (values["bias"] + 2) ** 2 + values["cost"].R + jnp.sum((values["cost"].Q - 3) ** 2)

    start = {"bias": 0.0, "cost": djmpc.QuadraticCost([1.0, 0.0], 0.0)}
    found = djmpc.tune(toy, start, key=KEY, where=lambda values: values).params
    assert found["bias"] == pytest.approx(-2, abs=0.05)
    assert 0 <= found["cost"].R < 1e-3
    np.testing.assert_allclose(djmpc.tune(toy, start, key=KEY).params["cost"].Q, 3, rtol=0.02)


def by_steps(controller, key):
    state = controller.init(
        djmpc.Trajectory(np.zeros((1, 1)), 0.05 * jax.random.normal(key, (1, 2)))
    )
    u, _, _ = controller.step(state, djmpc.Reference())
    return jnp.sum(u**2)


@pytest.mark.parametrize(
    "effort",
    [jax.jit(lambda controller, key: run(controller, key, x0=0.0).cost(0.0, 1.0)), by_steps],
)
def test_a_fallback_is_no_bargain(effort):
    """At rest a controller that never solves spends nothing."""
    assert effort(build({"Q": 1.0, "R": 0.1}), KEY) > 0
    tuned = djmpc.tune(
        lambda R, key: effort(build({"Q": 1.0, "R": R}), key), domains.Free(0.1), key=KEY
    )
    assert tuned.params > 0.1
    assert tuned.diverged > 0
    failing = jax.jit(lambda R: effort(build({"Q": 1.0, "R": R}), KEY))
    assert failing(-1.0) == 0


def test_it_says_so_if_nothing_solves():
    controller = build({"Q": 1.0, "R": 0.1}).replace(constraints=djmpc.OutputBounds(50.0, 60.0))
    with pytest.raises(ValueError, match="most solves failed"):
        djmpc.tune(loss, controller, key=KEY, steps=3)


def test_an_average_s_rate_stays_below_one():
    start = djmpc.MPC(djmpc.OffsetFree(MODEL, 0.5), djmpc.QuadraticCost(1.0, 0.1))

    def faster(controller, key):
        return 1e-6 * loss(controller, key) - controller.predictor.rate

    tuned = djmpc.tune(faster, start, key=KEY, where=lambda c: c.predictor.rate, runs=1)
    assert 0.9 < tuned.params.predictor.rate <= 1


@pytest.mark.parametrize("size", [2, 20])
def test_gradients_that_are_not_finite_are_counted_and_overcome(size):
    def spoilt(x, key):
        unlucky = jax.random.uniform(key) < 0.3
        return jnp.sum((x - 2) ** 2) + jnp.linalg.norm(1e-3 * jnp.where(unlucky, 0, 1) * x)

    with pytest.warns(RuntimeWarning, match="its gradient was not"):
        tuned = djmpc.tune(spoilt, np.ones(size), key=KEY, starts=1)
    assert tuned.bad_gradients > 40
    assert tuned.diverged == 0
    np.testing.assert_allclose(tuned.params, 2, rtol=0.02)
