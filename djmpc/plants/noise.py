"""Noise on the measurements and on the plant's state."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from djmpc.arrays import Values, as_finite, as_floats, check_sign, per_channel
from djmpc.data.trajectory import as_signal
from djmpc.plants.interface import Plant


def _as_level(value: Values | None) -> Array | None:
    if value is None:
        return None
    name = "The noise level"
    return check_sign(as_finite(value, name), name)


class Noise(eqx.Module):
    """White noise, independent between channels."""

    measurement: Array | None = eqx.field(default=None, converter=_as_level)
    process: Array | None = eqx.field(default=None, converter=_as_level)

    @abc.abstractmethod
    def unit(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        """Draw noise of level one."""


class BoundedNoise(Noise):
    """Noise that is uniform between minus and plus its level.

    Parameters
    ----------
    measurement
        The bound on the noise added to the outputs: a scalar, or one an output.
    process
        The bound on the noise added to the next state: a scalar, or one a state.
    """

    def unit(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return jax.random.uniform(key, shape, minval=-1, maxval=1)


class GaussianNoise(Noise):
    """Gaussian noise. The arguments are as for `BoundedNoise`, but standard deviations."""

    def unit(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return jax.random.normal(key, shape)


Draws = tuple[Float[Array, "steps p"] | None, Float[Array, "steps n"] | None]
"""Measurement noise and process noise; None where there is none."""


def as_noise(noise: Noise | Values | None) -> Noise | Array | None:
    """Convert an array of measurement noise; pass on a noise model."""
    if noise is None or isinstance(noise, Noise):
        return noise
    return as_signal(as_floats(noise, "noise"), "noise")


def draw(noise: Noise | Array | None, plant: Plant, steps: int, key: PRNGKeyArray | None) -> Draws:
    """Sample a noise model, or check an array of measurement noise."""
    if noise is None:
        return None, None
    if not isinstance(noise, Noise):
        if noise.shape != (steps, plant.outputs):
            raise ValueError(
                f"noise has shape {noise.shape}. Give (steps, outputs) = "
                f"{(steps, plant.outputs)}, or a noise model such as djmpc.BoundedNoise(0.01)."
            )
        return noise, None
    if key is None:
        raise ValueError("A noise model needs a key: pass key=jax.random.key(0).")

    output_key, state_key = jax.random.split(key)
    on_output = _sample(noise, noise.measurement, "measurement", (steps, plant.outputs), output_key)
    on_state = _sample(noise, noise.process, "process", (steps, plant.states), state_key)
    return on_output, on_state


def _sample(
    noise: Noise, level: Array | None, name: str, shape: tuple[int, int], key: PRNGKeyArray
) -> Float[Array, "steps channels"] | None:
    """Draw noise of this level, if there is one."""
    if level is None:
        return None
    _, channels = shape
    level = per_channel(jnp.asarray(level), channels, f"The {name} noise")
    return level[None] * noise.unit(key, shape).astype(level.dtype)


def disturbed_step(plant: Plant, x: Array, u: Array, draws: Draws) -> tuple[Array, Array, Array]:
    """Return the next state, the true output and the measured one, in the type of `x`."""
    x_next, y = plant.step(x, u.astype(x.dtype))
    x_next = x_next.astype(x.dtype)
    y = y.astype(x.dtype)
    on_output, on_state = draws
    return _disturbed(x_next, on_state), y, _disturbed(y, on_output)


def _disturbed(value: Array, noise: Array | None) -> Array:
    return value if noise is None else value + noise.astype(value.dtype)
