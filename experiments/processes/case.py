"""A plant with its log, and the trial that judges a controller on it.

As in djmpc, the input of sample k may use outputs up to k - 1.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal

from processes.models import Plant
from processes.plant_tests import PlantTest, Policy

EFFORT = 0.1
"""The weight of the input's moves against the output's error, both in logged variances."""


class Loop(Protocol):
    """A controller that keeps its own state."""

    def step(self) -> np.ndarray: ...

    def observe(self, u: np.ndarray, y: np.ndarray) -> None: ...


class Log(NamedTuple):
    """Inputs and measured outputs, with a row a sample."""

    u: np.ndarray
    y: np.ndarray


class Trial(NamedTuple):
    """How a controller did."""

    cost: float
    left: float
    """The RMS error over the trial's last tenth, as a share of the setpoint's largest step."""


@dataclass(frozen=True, eq=False)
class Case:
    """One commissioning job."""

    plant: Plant
    test: PlantTest
    samples: int
    """The log's length."""
    noise: float | np.ndarray
    """The sensors' standard deviation."""
    bounds: tuple[ArrayLike, ArrayLike]
    change: ArrayLike
    """The setpoint, less the starting output."""
    load: float
    """The load's step, halfway through the trial."""
    steps: int
    """The trial's length."""
    horizon: int
    """The oracle's."""
    quantum: float = 1e-5
    """The sensors' resolution."""
    drift: tuple[float, float] = (0.0, 1)
    """The load during the log: its standard deviation, and its time constant in samples."""
    output_units: float | np.ndarray = 1.0
    """Amounts of each output that count the same in `Trial.left`."""
    seed: int = 0
    """Of the log and of the trial's noise."""

    @property
    def setpoint(self) -> np.ndarray:
        """Where the trial asks the outputs to go."""
        return (self.plant.y0 + self.change).round(4)

    @cached_property
    def log(self) -> Log:
        """What the test records."""
        rng = np.random.default_rng(self.seed)
        policy = self.test(self.plant, self.samples, rng)
        deviation, time_constant = self.drift
        pole = np.exp(-1 / time_constant)
        white = rng.normal(size=self.samples)
        loads = signal.lfilter([deviation * np.sqrt(1 - pole**2)], [1, -pole], white)
        u, _, measured = self._run(policy, loads, rng)
        return Log(u, measured)

    @property
    def variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the logged inputs and outputs. They weight the trial's cost."""
        return self.log.u.var(axis=0), self.log.y.var(axis=0)

    def measure(self, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return what the sensors read."""
        noisy = y + self.noise * rng.normal(size=y.shape)
        return self.quantum * np.round(noisy / self.quantum)

    def trial(self, loop: Loop) -> Trial:
        """Step the setpoint, then the load."""
        applied = self.plant.u0

        def policy(k: int, measured: np.ndarray) -> np.ndarray:
            nonlocal applied
            if k:
                loop.observe(applied, measured)
            applied = np.clip(loop.step(), *self.bounds)
            return applied

        loads = self.load * (np.arange(self.steps) >= self.steps // 2)
        u, y, _ = self._run(policy, loads, np.random.default_rng(self.seed + 1000))
        input_variance, output_variance = self.variances
        errors = y - self.setpoint
        moves = np.diff(u, axis=0, prepend=[self.plant.u0])
        cost = np.sum(errors**2 / output_variance) + EFFORT * np.sum(moves**2 / input_variance)
        last_errors = errors[-self.steps // 10 :] / self.output_units
        largest_step = np.max(np.abs(self.change) / self.output_units)
        return Trial(cost=cost, left=np.sqrt(np.mean(last_errors**2)) / largest_step)

    def _run(
        self, policy: Policy, loads: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, ...]:
        """Return the inputs, the true outputs and the measured ones, starting from rest."""
        plant = self.plant
        x = plant.x0
        measured = self.measure(plant.y0, rng)
        rows = []
        for k, load in enumerate(loads):
            u = np.clip(policy(k, measured), *self.bounds)
            y = plant.y0 + plant.C @ (x - plant.x0)
            x = plant.step(x, u, load)
            measured = self.measure(y, rng)
            rows.append((u, y, measured))
        return tuple(np.array(column) for column in zip(*rows, strict=True))
