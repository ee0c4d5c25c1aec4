"""`djmpc design`: from a log to a tuned controller."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from matplotlib.figure import Figure

from djmpc.analysis.diagnosis import diagnose
from djmpc.app.inspection import time_axis
from djmpc.app.report import Report, Section
from djmpc.controllers.mpc import MPC
from djmpc.data.drawing import draw, new_figure
from djmpc.data.logs.reader import Log
from djmpc.data.trajectory import Trajectory
from djmpc.identification.arx import long_lag
from djmpc.identification.assessment import Candidate
from djmpc.identification.selection import select_predictor
from djmpc.identification.surrogates import Surrogates
from djmpc.predictors.interface import Predictor
from djmpc.predictors.offset_free import OffsetFree
from djmpc.predictors.rescaled import Rescaled
from djmpc.predictors.segmented import Segmented
from djmpc.predictors.spc import SPC
from djmpc.problem.constraints import InputBounds, MeasuredDisturbance, OutputBounds
from djmpc.problem.costs import InputMoveCost, QuadraticCost
from djmpc.problem.parts import Constraint
from djmpc.problem.reference import Reference
from djmpc.problem.soft import Soft
from djmpc.studies.domains import Bounded
from djmpc.studies.monte_carlo import monte_carlo
from djmpc.studies.run import Run
from djmpc.studies.simulation import simulate
from djmpc.studies.tuning import tune

_RUNS = 64
_SETTLED = 0.1
"""The median final error that passes, as a share of an output's logged range."""


@dataclass(frozen=True)
class Goals:
    """What the user asks for, in the log's units. None stands for the default."""

    setpoint: Sequence[float] | None = None
    input_min: Sequence[float] | None = None
    input_max: Sequence[float] | None = None
    output_min: Sequence[float] | None = None
    output_max: Sequence[float] | None = None
    effort: float = 0.1
    disturbances: int = 0
    """How many of the last inputs are measured disturbances."""

    def values(self, name: str, default: np.ndarray) -> np.ndarray:
        """Return a goal with one value for each of its channels."""
        given = default if getattr(self, name) is None else np.atleast_1d(getattr(self, name))
        if len(given) not in (1, len(default)):
            raise ValueError(
                f"--{name.replace('_', '-')} has {len(given)} values. Give 1, or {len(default)}: "
                "one a channel."
            )
        return np.broadcast_to(np.asarray(given, float), default.shape)


