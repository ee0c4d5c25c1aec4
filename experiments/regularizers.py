"""Every predictor in closed loop, tuned alike; and gradient tuning against search.

Usage: python experiments/regularizers.py [predictors | search]

Each run records its own data. A predictor's weights are the best of one logarithmic grid on 4
runs, and its figure is the cost on 24 other runs over that of MPC on the true model without noise.
"""

import itertools
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from common import (
    TANK,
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
from scipy import stats

import djmpc
from djmpc.predictors.interface import Prediction, Predictor, Sizes

KEY, TRAINING, TESTING = jax.random.key(0), 4, 24


@dataclass(frozen=True, eq=False)
class Benchmark:
    plant: djmpc.plants.LinearPlant
    lag: int
    horizon: int
    Q: float
    R: float
    parts: dict[str, Any]
    reference: djmpc.Reference
    steps: int
    amplitude: float
    noises: tuple[float, ...]
    lengths: tuple[int, ...]


BENCHMARKS = {
    "four-tank": Benchmark(
        TANK,
        4,
        30,
        3.0,
        1e-4,
        {"constraints": [djmpc.InputBounds(-1.2, 2)], "terminal": djmpc.TerminalEquality()},
        TANK_TARGET,
        150,
        1.0,
        (3e-4, 1e-3, 3e-3),
        (200, 400, 800),
    ),
    "transmission": Benchmark(
        djmpc.plants.flexible_transmission(),
        10,
        20,
        1.0,
        5e-6,
        {},
        djmpc.Reference(y=np.where(np.arange(100) % 40 < 20, 1.0, -1.0)),
        80,
        1.73,
        (0.06, 0.2, 0.6),
        (125, 250, 500),
    ),
    "747": Benchmark(
        djmpc.plants.boeing_747(),
        20,
        20,
        10.0,
        0.01,
        {
            "constraints": [
                djmpc.InputBounds(-20, 20),
                djmpc.Soft(djmpc.OutputBounds([-25, -15], [25, 15]), 1e3),
            ]
        },
        djmpc.Reference(y=[10.0, 0.0]),
        60,
        3.0,
        (0.08, 0.25, 0.8),
        (400, 1000, 2500),
    ),
}

# Weights are in units of the noise's energy in a row of the data, times Q.
ONE = [(a, 1.0) for a in np.logspace(-2, 5, 8)]
TWO = list(itertools.product(np.logspace(-2, 4, 7), np.logspace(0, 4, 3)))
Builder = Callable[..., Predictor]
SCHEMES: dict[str, tuple[Builder, list[tuple[float, float]]]] = {
    "SPC": (lambda d, a, b, u, **k: djmpc.SPC(d, **k), ONE[:1]),
    "FinalControlError": (lambda d, a, b, u, **k: djmpc.FinalControlError(d, **k), ONE[:1]),
    "SignalMatrix": (
        lambda d, a, b, u, **k: djmpc.SignalMatrix(
            d, noise_std=u["noise"] * (a / 100) ** 0.25, **k
        ),
        ONE,
    ),
    "ProjectedHankel": (
        lambda d, a, b, u, **k: djmpc.ProjectedHankel(d, lambda_alpha=a * u["alpha"], **k),
        ONE,
    ),
    "GammaDDPC": (lambda d, a, b, u, **k: djmpc.GammaDDPC(d, **betas(a, b, u), **k), TWO),
    "GammaDDPC, causal": (
        lambda d, a, b, u, **k: djmpc.GammaDDPC(d, causal=True, **betas(a, b, u), **k),
        TWO,
    ),
    "RobustHankel": (lambda d, a, b, u, **k: djmpc.RobustHankel(d, **lambdas(a, b, u), **k), TWO),
    "DeePC": (lambda d, a, b, u, **k: djmpc.DeePC(d, **lambdas(a, b, u), **k), TWO),
    "LowRankHankel": (
        lambda d, a, b, u, **k: djmpc.LowRankHankel(d, order=4, **lambdas(a, b, u), **k),
        TWO,
    ),
    "Segmented": (
        lambda d, a, b, u, lag, horizon: djmpc.Segmented(
            djmpc.RobustHankel(d, lag=lag, horizon=10, **lambdas(a, b, u)), horizon=horizon
        ),
        TWO,
    ),
}


def lambdas(a: Array, b: Array, units: dict[str, Array]) -> dict[str, Array]:
    return {"lambda_alpha": a * units["alpha"], "lambda_sigma": a * b * units["Q"]}


def betas(a: Array, b: Array, units: dict[str, Array]) -> dict[str, Array]:
    return {"beta_2": a * units["alpha"] / b, "beta_3": a * units["alpha"]}


class Given(Predictor):
    """A finished record, so that the schemes share one compilation of each closed loop."""

    record: Prediction
    shape: Sizes = eqx.field(static=True)
    lag: int = eqx.field(static=True)
    horizon: int = eqx.field(static=True)

    @property
    def sizes(self) -> Sizes:
        return self.shape

    def prediction(self) -> Prediction:
        return self.record


def keys_for(first: int, count: int) -> PRNGKeyArray:
    return jax.vmap(lambda i: jax.random.fold_in(KEY, i))(jnp.arange(first, first + count))


@eqx.filter_jit
def logged(case: Benchmark, length: int, noise: Array, key: PRNGKeyArray) -> djmpc.Trajectory:
    keys = jax.random.split(key)
    u = case.amplitude * djmpc.signals.uniform(length, case.plant.inputs, key=keys[0])
    return djmpc.record(case.plant, u, noise=djmpc.GaussianNoise(noise), key=keys[1])


def build(
    case: Benchmark, builder: Builder, data: djmpc.Trajectory, weights: Array, noise: Array
) -> Predictor:
    units = {"noise": noise, "Q": case.Q, "alpha": case.Q * len(data) * noise**2}
    return builder(data, *weights, units, lag=case.lag, horizon=case.horizon)


@eqx.filter_jit
def record_of(
    case: Benchmark, builder: Builder, data: djmpc.Trajectory, weights: Array, noise: Array
) -> Given:
    predictor = build(case, builder, data, weights, noise)
    sizes = predictor.sizes
    found = predictor.prediction().uncentred(sizes)
    spread, penalty = found.spread, found.penalty
    if spread.shape[1] > len(spread):
        spread = jnp.linalg.qr(spread.T, mode="r").T
    if len(penalty) > sizes.regressors:
        penalty = jnp.linalg.qr(penalty, mode="r")
    spread = jnp.pad(spread, ((0, 0), (0, len(spread) - spread.shape[1])))
    penalty = jnp.pad(penalty, ((0, sizes.regressors - len(penalty)), (0, 0)))
    record = Prediction.of(
        found.gain, found.status, spread=spread, penalty=penalty, extra=found.extra
    )
    return Given(record, sizes, sizes.lag, sizes.horizon)


@eqx.filter_jit
def cost_of(case: Benchmark, predictor: Predictor, noise: Array, key: PRNGKeyArray) -> Array:
    controller = djmpc.MPC(predictor, djmpc.QuadraticCost(case.Q, case.R), **case.parts)
    past, noisy = at_rest(case.lag, *predictor.sizes[:2]), djmpc.GaussianNoise(noise)
    run = djmpc.simulate(
        case.plant,
        controller,
        case.reference,
        steps=case.steps,
        past=past,
        noise=noisy,
        key=jax.random.fold_in(key, 1),
    )
    return run.cost(case.Q, case.R)


def tuned_costs(cost: Callable[..., Array], grid: list, logs: list) -> np.ndarray:
    def costs(weights: tuple[float, float], runs: list) -> np.ndarray:
        return np.nan_to_num([cost(data, np.array(weights), key) for data, key in runs], nan=np.inf)

    best = min(grid, key=lambda weights: np.log(costs(weights, logs[:TRAINING])).mean())
    return costs(best, logs[TRAINING:])


def compare_predictors(claims: Claims) -> None:
    lines, ratios = ["plant,noise,samples,predictor,median,low,high"], {}
    for plant, case in BENCHMARKS.items():
        model = djmpc.StateSpace(case.plant, lag=case.lag, horizon=case.horizon)
        ideal = cost_of(case, model, jnp.array(0.0, float), KEY)
        for length, level in itertools.product(case.lengths, case.noises):
            noise = jnp.array(level, float)
            logs = [
                (logged(case, length, noise, key), key) for key in keys_for(0, TRAINING + TESTING)
            ]
            found = {"true model": [cost_of(case, model, noise, key) for _, key in logs[TRAINING:]]}
            for name, (builder, grid) in SCHEMES.items():

                def cost(
                    data: djmpc.Trajectory,
                    weights: Array,
                    key: PRNGKeyArray,
                    b: Builder = builder,
                    c: Benchmark = case,
                    n: Array = noise,
                ) -> Array:
                    return cost_of(c, record_of(c, b, data, weights, n), n, key)

                found[name] = tuned_costs(cost, grid, logs)
            if (plant, length) == ("transmission", case.lengths[0]):  # Its QP grows with the data.
                found["SparseHankel"] = tuned_costs(
                    eqx.Partial(sparse_cost, case, noise), ONE[1:5], logs
                )
            for name, costs in found.items():
                ordered = np.sort(costs) / float(ideal)
                outside = int(stats.binom.ppf(0.025, TESTING, 0.5)) - 1  # 95% for the median.
                figures = np.median(ordered), ordered[outside], ordered[-1 - outside]
                lines.append(
                    f"{plant},{level},{length},{name}," + ",".join(f"{x:.4g}" for x in figures)
                )
                ratios.setdefault(name, {})[plant, level, length] = figures
    Path("results").mkdir(exist_ok=True)
    Path("results/regularizers.csv").write_text("\n".join(lines) + "\n")
    print(
        "Wrote results/regularizers.csv\n\nMedian cost over the ideal [95% interval] at the "
        "middle noise and length; then the"
    )
    print("geometric mean over all nine settings.")
    for name, table in ratios.items():
        cells = []
        for plant, case in BENCHMARKS.items():
            middle = table.get((plant, case.noises[1], case.lengths[1]))
            overall = [figures[0] for key, figures in table.items() if key[0] == plant]
            cells.append(
                "{:.3f} [{:.3f}, {:.3f}]; ".format(*middle) + f"{stats.gmean(overall):.3f}"
                if middle
                else ""
            )
        print(f"| {name} | " + " | ".join(cells) + " |")
    for name in ("RobustHankel", "SparseHankel"):
        print(
            name,
            "on the shortest transmission logs:",
            [round(float(ratios[name][key][0]), 3) for key in ratios["SparseHankel"]],
        )
    worst = max(min(ratios[name][key][0] for name in SCHEMES) for key in ratios["SPC"])
    claims.check(
        np.isfinite(worst),
        f"In every setting the best predictor is within {worst:.2f} times the ideal",
    )


@eqx.filter_jit
def sparse_cost(
    case: Benchmark, noise: Array, data: djmpc.Trajectory, weights: Array, key: PRNGKeyArray
) -> Array:
    price = weights[0] * case.Q * noise**2 * len(data) ** 0.5
    sizes = {"lag": case.lag, "horizon": case.horizon}
    return cost_of(
        case,
        djmpc.SparseHankel(data, lambda_alpha=price, lambda_sigma=100 * case.Q, **sizes),
        noise,
        key,
    )


def twelve_weights(weights: dict[str, Array], key: PRNGKeyArray) -> Array:
    """A-fresh with λα, λσ, and for each channel Q, R, a move weight, S and T free."""
    keys, w = jax.random.split(key), list(weights.values())
    Q, R, move, S, T = (jnp.stack(w[i : i + 2]) for i in range(2, 12, 2))
    controller = tank_controller(
        tank_data(keys[0]), w[0], w[1], terminal=djmpc.ArtificialEquilibrium(S, T)
    )
    cost = djmpc.QuadraticCost(Q, R) + djmpc.InputMoveCost(move)
    return tank_run(controller.replace(cost=cost), keys[1]).cost(3.0, 1e-4)


def compare_search(claims: Claims) -> None:
    many = [10.0, 10.0, 3.0, 3.0, 1e-2, 1e-2, 1e-2, 1e-2, 100.0, 100.0, 1.0, 1.0]
    problems = {
        fresh_cost: {"lambda_alpha": 10.0, "lambda_sigma": 10.0},
        twelve_weights: {f"{i:02}": v for i, v in enumerate(many)},
    }
    for loss, start in problems.items():
        centre, rng = np.log10(list(start.values())), np.random.default_rng(0)

        def mean(
            logarithms: np.ndarray,
            runs: int,
            key: PRNGKeyArray = KEY,
            loss: Any = loss,
            names: Any = start,
        ) -> float:
            bound = eqx.Partial(
                loss, dict(zip(names, map(jnp.asarray, 10**logarithms), strict=True))
            )
            return float(
                np.nan_to_num(
                    djmpc.monte_carlo(bound, runs=runs, key=key, chunk_size=4).mean(), nan=np.inf
                )
            )

        djmpc.tune(loss, start, key=KEY, steps=1, starts=1)  # No side's time includes compilation.
        mean(centre, 8)
        budget, tuned = timed(lambda loss=loss, start=start: djmpc.tune(loss, start, key=KEY))
        winners, deadline, tried = (
            {"gradient": np.log10(list(map(float, tuned.params.values())))},
            time.perf_counter() + budget,
            [],
        )
        while time.perf_counter() < deadline:  # The same range as that of tune's starts.
            point = centre + rng.uniform(-3, 3, len(centre))
            tried.append((mean(point, 8), point))
        winners["random"] = min(tried, key=lambda pair: pair[0])[1]
        levels = max(2, int(len(tried) ** (1 / len(centre))))
        grid = np.array(
            list(
                itertools.product(
                    np.linspace(-3, 3, levels + 2)[1:-1]
                    if levels == 2
                    else np.linspace(-3, 3, levels),
                    repeat=len(centre),
                )
            )
        )
        winners["grid"] = min(
            centre + rng.permutation(grid)[: len(tried)], key=lambda point: mean(point, 8)
        )
        costs = {name: mean(point, 256, jax.random.key(1)) for name, point in winners.items()}
        text = ", ".join(f"{name} {cost:.2f}" for name, cost in costs.items())
        claims.check(
            costs["gradient"] < mean(centre, 256, jax.random.key(1)),
            f"{len(start)} parameters, {budget:.0f} s or {len(tried)} points each, cost on new "
            f"runs: {text}",
        )


if __name__ == "__main__":
    found = Claims()
    if sys.argv[1:] != ["search"]:
        compare_predictors(found)
    if sys.argv[1:] != ["predictors"]:
        compare_search(found)
    found.finish()
