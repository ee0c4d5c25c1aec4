"""A draft's loop on a surrogate while no bound is active, judged over frequency.

Plant and controller are both difference equations in the standard signals (u, y). With windows of
some hundred samples, that is far cheaper than the matrices which `closed_loop` works with.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Complex, Float

from djmpc.commissioning.draft import Draft, Settings
from djmpc.matrices import spectral_radius
from djmpc.predictors.arx import as_coefficients
from djmpc.predictors.interface import checked_prediction

FREQUENCIES = np.r_[0, np.geomspace(1e-6, 0.03, 80), np.linspace(0.033, np.pi, 800)]
"""In radians a sample. Slow poles need the fine steps near zero."""
_LARGEST_FACTOR = 10.0
_BISECTIONS = 7


def over_frequency(polynomial: Float[np.ndarray, "taps i j"]) -> Complex[np.ndarray, "w i j"]:
    """Evaluate a polynomial in the delay."""
    delays = np.exp(-1j * np.outer(FREQUENCIES, np.arange(len(polynomial))))
    return np.tensordot(delays, polynomial, axes=1)


class Forecast(NamedTuple):
    """A draft's predicted standard outputs, for the steered inputs alone."""

    of_window: Float[np.ndarray, "horizon p lag channels"]
    """The newest sample first."""
    of_plan: Float[np.ndarray, "horizon p horizon m"]

    @classmethod
    def of(cls, draft: Draft, settings: Settings) -> Self:
        """Extend the draft's one-step predictor. It is `Segmented`, without its large matrices."""
        predictor = draft.one_step(settings)
        standard = draft.task.standard
        gain = checked_prediction(predictor).gain
        in_units = np.asarray(as_coefficients(gain, predictor.sizes), float)
        coefficients = draft.task.steerable(in_units * standard.spread / standard.y_spread[:, None])
        m = len(draft.task.steered)
        feedthrough = coefficients[0, :, :m]
        first = coefficients[1:].transpose(1, 0, 2)

        of_window = [first]
        pulse = [feedthrough]
        for _ in range(draft.horizon - 1):
            of_newest_u, of_newest_y = np.split(of_window[-1][:, 0], [m], axis=1)
            older = np.pad(of_window[-1][:, 1:], ((0, 0), (0, 1), (0, 0)))
            of_window.append(older + np.tensordot(of_newest_y, first, axes=1))
            pulse.append(of_newest_u + of_newest_y @ feedthrough)
        age = np.subtract.outer(np.arange(draft.horizon), np.arange(draft.horizon))
        of_plan = np.where(age[:, :, None, None] >= 0, np.array(pulse)[age], 0)
        return cls(of_window=np.array(of_window), of_plan=of_plan.transpose(0, 2, 1, 3))


class Law(NamedTuple):
    """u[t] = Σₖ coefficients[k] (u[t-k], y[t-k]) + of_setpoint · setpoint."""

    coefficients: Float[np.ndarray, "taps m channels"]
    of_setpoint: Float[np.ndarray, "m p"]

    @classmethod
    def of(cls, draft: Draft, forecast: Forecast, move: float) -> Self:
        """Minimise the draft's cost over the input of each block, and take the first."""
        horizon, p, lag, channels = forecast.of_window.shape
        m = channels - p
        steered = draft.task.steered
        count = len(draft.blocks)
        held = np.kron(np.repeat(np.eye(count), draft.blocks, axis=0), np.eye(m))
        of_blocks = forecast.of_plan.reshape(horizon * p, -1) @ held
        weighted = of_blocks.T * np.tile(draft.task.tracking_weights, horizon)
        moves = np.eye(count * m) - np.eye(count * m, k=-m)
        pull = np.kron(np.diag(draft.blocks), draft.input_weight[np.ix_(steered, steered)])
        hessian = weighted @ of_blocks + move * moves.T @ moves + pull
        first = np.linalg.solve(hessian, np.eye(count * m, m)).T

        of_errors = (first @ weighted).reshape(m, horizon, p)
        coefficients = np.zeros((lag + 1, m, channels))
        coefficients[1:] = -np.tensordot(of_errors, forecast.of_window, axes=2).transpose(1, 0, 2)
        coefficients[1, :, :m] += move * first[:, :m]
        return cls(coefficients, of_errors.sum(axis=1))