def design(
    log: Log, checked: Report, best: Candidate, goals: Goals, seed: int, say: Callable[[str], None]
) -> tuple[MPC, Report]:
    """Tune a controller on surrogates of the plant. Its report ends with `checked`."""
    data = [item for item in log.experiments if len(item) > best.lag + len(best.fit)]
    u, y = (np.vstack([getattr(item, name) for item in data]) for name in "uy")
    steered, horizon = u.shape[1] - goals.disturbances, len(best.fit)
    setpoint = goals.values("setpoint", y.mean(axis=0))
    if not goals.effort > 0:
        raise ValueError(f"--effort must be positive, but is {goals.effort}.")
    constraints, (lowest, highest), limits = _constraints(goals, u, y, steered)
    centre, scale = np.hstack([u, y]).mean(axis=0), np.hstack([u, y]).std(axis=0)
    u_weight = np.r_[u.var(axis=0)[:steered] ** -1, np.zeros(goals.disturbances)]
    predictor, weights = _predictor(data, best, centre, scale)

    def move(p: dict[str, Array]) -> Array:
        return goals.effort / 2 + p["move"]  # A floor, since tuning trusts the surrogates too far.

    def build(p: dict[str, Array]) -> MPC:
        inner = predictor
        for name in weights:
            inner = eqx.tree_at(lambda model, name=name: getattr(model, name), inner, p[name])
        cost = QuadraticCost(1 / y.var(axis=0), 0.0) + InputMoveCost(
            move(p) * u_weight + (u_weight == 0) / u.var(axis=0)
        )
        return MPC(
            OffsetFree(Rescaled(inner, centre, scale), p["rate"]), cost, constraints=constraints
        )

    surrogates = Surrogates(
        data, min(long_lag(data, best.lag), 2 * best.lag), np.random.default_rng(seed)
    )
    steps, keys = 8 * horizon, jax.random.split(jax.random.key(seed))

    def loss(p: dict[str, Array], key: PRNGKeyArray) -> Array:
        run = _run(surrogates, build(p), jnp.asarray(setpoint), steps, key)
        beyond = (run.y - jnp.clip(run.y, limits[0][None], limits[1][None])) ** 2 / y.var(axis=0)[
            None
        ]
        moves = jnp.diff(run.u, axis=0) ** 2 * u_weight[None]
        return jnp.log(
            run.cost(1 / y.var(axis=0)) + 100 * beyond.sum() + goals.effort * moves.sum() + 1e-3
        )

    say("Tuning in closed loop on surrogate models")
    start = {"move": goals.effort, "rate": Bounded(0.02, 0.002, 0.3), **weights}
    tuned = tune(loss, start, key=keys[0], steps=36, starts=6).params
    controller = build(tuned)
    say("Testing on new runs")
    runs = monte_carlo(
        lambda key: _run(surrogates, controller, jnp.asarray(setpoint), steps, key),
        runs=_RUNS,
        key=keys[1],
    )

    errors = np.median(np.abs(np.mean(runs.y[:, -horizon:], axis=1) - setpoint[None]), axis=0)
    radius, failed = diagnose(controller).spectral_radius, int(np.sum(~runs.ok))
    names = data[0].output_names
    problems = [
        f"{n} stays {e:.3g} from its setpoint"
        for n, e, r in zip(names, errors, np.ptp(y, axis=0), strict=True)
        if not e < _SETTLED * r
    ]
    problems += [f"{failed} solves fail"] * (failed > 0) + [
        f"the loop is unstable (spectral radius {radius:.3f})"
    ] * (radius > 1 + 1e-6)
    verdict = (
        "The controller reaches the setpoint on surrogate models fitted to the log. It has not "
        "met the real plant: commission it with care."
    )
    if problems:
        verdict = (
            f"Do not use this controller yet: on surrogate models {', and '.join(problems)}. "
            "Check that the setpoint is within the inputs' reach."
        )
    outside = (setpoint < y.min(axis=0)) | (setpoint > y.max(axis=0))
    verdict += "".join(
        f" The setpoint of {names[i]} is outside the logged range." for i in np.flatnonzero(outside)
    )

    method = (
        f"The surrogates are {len(surrogates.thetas)} linear models fitted to resampled parts of "
        "the log. They "
        f"are not the plant. Each of {_RUNS} runs starts from a logged moment; the plot shows the "
        "median and 5% to 95%."
    )
    outcome = [
        ["output", "setpoint", "median final error"],
        *zip(log.output_labels, setpoint, errors, strict=True),
    ]
    settings = {
        "predictor": "chained SPC" if best.chained else "RobustHankel",
        "lag": best.lag,
        "horizon": horizon,
    }
    settings |= {name: float(value) for name, value in (tuned | {"move": move(tuned)}).items()}
    ranges = [
        [f"range of {log.input_labels[i]}", f"{lowest[i]:.4g} to {highest[i]:.4g}"]
        for i in range(steered)
    ]
    sections = [
        Section(
            "Closed loop on surrogates", [method], outcome, _draw(log, runs, setpoint, steered)
        ),
        Section(
            "The controller",
            [_usage(setpoint, data[0], steered)],
            [["setting", "value"], *settings.items(), *ranges],
        ),
    ]
    facts = (
        checked.facts
        | settings
        | {"setpoint": setpoint.tolist(), "final_error": errors.tolist(), "spectral_radius": radius}
    )
    return controller, Report(
        checked.title, not problems, verdict, sections + checked.sections, facts
    )


