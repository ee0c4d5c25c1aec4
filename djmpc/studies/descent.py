"""The descent from one start of a tuning, and the runs that train and judge it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from djmpc.studies.execution import Program, map_runs
from djmpc.studies.parameters import Parameters

_HELD_OUT_BATCHES = 4


class Score(NamedTuple):
    """How a point did on the held-out runs. Scores compare as tuples, and the lower is better."""

    diverged: float
    """The number of runs whose loss was NaN or inf."""
    objective: float
    """The objective of the other runs."""

    @property
    def loss(self) -> float:
        """The objective of all the runs: inf if one of them diverged."""
        return np.inf if self.diverged else self.objective


_NOT_JUDGED = Score(diverged=np.inf, objective=np.inf)


@dataclass
class Descent:
    """One start's progress, in unconstrained coordinates."""

    raw: Any
    optimizer_state: Any
    previous: Any = None
    history: list[float] = field(default_factory=list)
    best: Any = None
    best_score: Score = _NOT_JUDGED

    @property
    def moved(self) -> bool:
        """Whether it has taken a step."""
        return self.previous is not None

    def advance(self, value: float, gradient: Any, update: Callable[..., Any]) -> None:
        """Take a step, given the objective and its gradient at the present point."""
        self.history.append(value)
        if np.isfinite(value) and all(np.isfinite(leaf).all() for leaf in gradient):
            self.previous = self.raw
            updated = update(gradient, self.optimizer_state, self.raw)
            self.raw, self.optimizer_state = jax.device_get(updated)
        elif self.moved:  # Retreat towards the last point that could be evaluated.
            self.raw = jax.tree.map(lambda a, b: np.asarray((a + b) / 2), self.raw, self.previous)

    def keep_if_best(self, score: Score) -> None:
        """Remember the present point if its `score` is the best so far."""
        if score < self.best_score:
            self.best = self.raw
            self.best_score = score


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
        key: PRNGKeyArray,
        runs: int,
        devices: tuple[Any, ...],
    ) -> None:
        self.diverged = 0
        self.held_out_runs = _HELD_OUT_BATCHES * runs
        self._loss = loss
        self._objective = objective
        self._parameters = parameters
        self._key = key
        self._runs = runs
        self._devices = devices
        start = [domain.raw() for domain in parameters.domains]
        self._program = Program(_evaluate, self._arguments(start, self._batch(0)), devices)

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
            found.append((value, evaluation.gradient))
        return found

    def judge(self, descents: Sequence[Descent]) -> None:
        """Score each start on the held-out runs, and remember its best point."""
        batches = [self._batch(number) for number in range(_HELD_OUT_BATCHES)]
        calls = (self._arguments(descent.raw, batch) for descent in descents for batch in batches)
        evaluations = list(self._program.map(calls))
        for i, descent in enumerate(descents):
            own = evaluations[i * len(batches) : (i + 1) * len(batches)]
            descent.keep_if_best(self._score(own))

    def _score(self, evaluations: Sequence[_Evaluation]) -> Score:
        batches = [evaluation.losses for evaluation in evaluations]
        losses = jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)
        finite = _finite_runs(losses)
        diverged = float(np.sum(~finite))
        if not finite.any():
            return Score(diverged, np.inf)
        finite_losses = jax.tree.map(lambda leaf: leaf[finite], losses)
        return Score(diverged, float(self._objective(finite_losses)))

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

    (value, losses), gradient = jax.value_and_grad(total, has_aux=True)(raw)
    return _Evaluation(value, losses, gradient)


def _finite_runs(losses: Any) -> np.ndarray:
    leaves = jax.tree.leaves(losses)
    finite_by_leaf = [np.isfinite(leaf).reshape(len(leaf), -1).all(axis=1) for leaf in leaves]
    return np.all(finite_by_leaf, axis=0)
