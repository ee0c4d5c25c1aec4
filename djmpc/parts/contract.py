"""The test that every predictor, cost and constraint must pass."""

import contextlib
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from djmpc.arrays import precise, require_concrete
from djmpc.parts.subjects import OfPredictor, OfTerms, Outcome, Subject
from djmpc.predictors.interface import Predictor, Sizes
from djmpc.problem.parts import Part
from djmpc.status import Status

_STEP = 1e-6
"""Of the differences, as a share of each value."""
_GRADIENT_TOLERANCE = 1e-4
_ROUNDING = 1e-8
_TRACER_ERRORS = jax.errors.JAXTypeError, jax.errors.JAXIndexError
_GUARD = (
    "Put a harmless value in its place with jnp.where before any use, and return a status such as "
    "Status.where(valid, Status.solved, Status.invalid_weight)."
)

Point = list[np.ndarray]
"""A value for each floating-point leaf of a subject."""


def check(part: Predictor | Part, sizes: Sizes | None = None) -> None:
    """Raise `ValueError`, with cause and remedy, unless a part keeps the contract.

    A part must give terms of the right shapes, that are affine in the signals, with a convex cost.
    It must work under `jit` and `vmap`, and have a derivative in both modes that meets central
    differences. When a field turns NaN, infinite, negative or zero, the terms and their derivative
    must stay finite, and a NaN must show in the status. The check runs in float64.

    It cannot tell whether the part states the problem that you mean: compare a plan for that.

    Parameters
    ----------
    part
        A predictor, a cost or a constraint, with valid values.
    sizes
        For a cost or a constraint: `predictor.sizes`, or `Sizes(inputs, outputs, lag, horizon)`.

    Examples
    --------
    >>> djmpc.parts.check(djmpc.InputMoveCost(0.1), djmpc.parts.Sizes(2, 3, lag=1, horizon=4))
    """
    require_concrete(part, "check")
    with jax.enable_x64(True):
        subject = _subject(part, sizes)
        trial = _Trial(subject)
        trial.check_given_values()
        subject.check_meaning()
        trial.check_batch()
        trial.check_derivatives()
        trial.check_bad_values()


def _subject(part: Any, sizes: Any) -> Subject:
    part = jax.tree.map(lambda leaf: jnp.asarray(leaf, float) if _is_float(leaf) else leaf, part)
    if isinstance(part, Predictor):
        return OfPredictor(part)
    if not isinstance(part, Part):
        raise ValueError(
            f"check takes an instance of a Predictor, a Cost or a Constraint, but got {part!r:.60}."
        )
    if not isinstance(sizes, Sizes):
        raise ValueError(
            "A cost or a constraint is checked at sizes: check(part, predictor.sizes)."
        )
    return OfTerms.at(part, sizes)


