"""djmpc beside its peers, in one run. Needs the extra `bench`, and an otherwise idle machine.

Each part of djmpc's side runs in a new process, so that compilation is counted from nothing and
the one-core figures really have one core. It uses JAX's default back end, a GPU if there is one.
"""

import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

if sys.argv[1:2] == ["one-core"]:  # Before JAX sizes its thread pool.
    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import (
    TANK,
    TANK_NOISE,
    TANK_TARGET,
    Claims,
    at_rest,
    fresh_cost,
    tank_controller,
    tank_data,
    tank_run,
    timed,
)
from jaxtyping import Array, PRNGKeyArray

import djmpc

KEY = jax.random.key(0)
WEIGHTS = {"lambda_alpha": jnp.array(0.1, float), "lambda_sigma": jnp.array(1e3, float)}


def best_of(function: Callable[[], Any], per: int, repeats: int = 5) -> tuple[float, float]:
    """Return the least seconds for each of `per` units, and the first call's extra seconds."""
    first, *others = (timed(function)[0] for _ in range(1 + repeats))
    return min(others) / per, first - min(others)


def study(experiment: Callable[..., Any], runs: int, per_run: int = 1) -> tuple[float, float]:
    return best_of(
        lambda: djmpc.monte_carlo(experiment, runs=runs, key=KEY, progress=False), runs * per_run
    )


def boeing() -> tuple[djmpc.MPC, Callable[[PRNGKeyArray], djmpc.Run]]:
    """Workload B. The weights are from `python experiments/speed.py tune-b`."""
    plant, noise, keys = djmpc.plants.boeing_747(), djmpc.GaussianNoise(0.25), jax.random.split(KEY)
    u = djmpc.signals.prbs(2500, 2, lower=-3, upper=3, key=keys[0])
    data = djmpc.record(plant, u, noise=noise, key=keys[1])
    controller = djmpc.MPC(
        djmpc.RobustHankel(data, lag=20, horizon=20, lambda_alpha=1.5e4, lambda_sigma=5e7),
        djmpc.QuadraticCost(10.0, 0.01),
        constraints=[djmpc.InputBounds(-20, 20), djmpc.OutputBounds([-25, -15], [25, 15])],
    )

    def run(controller: djmpc.MPC, key: PRNGKeyArray) -> djmpc.Run:
        reference = djmpc.Reference(y=[10.0, 0.0])
        return djmpc.simulate(
            plant, controller, reference, steps=100, past=at_rest(20), noise=noise, key=key
        )

    return controller, run


def floor(key: PRNGKeyArray) -> Array:
    """An unconstrained affine law with a check of 60 bounds, on workload A's plant and noise."""
    gain = 1e-3 * np.random.default_rng(0).normal(size=(60, 17))

    def sample(carry: tuple[Array, Array], noise: Array) -> tuple[tuple[Array, Array], Array]:
        x, window = carry
        plan = gain @ jnp.append(window, 1)
        u = jnp.where(jnp.all(jnp.abs(plan) < 2), plan[:2], 0)
        x, y = TANK.step(x, u)
        return (x, jnp.concatenate([window[4:], u, y + noise])), y @ y

    noise = TANK_NOISE.measurement * TANK_NOISE.unit(key, (300, 2))
    return jax.lax.scan(sample, (jnp.zeros(4), jnp.zeros(16)), noise)[1].sum()


def batches() -> dict[str, Any]:
    data, (controller_b, run_b) = tank_data(KEY), boeing()

    def shared_cost(weights: dict[str, Array], key: PRNGKeyArray) -> Array:
        return tank_run(tank_controller(data, **weights), key).cost(3.0, 1e-4)

    def batch_cost(weights: dict[str, Array], key: PRNGKeyArray) -> Array:
        return jax.vmap(shared_cost, (None, 0))(weights, jax.random.split(key, 64)).mean()

    def batches_of_64(function: Callable[..., Any]) -> tuple[float, float]:
        bound = eqx.Partial(function, WEIGHTS)
        return best_of(
            lambda: djmpc.monte_carlo(bound, runs=16, key=KEY, chunk_size=1, progress=False),
            1024 * 300,
        )

    return {
        "A-shared, a step": study(eqx.Partial(shared_cost, WEIGHTS), 1024, 300),
        "A-shared, with gradient": batches_of_64(jax.value_and_grad(batch_cost)),
        "floor, a step": study(floor, 1024, 300),
        "B, a step": study(
            eqx.Partial(lambda c, key: run_b(c, key).cost(10.0), controller_b), 1024, 100
        ),
        "A-fresh, a run": study(eqx.Partial(fresh_cost, WEIGHTS), 128),
        "A-fresh, with gradient": study(eqx.Partial(jax.value_and_grad(fresh_cost), WEIGHTS), 64),
    }


