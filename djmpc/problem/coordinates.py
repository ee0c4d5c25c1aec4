"""Where each quantity is in s = (x, θ), the vector that a condensed problem is written in."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from djmpc.predictors.interface import Prediction, Sizes, check_size
from djmpc.problem.parts import Part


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

    @staticmethod
    def of(
        prediction: Prediction, sizes: Sizes, parts: Sequence[Part], *, preview: bool, priced: bool
    ) -> "Coordinates":
        """Make room for what the prediction and the parts need."""
        m, p, lag, horizon = sizes
        own_lengths = [part.variables(sizes) for part in parts]
        x_lengths = [horizon * m, prediction.spread.shape[1], *own_lengths]
        ahead = horizon if preview else 1
        prices = horizon * m if priced else 0
        parameters = max(part.parameters(sizes) for part in parts)
        theta_lengths = [1, lag * m, lag * p, ahead * m, ahead * p, prices, parameters]
        check_size(sum(x_lengths), "the number of decision variables")

        lengths = x_lengths + theta_lengths
        identity = jnp.eye(sum(lengths), dtype=prediction.gain.dtype)
        blocks = jnp.split(identity, np.cumsum(lengths)[:-1])
        u_future, z, *own = blocks[: len(x_lengths)]
        one, u_past, y_past, u_reference, y_reference, price, extra = blocks[len(x_lengths) :]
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
        )

    @property
    def length(self) -> int:
        """The length of s."""
        return self.one.shape[1]

    @property
    def variables(self) -> int:
        """The length of x."""
        return _count([self.u_future, self.z, *self.own])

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


def _count(blocks: Sequence[Array]) -> int:
    return sum(len(block) for block in blocks)
