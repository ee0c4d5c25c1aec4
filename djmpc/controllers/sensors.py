"""Which readings a loop believes. Channels are the inputs, and then the outputs."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from djmpc.arrays import finite_part
from djmpc.data.scaling import all_samples
from djmpc.data.trajectory import Trajectory
from djmpc.predictors.interface import Sizes
from djmpc.problem.parts import Constraint, given_inputs
from djmpc.problem.sensor_range import DEFAULT_PATIENCE, SensorRange
from djmpc.status import Status, require

NEVER_READ = 2**30
"""The gap of a channel that has not had one good reading. Other gaps stay below it."""
_ABSURD = 1000
"""A reading is absurd if it is this many times further out than anything known of its channel."""
_SPREAD_WITHOUT_LOG = 1e5

Gaps = Int[Array, " channels"]
"""For each channel, how many of the latest readings in a row were missing."""


def largest_reading(dtype: DTypeLike) -> float:
    """Beyond this no value is believed: instruments report an overload as 9.9e37."""
    return 1e30 if np.dtype(dtype) == np.float64 else 1e18


class Sensors(eqx.Module):
    """Tells readings from dropouts, overloads and values that no sensor can give."""

    possible: Float[Array, "2 channels"]
    """The lowest and the highest reading."""
    usual: Float[Array, "2 channels"]
    """A centre, and the distance from it within which a possible reading is never absurd."""
    patience: int = eqx.field(static=True)
    """The longest gap that leaves the status alone."""

    @staticmethod
    def of(
        constraints: Sequence[Constraint],
        logs: Sequence[Trajectory],
        sizes: Sizes,
        dtype: DTypeLike,
    ) -> "Sensors":
        """Take what is possible from any `SensorRange`, and what is usual from the logs."""
        ranges = [part for part in constraints if isinstance(part, SensorRange)]
        upper = jnp.full(sizes.outputs, jnp.inf, dtype)
        lower = -upper
        for part in ranges:
            low, high = part.limits(sizes)
            lower = jnp.fmax(lower, low.astype(dtype))
            upper = jnp.fmin(upper, high.astype(dtype))
        possible = jnp.stack(
            [
                jnp.pad(lower, (sizes.inputs, 0), constant_values=-np.inf),
                jnp.pad(upper, (sizes.inputs, 0), constant_values=np.inf),
            ]
        )
        chosen = np.arange(sizes.inputs + sizes.outputs) < sizes.inputs
        chosen[list(given_inputs(constraints))] = False
        beyond_doubt = chosen | jnp.isfinite(possible).all(axis=0)
        centre, spread = _centre_and_spread(logs, len(chosen), dtype)
        usual = jnp.stack([centre, jnp.where(beyond_doubt, jnp.inf, _ABSURD * spread)])
        largest = largest_reading(dtype)
        return Sensors(
            possible=lax.stop_gradient(jnp.clip(possible, -largest, largest)),
            usual=lax.stop_gradient(usual),
            patience=min((part.patience for part in ranges), default=DEFAULT_PATIENCE),
        )

    def accepts(self, reading: Array, known: Sequence[Array] = ()) -> Bool[Array, " channels"]:
        """Which entries of a sample to believe, beside others that are `known` to be sound."""
        centre, reach = self.usual
        furthest = jnp.zeros_like(centre)
        for sample in known:
            furthest = jnp.maximum(furthest, jnp.abs(sample - centre))
        near = jnp.abs(reading - centre) <= reach + _ABSURD * furthest
        return self.is_possible(reading) & near

    def is_possible(self, reading: Array) -> Bool[Array, " channels"]:
        """Which entries of a sample lie in their sensor's range; false at NaN."""
        lower, upper = self.possible
        return (lower <= reading) & (reading <= upper)

    def require_present(self, gaps: Gaps) -> Status:
        """Return `sensor_lost` if a gap has outlasted the patience."""
        return require(jnp.all(gaps <= self.patience), Status.sensor_lost)

    def mended(self, window: Float[Array, "lag channels"]) -> tuple[Array, Gaps]:
        """Return a first window, with each channel's latest good reading in place of bad ones."""
        centre, reach = self.usual[:, None]
        lower, upper = self.possible[:, None]
        possible = (lower <= window) & (window <= upper)
        distance = jnp.abs(lax.stop_gradient(window) - centre)
        nearest = jnp.min(distance, axis=0, where=possible, initial=np.inf, keepdims=True)
        good = possible & (distance <= reach + _ABSURD * nearest)
        gaps = jnp.argmax(good[::-1], axis=0).astype(jnp.int32)
        latest = jnp.take_along_axis(window[::-1], gaps[None], axis=0)
        ever = good.any(axis=0)
        stand_in = jnp.where(ever[None], latest, centre)
        return jnp.where(good, window, stand_in), jnp.where(ever, gaps, NEVER_READ)


def require_readings(gaps: Gaps) -> Status:
    """Return `not_finite` while a channel has never been read, since no plan can stand on that."""
    return require(jnp.all(gaps < NEVER_READ), Status.not_finite)


def next_gaps(gaps: Gaps, good: Bool[Array, " channels"]) -> Gaps:
    """Return the gaps after a sample."""
    longer = jnp.where(gaps < NEVER_READ - 1, gaps + 1, gaps)
    return jnp.where(good, 0, longer)


def _centre_and_spread(
    logs: Sequence[Trajectory], channels: int, dtype: DTypeLike
) -> tuple[Array, Array]:
    if not logs:
        return jnp.zeros(channels, dtype), jnp.full(channels, _SPREAD_WITHOUT_LOG, dtype)
    samples = finite_part(lax.stop_gradient(all_samples(logs, dtype)))
    lowest = samples.min(axis=0)
    highest = samples.max(axis=0)
    spread = jnp.where(highest > lowest, (highest - lowest) / 2, _SPREAD_WITHOUT_LOG)
    return (lowest + highest) / 2, spread
