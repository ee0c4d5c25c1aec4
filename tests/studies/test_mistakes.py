import jax
import numpy as np
import pytest

import djmpc

PLANT = djmpc.plants.LinearPlant([[0.8]], [[0.2]], [[1.0]])
CONTROLLER = djmpc.MPC(djmpc.StateSpace(PLANT, lag=1, horizon=3), djmpc.QuadraticCost(1.0, 0.1))
TARGET = djmpc.Reference(y=1.0)


def assert_says(plant, remedy):
    with pytest.raises(ValueError, match=remedy):
        djmpc.simulate(plant, CONTROLLER, TARGET, steps=3)
    with pytest.raises(ValueError, match=remedy):
        djmpc.record(plant, np.ones(3))


def test_what_is_no_plant():
    assert_says(lambda x, u: (x + u, x), r"NonlinearPlant\(function, states=n, inputs=m\)")
    assert_says((PLANT.A, PLANT.B, PLANT.C), r"LinearPlant\(A, B, C, D\)")


def test_a_system_of_python_control():
    control = pytest.importorskip("control")
    assert_says(control.ss(0.8, 0.2, 1, 0, dt=1), "from_control")
    assert_says(control.tf(1, [1, 1]), "from_control")


def test_swapped_arguments():
    for arguments in [(CONTROLLER, PLANT, TARGET), (PLANT, TARGET, CONTROLLER)]:
        with pytest.raises(ValueError, match=r"simulate\(plant, controller, reference"):
            djmpc.simulate(*arguments, steps=3)
    with pytest.raises(ValueError, match=r"record\(plant, u\)"):
        djmpc.record(np.ones(3), PLANT)


def test_no_devices():
    key = jax.random.key(0)
    with pytest.raises(ValueError, match="at least one JAX device"):
        djmpc.monte_carlo(jax.random.normal, runs=2, key=key, devices=[])
    with pytest.raises(ValueError, match="at least one JAX device"):
        djmpc.tune(lambda a, key: a, 1.0, key=key, devices=[])


def test_dropouts_in_the_noise_reach_the_measurements():
    lost = np.array([[False], [True], [False]])
    for noise in (np.where(lost, np.nan, 0), np.ma.masked_array(np.zeros((3, 1)), lost)):
        run = djmpc.simulate(PLANT, CONTROLLER, TARGET, steps=3, noise=noise)
        np.testing.assert_array_equal(np.isnan(run.y_measured), lost)
