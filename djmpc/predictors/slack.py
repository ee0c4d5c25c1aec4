"""Slacks: how far entries of a trajectory may differ from the data's, and at what price."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from djmpc.arrays import Values, as_floats, as_positive_each, is_concrete, per_channel
from djmpc.predictors.interface import Sizes
from djmpc.predictors.weights import positive_weights
from djmpc.status import Status

Place = Literal["past inputs", "past outputs", "future outputs", "outputs"]


class Slack(NamedTuple):
    """A slack on some steps of one signal, at the price Σ weight |slack|, or Σ weight slack²."""

    name: str
    place: Place
    weight: Array
    """A scalar, or one a channel."""
    norm: int
    bound: Array | None = None
    """On the size of each entry, in the same forms."""

    @property
    def is_plain(self) -> bool:
        """Whether it is squared and unbounded, so that it can be eliminated."""
        return self.norm == 2 and self.bound is None

    def entries(self, sizes: Sizes) -> Int[np.ndarray, "steps channels"]:
        """Where it acts in a trajectory (inputs, outputs)."""
        inputs = np.arange(sizes.depth * sizes.inputs).reshape(sizes.depth, -1)
        outputs = inputs.size + np.arange(sizes.depth * sizes.outputs).reshape(sizes.depth, -1)
        places = {
            "past inputs": inputs[: sizes.lag],
            "past outputs": outputs[: sizes.lag],
            "future outputs": outputs[sizes.lag :],
            "outputs": outputs,
        }
        return places[self.place]

    def columns(self, sizes: Sizes, like: Array) -> Float[Array, "rows entries"]:
        """Return a unit column for each entry, for a matrix `like` that ends with a trajectory."""
        above = len(like) - sizes.depth * (sizes.inputs + sizes.outputs)
        rows = np.arange(len(like))[:, None] - above
        return jnp.asarray(rows == self.entries(sizes).ravel()[None], like.dtype)

    def weights(self, sizes: Sizes, like: Array) -> tuple[Float[Array, " entries"], Status]:
        """Return the weight of each entry, with ones for invalid ones, and their status."""
        (weights,), status = positive_weights(like, self._each_entry(self.weight, sizes, "weight"))
        return weights, status

    def bounds(self, sizes: Sizes) -> Float[Array, " entries"]:
        """Return the bound of each entry."""
        return self._each_entry(jnp.inf if self.bound is None else self.bound, sizes, "bound")

    def check(self, sizes: Sizes) -> None:
        """Raise if the weight or the bound does not have one entry a channel."""
        self._each_entry(self.weight, sizes, "weight")
        self.bounds(sizes)

    def _each_entry(self, values: Values, sizes: Sizes, what: str) -> Array:
        steps, channels = self.entries(sizes).shape
        name = f"The {what} of the slack on the {self.place}"
        return jnp.tile(per_channel(jnp.asarray(values), channels, name), steps)


def given_slacks(*slacks: tuple[str, Place, Array | None, int, Array | None]) -> list[Slack]:
    """Return the slacks that have a weight. Each is given as the fields of a `Slack`."""
    found = []
    for name, place, weight, norm, bound in slacks:
        if weight is not None:
            found.append(Slack(name, place, weight, norm, bound))
        elif norm != 2 or bound is not None:
            raise ValueError(
                f"The slack on the {place} has a norm or a bound but no weight, so there is no "
                "such slack. Give its lambda too."
            )
    return found


def as_slack_weight(value: Values | None, name: str) -> Array | None:
    """Convert a weight. None stands for no slack."""
    return None if value is None else as_positive_each(value, name)


def as_slack_bound(value: Values | None, name: str) -> Array | None:
    """Convert a bound on a slack's size, which may be infinite."""
    if value is None:
        return None
    bound = as_floats(value, name)
    if is_concrete(bound) and not np.all(np.asarray(bound) >= 0):
        raise ValueError(f"{name} bounds a size, so it must be zero or positive, but is {bound}.")
    return bound


def as_norm(value: int, name: str) -> int:
    """Accept 1, or 2 for the squared 2-norm."""
    if value not in (1, 2):
        raise ValueError(f"{name} must be 1 or 2, but is {value!r}.")
    return int(value)
