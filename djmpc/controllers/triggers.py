"""Rules for when a plan needs replacing."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from djmpc.arrays import Values, as_count, as_finite, check_sign, per_channel
from djmpc.controllers.record import Memory


class Trigger(eqx.Module):
    """Asks for a new plan when some outputs differ by more than a threshold."""

    threshold: Array
    max_interval: int = eqx.field(static=True)

    def __init__(self, threshold: Values, *, max_interval: int) -> None:
        self.threshold = check_sign(as_finite(threshold, "threshold"), "threshold")
        self.max_interval = as_count(max_interval, "max_interval")

    @abc.abstractmethod
    def difference(self, memory: Memory) -> Array:
        """What is compared with the threshold."""

    def fires(self, memory: Memory) -> Bool[Array, ""]:
        """Whether to solve now. NaN fires, so that it becomes a status."""
        threshold = per_channel(self.threshold, memory.outputs.shape[1], "threshold")
        quiet = jnp.abs(self.difference(memory)) <= threshold
        return ~quiet.all() | (memory.age >= self.max_interval)


class EventTrigger(Trigger):
    """Solve when the last measured output is off the plan's prediction. It watches every sample.

    Parameters
    ----------
    threshold
        A scalar, or one an output. Keep it above the noise.
    max_interval
        The most samples between two solves. What it leaves of the horizon bridges outages.
    """

    def __init__(self, threshold: Values, *, max_interval: int) -> None:
        # Without this method, type checkers take the constructor from the fields.
        super().__init__(threshold, max_interval=max_interval)

    def difference(self, memory: Memory) -> Array:
        _, measured = memory.window
        predicted = jnp.take(memory.outputs, memory.age - 1, axis=0, mode="clip")
        return measured[-1] - predicted


class SelfTrigger(Trigger):
    """Solve once the plan has moved an output by `threshold`, since errors grow with movement.

    The plan alone fixes that time, so nothing has to be measured or sent in between but the next
    window. The arguments are those of `EventTrigger`.
    """

    def __init__(self, threshold: Values, *, max_interval: int) -> None:
        super().__init__(threshold, max_interval=max_interval)

    def difference(self, memory: Memory) -> Array:
        present = jnp.take(memory.outputs, memory.age, axis=0, mode="clip")
        return present - memory.outputs[0]
