"""A study whose checkpoint in this folder was begun by release 5b9090b."""

import jax
import numpy as np

import djmpc

PLANT = djmpc.plants.LinearPlant([[0.9]], [[0.5]], [[1.0]])
SETTINGS = {"runs": 256, "key": jax.random.key(0)}


def experiment(key):
    controller = djmpc.MPC(
        djmpc.StateSpace(PLANT, lag=1, horizon=8),
        djmpc.QuadraticCost(1.0, 0.01),
        constraints=[djmpc.InputBounds(-0.2, 0.2)],
    )
    reference = djmpc.Reference(y=np.repeat([2.0, -2.0], 4), preview=False)
    noise = djmpc.GaussianNoise(0.05)
    run = djmpc.simulate(PLANT, controller, reference, steps=8, noise=noise, key=key)
    return {"error": run.y_measured[-1, 0] + 2, "iterations": run.iterations.sum()}
