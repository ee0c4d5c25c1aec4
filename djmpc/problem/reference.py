"""What the controller is to track."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from djmpc.arrays import Values, as_finite
from djmpc.predictors.interface import Sizes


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
    """

    u: Array | None
    y: Array | None
    price: Array | None
    preview: bool = eqx.field(static=True)

    def __init__(
        self,
        u: Values | None = None,
        y: Values | None = None,
        *,
        price: Values | None = None,
        preview: bool = True,
    ) -> None:
        self.u = None if u is None else as_finite(u, "Reference.u")
        self.y = None if y is None else as_finite(y, "Reference.y")
        self.price = None if price is None else as_finite(price, "Reference.price")
        self.preview = preview

    def looks_ahead(self, sizes: Sizes) -> bool:
        """Whether the controller sees a reference that varies over its horizon."""
        varies = _varies(self.u, sizes.inputs) or _varies(self.y, sizes.outputs)
        return self.preview and varies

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

        def moved(value: Array | None, channels: int, name: str) -> Array | None:
            if not _varies(value, channels):
                return value
            table = _table(value, channels, name)
            if _has_forecasts(table):
                return _take(table, step)
            return _take(table, step + jnp.arange(sizes.horizon))

        return type(self)(
            moved(self.u, sizes.inputs, "u"),
            moved(self.y, sizes.outputs, "y"),
            price=moved(self.price, sizes.inputs, "price"),
            preview=self.preview,
        )

    def _ahead(self, value: Array | None, count: int, channels: int, name: str) -> Array:
        table = _table(value, channels, name)
        if _has_forecasts(table):
            raise ValueError("Only simulate takes a forecast for each step. Pass one of them.")
        samples = jnp.arange(count) if self.preview else jnp.zeros(count, int)
        return _take(table, samples)


def _varies(value: Array | None, channels: int) -> bool:
    """Whether `value` is given by sample, rather than as a setpoint."""
    if value is None:
        return False
    return jnp.ndim(value) > 1 or (channels == 1 and jnp.size(value) > 1)


def _table(value: Array | None, channels: int, name: str) -> Array:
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
