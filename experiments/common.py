"""What the experiments share: float64, the workloads, and the verdict at the end."""

import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import jax
import matplotlib
import numpy as np
from jaxtyping import PRNGKeyArray
from matplotlib.figure import Figure

import djmpc

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")

TANK = djmpc.plants.four_tank()
TANK_NOISE = djmpc.BoundedNoise(0.002)
TANK_GAIN = np.asarray(TANK.C) @ np.linalg.solve(np.eye(4) - np.asarray(TANK.A), np.asarray(TANK.B))
TANK_TARGET = djmpc.Reference(u=np.ones(2), y=TANK_GAIN @ np.ones(2))


def at_rest(lag: int, inputs: int = 2, outputs: int = 2) -> djmpc.Trajectory:
    """Return a window of zeros."""
    return djmpc.Trajectory(np.zeros((lag, inputs)), np.zeros((lag, outputs)))


def tank_data(key: PRNGKeyArray, samples: int = 400, noise: Any = TANK_NOISE) -> djmpc.Trajectory:
    """Record the four-tank under a uniform input."""
    keys = jax.random.split(key)
    u = djmpc.signals.uniform(samples, 2, key=keys[0])
    return djmpc.record(TANK, u, noise=noise, key=keys[1])


def tank_controller(
    data: djmpc.Trajectory, lambda_alpha: Any = 0.1, lambda_sigma: Any = 1e3, **changes: Any
) -> djmpc.MPC:
    """Return the controller of workload A."""
    weights = {"lambda_alpha": lambda_alpha, "lambda_sigma": lambda_sigma}
    options = {"constraints": [djmpc.InputBounds(-1.2, 2.0)], "terminal": djmpc.TerminalEquality()}
    predictor = djmpc.RobustHankel(data, lag=4, horizon=30, **weights)
    return djmpc.MPC(predictor, djmpc.QuadraticCost(3.0, 1e-4), **options | changes)


def tank_run(controller: djmpc.MPC, key: PRNGKeyArray, steps: int = 300) -> djmpc.Run:
    """Run workload A."""
    past = at_rest(controller.sizes.lag)
    return djmpc.simulate(
        TANK, controller, TANK_TARGET, steps=steps, past=past, noise=TANK_NOISE, key=key
    )


def fresh_cost(weights: dict[str, Any], key: PRNGKeyArray) -> jax.Array:
    """Return the cost of one run of A-fresh: new data, a new controller, new noise."""
    keys = jax.random.split(key)
    return tank_run(tank_controller(tank_data(keys[0]), **weights), keys[1]).cost(3.0, 1e-4)


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    """Return the seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def save(figure: Figure, name: str) -> None:
    """Write a picture into `results/`."""
    path = Path("results") / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Wrote {path}")


class Claims:
    """Collects measured figures, each with whether it meets its claim."""

    def __init__(self) -> None:
        self._lines: list[tuple[bool, str]] = []

    def check(self, holds: Any, figure: str) -> None:
        """Note one claim."""
        self._lines.append((bool(holds), figure))

    def finish(self) -> NoReturn:
        """Print every figure, and exit with 1 if a claim failed."""
        print()
        for holds, figure in self._lines:
            print("ok    " if holds else "FAILED", figure)
        sys.exit(0 if all(holds for holds, _ in self._lines) else 1)
