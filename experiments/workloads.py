"""The work that `speed.py` times, in public names that every release has.

As a program it reads the name of a job from each line, and answers with a line of JSON.
"""

import contextlib
import functools
import io
import json
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import (
    TANK,
    TANK_NOISE,
    TANK_TARGET,
    at_rest,
    fresh_cost,
    tank_controller,
    tank_data,
    tank_run,
    timed,
)
from jaxtyping import Array, PRNGKeyArray

import djmpc
from djmpc.app.cli import main as command_line

KEY = jax.random.key(0)
RUNS = 1024
FRESH_RUNS = 128
WEIGHTS = {"lambda_alpha": jnp.array(0.1, float), "lambda_sigma": jnp.array(1e3, float)}


@dataclass(frozen=True, eq=False)
class Workload:
    """A closed loop that starts at rest."""

    plant: djmpc.plants.LinearPlant
    controller: djmpc.MPC
    reference: djmpc.Reference
    sensor: Any
    steps: int

    def noise(self, key: PRNGKeyArray) -> Array:
        """Draw the measurement noise of one run."""
        return self.sensor.measurement * self.sensor.unit(key, (self.steps, self.plant.outputs))

    def run(self, key: PRNGKeyArray) -> djmpc.Run:
        """Close the loop once."""
        return djmpc.simulate(
            self.plant,
            self.controller,
            self.reference,
            steps=self.steps,
            past=at_rest(self.controller.sizes.lag),
            noise=self.noise(key),
        )

    def squared_error(self, key: PRNGKeyArray) -> Array:
        """Return the sum of one run's squared output errors."""
        run = self.run(key)
        return jnp.sum((run.y - run.y_reference) ** 2)


@functools.cache
def workload(name: str) -> Workload:
    """Return workload A, B or C."""
    if name == "B":
        return _boeing()
    reference = TANK_TARGET
    if name == "C":
        level = np.where(np.arange(300) // 15 % 2, -0.2, 1.0)[:, None]
        reference = djmpc.Reference(level * reference.u, level * reference.y, preview=False)
    return Workload(TANK, tank_controller(tank_data(KEY)), reference, TANK_NOISE, steps=300)


def _boeing() -> Workload:
    """The weights are from `python experiments/speed.py tune-b`."""
    plant = djmpc.plants.boeing_747()
    sensor = djmpc.GaussianNoise(0.25)
    input_key, noise_key = jax.random.split(KEY)
    u = djmpc.signals.prbs(2500, 2, lower=-3, upper=3, key=input_key)
    data = djmpc.record(plant, u, noise=sensor, key=noise_key)
    controller = djmpc.MPC(
        djmpc.RobustHankel(data, lag=20, horizon=20, lambda_alpha=1.5e4, lambda_sigma=5e7),
        djmpc.QuadraticCost(10.0, 0.01),
        constraints=[djmpc.InputBounds(-20, 20), djmpc.OutputBounds([-25, -15], [25, 15])],
    )
    return Workload(plant, controller, djmpc.Reference(y=[10.0, 0.0]), sensor, steps=100)


def study(experiment: Callable[..., Any], runs: int, **options: Any) -> tuple[float, float]:
    """Return the seconds of a run, and the mean of the result's first leaf."""
    call = functools.partial(djmpc.monte_carlo, experiment, runs=runs, key=KEY, progress=False)
    seconds, result = timed(lambda: call(**options))
    return seconds / runs, float(np.mean(jax.tree.leaves(result)[0]))


def step_of(name: str) -> tuple[float, float]:
    """Return the seconds of a step in a batch, and the mean sum of squared errors."""
    seconds, value = study(_bound(name), RUNS)
    return seconds / workload(name).steps, value


@functools.cache
def _bound(name: str) -> Callable[[PRNGKeyArray], Array]:
    return workload(name).squared_error


@jax.value_and_grad
def _cost_of_64(weights: dict[str, Array], data: djmpc.Trajectory, key: PRNGKeyArray) -> Array:
    controller = tank_controller(data, **weights)
    runs = jax.vmap(lambda key: tank_run(controller, key))(jax.random.split(key, 64))
    return runs.cost(3.0, 1e-4).mean()


def step_with_gradient() -> tuple[float, float]:
    """Like `step_of("A")`, with the gradient in λα and λσ of each 64 runs."""
    experiment = eqx.Partial(_cost_of_64, WEIGHTS, workload("A").controller.predictor.data)
    seconds, value = study(experiment, RUNS // 64, chunk_size=1)
    return seconds / (64 * 300), value


def _set_up(key: PRNGKeyArray) -> Array:
    """A-fresh without its two loops: one step of a controller from random data."""
    u, y = jax.random.uniform(key, (2, 400, 2))
    return tank_run(tank_controller(djmpc.Trajectory(u, y)), key, steps=1).u.sum()


_fresh_gradient = jax.value_and_grad(fresh_cost)


def first_result() -> tuple[float, float]:
    """Return the seconds from a log to the first run of A. Ask a new process."""
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, (400, 2))
    plant = _Tank(rng)
    y = [plant.step(row) for row in u]
    seconds, run = timed(lambda: tank_run(tank_controller(djmpc.Trajectory(u, y)), KEY))
    return seconds, float(run.cost(3.0, 1e-4))


def demo() -> tuple[float, float]:
    """Return the seconds of `djmpc demo`, and its cost before tuning. Ask a new process."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        seconds, _ = timed(lambda: command_line(["demo", "--json", "--picture", f"{folder}/d.png"]))
    return seconds, json.loads(printed.getvalue())["before"]["mean cost"]


def real_time() -> list[float]:
    """Return the seconds of each `step` and `observe` in a run of A."""
    loop = djmpc.RealTime(workload("A").controller, at_rest(4), TANK_TARGET)
    plant = _Tank(np.random.default_rng(0))
    times = []
    for _ in range(300):
        start = time.perf_counter()
        u = loop.step()
        stepping = time.perf_counter() - start
        y = plant.step(u)
        start = time.perf_counter()
        loop.observe(u, y)
        times.append(stepping + time.perf_counter() - start)
    return times


class _Tank:
    """The four-tank in NumPy."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._A, self._B, self._C = map(np.asarray, (TANK.A, TANK.B, TANK.C))
        self._rng = rng
        self._x = np.zeros(4)

    def step(self, u: np.ndarray) -> np.ndarray:
        y = self._C @ self._x + self._rng.uniform(-0.002, 0.002, 2)
        self._x = self._A @ self._x + self._B @ u
        return y


JOBS: dict[str, Callable[[], Any]] = {
    **{name: functools.partial(step_of, name) for name in "ABC"},
    "A with gradient": step_with_gradient,
    "A-fresh": lambda: study(eqx.Partial(fresh_cost, WEIGHTS), FRESH_RUNS),
    "A-fresh with gradient": lambda: study(eqx.Partial(_fresh_gradient, WEIGHTS), FRESH_RUNS),
    "set-up": lambda: study(_set_up, FRESH_RUNS),
    "first result": first_result,
    "demo": demo,
    "real time": real_time,
    "package": lambda: djmpc.__file__,
}

if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(JOBS[line.strip()]()), flush=True)
