"""Tune parameters by the gradient of a loss, usually through closed loops."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from djmpc.arrays import as_count, as_key
from djmpc.compilation import is_tracing
from djmpc.data.drawing import new_figure
from djmpc.studies.execution import Program, map_runs, progress_bar
from djmpc.studies.objectives import Mean
from djmpc.studies.parameters import Parameters

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HELD_OUT_BATCHES = 4
_ROUNDS = (1 / 6, 5 / 12, 3 / 4, 1.0)
"""After these fractions of the steps the starts are judged, and the worse half of them stop."""


@dataclass(frozen=True)
class Tuned:
    """What `tune` found."""

    params: Any
    """The parameters that did best on held-out keys, in the structure that was given."""
    loss: float
    """Their objective on those keys. They were chosen by it, so it is slightly optimistic."""
    initial_loss: float
    """The objective of the given parameters on the same keys."""
    history: np.ndarray
    """The training objective at each step of the winning start; inf if no run was finite."""
    histories: tuple[np.ndarray, ...]
    """The same for every start, the given one first, until it was stopped."""
    diverged: int
    """Training runs that were left out because their loss was NaN or inf."""

    def plot(self) -> "Figure":
        """Draw the objective against the step for every start, and return the figure."""
        figure, (ax,) = new_figure(1, height=3)
        for history in self.histories:
            ax.plot(history, color="0.75", linewidth=0.8)
        ax.plot(self.history, color="C0", label="winning start")
        ax.axhline(self.loss, color="k", linestyle="--", linewidth=0.8, label="held out")
        ax.set(xlabel="step", ylabel="objective")
        if min(history.min() for history in self.histories) > 0:
            ax.set_yscale("log")
        ax.legend()
        return figure


def tune(
    loss: Callable[[Any, PRNGKeyArray], Any],
    params: Any,
    *,
    key: PRNGKeyArray,
    where: Callable[[Any], Any] | None = None,
    steps: int = 60,
    runs: int = 8,
    starts: int = 8,
    optimizer: optax.GradientTransformation | None = None,
    objective: Callable[[Any], Array] | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Tuned:
    """Minimise the objective of `loss(params, key)` over fresh keys at every step.

    Several starts descend side by side, since closed-loop costs have more than one valley. They
    are compared on keys that training never sees, and the result is never worse there than the
    given parameters. A run whose loss is not finite is left out of its step.

    Parameters
    ----------
    loss
        Returns one number for one run. It is yours alone: tuning Q and R does not change it.
    params
        Any pytree, such as a dict, a controller or a network. A positive leaf stays positive and
        a positive definite one stays so; `djmpc.domains` sets another domain for a leaf.
    where
        Picks what to tune, as for `equinox.tree_at`. By default every number, but of a
        controller only its positive weights.
    steps, runs, starts
        The optimiser's steps, the runs in each, and the starting points. Networks and free
        arrays are not scattered, so with only those there is one start.
    optimizer
        Any Optax optimiser that needs only gradients. It acts on unconstrained coordinates, such
        as logarithms. The default is Adam with a decaying step.
    objective
        One of `djmpc.objectives`, or any function of the stacked losses. The default is the mean.
    devices, progress
        As for `monte_carlo`. `runs` is rounded up to a multiple of the devices.
    """
    if is_tracing():
        raise ValueError("tune runs a Python loop. Call it outside jit, vmap and grad.")
    steps, key = as_count(steps, "steps"), as_key(key)
    devices = tuple(jax.devices() if devices is None else devices)
    runs = -(-as_count(runs, "runs") // len(devices)) * len(devices)
    parameters = Parameters(params, where)
    objective = Mean() if objective is None else objective
    optimizer = _default_optimizer(parameters, steps) if optimizer is None else optimizer
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    everyone = [
        _Descent(raw, optimizer.init(raw))
        for raw in parameters.starts(as_count(starts, "starts"), rng)
    ]
    evaluator = _Evaluator(loss, objective, parameters, key, runs, devices)
    update = jax.jit(lambda gradient, state, raw: _update(optimizer, gradient, state, raw))

    evaluator.judge(everyone[:1])
    initial, live = everyone[0].best_score, everyone
    ends = {max(1, round(fraction * steps)) for fraction in _ROUNDS}
    with progress_bar(steps, "tuning", "step", progress) as bar:
        for step in range(steps):
            for descent, (value, gradient) in zip(live, evaluator.train(live, step), strict=True):
                descent.advance(value, gradient, update)
            if step + 1 in ends:
                evaluator.judge(live)
                live = sorted(live, key=lambda d: d.best_score)[: max(2, len(live) // 2)]
            bar.set_postfix(objective=f"{min(d.history[-1] for d in live):.4g}", refresh=False)
            bar.update()

    best = live[0]
    if best.best_score[0] == _HELD_OUT_BATCHES * runs or not any(d.moved for d in everyone):
        raise ValueError(
            "The loss or its gradient was NaN or inf at every start. Check loss(params, key) and "
            "its gradient by themselves, and start where the closed loop is stable."
        )
    return Tuned(
        params=parameters.at([jnp.asarray(leaf) for leaf in best.best]),
        loss=np.inf if best.best_score[0] else best.best_score[1],
        initial_loss=np.inf if initial[0] else initial[1],
        history=np.array(best.history),
        histories=tuple(np.array(descent.history) for descent in everyone),
        diverged=evaluator.diverged,
    )


def _default_optimizer(parameters: Parameters, steps: int) -> optax.GradientTransformation:
    # Short memories: the gradient shrinks by orders of magnitude on the way from a poor start.
    adam = optax.adam(
        optax.cosine_decay_schedule(1.0, steps, alpha=0.02), b1=0.7, b2=0.9, eps=1e-20
    )
    sizes = [domain.step for domain in parameters.domains]
    scale = optax.stateless(lambda updates, _: jax.tree.map(jnp.multiply, updates, sizes))
    return optax.chain(adam, scale)


def _update(optimizer: optax.GradientTransformation, gradient: Any, state: Any, raw: Any) -> Any:
    updates, state = optimizer.update(gradient, state, raw)
    return optax.apply_updates(raw, updates), state


@dataclass
class _Descent:
    """One start's progress. A score is (held-out runs that diverged, objective of the rest)."""

    raw: Any
    state: Any
    previous: Any = None
    history: list[float] = field(default_factory=list)
    best: Any = None
    best_score: tuple[float, float] = (np.inf, np.inf)

    @property
    def moved(self) -> bool:
        return self.previous is not None

    def advance(self, value: float, gradient: Any, update: Callable[..., Any]) -> None:
        self.history.append(value)
        if np.isfinite(value) and all(np.isfinite(leaf).all() for leaf in gradient):
            self.previous = self.raw
            self.raw, self.state = jax.device_get(update(gradient, self.state, self.raw))
        elif self.moved:  # Retreat towards the last point that could be evaluated.
            self.raw = jax.tree.map(lambda a, b: np.asarray((a + b) / 2), self.raw, self.previous)


