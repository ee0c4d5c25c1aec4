"""Keep a descent inside its requirements, by their linearisation at the present point.

Coordinates are lists of arrays. Lengths count each in its domain's usual step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

Coordinates = Sequence[np.ndarray]

_MARGIN = 0.01
"""A step aims this far inside, as a share of the limit."""
_NEAR = 0.05
"""Closer to the limit than this, the descent follows it."""
_LONGEST = 2
"""The largest correction of any coordinate, in its usual steps."""


class Boundary(NamedTuple):
    """The worst requirement at one point."""

    excess: float
    """Positive if it is not met."""
    slope: Coordinates
    steps: Sequence[float]
    figures: dict[str, float]

    @property
    def known(self) -> bool:
        """False where the controller does not solve."""
        return bool(np.isfinite(self.excess)) and is_finite(self.slope)

    @property
    def miss(self) -> float:
        """Zero if the requirements are met, and else the excess."""
        return max(self.excess, 0.0) if np.isfinite(self.excess) else np.inf

    def along(self, gradient: Coordinates) -> Coordinates:
        """Near the limit, take from a gradient the part by which a descent would cross it.

        An optimiser that rescales gradients then still comes to rest where the loss is least.
        """
        normal = self._normal()
        inwards = -_dot(gradient, normal)
        if self.excess < -_NEAR or inwards <= 0:
            return gradient
        return _plus(gradient, inwards / _dot(self.slope, normal), self.slope)

    def corrected(self, start: Coordinates, end: Coordinates) -> Coordinates:
        """Move the end of a step from `start` to the nearest point that should be inside."""
        normal = self._normal()
        beyond = self.excess + _MARGIN + _dot(self.slope, _plus(end, -1, start))
        steepness = _dot(self.slope, normal)
        if beyond <= 0 or steepness == 0:
            return end
        largest = max(
            np.abs(part).max() / step for part, step in zip(normal, self.steps, strict=True)
        )
        return _plus(end, -min(beyond / steepness, _LONGEST / largest), normal)

    def _normal(self) -> Coordinates:
        return [
            step**2 * part.astype(float) for step, part in zip(self.steps, self.slope, strict=True)
        ]


def is_finite(coordinates: Coordinates) -> bool:
    """Whether no entry is NaN or inf."""
    return all(np.isfinite(part).all() for part in coordinates)


def _dot(first: Coordinates, second: Coordinates) -> float:
    return sum(float(np.sum(a.astype(float) * b)) for a, b in zip(first, second, strict=True))


def _plus(first: Coordinates, factor: float, second: Coordinates) -> Coordinates:
    pairs = zip(first, second, strict=True)
    return [np.asarray(a + factor * b.astype(float), a.dtype) for a, b in pairs]
