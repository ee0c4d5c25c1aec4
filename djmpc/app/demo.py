"""The demonstration: tune a controller for the four-tank from one noisy experiment."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from djmpc.controllers.mpc import MPC
from djmpc.data.drawing import draw
from djmpc.data.signals import uniform
from djmpc.plants import four_tank
from djmpc.plants.noise import BoundedNoise
from djmpc.predictors.robust import RobustHankel
from djmpc.problem.constraints import InputBounds
from djmpc.problem.costs import QuadraticCost
from djmpc.problem.reference import Reference
from djmpc.problem.terminal import TerminalEquality
from djmpc.studies.monte_carlo import monte_carlo
from djmpc.studies.run import Run
from djmpc.studies.simulation import record, simulate
from djmpc.studies.tuning import Tuned, tune

_Q, _R = 3.0, 1e-4


def demo(picture: Path, *, seed: int, runs: int, say: Callable[[str], None]) -> dict[str, Any]:
    """Record, tune, compare and draw. Return the figures before and after tuning."""
    input_key, noise_key, tuning_key, study_key = jax.random.split(jax.random.key(seed), 4)
    plant, noise = four_tank(), BoundedNoise(0.002)
    reference = Reference(u=1.0, y=plant.steady_output(1.0))

    say("Recording 400 noisy samples of the four-tank")
    data = record(plant, uniform(400, 2, key=input_key), noise=noise, key=noise_key)

    def closed_loop(weights: dict[str, Any], key: PRNGKeyArray) -> Run:
        controller = MPC(
            RobustHankel(data, lag=4, horizon=30, **weights),
            QuadraticCost(_Q, _R),
            constraints=[InputBounds(-1.2, 2.0)],
            terminal=TerminalEquality(),
        )
        return simulate(plant, controller, reference, steps=300, noise=noise, key=key)

    say("Tuning lambda_alpha and lambda_sigma through the closed loop")
    poor = {name: jnp.array(10.0, float) for name in ("lambda_alpha", "lambda_sigma")}
    tuned = tune(lambda weights, key: closed_loop(weights, key).cost(_Q, _R), poor, key=tuning_key)

    say(f"Running {runs:,} closed loops of 300 steps, before and after")
    settings = {"before": poor, "after": tuned.params}
    studies = {
        name: monte_carlo(eqx.Partial(closed_loop, weights), runs=runs, key=study_key)
        for name, weights in settings.items()
    }
    _draw(studies, tuned, picture)
    return {name: _figures(settings[name], study) for name, study in studies.items()}


def _figures(weights: dict[str, Array], study: Run) -> dict[str, float]:
    return {
        **{name: float(value) for name, value in weights.items()},
        "mean cost": float(study.cost(_Q, _R).mean()),
        "final error": float(np.abs(study.y - study.y_reference)[:, -100:].max()),
        "failed solves": int(np.sum(~study.ok)),
    }


def _draw(studies: dict[str, Run], tuned: Tuned, picture: Path) -> None:
    layout: Any = [["level 1", "level 2"], ["pump 1", "tuning"]]
    figure, axes = plt.subplot_mosaic(layout, figsize=(10, 6), layout="constrained")
    time = np.arange(300)
    for (name, study), color in zip(studies.items(), ("C3", "C0"), strict=True):
        draw(axes["level 1"], time, study.y[..., 0], color=color, label=f"{name} tuning")
        draw(axes["level 2"], time, study.y[..., 1], color=color)
        draw(axes["pump 1"], time, study.u[..., 0], color=color, held=True)
    for name, target in zip(layout[0], studies["after"].y_reference[0, 0], strict=True):
        axes[name].axhline(target, color="k", linestyle="--", linewidth=0.8, label="setpoint")
    for name in ("level 1", "level 2", "pump 1"):
        axes[name].set(xlabel="sample", ylabel=name)
    axes["level 1"].legend()
    for i, history in enumerate(tuned.histories[1:]):
        axes["tuning"].plot(
            history, color="0.7", linewidth=0.8, label=None if i else "other starts"
        )
    axes["tuning"].plot(tuned.histories[0], color="C3", label="given start")
    axes["tuning"].plot(tuned.history, color="C0", label="winning start")
    axes["tuning"].set(xlabel="gradient step", ylabel="closed-loop cost", ylim=(15, 60))
    axes["tuning"].legend()
    runs = len(studies["after"].y)
    figure.suptitle(f"Four-tank from noisy data: median and 5% to 95% band of {runs:,} runs")
    figure.savefig(picture, dpi=110)
    plt.close(figure)
