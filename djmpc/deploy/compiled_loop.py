"""Any controller's state behind one compiled call a sample."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from djmpc.arrays import cores
from djmpc.controllers.interface import Controller
from djmpc.problem.reference import Reference

_NOTHING = np.zeros(0)
_SPINS = 5000


class CompiledLoop:
    """Steps a controller through JAX.

    Each array that crosses from Python costs time. So the constant ones are compiled in, and the
    others travel packed into one vector.
    """

    def __init__(self, controller: Controller, first: Any, reference: Reference) -> None:
        self.follow(reference)
        sample = _PackedSample(controller, first, reference)
        self._memory = sample.pack(first)
        self._pending = _NOTHING
        self._spins = range(_SPINS if cores() > 1 else 0)
        self._call = jax.jit(sample.in_one_turn, donate_argnums=0)
        self._catch_up = jax.jit(sample.observe, donate_argnums=0)

        # Calls use up the memory that they are given, so compile on a copy.
        zeros = np.zeros(controller.sizes.inputs + controller.sizes.outputs)
        spare = self._catch_up(jnp.copy(self._memory), zeros)
        for pending in (_NOTHING, zeros):
            spare, _ = self._call(spare, np.concatenate((pending, self._targets)))
        jax.block_until_ready(spare)

    def follow(self, reference: Reference) -> None:
        """Take a reference of the same shapes as the first."""
        arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(reference)]
        self._targets = np.concatenate(arrays, axis=None) if arrays else _NOTHING

    def step(self) -> tuple[np.ndarray, int]:
        """Return the input and the code of the status."""
        given = np.concatenate((self._pending, self._targets))
        self._memory, answer = self._call(self._memory, given)
        for _ in self._spins:  # Going to sleep and being woken would take longer than the wait.
            if answer.is_ready():
                break
        answer = np.array(answer)
        self._pending = _NOTHING
        return answer[:-1], int(answer[-1])

    def observe(self, u: np.ndarray, y: np.ndarray) -> None:
        """Take in one sample. It travels with the next step."""
        if len(self._pending):
            self._memory = self._catch_up(self._memory, self._pending)
        self._pending = np.concatenate((u, y))


class _PackedSample:
    """`observe` and `step` on a vector that holds the changing leaves of the state."""

    def __init__(self, controller: Controller, first: Any, reference: Reference) -> None:
        self._controller = controller
        self._leaves, self._structure = jax.tree.flatten(first)
        self._changing = _changing_leaves(controller, first, reference)
        _, self._unpack = ravel_pytree(self._select(first))
        self._targets, self._unpack_reference = ravel_pytree(reference)

    def pack(self, state: Any) -> jax.Array:
        """Return the memory that stands for a state."""
        return ravel_pytree(self._select(state))[0]

    def observe(self, memory: jax.Array, sample: jax.Array) -> jax.Array:
        """Return the memory after a sample, which holds u and then y."""
        return self.pack(self._observed(memory, sample))

    def in_one_turn(self, memory: jax.Array, given: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Observe and step, as the body of a loop.

        XLA spreads the top level of a program over threads, and waking them takes longer than the
        step. The body of a loop stays on one.
        """

        def turn(i: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            return self._step(carry[0], given + 0 * i.astype(given.dtype))

        # The count is always one, but XLA must not know, or it would remove the loop.
        turns = 1 + jnp.isnan(jnp.nan_to_num(memory[0]))
        answer = jnp.zeros_like(jax.eval_shape(self._step, memory, given)[1])
        return jax.lax.fori_loop(0, turns, turn, (memory, answer))

    def _step(self, memory: jax.Array, given: jax.Array) -> tuple[jax.Array, jax.Array]:
        """`given` holds a sample or none, then the reference. The answer is u, then the status."""
        sample, targets = jnp.split(given, [len(given) - len(self._targets)])
        reference = self._unpack_reference(targets.astype(self._targets.dtype))
        u, state, info = self._controller.step(self._observed(memory, sample), reference)
        code = jax.tree.leaves(info.status)[0]
        return self.pack(state), jnp.append(u, code.astype(u.dtype))

    def _observed(self, memory: jax.Array, sample: jax.Array) -> Any:
        changed = self._unpack(memory)
        leaves = [changed.get(i, leaf) for i, leaf in enumerate(self._leaves)]
        state = jax.tree.unflatten(self._structure, leaves)
        if not len(sample):
            return state
        u, y = jnp.split(sample, [self._controller.sizes.inputs])
        return self._controller.observe(state, u, y)

    def _select(self, state: Any) -> dict[int, Any]:
        leaves = jax.tree.leaves(state)
        return {i: leaves[i] for i in self._changing}


def _changing_leaves(controller: Controller, state: Any, reference: Reference) -> set[int]:
    """Trace one sample, and return the leaves of the state that it replaces."""
    changing = set()

    def trace(state: Any) -> None:
        u, after, _ = controller.step(state, reference)
        after = controller.observe(after, u, jnp.zeros(controller.sizes.outputs))
        pairs = zip(jax.tree.leaves(state), jax.tree.leaves(after), strict=True)
        changing.update(i for i, (old, new) in enumerate(pairs) if old is not new)

    jax.eval_shape(trace, state)
    return changing
