"""Regression on long lags, with a prior that shrinks each channel's coefficients.

The prior says that they are zero during a dead time, and then smooth and decaying. Its settings
are those under which the log is the most probable: the kernel method that Pillonetto, Dinuzzo,
Chen, De Nicolao and Ljung survey (Automatica, 2014), here with a dead time.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import solve_triangular

_SIZES = 10.0 ** np.arange(-3, 9, 0.5)
_RANK = 40
"""The most directions that a prior keeps of one channel's coefficients."""
_ROWS_AT_ONCE = 4096
_OWN_SWEEPS = 3
_JOINT_SWEEPS = 2
_SEARCHING_SWEEPS = 2
"""These try every dead time. Later ones only try those within `_NEAR` samples of the last."""
_NEAR = 5
_FEEDTHROUGH_PRICE = 10
"""What feedthrough must gain, in twice the log-likelihood. Most plants have none."""


class Shape(NamedTuple):
    """The covariance of coefficients after their dead time, up to a factor."""

    memory: float
    """The samples in which they decay by a factor of e."""
    smoothness: float
    """The samples over which they are correlated, in memories."""
    onset: float
    """The variance that the first few have beyond that."""


_SHAPES = [
    Shape(*each) for each in itertools.product((2, 5, 12, 30, 80), (0.1, 1, 10), (0, 10, 1000))
]
_USUAL = Shape(memory=12, smoothness=1, onset=10)
_BROAD = Shape(memory=80, smoothness=1, onset=10)


class Prior(NamedTuple):
    """What is believed of one channel's coefficients in one output's equation."""

    delay: int
    """The first coefficient that is not zero."""
    shape: Shape
    size: float
    """The covariance's factor, relative to the noise's variance."""

    def root(self, taps: int) -> np.ndarray:
        """Return R, such that the coefficients are R w for a w as large as the noise."""
        undelayed = np.sqrt(self.size) * _root(self.shape, taps)
        return np.pad(undelayed, ((self.delay, 0), (0, 0)))[:taps]


@functools.lru_cache(maxsize=4 * len(_SHAPES))
def _root(shape: Shape, taps: int) -> np.ndarray:
    age = np.arange(taps)
    envelope = np.exp(-age / shape.memory)
    correlation = np.exp(-np.abs(age[:, None] - age) / (shape.smoothness * shape.memory))
    covariance = np.outer(envelope, envelope) * correlation + np.diag(shape.onset * 0.25**age)
    variances, directions = np.linalg.eigh(covariance)
    kept = np.flatnonzero(variances > 1e-7 * variances[-1])[-_RANK:]
    return directions[:, kept] * np.sqrt(variances[kept])


class Moments(NamedTuple):
    """The sums of products of all signals over a window: by channel, and then by age."""

    products: np.ndarray
    """About `mean`."""
    mean: np.ndarray
    rows: int
    taps: int

    @classmethod
    def of(cls, signals: Sequence[np.ndarray], lag: int) -> Self:
        """Sum over the experiments, each of which has a row a sample and a column a channel."""
        taps = lag + 1
        size = taps * signals[0].shape[1]
        products = np.zeros((size, size))
        total = np.zeros(size)
        rows = 0
        for signal in signals:
            for start in range(0, len(signal) - lag, _ROWS_AT_ONCE):
                stretch = signal[start : start + _ROWS_AT_ONCE + lag]
                windows = sliding_window_view(stretch, taps, axis=0)[:, :, ::-1].reshape(-1, size)
                products += windows.T @ windows
                total += windows.sum(axis=0)
                rows += len(windows)
        mean = total / rows
        return cls(products - rows * np.outer(mean, mean), mean, rows, taps)

    def place(self, channel: int) -> np.ndarray:
        """Return the indices of a channel's values, the present one first."""
        return channel * self.taps + np.arange(self.taps)


