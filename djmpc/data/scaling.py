"""Where signals lie and how far they move: the terms in which every tolerance is stated."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from djmpc.arrays import finite_part, nonzero
from djmpc.data.packing import joined
from djmpc.data.trajectory import Trajectory

_LEVEL = 2
"""How many spreads from zero a shifted signal lies at most."""


def all_samples(logs: Sequence[Trajectory], dtype: DTypeLike) -> Float[Array, "samples channels"]:
    """Return the inputs beside the outputs, over all experiments."""
    log = joined(logs)
    return jnp.hstack([log.u.astype(dtype), log.y.astype(dtype)])


class Scaling(NamedTuple):
    """A centre and a positive spread for each channel. Neither has a derivative."""

    centre: Float[Array, " channels"]
    spread: Float[Array, " channels"]

    @classmethod
    def of(cls, samples: Float[Array, "samples channels"]) -> Self:
        """Take the mean and the standard deviation. A constant has its own size for a spread."""
        samples = finite_part(lax.stop_gradient(samples))
        # Measured from the first sample, a constant's mean is exact and its deviation zero.
        changes = samples - samples[:1]
        centre = samples[0] + changes.mean(axis=0)
        deviation = changes.std(axis=0)
        return cls(centre, jnp.where(deviation > 0, deviation, nonzero(jnp.abs(centre))))

    @classmethod
    def of_logs(cls, logs: Sequence[Trajectory], dtype: DTypeLike) -> Self:
        """Return the scaling of the inputs, and then the outputs, over all experiments."""
        return cls.of(all_samples(logs, dtype))

    def take(self, index: Any) -> Self:
        """Return the scaling of some channels, which may repeat."""
        return self._replace(centre=self.centre[index], spread=self.spread[index])

    @property
    def shift(self) -> Float[Array, " channels"]:
        """What to subtract to bring each signal near zero; nothing if it is there already.

        It stops short of the centre, so that a signal at rest still has terms of the size of its
        spread, beside which its own rounding is small.
        """
        near = _LEVEL * self.spread
        return self.centre - jnp.clip(self.centre, -near, near)

    @property
    def resolution(self) -> Float[Array, ""]:
        """The largest share of a spread that is lost in storing a signal at its level."""
        return jnp.finfo(self.centre.dtype).eps * jnp.max(jnp.abs(self.centre) / self.spread)
