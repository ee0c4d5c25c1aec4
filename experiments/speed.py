"""djmpc beside its peers and its first release, core for core.

It needs Linux, a checkout with its history, `cc`, the extra `bench`, and an otherwise idle machine.
The sides of each comparison take turns, so that a slow minute meets them all.
"""

import contextlib
import dataclasses
import json
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
import peers
import scipy.linalg
from c_loop import CLoop
from common import Claims, timed
from threadpoolctl import threadpool_limits
from workloads import KEY, RUNS, workload

import djmpc

RELEASE = "5b9090b"
HERE = Path(__file__).parent
ALL_CORES = os.sched_getaffinity(0)
ONE_CORE = {max(ALL_CORES)}
ROUNDS = 9

Worker = Callable[[str], Any]
Timing = tuple[float, float]
"""Seconds, and a result that must be the same on every side."""


@contextlib.contextmanager
def worker(cores: set[int], package: Path | None = None) -> Iterator[Worker]:
    """Yield a function that runs a job of `workloads.py` in a new process on these cores."""
    environment = dict(os.environ, PYTHONPATH=str(package or ""))
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = ["taskset", "-c", ",".join(map(str, cores)), sys.executable, HERE / "workloads.py"]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=environment, text=True, **pipes) as process:

        def ask(job: str) -> Any:
            print(job, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        assert ask("package").startswith(str(package or ""))
        yield ask


def in_turns(*sides: Callable[[], Timing], rounds: int = ROUNDS) -> list[float]:
    """Return each side's least seconds, after checking that all give the same result."""
    timings = np.array([[side() for side in sides] for _ in range(rounds)])
    seconds, results = timings[..., 0], timings[..., 1]
    np.testing.assert_allclose(results, results[0, 0], rtol=1e-5)
    return seconds.min(axis=0).tolist()


def beside_c(name: str, one: Worker, both: Worker, release: Worker, claims: Claims) -> float:
    """Compare a workload with the C loop, and return djmpc's seconds a step on one core."""
    loops = CLoop(workload(name))

    def in_c() -> Timing:
        seconds, value = timed(loops)
        return seconds / (RUNS * workload(name).steps), value

    def on_core(core: int) -> float:
        os.sched_setaffinity(0, {core})
        return loops()

    def in_c_on_each_core() -> Timing:
        with ThreadPoolExecutor(len(ALL_CORES)) as pool:
            seconds, values = timed(lambda: list(pool.map(on_core, ALL_CORES)))
        return seconds / (len(ALL_CORES) * RUNS * workload(name).steps), values[0]

    ours, theirs, parallel, copies = in_turns(
        lambda: one(name), in_c, lambda: both(name), in_c_on_each_core
    )
    (before,) = in_turns(lambda: release(name), rounds=3)
    claims.check(
        theirs >= ours,
        f"{name}: {1e6 * ours:.2f} µs a step, {theirs / ours:.2f} times as fast as the C loop "
        f"({1e6 * theirs:.2f} µs; the release takes {1e6 * before:.2f}); needs 1",
    )
    claims.check(
        ours >= 1.7 * parallel,
        f"{name}: {1e6 * parallel:.2f} µs on {len(ALL_CORES)} cores, {ours / parallel:.2f} times "
        f"as fast as on one (a copy of the C loop on each: {theirs / copies:.2f}); needs 1.7",
    )
    return ours


def beside_release(
    job: str, one: Worker, release: Worker, needed: float, claims: Claims, rounds: int = ROUNDS
) -> float:
    """Compare a job with the release, and return djmpc's seconds."""
    ours, theirs = in_turns(lambda: one(job), lambda: release(job), rounds=rounds)
    claims.check(
        theirs >= needed * ours,
        f"{job}: {ours:.3g} s, {theirs / ours:.2f} times as fast as the release ({theirs:.3g} s); "
        f"needs {needed}",
    )
    return ours


def in_new_processes(package: Path | None) -> Worker:
    """Return a worker that has compiled nothing before each job."""

    def ask(job: str) -> Any:
        with worker(ONE_CORE, package) as new:
            return new(job)

    return ask


def show_set_up(one: Worker) -> None:
    """Print the whole set-up of A beside LAPACK's QR of the largest matrix in it."""
    hankel = np.asarray(djmpc.hankel(workload("A").controller.predictor.data, 34))
    matrix = np.asfortranarray(np.hstack([hankel, np.eye(136, 68, k=-68)]).T)
    ours, lapack = [], []
    for _ in range(ROUNDS):
        ours.append(one("set-up")[0])
        lapack += [timed(lambda: scipy.linalg.qr(matrix, mode="raw"))[0] for _ in range(100)]
    print(
        f"The set-up of A takes {1e3 * min(ours):.2f} ms; LAPACK's QR of its {matrix.shape} "
        f"matrix alone takes {1e3 * min(lapack):.2f} ms."
    )


def beside_daqp_from_python(one: Worker, claims: Claims) -> None:
    """Compare the time of each sample in ten runs of A."""
    controller, run = workload("A").controller, workload("A").run(KEY)
    ours, theirs = [], []
    for _ in range(10):
        ours += one("real time")
        seconds, inputs = peers.with_daqp(controller, run)
        theirs += seconds
    np.testing.assert_allclose(inputs, run.u, atol=1e-6)
    ours, theirs = 1e6 * np.percentile([ours, theirs], [50, 99, 100], axis=1).T
    claims.check(
        ours[0] <= 2 * theirs[0],
        f"RealTime: median, 99% and worst {ours.round(1)} µs; DAQP's call from Python "
        f"{theirs.round(1)} µs; at most twice its median",
    )


def beside_python_packages(step: float, gradient: float, claims: Claims) -> None:
    """Compare with the libraries that solve through CVXPY."""
    data, run = workload("A").controller.predictor.data, workload("A").run(KEY)
    package, inputs = peers.with_package(data, run, every=10)
    np.testing.assert_allclose(inputs, run.u[::10], atol=1e-3)
    layers = peers.with_cvxpylayers(data, run)
    for name, theirs, ours in (
        ("direct-data-driven-mpc, a step of A", package, step),
        ("cvxpylayers, a step with its gradient", layers, gradient),
    ):
        claims.check(
            theirs >= 10_000 * ours,
            f"{name}: {1e3 * theirs:.0f} ms, {theirs / ours:,.0f} times djmpc's; needs 10,000",
        )


def main(released: Path) -> None:
    print(f"{platform.machine()}, JAX {jax.__version__}, backend {djmpc.backend()}")
    archive = subprocess.check_output(["git", "archive", RELEASE, "djmpc"], cwd=HERE.parent)
    subprocess.run(["tar", "-x", "-C", released], input=archive, check=True)
    claims = Claims()
    with worker(ONE_CORE) as one, worker(ALL_CORES) as both, worker(ONE_CORE, released) as release:
        os.sched_setaffinity(0, ONE_CORE)
        steps = {name: beside_c(name, one, both, release, claims) for name in "ABC"}
        gradient = beside_release("A with gradient", one, release, 3, claims)
        beside_release("A-fresh", one, release, 2, claims)
        beside_release("A-fresh with gradient", one, release, 2, claims)
        show_set_up(one)
        beside_daqp_from_python(one, claims)
    for job in ("first result", "demo"):
        beside_release(job, in_new_processes(None), in_new_processes(released), 2, claims, rounds=2)
    beside_python_packages(steps["A"], gradient, claims)
    claims.finish()


def tune_b() -> None:
    """Print the weights for workload B."""

    def cost(controller: djmpc.MPC, key: jax.Array) -> jax.Array:
        return dataclasses.replace(workload("B"), controller=controller).run(key).cost(10.0, 0.01)

    found = djmpc.tune(
        cost,
        workload("B").controller,
        where=lambda c: (c.predictor.lambda_alpha, c.predictor.lambda_sigma),
        key=KEY,
    )
    print(found.params.predictor.lambda_alpha, found.params.predictor.lambda_sigma, found.loss)


if __name__ == "__main__":
    if sys.argv[1:] == ["tune-b"]:
        tune_b()
    else:
        with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
            main(Path(folder))
