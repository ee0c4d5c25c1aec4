"""Input signals for recording data. Each returns `(samples, channels)`, channels independent."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from djmpc.arrays import Values, as_count, as_finite, is_concrete, per_channel

__all__ = ["multisine", "prbs", "uniform"]

_NYQUIST = 0.5
"""The highest frequency, in cycles a sample."""


def uniform(
    samples: int, channels: int = 1, *, lower: Values = -1.0, upper: Values = 1.0, key: PRNGKeyArray
) -> Float[Array, "samples channels"]:
    """White noise, uniform between `lower` and `upper` (scalars or one a channel)."""
    return _between(jax.random.uniform(key, _shape(samples, channels)), lower, upper)


def prbs(
    samples: int,
    channels: int = 1,
    *,
    lower: Values = -1.0,
    upper: Values = 1.0,
    hold: int = 1,
    key: PRNGKeyArray,
) -> Float[Array, "samples channels"]:
    """A pseudo-random binary signal: `lower` or `upper`, drawn anew every `hold` samples.

    The bits come from `key`, not from a shift register, so the signal has no period.
    """
    samples, channels = _shape(samples, channels)
    hold = as_count(hold, "hold")
    bits = jax.random.bernoulli(key, shape=(math.ceil(samples / hold), channels))
    held = jnp.repeat(bits, hold, axis=0)[:samples]
    return _between(held.astype(float), lower, upper)


def multisine(
    samples: int,
    channels: int = 1,
    *,
    lower: Values = -1.0,
    upper: Values = 1.0,
    band: tuple[float, float] = (0.0, 0.5),
    key: PRNGKeyArray,
) -> Float[Array, "samples channels"]:
    """One period of equal sines with random phases, scaled to stay within the bounds.

    It holds every harmonic in `band`, given in cycles a sample (0.5 is the Nyquist frequency).
    A narrow band excites only low orders to working precision: check with `djmpc.excitation`.
    """
    samples, channels = _shape(samples, channels)
    frequencies = np.fft.rfftfreq(samples)
    chosen = (frequencies > 0) & (frequencies >= band[0]) & (frequencies <= band[1])
    if not chosen.any() or band[1] > _NYQUIST:
        raise ValueError(
            f"band {band} must lie in (0, 0.5) cycles a sample and hold a multiple of "
            f"1/{samples}. Widen it, or take more samples."
        )
    phases = jax.random.uniform(key, (len(frequencies), channels), maxval=2 * np.pi)
    phasors = jax.lax.complex(jnp.cos(phases), jnp.sin(phases))
    wave = jnp.fft.irfft(jnp.where(chosen[:, None], phasors, 0), samples, axis=0)
    fraction = 0.5 + 0.5 * wave / jnp.abs(wave).max(axis=0, keepdims=True)
    return _between(fraction, lower, upper)


def _shape(samples: int, channels: int) -> tuple[int, int]:
    return as_count(samples, "samples"), as_count(channels, "channels")


def _between(fraction: Array, lower: Values, upper: Values) -> Array:
    """Map 0 to `lower` and 1 to `upper`."""
    given_low = as_finite(lower, "lower")
    given_high = as_finite(upper, "upper")
    channels = fraction.shape[1]
    low = per_channel(given_low, channels, "A bound")[None]
    high = per_channel(given_high, channels, "A bound")[None]
    concrete = is_concrete((given_low, given_high))
    if concrete and np.any(np.asarray(given_low) > np.asarray(given_high)):
        raise ValueError(f"lower = {lower} is above upper = {upper}. Swap them.")
    return low * (1 - fraction) + high * fraction
