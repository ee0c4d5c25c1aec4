"""`djmpc study`: controllers on one plant, with the same data and noise in each run."""

import csv
import inspect
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from djmpc import plants
from djmpc.app.report import Report, Section
from djmpc.app.settings import check_keys, read_toml
from djmpc.arrays import as_count
from djmpc.controllers.mpc import MPC
from djmpc.data import signals
from djmpc.data.drawing import draw, new_figure
from djmpc.data.trajectory import Trajectory
from djmpc.deploy.storage import parts
from djmpc.files import write_atomically
from djmpc.plants.noise import BoundedNoise, GaussianNoise
from djmpc.problem.costs import QuadraticCost
from djmpc.problem.reference import Reference
from djmpc.studies.monte_carlo import monte_carlo
from djmpc.studies.simulation import record, simulate

_PLANTS = {
    name: getattr(plants, name)
    for name in ("four_tank", "boeing_747", "flexible_transmission", "LinearPlant")
}
_NOISES = {"BoundedNoise": BoundedNoise, "GaussianNoise": GaussianNoise}
_SIGNALS = {name: getattr(signals, name) for name in signals.__all__}


def study(path: Path, table: Path, seed: int | None, say: Callable[[str], None]) -> Report:
    """Run the study in the file `path`, write a row a run to `table`, and return the report."""
    spec = read_toml(path)
    check_keys(
        spec,
        str(path),
        ["plant", "excitation", "reference", "cost", "steps", "runs", "controllers"],
        ["noise", "seed"],
    )
    plant, noise = (
        _make(spec["plant"], "plant", _PLANTS),
        _make(spec["noise"], "noise", _NOISES) if "noise" in spec else None,
    )
    check_keys(spec["reference"], "reference", [], ["u", "y", "preview"])
    check_keys(spec["cost"], "cost", ["Q", "R"])
    if not isinstance(spec["controllers"], dict) or not spec["controllers"]:
        raise ValueError("The study needs at least one table such as [controllers.name].")
    reference = Reference(**spec["reference"])
    seed = as_count(spec.get("seed", 0) if seed is None else seed, "seed", 0)

    def logged(key: PRNGKeyArray) -> Trajectory:
        keys = jax.random.split(key)
        u = _make(spec["excitation"], "excitation", _SIGNALS, channels=plant.inputs, key=keys[0])
        return record(plant, u, noise=noise, key=keys[1])

    def build(name: str, data: Trajectory) -> MPC:
        given, place = spec["controllers"][name], f"controllers.{name}"
        check_keys(
            given,
            place,
            ["predictor"],
            ["cost", "constraints", "terminal", "steps_per_solve", "solver"],
        )
        made = {
            key: _make(value, f"{place}.{key}", parts(), data=data, model=plant)
            for key, value in given.items()
        }
        made.setdefault("cost", QuadraticCost(**spec["cost"]))
        return MPC(**made)

    def experiment(name: str, key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        keys = jax.random.split(key)
        run = simulate(
            plant,
            build(name, logged(keys[0])),
            reference,
            steps=spec["steps"],
            noise=noise,
            key=keys[1],
        )
        return run.cost(**spec["cost"]), (~run.ok).sum(), run.y

    for name in spec["controllers"]:  # On concrete data a mistake is an error, before any long run.
        build(name, logged(jax.random.key(seed)))
    results = {}
    for name in spec["controllers"]:
        say(f"Running {name}")
        results[name] = monte_carlo(
            eqx.Partial(experiment, name), runs=spec["runs"], key=jax.random.key(seed)
        )
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerow(["controller", "run", "cost", "failed_solves"])
    for name, (costs, failed, _) in results.items():
        writer.writerows(
            (name, i, *pair)
            for i, pair in enumerate(zip(costs.tolist(), failed.tolist(), strict=True))
        )
    write_atomically(table, text.getvalue().encode())
    return _report(path.name, results, seed)


def _make(node: Any, place: str, kinds: dict[str, Any], **available: Any) -> Any:
    """Build a table such as {type = "SPC", lag = 4, ...}. `available` fills what it cannot give."""
    if isinstance(node, list):
        return [_make(item, place, kinds, **available) for item in node]
    if not isinstance(node, dict):
        if place in ("plant", "noise", "excitation"):
            raise ValueError(f"{place} must be a table with a type: one of {', '.join(kinds)}.")
        return node
    if (kind := kinds.get(str(node.get("type")))) is None or inspect.isabstract(kind):
        usable = sorted(name for name, found in kinds.items() if not inspect.isabstract(found))
        raise ValueError(
            f"{place} has the type {node.get('type')!r}. Choose from {', '.join(usable)}."
        )
    parameters = dict(
        inspect.signature(kind.__init__ if inspect.isclass(kind) else kind).parameters
    )
    filled = {name: value for name, value in available.items() if name in parameters}
    open_ones = {
        n: p.default is p.empty for n, p in parameters.items() if n != "self" and n not in filled
    }
    check_keys(
        node,
        place,
        ["type", *(n for n in open_ones if open_ones[n])],
        [n for n in open_ones if not open_ones[n]],
    )
    return kind(
        **filled,
        **{k: _make(v, f"{place}.{k}", kinds, **available) for k, v in node.items() if k != "type"},
    )


def _report(title: str, results: dict[str, Any], seed: int) -> Report:
    head, rows = ["controller", "mean cost", "± 95%", "median", "failed solves"], []
    outputs = next(iter(results.values()))[2].shape[2]
    figure, axes = new_figure(outputs)
    for i, (name, (costs, failed, y)) in enumerate(results.items()):
        costs = np.where(np.isfinite(costs), costs, np.inf)
        with np.errstate(all="ignore"):
            margin = 1.96 * costs.std() / np.sqrt(max(len(costs) - 1, 1))
        rows.append(
            [name, float(costs.mean()), float(margin), float(np.median(costs)), int(failed.sum())]
        )
        for j, ax in enumerate(axes):
            draw(
                ax, np.arange(y.shape[1]), y[..., j], color=f"C{i}", label=name.replace("$", r"\$")
            )
            ax.set_ylabel(f"y[{j}]")
    axes[0].legend()
    axes[-1].set_xlabel("time [samples]")
    best, runs = min(rows, key=lambda row: row[1]), len(next(iter(results.values()))[0])
    method = (
        f"{runs} runs with seed {seed}. Each run records new data, and all controllers get the "
        "same data and noise."
    )
    verdict = f"{best[0]} has the lowest mean cost, {best[1]:.4g} ± {best[2]:.2g}."
    facts = {"seed": seed, "controllers": [dict(zip(head, row, strict=True)) for row in rows]}
    return Report(
        title, True, verdict, [Section("Closed-loop cost", [method], [head, *rows], figure)], facts
    )
