"""From a measured log to a bounded controller that tracks a setpoint.

Usage: python experiments/measured_log.py daisy_hair_dryer.dat tclab_mimo_steps.txt

The plant in the closed loop is an ARX model fitted to the same log, not the real process.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import Claims, save
from jaxtyping import Array, PRNGKeyArray

import djmpc

# File name: inputs, outputs, lag, horizon, and the reference fit of each output.
LOGS = {
    "daisy_hair_dryer.dat": ([0], [1], 8, 20, [87.6]),
    "tclab_mimo_steps.txt": ([1, 2], [3, 4], 3, 10, [82.3, 38.6]),
}


def fit_arx(log: djmpc.Trajectory, lag: int) -> tuple[djmpc.plants.NonlinearPlant, np.ndarray]:
    """Return a least-squares model whose state is the last samples, and its residual's size."""
    both = np.hstack([log.u, log.y])
    rows = np.array([np.r_[both[t - lag : t].ravel(), 1] for t in range(lag, len(log))])
    outputs = np.asarray(log.y)[lag:]
    weights = np.linalg.lstsq(rows, outputs)[0]

    def step(x: Array, u: Array) -> tuple[Array, Array]:
        y = x @ weights[:-1] + weights[-1]
        return jnp.concatenate([x[both.shape[1] :], u, y]), y

    plant = djmpc.plants.NonlinearPlant(step, states=len(weights) - 1, inputs=log.u.shape[1])
    return plant, (outputs - rows @ weights).std(axis=0)


def study(path: Path, claims: Claims) -> None:
    inputs, outputs, lag, horizon, published = LOGS[path.name]
    log = djmpc.read_log(path, inputs=inputs, outputs=outputs)
    split = int(0.7 * len(log))
    spc = djmpc.SPC(log[:split], lag=lag, horizon=horizon, affine=True)
    fit = np.asarray(djmpc.prediction_fit(spc, log[split:])[-1]).round(1)
    claims.check(np.all(fit >= published), f"{path.name}: SPC fit {fit}, reference {published}")

    plant, residual = fit_arx(log, lag)
    u, y = np.asarray(log.u), np.asarray(log.y)
    lowest, highest = u.min(axis=0), u.max(axis=0)
    start, target = np.hstack([u, y])[:lag].ravel(), y.mean(axis=0) + 0.1 * np.ptp(y, axis=0)
    constant = np.vstack([0 * lowest, np.eye(len(lowest))])
    rest = np.array(
        [djmpc.record(plant, np.tile(row, (3000, 1)), x0=start).y[-1] for row in constant]
    )
    held = np.linalg.solve((rest[1:] - rest[0]).T, target - rest[0])
    Q, R = 1 / y.var(axis=0), 0.01 / u.var(axis=0)

    def closed_loop(weights: dict[str, Array], key: PRNGKeyArray) -> djmpc.Run:
        controller = djmpc.MPC(
            djmpc.RobustHankel(log, lag=lag, horizon=horizon, affine=True, **weights),
            djmpc.QuadraticCost(Q, R),
            constraints=[djmpc.InputBounds(lowest, highest)],
        )
        reference, noise = djmpc.Reference(held, target), djmpc.GaussianNoise(residual)
        return djmpc.simulate(
            plant, controller, reference, steps=200, x0=start, past=log[:lag], noise=noise, key=key
        )

    first = {"lambda_alpha": 1.0, "lambda_sigma": 1e3}
    tuned = djmpc.tune(lambda w, k: closed_loop(w, k).cost(Q, R), first, key=jax.random.key(0))
    run = closed_loop(tuned.params, jax.random.key(1))
    save(run.plot(), path.stem)
    error = np.abs(run.y[-50:] - target[None]).max(axis=0) / np.ptp(y, axis=0)
    inside = np.all((y.min(axis=0) < target) & (target < y.max(axis=0)))
    bounded = np.all((np.asarray(run.u) >= lowest) & (np.asarray(run.u) <= highest))
    claims.check(
        inside and bounded and run.ok.all() and error.max() < 0.05,
        f"{path.name}: setpoint {target.round(2)} held within {100 * error.max():.1f}% of the "
        "logged range over the last 50 of 200 steps",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="+", type=Path, metavar="PATH")
    paths, claims = parser.parse_args().paths, Claims()
    for path in paths:
        if path.name not in LOGS:
            parser.error(f"{path.name} is not one of {', '.join(LOGS)}; try `djmpc design`.")
    for path in paths:
        study(path, claims)
    claims.finish()


if __name__ == "__main__":
    main()
