"""Constraints along the horizon."""

import abc
from collections.abc import Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from djmpc.arrays import Values, all_finite, as_count, as_finite, as_floats, per_step
from djmpc.predictors.interface import Sizes
from djmpc.problem.parts import Constraint, Range, Signals, Terms
from djmpc.solvers.bounds import check_ordered
from djmpc.status import Status, require


def _as_bound(value: Values) -> Array:
    return as_floats(value, "A bound")


class Bounds(Constraint):
    """lower ≤ value ≤ upper at every step. Subclass it, and write `channels` and `value`.

    Such a constraint can be made `Soft`, and its bounds can change in a running loop. They are the
    first two fields, in the forms that `InputBounds` takes.
    """

    lower: Array = eqx.field(converter=_as_bound)
    upper: Array = eqx.field(converter=_as_bound)
    signal: ClassVar[str | None] = None
    """The letter u or y, if a `Reference`'s bounds on that signal narrow these."""

    def __check_init__(self) -> None:
        check_ordered(_as_bound(self.lower), _as_bound(self.upper), type(self).__name__)

    @abc.abstractmethod
    def channels(self, sizes: Sizes) -> int:
        """The number of rows at each step."""

    @abc.abstractmethod
    def value(self, signals: Signals) -> Float[Array, "horizon channels s"]:
        """The quantity that is bounded, with the axes (horizon, channels, coefficients)."""

    def limits(self, sizes: Sizes) -> tuple[Array, Array]:
        """Return both bounds with shape `(horizon, channels)`."""
        name = type(self).__name__
        channels = self.channels(sizes)
        lower = per_step(jnp.asarray(self.lower), sizes.horizon, channels, f"{name}: lower")
        upper = per_step(jnp.asarray(self.upper), sizes.horizon, channels, f"{name}: upper")
        return lower, upper

    @property
    def bounds(self) -> "Bounds":
        return self

    def on_disturbances(self, sizes: Sizes, given: tuple[int, ...]) -> Bool[ArrayLike, " channels"]:
        """Which rows hold measured disturbances alone, so that no decision could meet them."""
        return np.zeros(self.channels(sizes), bool)

    def binding(self, sizes: Sizes, given: tuple[int, ...]) -> tuple[Array, Array]:
        """Like `limits`, with none on the measured disturbances `given`."""
        lower, upper = self.limits(sizes)
        if not given:
            return lower, upper
        free = jnp.asarray(self.on_disturbances(sizes, given))[None]
        return jnp.where(free, -jnp.inf, lower), jnp.where(free, jnp.inf, upper)

    def narrowed(self, margins: np.ndarray, sizes: Sizes) -> Self:
        """Return the constraint with both bounds moved inwards by `margins`, a row a step."""
        lower, upper = self.limits(sizes)
        narrower = lower + margins, upper - margins
        return eqx.tree_at(lambda bounds: (bounds.lower, bounds.upper), self, narrower)

    def terms(self, signals: Signals, own: Array) -> Terms:
        finite, status = self._with_finite_coefficients()
        value = finite.value(signals)
        shape = (signals.sizes.horizon, self.channels(signals.sizes), len(signals.one))
        if jnp.shape(value) != shape:
            raise ValueError(
                f"{type(self).__name__}.value has shape {jnp.shape(value)}, but must have "
                f"(horizon, channels, coefficients) = {shape}. For other rows subclass Constraint."
            )
        lower, upper = self.binding(signals.sizes, signals.given)
        return Terms(ranges=[Range(value.astype(own.dtype), lower, upper)], status=status)

    def _with_finite_coefficients(self) -> tuple[Self, Status]:
        """Put ones for NaN and inf in the fields that `value` reads, since it has no status."""
        emptied = eqx.tree_at(lambda bounds: (bounds.lower, bounds.upper), self, (None, None))
        coefficients = eqx.filter(emptied, eqx.is_inexact_array)
        if not jax.tree.leaves(coefficients):
            return self, Status.solved
        finite = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 1), coefficients)
        return eqx.combine(finite, self), require(all_finite(coefficients), Status.not_finite)


class _OnInputs(Bounds):
    """Bounds with a row for each input."""

    def channels(self, sizes: Sizes) -> int:
        return sizes.inputs

    def on_disturbances(self, sizes: Sizes, given: tuple[int, ...]) -> np.ndarray:
        return np.isin(np.arange(sizes.inputs), given)


class InputBounds(_OnInputs):
    """lower ≤ u ≤ upper at every step of the horizon, and for the fallback input.

    Each bound is a scalar, one value a channel `(m,)`, or one a step `(horizon, m)`. Use ±inf
    for a missing side. For bounds that change with time, see `Reference`.
    """

    signal = "u"

    def value(self, signals: Signals) -> Array:
        return signals.u_future


