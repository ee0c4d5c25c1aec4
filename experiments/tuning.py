"""`tune` on the four-tank. Name the parts to run, or none for all.

starts    From a poor start and from the false valley, each in a new process, with compilation.
long-run  By rollouts alone, and under requirements, on 20 logs.
demo      The demonstration on 20 seeds, beside a fine grid.
"""

import json
import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from common import (
    TANK,
    TANK_TARGET,
    Claims,
    fresh_cost,
    tank_controller,
    tank_data,
    tank_run,
    timed,
)
from jaxtyping import Array, PRNGKeyArray

import djmpc
from djmpc.commissioning.demonstration import LONG_RUN, MAX_RADIUS, demonstrate

POOR = {"lambda_alpha": 10.0, "lambda_sigma": 10.0}
LOGS = 20
SEEDS = 20
NEAR = 0.06
"""The largest error of an output at the end of a long run."""
TRIAL_KEYS = jax.random.split(jax.random.key(1000), 8)


def tune_from(lambda_alpha: float, lambda_sigma: float) -> list[float]:
    start = {"lambda_alpha": lambda_alpha, "lambda_sigma": lambda_sigma}
    seconds, tuned = timed(lambda: djmpc.tune(fresh_cost, start, key=jax.random.key(0)))
    costs = djmpc.monte_carlo(
        eqx.Partial(fresh_cost, tuned.params), runs=256, key=jax.random.key(1)
    )
    return [seconds, float(costs.mean()), *map(float, tuned.params.values())]


def starts(claims: Claims) -> None:
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    for start in (("10", "10"), ("1e-4", "1e3")):
        command = [sys.executable, __file__, "from", *start]
        seconds, cost, alpha, sigma = json.loads(subprocess.check_output(command, env=environment))
        claims.check(
            cost < 17.5 and seconds < 60,
            f"From ({', '.join(start)}) to ({alpha:.2g}, {sigma:.2g}) in {seconds:.0f} s: "
            f"cost {cost:.2f} on 256 new runs (true model: 17.10)",
        )


@jax.jit
def judged(data: djmpc.Trajectory, weights: dict[str, Any]) -> tuple[Array, Array, Array]:
    """Return the radius on the true plant, the largest offset, and the cost of 300 steps."""
    controller = tank_controller(data, **weights)
    loop = djmpc.closed_loop(controller, TANK)
    costs = jax.vmap(lambda key: tank_run(controller, key).cost(3.0, 1e-4))(TRIAL_KEYS)
    return loop.spectral_radius, abs(loop.offset(TANK_TARGET)).max(), costs.mean()


def methods(data: djmpc.Trajectory, key: PRNGKeyArray) -> dict[str, Callable[[], Any]]:
    """Return each way to tune on this log."""

    def build(weights: dict[str, Any]) -> djmpc.MPC:
        return tank_controller(data, **weights)

    def rollout(weights: dict[str, Any], key: PRNGKeyArray) -> Array:
        return tank_run(build(weights), key).cost(3.0, 1e-4)

    def for_ever(weights: dict[str, Any], key: PRNGKeyArray) -> Array:
        loop = djmpc.closed_loop(build(weights), TANK)
        at_rest = loop.average_cost(3.0, 1e-4, reference=TANK_TARGET, noise_variance=0.002**2 / 3)
        return loop.transient_cost(3.0, 1e-4, reference=TANK_TARGET) + 300 * at_rest

    def tuned(loss: Callable[..., Array], plants: Any = None) -> Any:
        limits = plants and djmpc.Requirements(plants, build, max_radius=MAX_RADIUS)
        return djmpc.tune(loss, POOR, key=key, require=limits).params

    return {
        "rollouts alone": lambda: tuned(rollout),
        "required on the plant": lambda: tuned(rollout, TANK),
        "required on 16 surrogates": lambda: tuned(rollout, djmpc.surrogates(data, key=key)),
        "no rollout": lambda: tuned(for_ever, TANK),
    }


def long_run(claims: Claims) -> None:
    results = {}
    for seed in range(LOGS):
        data_key, key = jax.random.split(jax.random.key(seed))
        data = tank_data(data_key)
        for name, method in methods(data, key).items():
            rows = results.setdefault(name, [])
            try:
                seconds, weights = timed(method)
            except ValueError:
                continue
            rows.append([*judged(data, weights), seconds])
    for name, rows in results.items():
        radii, offsets, costs, times = np.array(rows).T
        unstable = np.sum(radii >= 1)
        claims.check(
            name == "rollouts alone" or unstable == 0,
            f"{name}: {unstable} of {LOGS} unstable, {np.sum(offsets > NEAR) - unstable} more end "
            f"over {NEAR} off, none found for {LOGS - len(rows)}; mean cost {costs.mean():.2f}; "
            f"median time {np.median(times):.1f} s, first {times[0]:.0f} s",
        )


def demo(claims: Claims) -> None:
    grid = [
        {"lambda_alpha": alpha, "lambda_sigma": sigma}
        for alpha in np.geomspace(1e-5, 1e2, 43)
        for sigma in np.geomspace(1e-1, 1e7, 49)
    ]
    for seed in range(SEEDS):
        found = demonstrate(seed=seed, runs=8, on_stage=lambda _: None)
        radius, _, cost = judged(found.data, found.after.weights)
        controller = tank_controller(found.data, **found.after.weights)
        run = tank_run(controller, TRIAL_KEYS[0], steps=LONG_RUN)
        error = abs(run.y - run.y_reference)[-100:].max()
        radii, offsets, costs = np.array([judged(found.data, point) for point in grid]).T
        excess = cost / costs[(radii < 1) & (offsets < NEAR)].min() - 1
        claims.check(
            radius < 1 and error < NEAR and excess < 0.02,
            f"Seed {seed}: radius {radius:.4f}, error {error:.3f} after {LONG_RUN:,} steps, "
            f"cost {excess:+.2%} beside the grid's best",
        )


def main(names: list[str]) -> None:
    parts = {"starts": starts, "long-run": long_run, "demo": demo}
    claims = Claims()
    for name in names or parts:
        parts[name](claims)
    claims.finish()


if __name__ == "__main__":
    if sys.argv[1:2] == ["from"]:
        print(json.dumps(tune_from(*map(float, sys.argv[2:]))))
    else:
        main(sys.argv[1:])
