"""A plant's model from its log, with dead times, long lags and the model's uncertainty."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from djmpc.arrays import as_count, require_concrete
from djmpc.data.trajectory import Data, Trajectory, experiments
from djmpc.identification.feedback import Feedback, find_feedback
from djmpc.identification.loads import load_variances
from djmpc.identification.shrinkage import Moments, Posterior, Prior, choose_priors, posterior
from djmpc.identification.standard import Standard
from djmpc.matrices import on_one_thread
from djmpc.predictors.arx import ARX

_LONGEST_LAG = 128
_MOST_UNKNOWNS = 1100
"""Of one equation. With many channels it shortens the lag."""
_TAIL = 60
"""The lag that is kept beyond the longest dead time."""
_SAMPLES_PER_LAG = 4
_FEWEST_SAMPLES = 20
_LEAST_NOISE = 0.005
"""In spreads. A log without noise does not show that the sensors will have none."""


@dataclass(frozen=True)
class ProcessModel:
    """What `identify` found."""

    data: tuple[Trajectory, ...]
    standard: Standard
    equations: tuple[Posterior, ...]
    """One an output, between standard signals."""
    feedback: Feedback

    @property
    def lag(self) -> int:
        """The number of past samples in the model."""
        return len(self.coefficients) - 1

    @property
    def noise(self) -> np.ndarray:
        """The standard deviation of each output's error one step ahead, in its own units."""
        shares = [max(equation.noise, _LEAST_NOISE) for equation in self.equations]
        return self.standard.y_spread * shares

    @cached_property
    def loads(self) -> np.ndarray:
        """For each input, the size of the steps of a load that drifted in the log, in spreads."""
        signals = _standard_signals(self.data, self.standard)
        return np.sqrt(load_variances(self.coefficients, signals))

    @property
    def rest(self) -> np.ndarray:
        """The inputs and outputs nearest to the log's means at which the model rests."""
        _, p, channels = self.coefficients.shape
        balance = np.eye(p, channels, channels - p) - self.coefficients.sum(axis=0)
        offsets = [equation.offset for equation in self.equations]
        return self.standard.restored(np.linalg.lstsq(balance, offsets)[0])

    @property
    def predictor(self) -> ARX:
        """The most probable model, in the log's units."""
        standard = self.standard
        in_units = self.coefficients * standard.y_spread[:, None] / standard.spread
        dtype = self.data[0].y.dtype
        return ARX(in_units.astype(dtype), centre=self.rest.astype(dtype), data=self.data)

    @property
    def coefficients(self) -> np.ndarray:
        """Those of `predictor`, between standard signals."""
        return self._arranged([equation.mean for equation in self.equations])

    def surrogates(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return `coefficients`, and others that the log allows, to make `count` in all."""
        models = [self.coefficients]
        for _ in range(count - 1):
            rows = [equation.draw(rng) for equation in self.equations]
            models.append(self._arranged(rows))
        return np.array(models)

    def _arranged(self, rows: list[np.ndarray]) -> np.ndarray:
        channels = len(self.standard.spread)
        return np.reshape(rows, (len(rows), channels, -1)).transpose(2, 0, 1)


@on_one_thread
def identify(data: Data, *, lag: int | None = None) -> ProcessModel:
    """Fit a model with long lags to a log, shrunk towards smooth responses after a dead time.

    The log may be noisy, drifting, or taken under feedback while the setpoint moved. The fit runs
    in NumPy, so it has no derivative.

    Parameters
    ----------
    lag
        By default the longest dead time plus 60 samples. Dead times are then sought up to 128
        samples, or a quarter of the longest experiment.

    Returns
    -------
    ProcessModel
        `.predictor` is an `ARX`, and `.noise` suits a `NoiseModel` around it.
    """
    logs = experiments(data)
    require_concrete(logs, "identify")
    standard = Standard.of_logs(logs, centred=True)
    signals = _standard_signals(logs, standard)
    longest = max(map(len, logs))
    channels = len(standard.spread)
    searched = as_count(lag, "lag") if lag is not None else _searched_lag(longest, channels)
    _require_enough(logs, searched)

    inputs = standard.inputs
    feedback = find_feedback(logs, standard)
    moments = Moments.of(signals, searched)
    # Under feedback, a present input could follow the present output instead of causing it.
    feedthrough = not feedback.present.any()
    outputs = range(inputs, channels)
    priors = [choose_priors(moments, inputs, i, feedthrough=feedthrough) for i in outputs]
    if lag is None:
        moments = Moments.of(signals, min(searched, _longest_delay(priors) + _TAIL))
    equations = tuple(posterior(moments, each, i) for each, i in zip(priors, outputs, strict=True))
    return ProcessModel(data=logs, standard=standard, equations=equations, feedback=feedback)


def _standard_signals(logs: tuple[Trajectory, ...], standard: Standard) -> list[np.ndarray]:
    return [standard.standardised(np.hstack([log.u, log.y])) for log in logs]


def _searched_lag(samples: int, channels: int) -> int:
    return max(1, min(_LONGEST_LAG, samples // _SAMPLES_PER_LAG, _MOST_UNKNOWNS // channels))


def _require_enough(logs: tuple[Trajectory, ...], lag: int) -> None:
    windows = sum(max(len(log) - lag, 0) for log in logs)
    if windows < _FEWEST_SAMPLES:
        raise ValueError(
            f"There are too few samples: {windows} have a window of lag {lag} before them, and a "
            f"fit needs {_FEWEST_SAMPLES}. Record more, or shorten the lag."
        )


def _longest_delay(priors: list[dict[int, Prior]]) -> int:
    return max(prior.delay for equation in priors for prior in equation.values())
