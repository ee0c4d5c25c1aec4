"""Constraints along the horizon."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from djmpc.arrays import Values, as_floats, per_step
from djmpc.predictors.interface import Sizes
from djmpc.problem.parts import Constraint, Range, Signals, Terms
from djmpc.solvers.bounds import check_ordered


def _as_bound(value: Values) -> Array:
    return as_floats(value, "A bound")


class _Bounds(Constraint):
    lower: Array = eqx.field(converter=_as_bound)
    upper: Array = eqx.field(converter=_as_bound)

    def __check_init__(self) -> None:
        check_ordered(self.lower, self.upper, type(self).__name__)

    def _expanded(self, steps: int, channels: int) -> tuple[Array, Array]:
        name = type(self).__name__
        return (
            per_step(jnp.asarray(self.lower), steps, channels, f"{name}: lower"),
            per_step(jnp.asarray(self.upper), steps, channels, f"{name}: upper"),
        )

    def _terms(self, value: Array) -> Terms:
        return Terms(ranges=[Range(value, *self._expanded(*value.shape[:2]))])


class InputBounds(_Bounds):
    """lower ≤ u ≤ upper at every step of the horizon, and for the fallback input.

    Each bound is a scalar, one value a channel `(m,)`, or one a step `(horizon, m)`. Use ±inf
    for a missing side.
    """

    def input_range(self, sizes: Sizes) -> tuple[Array, Array]:
        return self._expanded(sizes.horizon, sizes.inputs)

    def terms(self, signals: Signals, own: Array) -> Terms:
        return self._terms(signals.u_future)


class OutputBounds(_Bounds):
    """lower ≤ y ≤ upper for the predicted outputs, with bounds as for `InputBounds`.

    With noise the plant's output differs from the prediction and can leave the bounds.
    """

    def terms(self, signals: Signals, own: Array) -> Terms:
        return self._terms(signals.y_future)