def _run(
    surrogates: Surrogates, controller: MPC, setpoint: Array, steps: int, key: PRNGKeyArray
) -> Run:
    """Close the loop on one of the models, from a window of the log, with its disturbances."""
    scenario = surrogates.draw(controller.sizes.lag, steps, key)
    return simulate(
        scenario.plant,
        controller,
        Reference(scenario.logged_inputs, setpoint, preview=False),
        steps=steps,
        x0=scenario.x0,
        past=scenario.past,
        noise=scenario.noise,
        key=scenario.noise_key,
    )


def _constraints(
    goals: Goals, u: np.ndarray, y: np.ndarray, steered: int
) -> tuple[list[Constraint], Any, Any]:
    """Return the constraints, and the bounds on the inputs and the outputs."""
    endless, free = np.full(y.shape[1], np.inf), np.full(goals.disturbances, np.inf)
    inputs = (
        goals.values("input_min", u.min(axis=0)[:steered]),
        goals.values("input_max", u.max(axis=0)[:steered]),
    )
    outputs = goals.values("output_min", -endless), goals.values("output_max", endless)
    constraints: list[Constraint] = [InputBounds(np.r_[inputs[0], -free], np.r_[inputs[1], free])]
    if np.isfinite(outputs).any():
        constraints.append(Soft(OutputBounds(*outputs), 1e3 / y.var(axis=0).min()))
    if goals.disturbances:
        constraints.append(MeasuredDisturbance(range(steered, u.shape[1])))
    return constraints, inputs, outputs


def _predictor(
    data: Sequence[Trajectory], best: Candidate, centre: np.ndarray, scale: np.ndarray
) -> tuple[Predictor, dict[str, Array]]:
    """Return the chosen predictor on standardised data, and its weights."""
    standard = []
    for item in data:
        u, y = np.split((np.hstack([item.u, item.y]) - centre) / scale, [item.u.shape[1]], axis=1)
        standard.append(
            Trajectory(
                u, y, input_names=item.input_names, output_names=item.output_names, dt=item.dt
            )
        )
    if best.chained:
        return Segmented(
            SPC(standard, lag=best.lag, horizon=1, affine=True), horizon=len(best.fit)
        ), {}
    found = select_predictor(
        standard, horizon=len(best.fit), lags=[best.lag], affine=True
    ).predictor
    return found, {"lambda_alpha": found.lambda_alpha, "lambda_sigma": found.lambda_sigma}


def _usage(setpoint: np.ndarray, example: Trajectory, steered: int) -> str:
    text = (
        "Load it with djmpc.load and run it with djmpc.RealTime, with "
        f"Reference(y={setpoint.round(4).tolist()}). "
    )
    text += (
        f"Its inputs are {', '.join(example.input_names)}, in the log's units and at the log's "
        "sample time."
    )
    if measured := example.input_names[steered:]:
        text += (
            f" Give the present value of {', '.join(measured)} in the same columns of Reference.u."
        )
    return text


def _draw(log: Log, runs: Run, setpoint: np.ndarray, steered: int) -> Figure:
    labels = log.output_labels + log.input_labels[:steered]
    figure, axes = new_figure(len(labels), height=1.4)
    (time, label), signals = (
        time_axis(log, runs.y.shape[1]),
        np.concatenate([runs.y, runs.u], axis=2),
    )
    for i, (ax, name) in enumerate(zip(axes, labels, strict=True)):
        draw(
            ax,
            time,
            signals[..., i],
            held=i >= len(setpoint),
            color="C0" if i < len(setpoint) else "C1",
        )
        if i < len(setpoint):
            ax.axhline(setpoint[i], color="k", linestyle="--", linewidth=0.8)
        ax.set_ylabel(name, parse_math=False)
    axes[-1].set_xlabel(label, parse_math=False)
    return figure
