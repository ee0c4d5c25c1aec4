"""How time and memory grow with the data, the runs and the steps. Each case is a new process."""

import json
import resource
import subprocess
import sys
from collections.abc import Callable

import jax
import numpy as np
from common import TANK, TANK_TARGET, Claims, at_rest, tank_controller, tank_data, tank_run, timed
from threadpoolctl import threadpool_limits

import djmpc

KEY = jax.random.key(0)


def million_samples() -> str:
    run = tank_run(tank_controller(tank_data(KEY, 10**6), lambda_alpha=250.0), KEY)
    assert run.ok.all()
    return f"cost {run.cost(3.0, 1e-4):.2f}"


def many_runs() -> str:
    controller = tank_controller(tank_data(KEY))
    found = djmpc.monte_carlo(
        lambda key: tank_run(controller, key), runs=10**5, key=KEY, summary=True
    )
    return f"{int(found.count.status.sum())} failed solves"


def long_gradient() -> str:
    data = tank_data(KEY)
    gradient = jax.jit(
        jax.grad(lambda w: tank_run(tank_controller(data, w), KEY, 10**4).cost(3.0))
    )(0.1)
    assert np.isfinite(gradient)
    return f"gradient {gradient:.4g}"


CASES = {
    "1,000,000 samples": million_samples,
    "100,000 runs": many_runs,
    "Gradient through 10,000 steps": long_gradient,
}


def times(samples: int) -> tuple[float, float]:
    """Return the seconds of the set-up and of a step, with λα in proportion to the data."""
    controller = tank_controller(tank_data(KEY, samples), lambda_alpha=0.1 * samples / 400)

    def least(function: Callable[[], object]) -> float:
        return min(timed(function)[0] for _ in range(8))

    @jax.jit
    def steps(state: object) -> jax.Array:
        def sample(carry: tuple, _: None) -> tuple[tuple, None]:
            u, state, _ = controller.step(carry[1], TANK_TARGET)
            x, y = TANK.step(carry[0], u)
            return (x, controller.observe(state, u, y)), None

        return jax.lax.scan(sample, (np.zeros(4), state), length=10_000)[0][0]

    state = controller.init(at_rest(4))
    with threadpool_limits(1):  # On small blocks, BLAS threads only add noise.
        return least(lambda: controller.init(at_rest(4))), least(lambda: steps(state)) / 10_000


def main() -> None:
    claims, measured = (
        Claims(),
        {samples: times(samples) for samples in (400, 4000, 10_000, 100_000)},
    )
    for samples in (4000, 100_000):  # Long logs are compressed in blocks; compare like with like.
        (setup, step), (setup_before, step_before) = measured[samples], measured[samples // 10]
        claims.check(
            step < 1.5 * step_before and setup < 11 * setup_before,
            f"{samples // 10:,} to {samples:,} samples: set-up {1e3 * setup_before:.1f} to "
            f"{1e3 * setup:.1f} ms, a step {1e6 * step_before:.1f} to {1e6 * step:.1f} µs",
        )
    for name in CASES:
        seconds, text, peak = json.loads(subprocess.check_output([sys.executable, __file__, name]))
        claims.check(peak < 2e9, f"{name}: peak {peak / 1e9:.2f} GB, {seconds:.0f} s, {text}")
    claims.finish()


if __name__ == "__main__":
    if sys.argv[1:]:
        result = timed(CASES[sys.argv[1]])
        unit = 1 if sys.platform == "darwin" else 1024
        print(json.dumps([*result, unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss]))
    else:
        main()
