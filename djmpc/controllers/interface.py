"""What `simulate` needs of a controller."""

import abc
from dataclasses import dataclass
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from djmpc.arrays import Values, as_floats
from djmpc.compilation import Jittable
from djmpc.controllers.record import Memory
from djmpc.data.trajectory import Trajectory
from djmpc.predictors.interface import Sizes
from djmpc.problem.reference import Reference
from djmpc.status import Status


class StepInfo(eqx.Module):
    """How the solve behind one input ended."""

    status: Status
    iterations: Int[Array, ""]
    violation: Float[Array, ""]
    """The largest violation of a `Soft` constraint in the plan in use. It has no derivative."""
    details: dict[str, Array] = eqx.field(default_factory=dict)
    """What only some controllers report."""

    @property
    def ok(self) -> Bool[Array, ""]:
        """False if the input is a fallback, or rests on a lost sensor."""
        return self.status == Status.solved


class Controller(Jittable):
    """A feedback law as three pure functions. Each sample calls `step`, then `observe`."""

    senses: ClassVar[bool] = False
    """If true, each sample calls `sense` first. The plant must then have no direct term."""
    lasting: ClassVar[tuple[str, ...]] = ()
    """The fields of the state that outlast an episode, such as a factorisation."""

    @property
    @abc.abstractmethod
    def sizes(self) -> Sizes:
        """The numbers of inputs and outputs, and the samples that `init` needs (`lag`)."""

    @abc.abstractmethod
    def init(self, past: Trajectory, reference: Reference | None = None) -> Any:
        """Return the state for a plant whose latest samples are `past`.

        `reference` is an example of those to come; only its shapes count.
        """

    def sense(self, state: Any, y: Values) -> Any:
        """Take in the present output, before the present input is chosen."""
        return state

    @abc.abstractmethod
    def step(self, state: Any, reference: Reference) -> tuple[Float[Array, " m"], Any, StepInfo]:
        """Return the input to apply now, the new state, and how the solve ended."""

    @abc.abstractmethod
    def observe(self, state: Any, u: Values, y: Values) -> Any:
        """Move on a sample: `u` was really applied, and `y` was measured with it.

        An entry that is NaN, None, masked or absurd is missing. A missing input is taken to be the
        last one, and a missing output to be its prediction.
        """

    def update(self, state: Any) -> Any:
        """Return a state that goes on from one of another controller, with its window and averages.

        Call it after changing a controller whose loop is running.
        """
        return state

    def reset(self, state: Any, past: Trajectory, done: Values = True) -> Any:
        """Return the state of a new episode from `past` where `done` is true, else `state`.

        Nothing is factorised again, and a batch keeps sharing its factorisation. `done` is one
        flag, so call this inside the `vmap`. A solver may keep its warm start.
        """
        if np.shape(done) != ():
            raise ValueError(
                f"done has shape {np.shape(done)}, but must be one flag. For a batch of episodes, "
                "call reset inside jax.vmap."
            )
        changed = _changed_by_reset(self, state, past, jnp.asarray(done, bool))
        leaves, structure = jax.tree.flatten(state)
        # Handing back the very same arrays lets `scan` keep them out of its carry.
        kept = [old if new is None else new for new, old in zip(changed, leaves, strict=True)]
        return jax.tree.unflatten(structure, kept)

    def restarted(self, state: Any, past: Trajectory) -> Any:
        """Return the state of a new episode, which holds the very arrays of `state` that last."""
        fresh = self.init(past)
        lasting = {name: getattr(state, name) for name in self.lasting}
        return fresh._replace(**lasting) if lasting else fresh

    def missing(self, state: Any) -> Bool[Array, " p"]:
        """Which outputs of the latest sample were missing."""
        memory = self.memory_of(state)
        if memory is None:
            return jnp.zeros(self.sizes.outputs, bool)
        return memory.gaps[..., self.sizes.inputs :] > 0

    def memory_of(self, state: Any) -> Memory | None:
        """The window, the gaps and the plan in a state, if it keeps them in this form."""
        memory = getattr(state, "memory", None)
        return memory if isinstance(memory, Memory) else None


@eqx.filter_jit
def _changed_by_reset(
    controller: Controller, state: Any, past: Trajectory, done: Bool[Array, ""]
) -> list[Array | None]:
    """Return the new leaves, and None for those that last, whose computation XLA then drops."""
    fresh = jax.tree.leaves(controller.restarted(state, past))
    return [
        None if new is old else jnp.where(done, new, old)
        for new, old in zip(fresh, jax.tree.leaves(state), strict=True)
    ]


@dataclass(frozen=True, eq=False)
class Blueprint:
    """A constructor's arguments, and what was computed from them offline."""

    arguments: dict[str, Any]
    result: Any


class Designed(Controller):
    """A controller that is computed in its constructor.

    It has no leaves, so `tree_at` cannot change an argument and leave the design stale.
    """

    blueprint: Blueprint = eqx.field(static=True)


def as_sample(u: Values | None, y: Values | None, sizes: Sizes) -> tuple[Array, Array]:
    """Convert one input and one output, and check their shapes. What is missing becomes NaN."""
    return _as_reading(u, sizes.inputs, "u"), _as_reading(y, sizes.outputs, "y")


def _as_reading(value: Values | None, channels: int, name: str) -> Array:
    if value is None or value is np.ma.masked:
        value = np.full(channels, np.nan)
    reading = as_floats(value, name)
    if reading.shape != (channels,) and (reading.shape, channels) != ((), 1):
        raise ValueError(
            f"{name} has shape {reading.shape}, but one sample has shape {(channels,)}."
        )
    return reading
