"""Compare the three policies at equal numbers of samples, on seeds that chose nothing."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from common import Claims, save
from matplotlib.axes import Axes

from disk import policies
from disk.training import Curve, NewPolicy, train

_PLAIN = "Plain controller"
_NETWORK = "Network alone"
_LAYER = "Network and controller"
_METHODS: dict[str, NewPolicy] = {
    _PLAIN: policies.controller_alone,
    _NETWORK: policies.network_alone,
    _LAYER: policies.network_and_controller,
}
_RATES = (0.01, 0.02, 0.05, 0.1)
_DEVELOPMENT_SEEDS = range(4)
_REPORTED_SEEDS = range(100, 105)
_BUDGET = 10_000
_LONG_BUDGET = 40_000
"""No claim rests on it. It shows whether the network alone catches up."""

_Results = dict[str, list[Curve]]
"""For each method, a curve for each seed."""


def compare(claims: Claims) -> None:
    """Train every method in float32, print and plot the results, and check the claims."""
    with jax.enable_x64(False):
        _check_sizes(claims)
        results = {budget: _train_all(budget) for budget in (_BUDGET, _LONG_BUDGET)}
    _check_lead(claims, results[_BUDGET], over=_PLAIN, wins_needed=5)
    _check_lead(claims, results[_BUDGET], over=_NETWORK, wins_needed=4)
    _check_solves(claims, [curve for result in results.values() for curve in result[_LAYER]])

    figure, axes = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for ax, (budget, result) in zip(axes, results.items(), strict=True):
        _draw(ax, result)
        ax.set(title=f"A budget of {budget:,} samples", xlabel="samples, the log included")
    axes[0].set_ylabel("held-out cost: mean and range of the seeds")
    axes[0].legend()
    save(figure, "learning")


def _train_all(budget: int) -> _Results:
    print(f"\nHeld-out cost after {budget:,} samples")
    results = {}
    for name, method in _METHODS.items():
        rate = _best_rate(method, budget)
        curves = [train(method, seed, rate=rate, budget=budget) for seed in _REPORTED_SEEDS]
        costs = _final_costs(curves)
        failed = sum(curve.failed for curve in curves)
        by_seed = " ".join(f"{cost:.3f}" for cost in costs)
        print(f"{name:23} {costs.mean():.3f} ({by_seed}), rate {rate}, {failed} failed solves")
        results[name] = curves
    return results


def _best_rate(method: NewPolicy, budget: int) -> float:
    def mean_cost(rate: float) -> float:
        curves = [
            train(method, seed, rate=rate, budget=budget, checkpoints=1)
            for seed in _DEVELOPMENT_SEEDS
        ]
        return float(_final_costs(curves).mean())

    return min(_RATES, key=mean_cost)


def _final_costs(curves: list[Curve]) -> np.ndarray:
    return np.array([curve.costs[-1] for curve in curves])


def _check_sizes(claims: Claims) -> None:
    key = jax.random.key(0)
    alone = policies.parameter_count(policies.network_alone(key))
    with_layer = policies.parameter_count(policies.network_and_controller(key))
    claims.check(
        alone >= with_layer,
        f"The network alone has {alone} parameters, the policy with the layer {with_layer}",
    )


def _check_lead(claims: Claims, results: _Results, *, over: str, wins_needed: int) -> None:
    with_layer = _final_costs(results[_LAYER])
    other = _final_costs(results[over])
    wins = np.sum(with_layer < other)
    claims.check(
        with_layer.mean() < 0.75 * other.mean() and wins >= wins_needed,
        f"{over}: cost {other.mean():.3f} after {_BUDGET:,} samples. With the layer "
        f"{with_layer.mean():.3f}, and lower on {wins} of {len(other)} seeds",
    )


def _check_solves(claims: Claims, curves: list[Curve]) -> None:
    failed = sum(curve.failed for curve in curves)
    solves = sum(curve.solves for curve in curves)
    claims.check(failed <= solves / 1000, f"{failed} of the layer's {solves:,} solves failed")


def _draw(ax: Axes, results: _Results) -> None:
    for name, curves in results.items():
        samples = curves[0].samples
        costs = np.array([curve.costs for curve in curves])
        ax.plot(samples, costs.mean(axis=0), label=name)
        ax.fill_between(samples, costs.min(axis=0), costs.max(axis=0), alpha=0.2)
    ax.set_yscale("log")
    ax.locator_params(axis="x", nbins=5)
