from types import SimpleNamespace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import djmpc
from djmpc.controllers.interface import Controller, StepInfo
from djmpc.predictors.interface import Sizes
from tests.helpers import compilations

KEY = jax.random.key(3)
PLANT = djmpc.plants.LinearPlant([[0.8]], [[0.2]], [[1.0]])
MODEL = djmpc.StateSpace(PLANT, lag=1, horizon=3)
TARGET = djmpc.Reference(y=1.0)


def directly(experiment, runs=4):
    return np.array([experiment(jax.random.fold_in(KEY, i)) for i in range(runs)])


def assert_present(experiment):
    found = djmpc.monte_carlo(experiment, runs=4, key=KEY)
    np.testing.assert_allclose(found, directly(experiment), rtol=1e-12)


def test_numbers_arrays_shapes_and_branches():
    given = SimpleNamespace(scale=1.0, table=np.ones(2), size=2, flip=False)

    def experiment(key):
        x = given.scale * jax.random.normal(key, (given.size,)).sum() * given.table
        nested = jax.jit(lambda: jnp.cumsum(given.table))()
        return -x if given.flip else x + nested

    assert_present(experiment)
    for name, value in {"scale": 2.0, "size": 3, "table": np.arange(2.0)}.items():
        setattr(given, name, value)
        assert_present(experiment)
    given.table[0] = 5.0
    assert_present(experiment)
    given.flip = True
    assert_present(experiment)


def test_a_new_callback_is_not_taken_for_the_old():
    for scale in (2.0, 3.0):

        def experiment(key, scale=scale):
            x = jax.random.normal(key)
            return jax.pure_callback(lambda x: scale * x, x, x, vmap_method="sequential")

        assert_present(experiment)


def test_other_numbers_in_a_new_lambda_do_not_recompile():
    def experiment(weight):
        controller = djmpc.MPC(MODEL, djmpc.QuadraticCost(1.0, weight))
        plant = djmpc.plants.NonlinearPlant(lambda x, u: (weight * x + u, x), states=1, inputs=1)
        return lambda key: weight * djmpc.simulate(plant, controller, TARGET, steps=4).cost(1.0)

    assert_present(experiment(0.1))
    with compilations() as events:
        assert_present(experiment(0.7))
    assert not events


def test_sweep_and_tune():
    given = SimpleNamespace()

    def loss(params, key):
        return (params["a"] - given.best) ** 2

    for given.best in (2.0, 5.0):
        swept = djmpc.sweep(loss, {"a": [1.0]}, runs=1, key=KEY)
        tuned = djmpc.tune(loss, {"a": 1.0}, key=KEY, steps=1, starts=1)
        assert swept.item() == tuned.initial_loss == loss({"a": 1.0}, KEY)


def test_a_plant_that_reads_an_array():
    gain = np.array([1.0])
    plant = djmpc.plants.NonlinearPlant(lambda x, u: (gain * u, x), states=1, inputs=1)

    def experiment(key):
        return djmpc.record(plant, np.ones(2)).y[1, 0]

    for gain[0] in (1.0, 2.0):
        assert experiment(KEY) == gain[0]
        np.testing.assert_array_equal(djmpc.monte_carlo(experiment, runs=4, key=KEY), gain[0])


def test_a_custom_derivative_of_a_plant():
    given = SimpleNamespace()
    leak = jax.custom_jvp(lambda u: u)
    leak.defjvp(lambda primals, tangents: (primals[0], given.slope * tangents[0]))
    plant = djmpc.plants.NonlinearPlant(lambda x, u: (x, leak(u)), states=1, inputs=1)
    for given.slope in (2.0, 3.0):
        assert jax.grad(lambda u: djmpc.record(plant, u).y.sum())(jnp.ones(1)) == given.slope


def test_a_policy_that_reads_an_attribute():
    given = SimpleNamespace()
    safety = djmpc.SafetyFilter(
        MODEL,
        lambda past, reference: jnp.full(1, given.u),
        constraints=djmpc.InputBounds(-1, 1),
        terminal=None,
    )
    for given.u in (0.2, 0.5):
        np.testing.assert_allclose(djmpc.simulate(PLANT, safety, TARGET, steps=2).u, given.u)
    with compilations() as events:
        djmpc.simulate(PLANT, safety, TARGET, steps=2)
    assert not events


def test_a_controller_and_a_noise_of_the_users_own_class():
    given = SimpleNamespace()

    class Constant(Controller):
        sizes = property(lambda self: Sizes(1, 1, 1, 1))

        def init(self, past, reference=None):
            return ()

        def step(self, state, reference):
            return jnp.full(1, given.level), state, StepInfo(djmpc.Status.solved, 0, 0.0)

        def observe(self, state, u, y):
            return state

    class Offset(djmpc.BoundedNoise):
        def unit(self, key, shape):
            return jnp.full(shape, given.level)

    for given.level in (0.25, 0.5):
        run = djmpc.simulate(PLANT, Constant(), TARGET, steps=2, noise=Offset(1.0), key=KEY)
        np.testing.assert_allclose([run.u, run.y_measured - run.y], given.level)


def test_the_derivative_reaches_what_a_plant_closes_over():
    def output(gain):
        function = eqx.Partial(lambda a, x, u: (a * gain * u, x), gain)
        plant = djmpc.plants.NonlinearPlant(function, states=1, inputs=1)
        return djmpc.record(plant, np.ones(2)).y[1, 0]

    assert jax.grad(output)(jnp.array(3.0)) == 6.0


def test_an_array_changed_in_place_in_float32():
    table = np.ones(2)
    with jax.enable_x64(False):
        for table[0] in (1.0, 2.0):
            found = djmpc.monte_carlo(lambda key: jnp.multiply(table, 2), runs=1, key=KEY)
            np.testing.assert_array_equal(found[0], 2 * table)
