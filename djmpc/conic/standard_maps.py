"""A condensed problem's maps, on standard signals."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Array

from djmpc.design.stage import Limits
from djmpc.design.standardised import Standardised
from djmpc.identification.standard import Standard
from djmpc.predictors.interface import Prediction
from djmpc.problem.condensing import Condensed, condense
from djmpc.problem.coordinates import Coordinates
from djmpc.problem.parts import NO_CHANNEL, Part


class StandardMaps(NamedTuple):
    """A problem with preview, and the standard of its vector s = (x, θ)."""

    condensed: Condensed
    s: Standard
    """It leaves the entries that are no signals as they are."""
    window: Standard

    @classmethod
    def of(cls, problem: Standardised, prediction: Prediction, parts: Sequence[Part]) -> Self:
        """Condense these parts, with the sizes and the standard of `problem`."""
        sizes = problem.model.sizes
        channels = Coordinates.of(prediction, sizes, parts, preview=True, priced=False).channels
        is_signal = channels != NO_CHANNEL
        s = problem.standard.take(channels)
        s = s._replace(centre=is_signal * s.centre, spread=np.where(is_signal, s.spread, 1))
        logs = problem.controller.predictor.logged()
        condensed = condense(prediction, sizes, parts, logs=logs, preview=True)
        return cls(condensed, s, problem.standard.window(sizes.lag))

    @property
    def parameter(self) -> Standard:
        """The standard of θ."""
        return self.s.take(slice(self.condensed.variables, None))

    def on_standard(self, quantities: Array) -> np.ndarray:
        """Rewrite maps on s as maps on the standard s. Their values keep the user's units."""
        given = np.asarray(quantities, float)
        rewritten = given * self.s.spread
        centre = self.s.centre - np.asarray(self.condensed.frame.shift, float)
        rewritten[..., self._constant] += given @ centre
        return rewritten

    def standard_state(self, step: int) -> np.ndarray:
        """Return the map from the standard s to the standard ξ after so many steps."""
        state = self.on_standard(self.condensed.signals.state(step))
        state[:, self._constant] -= self.window.centre
        return state / self.window.spread[:, None]

    def limits(self) -> Limits:
        """Return the inequalities on the standard s, normalised."""
        rows = self.on_standard(self.condensed.rows)
        levels = rows[:, self._constant].copy()
        rows[:, self._constant] = 0
        lower = np.asarray(self.condensed.lower, float)
        upper = np.asarray(self.condensed.upper, float)
        return Limits(rows, lower, upper).shifted(-levels).normalised()

    @property
    def _constant(self) -> int:
        """Where s holds a one."""
        return self.condensed.variables
