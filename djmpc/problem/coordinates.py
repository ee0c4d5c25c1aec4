"""Where each quantity is in s = (x, θ), the vector that a condensed problem is written in."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from djmpc.predictors.interface import Prediction, Sizes, check_size
from djmpc.problem.parts import NO_CHANNEL, Part


class Coordinates(NamedTuple):
    """The blocks of s in their order, each as its rows of the identity matrix.

    The decision variables x end with `own`, and the parameter θ begins with `one`.
    """

    sizes: Sizes
    u_future: Float[Array, "future_inputs s"]
    z: Float[Array, "z s"]
    own: list[Float[Array, "variables s"]]
    """The variables that each part adds."""
    one: Float[Array, "1 s"]
    u_past: Float[Array, "past_inputs s"]
    y_past: Float[Array, "past_outputs s"]
    u_reference: Float[Array, "input_references s"]
    y_reference: Float[Array, "output_references s"]
    price: Float[Array, "prices s"]
    extra: Float[Array, "parameters s"]
    channels: Int[np.ndarray, " s"]
    """The input or output that each entry is a value of, or `NO_CHANNEL`."""

    @staticmethod
    def of(
        prediction: Prediction, sizes: Sizes, parts: Sequence[Part], *, preview: bool, priced: bool
    ) -> "Coordinates":
        """Make room for what the prediction and the parts need."""
        m, p, lag, horizon = sizes
        inputs = list(range(m))
        outputs = list(range(m, m + p))
        ahead = horizon if preview else 1
        own_counts = [part.variables(sizes) for part in parts]
        in_x = [horizon * inputs, *map(_no_signals, [prediction.spread.shape[1], *own_counts])]
        in_theta = [
            _no_signals(1),
            lag * inputs,
            lag * outputs,
            ahead * inputs,
            ahead * outputs,
            _no_signals(horizon * m if priced else 0),
            max((list(part.parameters(sizes)) for part in parts), key=len),
        ]
        check_size(sum(map(len, in_x)), "the number of decision variables")

        lengths = [len(block) for block in in_x + in_theta]
        identity = jnp.eye(sum(lengths), dtype=prediction.gain.dtype)
        blocks = jnp.split(identity, np.cumsum(lengths)[:-1])
        u_future, z, *own = blocks[: len(in_x)]
        one, u_past, y_past, u_reference, y_reference, price, extra = blocks[len(in_x) :]
        return Coordinates(
            sizes=sizes,
            u_future=u_future,
            z=z,
            own=own,
            one=one,
            u_past=u_past,
            y_past=y_past,
            u_reference=u_reference,
            y_reference=y_reference,
            price=price,
            extra=extra,
            channels=np.concatenate(in_x + in_theta).astype(np.int32),
        )

    @property
    def length(self) -> int:
        """The length of s."""
        return self.one.shape[1]

    @property
    def variables(self) -> int:
        """The length of x."""
        return _count([self.u_future, self.z, *self.own])

    def by_channel(self, values: Float[Array, " channels"]) -> Float[Array, " s"]:
        """Give each entry the value of its channel, and zero if it has none."""
        return jnp.pad(values, (0, 1))[self.channels]

    def place(
        self, on_regressor: Float[Array, "rows r"], on_z: Float[Array, "rows z"] | None = None
    ) -> Float[Array, "rows s"]:
        """Rewrite a matrix on the prediction's regressor r, and on its z, as one on s.

        The columns are moved to their places: multiplying by the unit rows would cost more.
        """

        def zeros_on(*blocks: Array) -> Array:
            return jnp.zeros((len(on_regressor), _count(blocks)), self.one.dtype)

        future = self.sizes.future_inputs
        columns = [
            on_regressor[:, future],
            zeros_on(self.z) if on_z is None else on_z,
            zeros_on(*self.own),
            on_regressor[:, : future.start],
            on_regressor[:, future.stop :],
            zeros_on(self.u_reference, self.y_reference, self.price, self.extra),
        ]
        return jnp.hstack(columns)

    def stack(self, quantities: Sequence[Float[Array, "... s"]]) -> Float[Array, "rows s"]:
        """Return any number of quantities, even none, as the rows of one matrix."""
        rows = [quantity.reshape(-1, self.length) for quantity in quantities]
        return jnp.vstack([self.one[:0], *rows])


def _no_signals(count: int) -> list[int]:
    return count * [NO_CHANNEL]


def _count(blocks: Sequence[Array]) -> int:
    return sum(len(block) for block in blocks)
