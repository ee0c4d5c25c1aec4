"""Any controller's state behind one compiled call a sample."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from djmpc.arrays import cores
from djmpc.controllers.interface import Controller
from djmpc.deploy.schedule import Schedule
from djmpc.problem.reference import Reference

_NOTHING = np.zeros(0)
_SPINS = 5000


class _Progress(NamedTuple):
    """All that a sample changes. It is replaced whole, so no interrupt can leave it half done."""

    memory: list[Any]
    """The leaves of the state that change."""
    pending: np.ndarray
    """u and y of a sample that travels with the next step, or nothing."""
    time: int


class CompiledLoop:
    """Steps a controller through JAX. Controllers that differ only in values share its programs."""

    def __init__(self, controller: Controller, state: Any, schedule: Schedule, time: int) -> None:
        self.schedule = schedule
        leaves, structure = jax.tree.flatten((controller, state, schedule.at(time)))
        self._programs = _programs(structure, tuple(map(_Leaf.of, leaves)))
        self._fixed, memory = jax.device_put(self._programs.split(leaves))
        self._progress = _Progress(memory, _NOTHING, time)
        self._spins = range(_SPINS if cores() > 1 else 0)

        # Compile now, and not in the middle of the loop.
        zeros = np.zeros(controller.sizes.inputs + controller.sizes.outputs)
        self._programs.observe(self._fixed, memory, zeros)
        for pending in (_NOTHING, zeros):
            given = np.concatenate((pending, schedule.flat(time)))
            jax.block_until_ready(self._programs.step(self._fixed, memory, given))

    @property
    def time(self) -> int:
        """The number of samples so far."""
        return self._progress.time

    def state(self) -> Any:
        """Return the controller's state."""
        _, state = self._programs.joined(self._fixed, self._caught_up())
        return state

    def step(self) -> tuple[np.ndarray, int]:
        """Return the input and the code of the status."""
        memory, pending, time = self._progress
        given = np.concatenate((pending, self.schedule.flat(time)))
        memory, answer = self._programs.step(self._fixed, memory, given)
        for _ in self._spins:  # Going to sleep and being woken would take longer than the wait.
            if answer.is_ready():
                break
        answer = np.array(answer)
        self._progress = _Progress(memory, _NOTHING, time)
        return answer[:-1], int(answer[-1])

    def observe(self, u: np.ndarray, y: np.ndarray) -> None:
        """Take in one sample."""
        self._progress = _Progress(self._caught_up(), np.concatenate((u, y)), self.time + 1)

    def _caught_up(self) -> list[Any]:
        memory, pending, _ = self._progress
        return self._programs.observe(self._fixed, memory, pending) if len(pending) else memory


def changing_leaves(controller: Controller, state: Any, reference: Reference) -> list[int]:
    """Trace one sample, and return the positions of the state's leaves that it replaces."""
    changing = []

    def trace(controller: Controller, state: Any, reference: Reference) -> None:
        u, after, _ = controller.step(state, reference)
        after = controller.observe(after, u, jnp.zeros(controller.sizes.outputs))
        pairs = zip(jax.tree.leaves(state), jax.tree.leaves(after), strict=True)
        changing.extend(i for i, (old, new) in enumerate(pairs) if old is not new)

    eqx.filter_eval_shape(trace, controller, state, reference)
    return changing


class _Leaf(NamedTuple):
    """What a program depends on of one leaf: an array's type, or any other value."""

    is_array: bool
    value: Any

    @staticmethod
    def of(leaf: Any) -> "_Leaf":
        if eqx.is_array(leaf):
            dtype = jax.dtypes.canonicalize_dtype(leaf.dtype)
            return _Leaf(True, jax.ShapeDtypeStruct(leaf.shape, dtype))
        return _Leaf(False, leaf)


class _Programs:
    """`observe` and `step` on the leaves of a controller and its state."""

    def __init__(self, structure: Any, leaves: tuple[_Leaf, ...]) -> None:
        self._structure = structure
        self._template = [leaf.value for leaf in leaves]
        controller, state, self._reference = jax.tree.unflatten(structure, self._template)
        first = len(jax.tree.leaves(controller))
        end = first + len(jax.tree.leaves(state))
        self._changing = [first + i for i in changing_leaves(controller, state, self._reference)]
        self._fixed = [i for i in range(end) if leaves[i].is_array and i not in self._changing]
        self.observe = jax.jit(self._observe)
        self.step = jax.jit(self._in_one_turn)

    def split(self, leaves: list[Any]) -> tuple[list[Any], list[Any]]:
        """Return the arrays that stay, and those that change."""
        return [leaves[i] for i in self._fixed], [leaves[i] for i in self._changing]

    def joined(self, fixed: list[Any], memory: list[Any]) -> tuple[Controller, Any]:
        """Return the controller and its state."""
        leaves = list(self._template)
        for i, leaf in zip(self._fixed + self._changing, fixed + memory, strict=True):
            leaves[i] = leaf
        controller, state, _ = jax.tree.unflatten(self._structure, leaves)
        return controller, state

    def _memory(self, controller: Controller, state: Any) -> list[Any]:
        _, memory = self.split(jax.tree.leaves((controller, state)))
        return memory

    def _observe(self, fixed: list[Any], memory: list[Any], sample: jax.Array) -> list[Any]:
        controller, state = self.joined(fixed, memory)
        u, y = jnp.split(sample, [controller.sizes.inputs])
        return self._memory(controller, controller.observe(state, u, y))

    def _step(self, fixed: list[Any], memory: list[Any], given: jax.Array) -> tuple[Any, jax.Array]:
        """`given` holds a sample or none, then the reference. The answer is u, then the status."""
        targets, unflatten = ravel_pytree(jax.tree.map(jnp.zeros_like, self._reference))
        sample, targets = jnp.split(given, [len(given) - len(targets)])
        if len(sample):
            memory = self._observe(fixed, memory, sample)
        controller, state = self.joined(fixed, memory)
        u, state, info = controller.step(state, unflatten(targets))
        code = jax.tree.leaves(info.status)[0]
        return self._memory(controller, state), jnp.append(u, code.astype(u.dtype))

    def _in_one_turn(self, fixed: list[Any], memory: list[Any], given: jax.Array) -> Any:
        """Step as the body of a loop.

        XLA spreads the top level of a program over threads, and waking them takes longer than the
        step. The body of a loop stays on one.
        """

        def turn(i: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            return self._step(fixed, carry[0], given + 0 * i.astype(given.dtype))

        # The count is always one, but XLA must not know, or it would remove the loop.
        turns = 1 + jnp.isnan(jnp.nan_to_num(given.sum()))
        answer = jnp.zeros_like(jax.eval_shape(self._step, fixed, memory, given)[1])
        return jax.lax.fori_loop(0, turns, turn, (memory, answer))


_programs = functools.lru_cache(maxsize=16)(_Programs)
