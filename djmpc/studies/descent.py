"""The descent from one start of a tuning, and the runs that train and judge it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray

from djmpc.controllers.strictness import strictly
from djmpc.studies.boundary import Boundary, is_finite
from djmpc.studies.execution import Program, map_runs
from djmpc.studies.parameters import Parameters
from djmpc.studies.requirements import Requirements

_HELD_OUT_BATCHES = 4
_TRIALS = 8
"""A gradient that is not finite is mended with this many differences, or groups of runs."""


class Score(NamedTuple):
    """How a point did on the held-out runs. Scores compare as tuples, and the lower is better."""

    unmet: float
    """By how much it misses the requirements."""
    diverged: float
    """The number of runs whose loss was NaN or inf."""
    objective: float
    """The objective of the other runs."""

    @property
    def loss(self) -> float:
        """The objective of all the runs: inf if one of them diverged."""
        return np.inf if self.diverged else self.objective


_NOT_JUDGED = Score(unmet=np.inf, diverged=np.inf, objective=np.inf)


@dataclass
class Descent:
    """One start's progress, in unconstrained coordinates."""

    raw: Any
    optimizer_state: Any
    previous: Any = None
    history: list[float] = field(default_factory=list)
    best: Any = None
    best_score: Score = _NOT_JUDGED
    last_good: Any = None
    """The latest point that had a finite objective and met the requirements."""

    @property
    def moved(self) -> bool:
        """Whether it has taken a step."""
        return self.previous is not None

    def advance(
        self, value: float, gradient: Any, boundary: Boundary | None, update: Callable[..., Any]
    ) -> None:
        """Take a step, given the objective, its gradient and the requirements at this point."""
        self.history.append(value)
        start = self.raw
        usable = np.isfinite(value) and is_finite(gradient)
        if np.isfinite(value) and (boundary is None or not boundary.miss):
            self.last_good = start
        if boundary is None:
            end = self._updated(gradient, update) if usable else None
        else:
            end = self._within(boundary, gradient if usable else None, update)
        if end is not None:
            self.previous = start
            self.raw = end
        elif self.moved:  # Retreat towards the last point that could be evaluated.
            self.raw = jax.tree.map(lambda a, b: np.asarray((a + b) / 2), start, self.previous)

    def keep_if_best(self, point: Any, score: Score) -> None:
        """Remember a point if its `score` is the best so far."""
        if score < self.best_score:
            self.best = point
            self.best_score = score

    def _updated(self, gradient: Any, update: Callable[..., Any]) -> Any:
        end, self.optimizer_state = jax.device_get(update(gradient, self.optimizer_state, self.raw))
        return end

    def _within(self, boundary: Boundary, gradient: Any, update: Callable[..., Any]) -> Any:
        """Return the end of a step that heeds the requirements, or None if there is no way on."""
        if not boundary.known:
            return None
        if gradient is not None:
            return boundary.corrected(self.raw, self._updated(boundary.along(gradient), update))
        return boundary.corrected(self.raw, self.raw) if boundary.miss else None


class _Evaluation(NamedTuple):
    """The objective at one point on one batch of runs, with each run's loss."""

    value: Array
    losses: Any
    gradient: Any


