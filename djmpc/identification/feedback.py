"""Whether a log's inputs followed its outputs, as they do under a controller."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from djmpc.identification.shrinkage import Moments

_LAG = 8
_CHANCE = 1e-6
_LEAST_SHARE = 0.1
"""Of an input's surprise, which the outputs must explain. Regular steps can account for less."""
_ALL = 1 - 1e-4


class Feedback(NamedTuple):
    """For each input, what the outputs explain of it beyond what the inputs' own past does."""

    present: np.ndarray
    """Whether that is more than chance."""
    total: np.ndarray
    """Whether it is everything, so that the log shows the controller and not the plant."""


def find_feedback(signals: Sequence[np.ndarray], inputs: int) -> Feedback:
    """Apply Granger's test to each input. The signals are standard, with the inputs first."""
    lag = min(_LAG, max(map(len, signals)) // 8 + 1)
    moments = Moments.of(signals, lag)
    index = np.arange(len(moments.mean)).reshape(-1, moments.taps)
    present_inputs = index[:inputs, 0]
    from_inputs = _unexplained(moments, index[:inputs, 1:].ravel(), present_inputs)
    from_all = _unexplained(moments, index[:, 1:].ravel(), present_inputs)
    share = 1 - from_all / from_inputs
    added = index[inputs:, 1:].size
    freedom = max(moments.rows - index[:, 1:].size - 1, 1)
    by_chance = stats.beta.isf(_CHANCE, added / 2, freedom / 2)
    present = share > max(by_chance, _LEAST_SHARE)
    return Feedback(present=present, total=present & (share > _ALL))


def _unexplained(moments: Moments, known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the sums of squares that least squares leaves, but at least their rounding."""
    cross = moments.products[np.ix_(known, wanted)]
    gain = np.linalg.lstsq(moments.products[np.ix_(known, known)], cross, rcond=1e-13)[0]
    left = moments.products[wanted, wanted] - np.sum(gain * cross, axis=0)
    return np.maximum(left, 1e-10 * moments.rows)
