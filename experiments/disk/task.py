"""The plant, its log, its episodes and the cost of a sample."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

import djmpc

LAG = 4
MAX_VOLTAGE = 10.0
MOVE_WEIGHT = 0.01
SENSOR_NOISE = 0.005
LOG_SAMPLES = 400

_DISK = djmpc.plants.unbalanced_disk()
_STEPS_PER_SAMPLE = 4
_VOLTAGE_AT_HORIZONTAL = 4.63
_LOG_VOLTAGE = 10.0
_LARGEST_TURN = 1.0
_SHORTEST_EPISODE = 15
_LONGEST_EPISODE = 35


class Episode(NamedTuple):
    """An episode as it stands."""

    x: Float[Array, " 2"]
    """The angle from hanging and its rate, which no policy sees."""
    past: djmpc.Trajectory
    setpoint: Float[Array, ""]
    remaining: Int[Array, ""]


def disk_step(x: Array, u: Array) -> tuple[Array, Array]:
    """Hold a voltage for 0.04 s. Angles count from hanging, where the disk rests without input."""
    hanging = jnp.array([jnp.pi, 0.0])
    from_upright = x + hanging
    for _ in range(_STEPS_PER_SAMPLE):
        from_upright, _ = _DISK.step(from_upright, u)
    return from_upright - hanging, x[:1]


def record_log(key: PRNGKeyArray) -> djmpc.Trajectory:
    """Record the hanging disk under a random voltage."""
    input_key, noise_key = jax.random.split(key)
    plant = djmpc.plants.NonlinearPlant(disk_step, states=2, inputs=1)
    u = _LOG_VOLTAGE * djmpc.signals.uniform(LOG_SAMPLES, key=input_key)
    return djmpc.record(plant, u, noise=djmpc.GaussianNoise(SENSOR_NOISE), key=noise_key)


def new_episode(key: PRNGKeyArray) -> Episode:
    """Draw the angle at which the disk is held, a setpoint and a length."""
    angle_key, turn_key, noise_key, length_key = jax.random.split(key, 4)
    angle = jax.random.uniform(angle_key, minval=-jnp.pi, maxval=jnp.pi)
    turn = jax.random.uniform(turn_key, minval=-_LARGEST_TURN, maxval=_LARGEST_TURN)
    holding = jnp.full((LAG, 1), _VOLTAGE_AT_HORIZONTAL * jnp.sin(angle))
    measured = angle + SENSOR_NOISE * jax.random.normal(noise_key, (LAG, 1))
    return Episode(
        x=jnp.array([angle, 0.0]),
        past=djmpc.Trajectory(holding, measured),
        setpoint=angle + turn,
        remaining=jax.random.randint(length_key, (), _SHORTEST_EPISODE, _LONGEST_EPISODE + 1),
    )


def advance(episode: Episode, u: Array, key: PRNGKeyArray) -> tuple[Episode, Float[Array, ""]]:
    """Apply `u`. Return the episode a sample later, and what the sample cost."""
    x, y = disk_step(episode.x, u)
    measured = y + SENSOR_NOISE * jax.random.normal(key, y.shape)
    past = djmpc.Trajectory(
        jnp.vstack([episode.past.u[1:], u]), jnp.vstack([episode.past.y[1:], measured])
    )
    error = x[0] - episode.setpoint
    move = u[0] - episode.past.u[-1, 0]
    cost = error**2 + MOVE_WEIGHT * move**2
    return episode._replace(x=x, past=past, remaining=episode.remaining - 1), cost
