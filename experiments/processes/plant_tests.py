"""The ways in which engineers move a plant to take a log."""

from collections.abc import Callable

import numpy as np

from processes.models import Plant

Policy = Callable[[int, np.ndarray], np.ndarray]
"""From the sample's number and the last measurement to the input."""

PlantTest = Callable[[Plant, int, np.random.Generator], Policy]
"""From the plant and the log's length to a policy."""


def binary(size: float | np.ndarray, hold: int) -> PlantTest:
    """Generalised binary noise on all inputs at once, switching every `hold` samples on average."""

    def test(plant: Plant, samples: int, rng: np.random.Generator) -> Policy:
        flips = rng.random((samples, len(plant.u0))) < 1 / hold
        u = plant.u0 + size * (-1.0) ** flips.cumsum(axis=0)
        return lambda k, y: u[k]

    return test


def manual(size: float | np.ndarray, hold: int) -> PlantTest:
    """An operator's step tests."""

    def test(plant: Plant, samples: int, rng: np.random.Generator) -> Policy:
        u = plant.u0 + size * _steps(samples, len(plant.u0), hold, rng)
        return lambda k, y: u[k]

    return test


def under_pi(size: float, hold: int, gain: float, reset: float) -> PlantTest:
    """Setpoint steps on a PI loop, without dither. The proportional term sees half the step."""

    def test(plant: Plant, samples: int, rng: np.random.Generator) -> Policy:
        changes = size * _steps(samples, 1, hold, rng)
        integral = np.zeros(1)

        def policy(k: int, y: np.ndarray) -> np.ndarray:
            integral[:] += (changes[k] + plant.y0 - y) * plant.dt / reset
            return plant.u0 + gain * (changes[k] / 2 + plant.y0 - y + integral)

        return policy

    return test


def with_weak_input(full: PlantTest, share: float) -> PlantTest:
    """The same test with the last input's moves scaled by `share`."""

    def test(plant: Plant, samples: int, rng: np.random.Generator) -> Policy:
        policy = full(plant, samples, rng)
        scale = np.ones_like(plant.u0)
        scale[-1] = share
        return lambda k, y: plant.u0 + scale * (policy(k, y) - plant.u0)

    return test


def _steps(samples: int, channels: int, hold: int, rng: np.random.Generator) -> np.ndarray:
    """One channel at a time: up, back, down, back, with uneven sizes and waits."""
    rows = np.zeros((samples, channels))
    start = hold // 2
    channel = 0
    while start < samples:
        for sign in (1, 0, -1, 0):
            wait = int(hold * rng.uniform(0.7, 1.3))
            rows[start : start + wait, channel] = sign * rng.choice([0.6, 0.8, 1.0])
            start += wait
        channel = (channel + 1) % channels
    return rows