def latency() -> dict[str, Any]:
    rng, A, B, C = np.random.default_rng(0), *(np.asarray(m) for m in (TANK.A, TANK.B, TANK.C))
    u, x, y = rng.uniform(-1, 1, (400, 2)), np.zeros(4), []
    for row in u:
        y.append(C @ x + rng.uniform(-0.002, 0.002, 2))
        x = A @ x + B @ row
    first, _ = timed(lambda: tank_run(tank_controller(djmpc.Trajectory(u, y)), KEY))
    controller = tank_controller(djmpc.Trajectory(u, y))
    single = best_of(lambda: tank_run(controller, KEY), 1)[0]

    loop, x, times = djmpc.RealTime(controller, at_rest(4), TANK_TARGET), np.zeros(4), []
    for _ in range(3000):
        measured, start = C @ x + rng.uniform(-0.002, 0.002, 2), time.perf_counter()
        applied = loop.step()
        loop.observe(applied, measured)
        times.append(time.perf_counter() - start)
        x = A @ x + B @ applied
    return {"first": first, "single": single, "loop": np.percentile(times, [50, 99, 100]).tolist()}


def in_new_process(part: str) -> dict[str, Any]:
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    return json.loads(subprocess.check_output([sys.executable, __file__, part], env=environment))


def main() -> None:
    import peers

    device = jax.devices()[0].device_kind
    print(f"{platform.machine()}, {os.cpu_count()} cores, {device}, JAX {jax.__version__}")
    quick, everything = in_new_process("latency"), in_new_process("all-cores")
    one = in_new_process("one-core") if hasattr(os, "sched_setaffinity") else everything
    print(f"\n{'djmpc, in µs':26}{'one core':>10}{'all cores':>11}{'compile, s':>12}")
    for name, (seconds, compiling) in everything.items():
        print(f"{name:26}{1e6 * one[name][0]:10.2f}{1e6 * seconds:11.2f}{compiling:12.1f}")
    print(f"{'A, one run alone':26}{'':10}{1e6 * quick['single']:11.2f}")

    data, (controller_b, run_b) = tank_data(KEY), boeing()
    run, flight = tank_run(tank_controller(data), KEY), run_b(controller_b, KEY)
    daqp_a, inputs_a = peers.with_daqp(tank_controller(data), run)
    daqp_b, inputs_b = peers.with_daqp(controller_b, flight)
    package, setup, inputs = peers.with_package(data, run, every=10)
    layers = peers.with_cvxpylayers(data, run)
    print(f"\n{'peers, in µs a step':36}")
    rows = {
        "DAQP, A": daqp_a,
        "DAQP, B": daqp_b,
        "direct-data-driven-mpc, A": package,
        "cvxpylayers, with gradient": layers,
    }
    for name, seconds in rows.items():
        print(f"{name:36}{1e6 * seconds:11.1f}")

    claims = Claims()

    def faster(peer: float, ours: str, needed: float, name: str) -> None:
        ratio, alone = peer / everything[ours][0], peer / one[ours][0]
        claims.check(
            ratio >= needed,
            f"{ours}: {ratio:,.1f} times {name} ({alone:,.1f} on one core); needs {needed:,}",
        )

    gaps = [
        np.abs(a - b).max()
        for a, b in ((inputs_a, run.u), (inputs_b, flight.u), (inputs, run.u[::10]))
    ]
    claims.check(
        max(gaps) < 1e-3,
        "Same inputs as DAQP on A and B, and as the package: "
        + ", ".join(f"{g:.0e}" for g in gaps),
    )
    faster(daqp_a, "A-shared, a step", 3, "DAQP")
    faster(package, "A-shared, a step", 10_000, "the package")
    faster(daqp_b, "B, a step", 1, "DAQP")
    faster(setup + 300 * package, "A-fresh, a run", 10_000, "the package")
    faster(layers, "A-shared, with gradient", 1, "cvxpylayers")
    for value in ("A-shared, a step", "A-fresh, a run"):
        gradient = value.split(",")[0] + ", with gradient"
        ratio, alone = (side[gradient][0] / side[value][0] for side in (everything, one))
        claims.check(
            ratio <= 4,
            f"{gradient}: {ratio:.1f} times the value ({alone:.1f} on one core); at most 4",
        )
    median, usual, worst = quick["loop"]
    claims.check(
        package / median >= 1000,
        f"Python loop: median {1e6 * median:.0f} µs, {package / median:,.0f} times the package "
        f"(needs 1,000); 99% within {1e6 * usual:.0f} µs, worst {1e6 * worst:.0f} µs",
    )
    claims.check(quick["first"] <= 5, f"First result of A in {quick['first']:.1f} s; at most 5")
    distance = [
        side["A-shared, a step"][0] / side["floor, a step"][0] for side in (everything, one)
    ]
    print(
        f"\nA-shared takes {distance[0]:.1f} times the floor "
        f"({distance[1]:.1f} on one core); the aim is 2."
    )
    claims.finish()


if __name__ == "__main__":
    if sys.argv[1:] == ["tune-b"]:
        start, closed_loop = boeing()
        found = djmpc.tune(
            lambda c, k: closed_loop(c, k).cost(10.0, 0.01),
            start,
            where=lambda c: (c.predictor.lambda_alpha, c.predictor.lambda_sigma),
            key=KEY,
        )
        print(found.params.predictor.lambda_alpha, found.params.predictor.lambda_sigma, found.loss)
    elif sys.argv[1:]:
        print(json.dumps(latency() if sys.argv[1] == "latency" else batches()))
    else:
        main()