class Evaluator:
    """Evaluates starts side by side. Runs are numbered, and the first ones are held out."""

    def __init__(
        self,
        *,
        loss: Callable[[Any, PRNGKeyArray], Any],
        objective: Callable[[Any], Array],
        parameters: Parameters,
        requirements: Requirements | None,
        key: PRNGKeyArray,
        runs: int,
        devices: tuple[Any, ...],
    ) -> None:
        self.diverged = 0
        self.bad_gradients = 0
        self.held_out_runs = _HELD_OUT_BATCHES * runs
        self._loss = loss
        self._objective = objective
        self._parameters = parameters
        self._requirements = requirements
        self._key = key
        self._runs = runs
        self._devices = devices
        start = [domain.raw() for domain in parameters.domains]
        self._program = Program(_evaluate, self._arguments(start, self._batch(0)), devices)
        self._of_requirements = None
        if requirements is not None:
            self._of_requirements = Program(_excess, (requirements, parameters, start), devices)

    def works_at(self, raw: Any) -> bool:
        """Whether the loss of any run in one batch is finite."""
        return bool(_finite_runs(self._program(*self._arguments(raw, self._batch(0))).losses).any())

    def boundaries(self, points: Sequence[Any]) -> list[Boundary | None]:
        """Return the worst requirement at each point."""
        if self._of_requirements is None:
            return [None] * len(points)
        steps = [domain.step for domain in self._parameters.domains]
        calls = ((self._requirements, self._parameters, raw) for raw in points)
        return [
            Boundary(float(excess), slope, steps, jax.tree.map(float, figures))
            for (excess, figures), slope in self._of_requirements.map(calls)
        ]

    def train(self, descents: Sequence[Descent], step: int) -> list[tuple[float, Any]]:
        """Return each start's objective and gradient on this step's runs."""
        batch = self._batch(_HELD_OUT_BATCHES + step)
        calls = (self._arguments(descent.raw, batch) for descent in descents)
        evaluations = list(self._program.map(calls))
        found = []
        for descent, evaluation in zip(descents, evaluations, strict=True):
            finite = _finite_runs(evaluation.losses)
            self.diverged += int(np.sum(~finite))
            if finite.any() and not finite.all():
                # Masking would leave 0 · NaN in the gradient, so finite runs take their places.
                refilled = np.resize(batch[finite], len(batch))
                evaluation = self._program(*self._arguments(descent.raw, refilled))
            value = float(evaluation.value) if np.isfinite(evaluation.value) else np.inf
            gradient = evaluation.gradient
            if np.isfinite(value) and not is_finite(gradient):
                self.bad_gradients += 1
                gradient = self._mended_gradient(descent.raw, batch[finite])
            found.append((value, gradient))
        return found

    def _mended_gradient(self, raw: Any, runs: np.ndarray) -> Any:
        """Take differences if the parameters are few, since leaving runs out is biased."""
        flat, unflatten = ravel_pytree(raw)
        if len(flat) > _TRIALS:
            return self._gradient_of_others(raw, runs)
        batch = np.resize(runs, self._runs)
        flat = np.asarray(flat)
        step = np.finfo(flat.dtype).eps ** (1 / 3)

        def objective(point: np.ndarray) -> Any:
            return self._program(*self._arguments(unflatten(jnp.asarray(point)), batch)).value

        moves = step * np.eye(len(flat), dtype=flat.dtype)
        slopes = [(objective(flat + move) - objective(flat - move)) / (2 * step) for move in moves]
        return jax.device_get(unflatten(jnp.array(slopes, flat.dtype)))

    def _gradient_of_others(self, raw: Any, runs: np.ndarray) -> Any:
        """Return the gradient without the runs that spoil it, unless all of them do."""

        def gradient(runs: np.ndarray) -> Any:
            return self._program(*self._arguments(raw, np.resize(runs, self._runs))).gradient

        groups = np.array_split(runs, min(len(runs), _TRIALS))
        good = [group for group in groups if is_finite(gradient(group))]
        return gradient(np.concatenate(good or groups))

    def judge(self, descents: Sequence[Descent]) -> None:
        """Score each start on the held-out runs, and remember its best point.

        A descent along an edge is often just beyond it. Then its last good point counts too.
        """
        beyond = []
        present = self._scores([descent.raw for descent in descents])
        for descent, score in zip(descents, present, strict=True):
            descent.keep_if_best(descent.raw, score)
            if (score.unmet or score.diverged) and descent.last_good is not None:
                beyond.append(descent)
        earlier = self._scores([descent.last_good for descent in beyond])
        for descent, score in zip(beyond, earlier, strict=True):
            descent.keep_if_best(descent.last_good, score)

    def _scores(self, points: Sequence[Any]) -> list[Score]:
        batches = [self._batch(number) for number in range(_HELD_OUT_BATCHES)]
        calls = (self._arguments(point, batch) for point in points for batch in batches)
        evaluations = list(self._program.map(calls))
        scores = []
        for i, boundary in enumerate(self.boundaries(points)):
            own = evaluations[i * len(batches) : (i + 1) * len(batches)]
            scores.append(self._score(own, unmet=0.0 if boundary is None else boundary.miss))
        return scores

    def _score(self, evaluations: Sequence[_Evaluation], unmet: float) -> Score:
        batches = [evaluation.losses for evaluation in evaluations]
        losses = jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)
        finite = _finite_runs(losses)
        diverged = float(np.sum(~finite))
        if not finite.any():
            return Score(unmet, diverged, np.inf)
        finite_losses = jax.tree.map(lambda leaf: leaf[finite], losses)
        return Score(unmet, diverged, float(self._objective(finite_losses)))

    def _batch(self, number: int) -> np.ndarray:
        return np.arange(number * self._runs, (number + 1) * self._runs, dtype=np.uint32)

    def _arguments(self, raw: Any, indices: np.ndarray) -> tuple[Any, ...]:
        """Return the arguments of `_evaluate`."""
        return self._loss, self._objective, self._parameters, raw, self._key, indices, self._devices


def _evaluate(
    loss: Callable[[Any, PRNGKeyArray], Any],
    objective: Callable[[Any], Array],
    parameters: Parameters,
    raw: Any,
    key: PRNGKeyArray,
    indices: Array,
    devices: tuple[Any, ...],
) -> _Evaluation:
    def total(raw: Any) -> tuple[Array, Any]:
        params = parameters.at(raw)
        losses = map_runs(lambda key: loss(params, key), key, indices, devices)
        return objective(losses), losses

    with strictly():
        (value, losses), gradient = jax.value_and_grad(total, has_aux=True)(raw)
    return _Evaluation(value, losses, gradient)


def _excess(requirements: Requirements, parameters: Parameters, raw: Any) -> Any:
    return jax.value_and_grad(lambda raw: requirements.excess(parameters.at(raw)), has_aux=True)(
        raw
    )


def _finite_runs(losses: Any) -> np.ndarray:
    leaves = jax.tree.leaves(losses)
    finite_by_leaf = [np.isfinite(leaf).reshape(len(leaf), -1).all(axis=1) for leaf in leaves]
    return np.all(finite_by_leaf, axis=0)
