"""A small study and a tuning, for the tests of several devices and hosts.

Usage: worker.py FOLDER DEVICES [HOST]. With HOST it is one of two, on loopback.
"""

import sys
from pathlib import Path

import jax
import numpy as np


def results(folder):
    import djmpc

    plant = djmpc.plants.LinearPlant([[0.9]], [[0.5]], [[1.0]])
    noise, key = djmpc.GaussianNoise(0.05), jax.random.key(0)
    data = djmpc.record(
        plant, djmpc.signals.uniform(40, key=key), noise=noise, key=jax.random.key(1)
    )

    def cost(weight, key):
        predictor = djmpc.RobustHankel(
            data, lag=2, horizon=4, lambda_alpha=weight, lambda_sigma=100.0
        )
        controller = djmpc.MPC(
            predictor, djmpc.QuadraticCost(1.0, 0.01), constraints=[djmpc.InputBounds(-1, 1)]
        )
        return djmpc.simulate(
            plant, controller, djmpc.Reference(0.2, 1.0), steps=10, noise=noise, key=key
        ).cost(1.0)

    costs = djmpc.monte_carlo(lambda key: cost(0.1, key), runs=21, key=key, checkpoint=folder)
    tuned = djmpc.tune(cost, 10.0, key=key, steps=4, runs=4, starts=2)
    return np.r_[costs, tuned.params, tuned.history]


if __name__ == "__main__":
    folder, devices, *host = sys.argv[1:]
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", int(devices))
    if host:
        address = "127.0.0.1:29500"
        jax.distributed.initialize(
            address,
            2,
            int(host[0]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    assert jax.device_count() == 2
    np.save(Path(folder) / f"result{jax.process_index()}.npy", results(folder))
