import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import djmpc
from djmpc import plants

KEY = jax.random.key(0)


def test_four_tank_has_the_published_equilibrium():
    np.testing.assert_allclose(
        plants.four_tank().steady_output(1.0), [0.64440373, 0.75261324], atol=1e-8
    )


def test_flexible_transmission_is_its_transfer_function():
    u = np.random.default_rng(0).normal(size=40)
    expected = signal.lfilter(
        [0, 0, 0, 0.28261, 0.50666], [1, -1.41833, 1.58939, -1.31608, 0.88642], u
    )
    np.testing.assert_allclose(
        djmpc.record(plants.flexible_transmission(), u).y[:, 0], expected, atol=1e-12
    )


def test_boeing_is_the_sampled_continuous_model():
    A = [
        [-0.003, 0.039, 0, -0.322],
        [-0.065, -0.319, 7.74, 0],
        [0.02, -0.101, -0.429, 0],
        [0, 0, 1, 0],
    ]
    B, C = [[0.01, 1], [-0.18, -0.04], [-1.16, 0.598], [0, 0]], [[1, 0, 0, 0], [0, -1, 0, 7.74]]
    u = np.random.default_rng(0).normal(size=(40, 2))
    expected = signal.lsim((A, B, C, np.zeros((2, 2))), u, 0.1 * np.arange(40), interp=False)[1]
    np.testing.assert_allclose(djmpc.record(plants.boeing_747(), u).y, expected, atol=1e-10)


def test_any_step_function():
    plant = plants.NonlinearPlant(lambda x, u: (x * u, jnp.sum(x)), states=1, inputs=1)
    np.testing.assert_array_equal(djmpc.record(plant, [2, 3, 4], x0=1).y[:, 0], [1, 2, 6])


@pytest.mark.parametrize(
    ("kind", "deviation"), [(djmpc.BoundedNoise, 3**-0.5), (djmpc.GaussianNoise, 1)]
)
def test_noise_levels(kind, deviation):
    plant = plants.LinearPlant(np.zeros((2, 2)), np.zeros((2, 1)), np.eye(2))
    y = np.asarray(
        djmpc.record(plant, np.zeros(20000), noise=kind([2, 0], process=[0, 5]), key=KEY).y
    )
    np.testing.assert_allclose(y.std(axis=0), np.array([2, 5]) * deviation, rtol=0.03)
    assert y[0, 1] == 0
    assert np.all(np.abs(y) <= [2, 5]) == (kind is djmpc.BoundedNoise)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: plants.LinearPlant(np.eye(2), np.ones((1, 2)), np.eye(2)), "must have"),
        (
            lambda: plants.LinearPlant(np.eye(2), np.ones((2, 1)), np.eye(2), np.ones((1, 2))),
            "D has shape",
        ),
        (
            lambda: plants.NonlinearPlant(lambda x, u: x, states=2, inputs=1),
            r"return \(x_next, y\)",
        ),
        (lambda: djmpc.BoundedNoise(-1), "negative"),
        (lambda: djmpc.record(plants.four_tank(), np.ones((2, 9))), "first axis"),
        (lambda: djmpc.record(plants.four_tank(), np.ones((9, 2)), x0=[1, 2]), "4 states"),
        (
            lambda: djmpc.record(plants.four_tank(), np.ones((9, 2)), noise=djmpc.BoundedNoise(1)),
            "needs a key",
        ),
        (
            lambda: djmpc.record(plants.four_tank(), np.ones((9, 2)), noise=np.ones((8, 2))),
            "noise has shape",
        ),
    ],
)
def test_bad_input(build, message):
    with pytest.raises(ValueError, match=message):
        build()
