"""The step responses of a model and its surrogates, and what an engineer reads from them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
from jaxtyping import Float

from djmpc.matrices import spectral_radius

Behaviour = Literal["settles", "oscillates", "integrates", "unstable", "none"]
Inputs = Iterable[int]

_LONGEST_SPAN = 3000
_LARGEST_GROWTH = 1e4
_HUGE = 1e12
_CLEAR = 4
"""A response of this many times its uncertainty has been seen."""
_STARTED = 0.02
_SETTLED = 0.05


@dataclass(frozen=True)
class Response:
    """How one output answers a step of one input, in samples and between standard signals."""

    behaviour: Behaviour
    """A response slower than the log can show "integrates" too. "none" is one that was not seen."""
    clarity: float
    """Its size over its uncertainty, at the sample where that is largest."""
    dead_time: int | None
    """The samples that pass, beyond the one that any sampled plant takes, before it shows."""
    settling_time: int | None
    """From then on it stays within 5% of its peak around the gain."""
    gain: float | None
    """If it integrates, the change a sample."""
    gain_uncertainty: float | None
    """The surrogates' standard deviation."""


@dataclass(frozen=True)
class StepResponses:
    """Between standard signals. The first model is the most probable one."""

    steps: Float[np.ndarray, "models samples p m"]
    growth: float
    """The model's spectral radius."""
    table: tuple[tuple[Response, ...], ...]
    """With a row an output, and a column an input."""

    @classmethod
    def of(cls, surrogates: Float[np.ndarray, "models taps p channels"], samples: int) -> Self:
        """Follow the responses for half as long as the log, which has so many samples."""
        _, taps, p, channels = surrogates.shape
        growth = _radius(surrogates[0])
        span = max(min(samples // 2, _LONGEST_SPAN), 2 * taps)
        unstable = span * np.log(max(growth, 1)) > 2
        if unstable:
            span = min(span, taps + int(np.log(_LARGEST_GROWTH) / np.log(growth)))
        steps = _step_responses(surrogates, span)
        table = tuple(
            tuple(_read(steps[:, :, i, j], taps, unstable=unstable) for j in range(channels - p))
            for i in range(p)
        )
        return cls(steps=steps, growth=growth, table=table)

    def seen(self, inputs: Inputs) -> list[Response]:
        """Return the responses to these inputs that the log shows."""
        responses = [row[j] for row in self.table for j in inputs]
        return [response for response in responses if response.behaviour != "none"]

    def longest_dead_time(self, inputs: Inputs) -> int:
        """Return that of the responses to these inputs."""
        return max((response.dead_time or 0 for response in self.seen(inputs)), default=0)

    def longest_wait(self, inputs: Inputs) -> int:
        """Return the dead time after which these inputs can have reached every output."""
        waits = [0]
        for row in self.table:
            dead_times = [row[j].dead_time for j in inputs]
            waits.append(min((time for time in dead_times if time is not None), default=0))
        return max(waits)

    def longest_settling_time(self, inputs: Inputs) -> int:
        """Return that of the responses to these inputs, or their length if one does not settle."""
        span = self.steps.shape[1]
        return max((response.settling_time or span for response in self.seen(inputs)), default=span)


def _radius(coefficients: np.ndarray) -> float:
    taps, p, _ = coefficients.shape
    companion = np.eye((taps - 1) * p, k=-p)
    companion[:p] = np.hstack(list(coefficients[1:, :, -p:]))
    return spectral_radius(companion)


def _step_responses(surrogates: np.ndarray, span: int) -> np.ndarray:
    models, taps, p, channels = surrogates.shape
    lag = taps - 1
    drive = np.cumsum(surrogates[..., :-p], axis=1)
    of_past = surrogates[:, :0:-1, :, -p:].transpose(0, 2, 1, 3).reshape(models, p, lag * p)
    steps = np.zeros((models, lag + span, p, channels - p))
    for now in range(span):
        past = steps[:, now : now + lag].reshape(models, lag * p, -1)
        steps[:, lag + now] = np.clip(drive[:, min(now, lag)] + of_past @ past, -_HUGE, _HUGE)
    return steps[:, lag:]


def _read(steps: Float[np.ndarray, "models samples"], taps: int, *, unstable: bool) -> Response:
    size = np.abs(steps[0])
    clarities = size / (steps.std(axis=0) + 1e-6)
    started = size > _STARTED * size[:taps].max()
    clarity = float(clarities[started].max(initial=0))
    if clarity < _CLEAR:
        return Response("none", clarity, None, None, None, None)
    clear = clarities >= _CLEAR
    under_way = int(np.argmax(started & clear))
    quiet = ~clear[:under_way] | (size[:under_way] < _STARTED * size[under_way])
    dead_time = int(np.flatnonzero(quiet).max(initial=0))

    span = len(size)
    finals = steps[:, -max(span // 10, 1) :].mean(axis=1)
    away = np.flatnonzero(np.abs(steps[0] - finals[0]) > _SETTLED * size.max())
    settling_time = int(away.max(initial=0)) + 1
    if settling_time < 0.8 * span:
        return Response("settles", clarity, dead_time, settling_time, finals[0], finals.std())
    if unstable:
        return Response("unstable", clarity, dead_time, None, None, None)
    if abs(finals[0]) < 0.8 * size.max():
        return Response("oscillates", clarity, dead_time, None, finals[0], finals.std())
    later = min(dead_time + taps, span - 1)
    slopes = (steps[:, later] - steps[:, later - taps // 2]) / (taps // 2)
    return Response("integrates", clarity, dead_time, None, slopes[0], slopes.std())