class Loop(NamedTuple):
    """The right-hand sides of the controller's equations and the plant's, over frequency."""

    law: Complex[np.ndarray, "w m channels"]
    plant: Complex[np.ndarray, "w p channels"]

    @property
    def inputs(self) -> int:
        """The number of steered inputs."""
        return self.law.shape[1]

    @property
    def equations(self) -> Complex[np.ndarray, "w channels channels"]:
        """The map from the signals to what drives each equation from outside."""
        return np.eye(self.law.shape[2]) - np.concatenate([self.law, self.plant], axis=1)

    @property
    def stable(self) -> bool:
        """Whether no pole is outside the unit circle, by the argument principle."""
        determinant = np.linalg.det(self.equations)
        phase = np.unwrap(np.angle(determinant))
        return bool(determinant[0].real > 0 and abs(phase[-1]) < np.pi / 2)

    @property
    def runs_away(self) -> bool:
        """Whether the integral action pushes the wrong way, which gives a real pole beyond one."""
        at_rest = self._replace(law=self.law[:1], plant=self.plant[:1])
        return bool(np.linalg.det(at_rest.equations[0]).real <= 0)

    def with_gain(self, factor: float | np.ndarray) -> Self:
        """Multiply the effect of all inputs by a number, or by one for each frequency."""
        plant = self.plant.copy()
        plant[..., : self.inputs] *= np.reshape(factor, (-1, 1, 1))
        return self._replace(plant=plant)

    def with_delay(self, samples: float) -> Self:
        """Delay the effect of all inputs, and interpolate between whole samples."""
        whole, part = divmod(samples, 1)
        delay = np.exp(-1j * FREQUENCIES)
        return self.with_gain(delay**whole * (1 - part + part * delay))


class Margins(NamedTuple):
    """How far the plant may differ, at all inputs together, before the loop is unstable."""

    gain_down: float
    """A factor. The search ends at 0.1."""
    gain_up: float
    """The search ends at 10."""
    delay: float
    """In samples. The search ends at the horizon."""

    @classmethod
    def of(cls, loop: Loop, horizon: int) -> Self:
        """Find those of a stable loop."""
        up = _last_stable(lambda share: loop.with_gain(_LARGEST_FACTOR**share))
        down = _last_stable(lambda share: loop.with_gain(_LARGEST_FACTOR**-share))
        late = _last_stable(lambda share: loop.with_delay(horizon * share**2))
        return cls(_LARGEST_FACTOR**-down, _LARGEST_FACTOR**up, horizon * late**2)


def _last_stable(changed: Callable[[float], Loop]) -> float:
    """Return the share of a change, from 0 to 1, at which the loop first becomes unstable."""
    step = 1 / 16
    stable = 0.0
    while stable < 1 and changed(stable + step).stable:
        stable += step
    for _ in range(_BISECTIONS if stable < 1 else 0):
        step /= 2
        if changed(stable + step).stable:
            stable += step
    return stable


def loop_radius(law: Law, plant: Float[np.ndarray, "taps p channels"]) -> float:
    """Return the spectral radius of the loop on a plant with the steered inputs alone."""
    taps, _, channels = law.coefficients.shape
    padded = np.pad(plant, ((0, taps - len(plant)), (0, 0), (0, 0)))
    present, *past = np.concatenate([law.coefficients, padded], axis=1)
    companion = np.eye((taps - 1) * channels, k=-channels)
    companion[:channels] = np.linalg.solve(np.eye(channels) - present, np.hstack(past))
    return spectral_radius(companion)
