"""A plant without states goes wherever a linear plant does."""

import numpy as np

import djmpc

GAIN = np.array([[2.0, 1.0], [0.0, 1.0], [1.0, -1.0]])
PLANT = djmpc.plants.LinearPlant(np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((3, 0)), GAIN)
TARGET = djmpc.Reference(y=[1.0, 2.0, 3.0])
BEST_INPUT = np.linalg.solve(GAIN.T @ GAIN + 0.1 * np.eye(2), GAIN.T @ TARGET.y)


def controller():
    return djmpc.MPC(djmpc.StateSpace(PLANT, lag=1, horizon=3), djmpc.QuadraticCost(1, 0.1))


def test_a_saved_controller_runs_on_it(tmp_path):
    djmpc.save(controller(), tmp_path / "static.djmpc")
    run = djmpc.simulate(PLANT, djmpc.load(tmp_path / "static.djmpc"), TARGET, steps=2)
    np.testing.assert_allclose(run.u, [BEST_INPUT] * 2)
    np.testing.assert_allclose(run.y[-1], PLANT.steady_output(BEST_INPUT))


def test_its_loop_is_analysed():
    loop = djmpc.closed_loop(controller(), PLANT)
    assert loop.spectral_radius == 0
    np.testing.assert_allclose(loop.offset(TARGET), GAIN @ BEST_INPUT - TARGET.y)