class Posterior(NamedTuple):
    """One output's coefficients given the log, by channel and then by age."""

    mean: np.ndarray
    root: np.ndarray
    """Of their covariance."""
    offset: float
    """The constant that goes with the mean."""
    noise: float
    """The standard deviation of the equation's error."""

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return coefficients that the log allows."""
        return self.mean + self.root @ rng.normal(size=self.root.shape[1])


def posterior(moments: Moments, priors: dict[int, Prior], output: int) -> Posterior:
    """Fit the equation of the channel `output`."""
    present = moments.place(output)[0]
    root = _posterior_root(moments, priors)
    projection = root.T @ moments.products[:, present]
    unexplained = moments.products[present, present] - projection @ projection
    noise = float(np.sqrt(max(unexplained, 0) / moments.rows))
    mean = root @ projection
    offset = float(moments.mean[present] - mean @ moments.mean)
    return Posterior(mean=mean, root=noise * root, offset=offset, noise=noise)


def _posterior_root(moments: Moments, priors: dict[int, Prior]) -> np.ndarray:
    """Return a root of the coefficients' covariance, for noise of unit variance."""
    size = len(moments.mean)
    columns = [np.zeros((size, 0))]
    for channel, prior in priors.items():
        root = prior.root(moments.taps)
        columns.append(np.zeros((size, root.shape[1])))
        columns[-1][moments.place(channel)] = root
    basis = np.hstack(columns)
    precision = basis.T @ moments.products @ basis + np.eye(basis.shape[1])
    return solve_triangular(np.linalg.cholesky(precision), basis.T, lower=True).T


def choose_priors(
    moments: Moments, inputs: int, output: int, *, feedthrough: bool
) -> dict[int, Prior]:
    """Return a prior for each channel in the equation of the channel `output`.

    The channels are improved in turn. The other outputs join last, since one that answers an input
    early would otherwise stand in for that input.
    """
    channels = len(moments.mean) // moments.taps
    priors = {output: Prior(1, _USUAL, 100.0)}
    priors |= {channel: Prior(1, _BROAD, 1.0) for channel in range(inputs)}
    own = list(priors)
    others = [channel for channel in range(inputs, channels) if channel != output]
    turns = _OWN_SWEEPS * own
    if others:
        turns += _JOINT_SWEEPS * (others + own)
    all_delays = range(0 if feedthrough else 1, moments.taps)
    for turn, channel in enumerate(turns):
        last = priors.pop(channel, Prior(1, _USUAL, 0.0))
        rest = _Remainder.of(moments, priors, channel, output)
        delay = last.delay
        if channel < inputs:
            shapes = [_USUAL] if last.shape in (_USUAL, _BROAD) else [_USUAL, last.shape]
            near = [other for other in all_delays if abs(other - delay) <= _NEAR]
            early = turn < _SEARCHING_SWEEPS * len(own)
            delay = rest.best(all_delays if early else near, shapes).delay
        priors[channel] = rest.best([delay], _SHAPES)
    return priors


class _Remainder(NamedTuple):
    """The moments of one channel's window and of an output, less what other channels explain."""

    window: np.ndarray
    cross: np.ndarray
    output: float
    rows: int

    @classmethod
    def of(cls, moments: Moments, others: dict[int, Prior], channel: int, output: int) -> Self:
        index = np.append(moments.place(channel), moments.place(output)[0])
        explained = moments.products[index] @ _posterior_root(moments, others)
        left = moments.products[np.ix_(index, index)] - explained @ explained.T
        return cls(left[:-1, :-1], left[:-1, -1], left[-1, -1], moments.rows)

    def best(self, delays: Iterable[int], shapes: Sequence[Shape]) -> Prior:
        """Return the most probable prior with one of these delays and shapes."""
        _, prior = min(self._sized(delay, shape) for delay in delays for shape in shapes)
        return prior

    def _sized(self, delay: int, shape: Shape) -> tuple[float, Prior]:
        """Return -2 log p(log), up to a constant, at the best size, and that prior."""
        root = Prior(delay, shape, 1.0).root(len(self.cross))
        information, directions = np.linalg.eigh(root.T @ self.window @ root)
        information = information.clip(0)
        projection = directions.T @ (root.T @ self.cross)
        explained = np.sum(projection**2 / (information + 1 / _SIZES[:, None]), axis=1)
        unexplained = np.maximum(self.output - explained, 1e-12 * self.rows)
        complexity = np.log1p(np.outer(_SIZES, information)).sum(axis=1)
        surprise = self.rows * np.log(unexplained) + complexity
        price = _FEEDTHROUGH_PRICE if delay == 0 else 0
        best = surprise.argmin()
        return surprise[best] + price, Prior(delay, shape, float(_SIZES[best]))