def _is_float(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


class _Trial:
    """Evaluates a subject at other values of its floating-point leaves."""

    def __init__(self, subject: Subject) -> None:
        floats, others = eqx.partition(subject, _is_float)
        with_paths, structure = jax.tree.flatten_with_path(floats)
        self._name = subject.name
        self._paths = [jax.tree_util.keystr(path) for path, _ in with_paths]
        self._given = [np.asarray(leaf) for _, leaf in with_paths]
        self._rng = np.random.default_rng(0)

        @precise
        def evaluate(point: Point) -> Outcome:
            filled = eqx.combine(jax.tree.unflatten(structure, point), others)
            return eqx.filter_jit(type(subject).outcome)(filled)

        def values(point: Point) -> list[Array]:
            return evaluate(point).values

        def total(point: Point) -> Array:
            return sum((value.sum() for value in values(point)), jnp.zeros(()))

        self._evaluate = jax.jit(evaluate)
        self._forward = jax.jit(lambda point, along: jax.jvp(values, (point,), (along,))[1])
        self._gradient = jax.jit(jax.grad(total))

    def check_given_values(self) -> None:
        remedy = (
            "Use jax.numpy, and jnp.where in place of if. A field that sets a size or a choice "
            "needs equinox.field(static=True)."
        )
        with self._explaining("cannot be traced", remedy, _TRACER_ERRORS):
            values, status = self._evaluate(self._given)
        if status != Status.solved:
            raise ValueError(f"{self._name} fails at its given values. {Status[status]}")
        if not _all_finite(values):
            raise ValueError(
                f"{self._name} gives NaN or inf at its given values. Only a bound may be infinite."
            )

    def check_batch(self) -> None:
        remedy = "Use only operations that vmap takes."
        batch = [np.stack([leaf, leaf]) for leaf in self._given]
        with self._explaining("cannot be batched", remedy):
            jax.eval_shape(jax.vmap(self._evaluate), batch)

    def check_derivatives(self) -> None:
        remedy = "Use operations with both modes: custom_jvp for custom_vjp, scan for while_loop."
        with self._explaining("cannot be differentiated", remedy):
            self._forward(self._given, self._given)
            gradient = self._gradient(self._given)
        for index, leaf in enumerate(self._given):
            is_finite = np.isfinite(gradient[index]).all()
            size = np.where(np.isfinite(leaf), leaf, 0) if leaf.any() else np.ones_like(leaf)
            # A singular weight or exact data stay valid only if all entries grow alike.
            for direction in (size * self._rng.normal(size=leaf.shape), size):
                if not (is_finite and self._meets_differences(index, direction)):
                    raise ValueError(
                        f"{self._name}: the derivative in {self._label(index)} is not finite, or "
                        "differs from central differences. Look for stop_gradient, a wrong "
                        "custom_jvp, or a root or a norm at zero."
                    )

    def check_bad_values(self) -> None:
        good, _ = self._evaluate(self._given)
        for index, leaf in enumerate(self._given):
            if not self._paths[index].startswith(".part") or not leaf.size:
                continue
            for word, bad in _bad_values(leaf).items():
                point = _with_leaf(self._given, index, bad)
                values, status = self._evaluate(point)
                case = f"{self._name}: when {self._label(index)} is {word},"
                if not _all_finite(values):
                    raise ValueError(f"{case} the result is not finite. {_GUARD}")
                if not _all_finite(self._gradient(point)):
                    raise ValueError(f"{case} the derivative is not finite. {_GUARD}")
                is_used = not all(map(np.array_equal, values, good))
                if word == "NaN" and is_used and status == Status.solved:
                    raise ValueError(f"{case} the status is still `solved`. {_GUARD}")

    def _meets_differences(self, index: int, direction: np.ndarray) -> bool:
        """Judge the derivative along one leaf. A direction that leaves the valid values passes."""
        moved = (self._given[index] + sign * _STEP * direction for sign in (-1, 0, 1))
        outcomes = [self._evaluate(_with_leaf(self._given, index, leaf)) for leaf in moved]
        if any(outcome.status != Status.solved for outcome in outcomes):
            return True
        zeros = [np.zeros_like(leaf) for leaf in self._given]
        slopes = self._forward(self._given, _with_leaf(zeros, index, direction))
        return all(map(_is_slope, slopes, *(outcome.values for outcome in outcomes)))

    def _label(self, index: int) -> str:
        path = self._paths[index]
        return path.removeprefix(".part.") if path.startswith(".part") else "the signals"

    @contextlib.contextmanager
    def _explaining(self, fault: str, remedy: str, errors: Any = Exception) -> Iterator[None]:
        try:
            yield
        except errors as error:
            cause = str(error).partition("\n")[0]
            raise ValueError(f"{self._name} {fault}: {cause} {remedy}") from error


def _is_slope(slope: Array, *around: Array) -> bool:
    """Whether it fits three values a step apart. Their bend allows for a kink, and for rounding."""
    below, middle, above = map(np.asarray, around)
    central = (above - below) / (2 * _STEP)
    bend = (above - 2 * middle + below) / _STEP
    allowed = (
        _GRADIENT_TOLERANCE * _largest(central) + 10 * _largest(bend) + _ROUNDING * _largest(middle)
    )
    return _largest(np.asarray(slope) - central) <= allowed


def _largest(array: np.ndarray) -> float:
    return np.abs(array).max(initial=0)


def _bad_values(leaf: np.ndarray) -> dict[str, np.ndarray]:
    is_middle = np.arange(leaf.size).reshape(leaf.shape) == leaf.size // 2
    return {
        "NaN": np.where(is_middle, np.nan, leaf),
        "infinite": np.where(is_middle, np.inf, leaf),
        "negative": -np.abs(leaf),
        "zero": np.zeros_like(leaf),
    }


def _with_leaf(point: Point, index: int, leaf: np.ndarray) -> Point:
    return [*point[:index], np.asarray(leaf), *point[index + 1 :]]


def _all_finite(arrays: list[Array]) -> bool:
    return all(np.isfinite(array).all() for array in arrays)
