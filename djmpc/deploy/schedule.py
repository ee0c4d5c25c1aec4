"""A reference in NumPy, which moves on with a loop's samples without compiling anything."""

from typing import Any

import numpy as np

from djmpc.predictors.interface import Sizes
from djmpc.problem.formulation import expect
from djmpc.problem.reference import Reference, channels_of, varies


class Schedule:
    """A reference whose row 0 belongs to the sample `start`. It moves as `Reference.at` does."""

    def __init__(self, reference: Reference, sizes: Sizes, start: int) -> None:
        expect(reference, Reference, "reference", "Reference(u=..., y=...)")
        self.reference = reference
        self.start = start
        self._steps = np.arange(sizes.horizon)
        self._values = {
            name: np.asarray(value, float) for name, value in reference.fields().items()
        }
        self._moving = {
            name for name, value in self._values.items() if varies(value, channels_of(name, sizes))
        }

    @property
    def moves(self) -> bool:
        """Whether it changes from sample to sample."""
        return bool(self._moving)

    def form(self) -> Any:
        """Return what two schedules must share for one program to follow both."""
        shapes = {name: value.shape for name, value in self._fields(self.start).items()}
        return self.reference.preview, shapes

    def departs_from(self, other: "Schedule", time: int) -> bool:
        """Whether the two ask for different things at a sample, leaving aside what follows it."""
        theirs = other._fields(time)
        return any(
            np.any(np.atleast_2d(value)[0] != np.atleast_2d(theirs[name])[0])
            for name, value in self._fields(time).items()
        )

    def at(self, time: int) -> Reference:
        """Return the reference that the controller sees at a sample."""
        return self.reference.changed(**self._fields(time))

    def flat(self, time: int) -> np.ndarray:
        """Return the leaves of `at(time)`, end to end."""
        return np.concatenate([np.zeros(0), *self._fields(time).values()], axis=None)

    def _fields(self, time: int) -> dict[str, np.ndarray]:
        return {
            name: self._ahead(value, time - self.start) if name in self._moving else value
            for name, value in self._values.items()
        }

    def _ahead(self, value: np.ndarray, elapsed: int) -> np.ndarray:
        if value.ndim == 3:
            return value.take(elapsed, axis=0, mode="clip")
        table = value.reshape(len(value), -1)
        return table.take(elapsed + self._steps, axis=0, mode="clip")