class OutputBounds(Bounds):
    """lower ≤ y ≤ upper for the predicted outputs, with bounds as for `InputBounds`.

    With noise the plant's output differs from the prediction and can leave the bounds: see
    `tighten` and `calibrate`.
    """

    signal = "y"

    def channels(self, sizes: Sizes) -> int:
        return sizes.outputs

    def value(self, signals: Signals) -> Array:
        return signals.y_future


class RateBounds(_OnInputs):
    """lower ≤ u[k] - u[k-1] ≤ upper, from the last applied input on. Shapes as `InputBounds`.

    The fallback input keeps them too, unless it could then not keep `InputBounds`.
    """

    def value(self, signals: Signals) -> Array:
        return signals.moves


class Polytope(Bounds):
    """lower ≤ `u` u[k] + `y` y[k] ≤ upper at every step.

    Parameters
    ----------
    u, y
        Matrices with a row a constraint, and a column an input or output. One may be left out.
    lower, upper
        A scalar, one value a row, or one a step and row.
    """

    u: Array | None
    y: Array | None

    def __init__(
        self,
        *,
        u: Values | None = None,
        y: Values | None = None,
        lower: Values = -np.inf,
        upper: Values = np.inf,
    ) -> None:
        self.u = None if u is None else as_finite(u, "Polytope: u")
        self.y = None if y is None else as_finite(y, "Polytope: y")
        self.lower = _as_bound(lower)
        self.upper = _as_bound(upper)
        given = self._matrices()
        if not given or any(matrix.ndim != 2 or len(matrix) != len(given[0]) for matrix in given):
            raise ValueError("Polytope needs a matrix u or y, or both with equally many rows.")

    def channels(self, sizes: Sizes) -> int:
        return len(self._matrices()[0])

    def value(self, signals: Signals) -> Array:
        total = jnp.zeros((), signals.one.dtype)
        if self.u is not None:
            total += _at_each_step(self.u, signals.u_future, "u")
        if self.y is not None:
            total += _at_each_step(self.y, signals.y_future, "y")
        return total

    def on_disturbances(self, sizes: Sizes, given: tuple[int, ...]) -> Array:
        if self.u is None:
            return jnp.zeros(self.channels(sizes), bool)
        is_given = np.isin(np.arange(self.u.shape[1]), given)
        disturbed = jnp.any(self.u[:, is_given] != 0, axis=1)
        decided = jnp.any(self.u[:, ~is_given] != 0, axis=1)
        if self.y is not None:
            decided |= jnp.any(self.y != 0, axis=1)
        return disturbed & ~decided

    def _matrices(self) -> list[Array]:
        return [matrix for matrix in (self.u, self.y) if matrix is not None]


def _at_each_step(
    matrix: Float[Array, "rows c"], signal: Float[Array, "horizon c s"], name: str
) -> Float[Array, "horizon rows s"]:
    """Multiply each step of a signal by one of a polytope's matrices."""
    channels = signal.shape[1]
    if matrix.shape[1] != channels:
        raise ValueError(f"Polytope: {name} has shape {matrix.shape}. Give it {channels} columns.")
    return jnp.einsum("ij,kjs->kis", matrix.astype(signal.dtype), signal)


class FirstStepSet(Constraint):
    """lower ≤ F ξ ≤ upper for the extended state after the first step, as in `TerminalSet`."""

    F: Array = eqx.field(converter=_as_bound)
    lower: Array = eqx.field(converter=_as_bound)
    upper: Array = eqx.field(converter=_as_bound)

    def terms(self, signals: Signals, own: Array) -> Terms:
        value = self.F.astype(own.dtype) @ signals.state(1)
        return Terms(ranges=[Range(value, self.lower, self.upper)])


class MeasuredDisturbance(Constraint):
    """Marks inputs that are measured but not chosen, such as the weather.

    Log them as columns of u. Their present value and forecast are the same columns of
    `Reference.u`, and the controller returns that value in their place. Without `Reference.u` they
    hold their last value. No cost, bound or terminal equality on the inputs applies to them.

    Parameters
    ----------
    channels
        Their indices among the inputs.
    """

    channels: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, channels: int | Sequence[int]) -> None:
        given = channels if isinstance(channels, Sequence) else [channels]
        distinct = {as_count(channel, "A disturbance's channel", 0) for channel in given}
        self.channels = tuple(sorted(distinct))

    def given_inputs(self) -> tuple[int, ...]:
        return self.channels

    def retarget(self, signals: Signals) -> Signals:
        inputs = signals.sizes.inputs
        if max(self.channels, default=0) >= inputs or len(self.channels) == inputs:
            raise ValueError(
                f"MeasuredDisturbance names the channels {self.channels}. They must be below "
                f"{inputs}, the number of inputs, and leave one to control with."
            )
        given = np.isin(np.arange(inputs), self.channels)[None, :, None]
        u_target = jnp.where(given, signals.u_future, signals.u_target)
        return signals._replace(u_target=u_target, given=(*signals.given, *self.channels))

    def terms(self, signals: Signals, own: Array) -> Terms:
        error = signals.u_future - signals.u_reference
        return Terms(zeros=[error[:, np.array(self.channels, int)]])