def _value_and_gradient(
    loss: Callable[[Any, PRNGKeyArray], Any],
    objective: Callable[[Any], Array],
    parameters: Parameters,
    raw: Any,
    key: PRNGKeyArray,
    indices: Array,
    devices: tuple[Any, ...],
) -> Any:
    def total(raw: Any) -> tuple[Array, Any]:
        params = parameters.at(raw)
        losses = map_runs(lambda key: loss(params, key), key, indices, devices)
        return objective(losses), losses

    return jax.value_and_grad(total, has_aux=True)(raw)


def _finite_runs(losses: Any) -> np.ndarray:
    leaves = jax.tree.leaves(losses)
    return np.all([np.isfinite(leaf).reshape(len(leaf), -1).all(axis=1) for leaf in leaves], axis=0)


class _Evaluator:
    """Evaluates starts side by side. Runs are numbered, and the first ones are held out."""

    def __init__(
        self,
        loss: Callable[[Any, PRNGKeyArray], Any],
        objective: Callable[[Any], Array],
        parameters: Parameters,
        key: PRNGKeyArray,
        runs: int,
        devices: tuple[Any, ...],
    ) -> None:
        self.diverged, self._objective, self._runs = 0, objective, runs
        self._call = lambda raw, indices: (loss, objective, parameters, raw, key, indices, devices)
        example = self._call([domain.raw() for domain in parameters.domains], self._batch(0))
        self._program = Program(_value_and_gradient, example, devices)

    def _batch(self, number: int) -> np.ndarray:
        return np.arange(number * self._runs, (number + 1) * self._runs, dtype=np.uint32)

    def train(self, descents: Sequence[_Descent], step: int) -> list[tuple[float, Any]]:
        """Return each start's objective and gradient on this step's runs."""
        batch, found = self._batch(_HELD_OUT_BATCHES + step), []
        results = list(self._program.map(self._call(descent.raw, batch) for descent in descents))
        for descent, ((value, losses), gradient) in zip(descents, results, strict=True):
            finite = _finite_runs(losses)
            self.diverged += int(np.sum(~finite))
            if finite.any() and not finite.all():
                # Masking would leave 0 · NaN in the gradient, so finite runs take their places.
                again = self._call(descent.raw, np.resize(batch[finite], len(batch)))
                (value, _), gradient = self._program(*again)
            found.append((float(value) if np.isfinite(value) else np.inf, gradient))
        return found

    def judge(self, descents: Sequence[_Descent]) -> None:
        """Score each start on the held-out runs, and remember its best point."""
        batches = [self._batch(number) for number in range(_HELD_OUT_BATCHES)]
        results = list(self._program.map(self._call(d.raw, b) for d in descents for b in batches))
        for i, descent in enumerate(descents):
            own = [losses for (_, losses), _ in results[i * len(batches) : (i + 1) * len(batches)]]
            losses = jax.tree.map(lambda *leaves: np.concatenate(leaves), *own)
            finite, value = _finite_runs(losses), np.inf
            if finite.any():
                value = float(self._objective(jax.tree.map(lambda x, f=finite: x[f], losses)))
            if (score := (float(np.sum(~finite)), value)) < descent.best_score:
                descent.best, descent.best_score = descent.raw, score
