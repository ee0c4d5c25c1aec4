"""What the controller is to track."""

import math
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from djmpc.arrays import Values, as_finite, as_floats, is_concrete
from djmpc.predictors.interface import Sizes

_FIELDS = "u", "y", "price", "u_min", "u_max", "y_min", "y_max"


class Reference(eqx.Module):
    """The inputs and outputs to track. One that is left out is zero.

    Parameters
    ----------
    u, y
        A setpoint: a scalar, or one value a channel. Or a time-varying reference with a row a
        sample, whose last row holds from then on; for one channel it may be 1-D. Row 0 is the
        present for `plan` and `step`, and the first step for `simulate`. `simulate` also takes
        `(steps, rows, channels)`: at each step, the forecast as it is known then.
    price
        What a unit of each input costs, for an `EconomicCost`, in the same forms.
    preview
        If false, the controller sees only the present row and takes it for a setpoint.
    u_min, u_max, y_min, y_max
        Bounds that change with time, in the same forms, with ±inf for none. They narrow the
        controller's `InputBounds` and `OutputBounds`, hard or soft, so it must have those.
    """

    u: Array | None
    y: Array | None
    price: Array | None
    preview: bool = eqx.field(static=True)
    u_min: Array | None
    u_max: Array | None
    y_min: Array | None
    y_max: Array | None

    def __init__(
        self,
        u: Values | None = None,
        y: Values | None = None,
        *,
        price: Values | None = None,
        preview: bool = True,
        u_min: Values | None = None,
        u_max: Values | None = None,
        y_min: Values | None = None,
        y_max: Values | None = None,
    ) -> None:
        self.u = None if u is None else as_finite(u, "Reference.u")
        self.y = None if y is None else as_finite(y, "Reference.y")
        self.price = None if price is None else as_finite(price, "Reference.price")
        self.preview = preview
        self.u_min = _as_bound(u_min, "u_min")
        self.u_max = _as_bound(u_max, "u_max")
        self.y_min = _as_bound(y_min, "y_min")
        self.y_max = _as_bound(y_max, "y_max")

    def fields(self) -> dict[str, Array]:
        """Return what was given, by name."""
        values = {name: getattr(self, name) for name in _FIELDS}
        return {name: value for name, value in values.items() if value is not None}

    def bounded(self) -> set[str]:
        """Return the letters, u and y, of the signals on which there are bounds."""
        return {name[0] for name in self.fields() if name.endswith(("_min", "_max"))}

    def without_bounds(self) -> Self:
        """Return the targets and the price alone."""
        return self.changed(u_min=None, u_max=None, y_min=None, y_max=None)

    def limits(self, signal: str, sizes: Sizes) -> tuple[Array | float, Array | float]:
        """Return the bounds on u or y that the controller sees over its horizon."""

        def side(name: str, default: float) -> Array | float:
            value = getattr(self, name)
            if value is None:
                return default
            return self._ahead(value, sizes.horizon, channels_of(name, sizes), name)

        return side(f"{signal}_min", -math.inf), side(f"{signal}_max", math.inf)

    def changed(self, **fields: Any) -> Self:
        """Return the reference with other values for some fields, which are not checked."""
        return eqx.tree_at(
            lambda reference: [getattr(reference, name) for name in fields],
            self,
            list(fields.values()),
            is_leaf=lambda node: node is None,
        )

    def looks_ahead(self, sizes: Sizes) -> bool:
        """Whether the controller sees a reference that varies over its horizon."""
        by_sample = varies(self.u, sizes.inputs) or varies(self.y, sizes.outputs)
        return self.preview and by_sample

    def rows(
        self, sizes: Sizes, count: int
    ) -> tuple[Float[Array, "count m"], Float[Array, "count p"]]:
        """Return the inputs and outputs that the controller sees for the next `count` samples."""
        u = self._ahead(self.u, count, sizes.inputs, "u")
        y = self._ahead(self.y, count, sizes.outputs, "y")
        return u, y

    def prices(self, sizes: Sizes) -> Float[Array, "horizon m"]:
        """Return the prices that the controller sees over its horizon."""
        return self._ahead(self.price, sizes.horizon, sizes.inputs, "price")

    def at(self, step: Int[Array, ""], sizes: Sizes) -> Self:
        """Return the reference as it is seen `step` samples later."""

        def moved(name: str, value: Array) -> Array:
            channels = channels_of(name, sizes)
            if not varies(value, channels):
                return value
            table = as_table(value, channels, name)
            if _has_forecasts(table):
                return _take(table, step)
            return _take(table, step + jnp.arange(sizes.horizon))

        return self.changed(**{name: moved(name, value) for name, value in self.fields().items()})

    def _ahead(self, value: Array | None, count: int, channels: int, name: str) -> Array:
        table = as_table(value, channels, name)
        if _has_forecasts(table):
            raise ValueError("Only simulate takes a forecast for each step. Pass one of them.")
        samples = jnp.arange(count) if self.preview else jnp.zeros(count, int)
        return _take(table, samples)


def channels_of(field: str, sizes: Sizes) -> int:
    """Return the number of channels in a field of a reference."""
    return sizes.outputs if field.startswith("y") else sizes.inputs


def _as_bound(value: Values | None, name: str) -> Array | None:
    if value is None:
        return None
    bound = as_floats(value, f"Reference.{name}")
    if is_concrete(bound) and np.isnan(np.asarray(bound)).any():
        raise ValueError(f"Reference.{name} holds NaN. Use ±inf where there is no bound.")
    return bound


def varies(value: Array | np.ndarray | None, channels: int) -> bool:
    """Whether `value` is given by sample, rather than as a setpoint."""
    if value is None:
        return False
    return jnp.ndim(value) > 1 or (channels == 1 and jnp.size(value) > 1)


def as_table(value: Array | None, channels: int, name: str) -> Array:
    """Return `value` as `(samples, channels)`, or as `(steps, rows, channels)` for forecasts."""
    array = jnp.asarray(0.0 if value is None else value)
    if array.ndim == 0:
        return jnp.broadcast_to(array, (1, channels))
    by_sample = channels == 1 and array.ndim == 1
    table = array.reshape(-1, 1) if by_sample else jnp.atleast_2d(array)
    if table.shape[-1] != channels or table.ndim > 3 or table.size == 0:
        raise ValueError(
            f"Reference.{name} has shape {array.shape}. Give one number, one a channel "
            f"{(channels,)}, or a row a sample (samples, {channels})."
        )
    return table


def _has_forecasts(table: Array) -> bool:
    return table.ndim == 3


def _take(table: Array, index: Array) -> Array:
    """Return the rows at `index`. The last row holds beyond the end."""
    if len(table) == 1:
        return jnp.broadcast_to(table[0], index.shape + table.shape[1:])
    return jnp.take(table, index, axis=0, mode="clip")
