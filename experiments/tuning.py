"""`tune` with its defaults on A-fresh, from a poor start and from the false valley.

Each start runs in a new process, so that its time includes compilation.
"""

import json
import os
import subprocess
import sys

import equinox as eqx
import jax
from common import Claims, fresh_cost, timed

import djmpc


def tune_from(lambda_alpha: float, lambda_sigma: float) -> list[float]:
    start = {"lambda_alpha": lambda_alpha, "lambda_sigma": lambda_sigma}
    seconds, tuned = timed(lambda: djmpc.tune(fresh_cost, start, key=jax.random.key(0)))
    costs = djmpc.monte_carlo(
        eqx.Partial(fresh_cost, tuned.params), runs=256, key=jax.random.key(1)
    )
    return [seconds, float(costs.mean()), *map(float, tuned.params.values())]


def main() -> None:
    claims = Claims()
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    for start in (("10", "10"), ("1e-4", "1e3")):
        output = subprocess.check_output([sys.executable, __file__, *start], env=environment)
        seconds, cost, alpha, sigma = json.loads(output)
        claims.check(
            cost < 17.5 and seconds < 60,
            f"From ({', '.join(start)}) to ({alpha:.2g}, {sigma:.2g}) in {seconds:.0f} s: "
            f"cost {cost:.2f} on 256 new runs (true model: 17.10)",
        )
    claims.finish()


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(tune_from(*map(float, sys.argv[1:]))))
    else:
        main()
