"""Tune parameters by the gradient of a loss, usually through closed loops."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from djmpc.arrays import as_count, as_key
from djmpc.compilation import is_tracing
from djmpc.data.drawing import new_figure
from djmpc.problem.formulation import expect
from djmpc.studies.descent import Descent, Evaluator
from djmpc.studies.execution import as_devices, progress_bar
from djmpc.studies.objectives import Mean
from djmpc.studies.parameters import Parameters
from djmpc.studies.requirements import Requirements

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROUNDS = (1 / 6, 5 / 12, 3 / 4, 1.0)
"""After these fractions of the steps the starts are judged, and the worse half of them stop."""
_FINALISTS = 2
"""At least this many starts go on to the end."""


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
    """Training runs that were left out because their loss was NaN or inf, or most solves failed."""
    bad_gradients: int = 0
    """Steps, of all starts, at which the loss was finite and its gradient was not."""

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
    require: Requirements | None = None,
) -> Tuned:
    """Minimise the objective of `loss(params, key)` over fresh keys at every step.

    Several starts descend side by side, since closed-loop costs have more than one valley. They
    are compared on keys that training never sees, and the result is never worse there than the
    given parameters, if those meet the requirements. A run is left out of its step if its loss is
    not finite, or if most of its solves fail.

    Parameters
    ----------
    loss
        Returns one number for one run. It is yours alone: tuning Q and R does not change it.
    params
        Any pytree, such as a dict, a controller or a network. A positive leaf stays positive and
        a positive definite one stays so. A weight that holds zeros stays a weight. `djmpc.domains`
        sets another domain for a leaf.
    where
        Picks what to tune, as for `equinox.tree_at`. By default every number, but of a
        controller only its weights that are not all zero.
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
    require
        `Requirements` on the loop's long run. The result meets them, or there is an error.
    """
    if is_tracing():
        raise ValueError("tune runs a Python loop. Call it outside jit, vmap and grad.")
    expect(require, Requirements | None, "require", "Requirements(plant, max_radius=0.99)")
    steps = as_count(steps, "steps")
    key = as_key(key)
    devices = as_devices(devices)
    runs_a_device = math.ceil(as_count(runs, "runs") / len(devices))
    parameters = Parameters(params, where)
    evaluator_of = functools.partial(
        Evaluator,
        loss=loss,
        objective=Mean() if objective is None else objective,
        requirements=require,
        key=key,
        runs=runs_a_device * len(devices),
        devices=devices,
    )
    evaluator = evaluator_of(parameters=parameters)
    if (decided := parameters.with_weights_found(evaluator.works_at)) is not parameters:
        parameters = decided
        evaluator = evaluator_of(parameters=parameters)
    if optimizer is None:
        optimizer = _default_optimizer(parameters, steps)

    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    starting_points = parameters.starts(as_count(starts, "starts"), rng)
    descents = [Descent(raw, optimizer.init(raw)) for raw in starting_points]
    given = descents[0]
    evaluator.judge([given])
    initial_loss = given.best_score.loss
    given.raw = [
        np.asarray(domain.departure(), domain.value.dtype) for domain in parameters.domains
    ]

    winner = _race(descents, evaluator, optimizer, steps, progress)
    _report_trouble(winner, descents, evaluator)
    return Tuned(
        params=parameters.at([jnp.asarray(leaf) for leaf in winner.best]),
        loss=winner.best_score.loss,
        initial_loss=initial_loss,
        history=np.array(winner.history),
        histories=tuple(np.array(descent.history) for descent in descents),
        diverged=evaluator.diverged,
        bad_gradients=evaluator.bad_gradients,
    )


def _race(
    descents: Sequence[Descent],
    evaluator: Evaluator,
    optimizer: optax.GradientTransformation,
    steps: int,
    progress: bool | None,
) -> Descent:
    """Advance the descents side by side, stop the worse ones after each round, return the best."""
    update = _compiled_update(optimizer)
    round_ends = {max(1, round(fraction * steps)) for fraction in _ROUNDS}
    live = descents
    with progress_bar(steps, "tuning", "step", progress) as bar:
        for step in range(steps):
            trained = evaluator.train(live, step)
            boundaries = evaluator.boundaries([descent.raw for descent in live])
            for descent, (value, gradient), boundary in zip(live, trained, boundaries, strict=True):
                descent.advance(value, gradient, boundary, update)
            if step + 1 in round_ends:
                evaluator.judge(live)
                live = _better_half(live)
            lowest = min(descent.history[-1] for descent in live)
            bar.set_postfix(objective=f"{lowest:.4g}", refresh=False)
            bar.update()
    return live[0]


def _report_trouble(winner: Descent, descents: Sequence[Descent], evaluator: Evaluator) -> None:
    """Raise if the winner is no result, and warn if the gradients were in doubt."""
    if winner.best_score.unmet > 0 and winner.best is not None:
        (boundary,) = evaluator.boundaries([winner.best])
        assert boundary is not None
        figures = " and ".join(f"{name} {value:.5g}" for name, value in boundary.figures.items())
        raise ValueError(
            f"tune found no parameters that meet the requirements. The nearest had {figures} on "
            "the worst plant. Relax them, tune more parameters, or give more starts and steps."
        )
    every_run_diverged = winner.best_score.diverged >= evaluator.held_out_runs
    if every_run_diverged or not any(descent.moved for descent in descents):
        raise ValueError(
            "The loss or its gradient was NaN or inf at every start, or most solves failed. Check "
            "loss(params, key), its gradient and the run's status by themselves, and start where "
            "the closed loop is stable."
        )
    if evaluator.bad_gradients:
        warnings.warn(
            f"At {evaluator.bad_gradients} steps the loss was finite but its gradient was not. "
            "They used differences, or with many parameters left runs out, which biases them. A "
            "usual cause is a norm or a root at zero: square it, or add a tiny number under it.",
            RuntimeWarning,
            stacklevel=3,
        )


def _better_half(descents: Sequence[Descent]) -> list[Descent]:
    """Return the descents that go on, the best first."""
    ranked = sorted(descents, key=lambda descent: descent.best_score)
    return ranked[: max(_FINALISTS, len(ranked) // 2)]


def _default_optimizer(parameters: Parameters, steps: int) -> optax.GradientTransformation:
    decay = optax.cosine_decay_schedule(1.0, steps, alpha=0.02)
    # Short memories: the gradient shrinks by orders of magnitude on the way from a poor start.
    adam = optax.adam(decay, b1=0.7, b2=0.9, eps=1e-20)
    step_sizes = [domain.step for domain in parameters.domains]
    scale = optax.stateless(lambda updates, _: jax.tree.map(jnp.multiply, updates, step_sizes))
    return optax.chain(adam, scale)


def _compiled_update(optimizer: optax.GradientTransformation) -> Callable[..., Any]:
    def update(gradient: Any, state: Any, raw: Any) -> tuple[Any, Any]:
        updates, state = optimizer.update(gradient, state, raw)
        return optax.apply_updates(raw, updates), state

    return jax.jit(update)
