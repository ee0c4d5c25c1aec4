"""A controller with its state inside, for a Python loop around a real plant."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from djmpc.controllers.interface import Controller
from djmpc.data.trajectory import Trajectory
from djmpc.problem.reference import Reference
from djmpc.status import Status


class RealTime:
    """Call `step`, apply its input, then call `observe`: NumPy in and out.

    All compilation happens in the constructor. When a solve fails, `step` returns the fallback
    input, sets `ok` to false, and warns once until a solve succeeds again.

    Examples
    --------
    >>> model = djmpc.StateSpace(djmpc.plants.LinearPlant([[0.5]], [[1]], [[1]]), lag=1, horizon=3)
    >>> controller = djmpc.MPC(model, djmpc.QuadraticCost(1, 1e-9))
    >>> loop = djmpc.RealTime(controller, djmpc.Trajectory([0], [0]), djmpc.Reference(y=2))
    >>> u = loop.step()
    >>> loop.observe(u, 0.0)
    >>> print(u.round(3), loop.step().round(3), loop.ok)
    [2.] [1.] True
    """

    ok: bool
    """False if the last input was a fallback."""

    def __init__(self, controller: Controller, past: Trajectory, reference: Reference) -> None:
        self._sizes, self._layout = controller.sizes, _layout(reference)
        first = controller.init(past, reference)
        leaves, structure = jax.tree.flatten(first)
        sample = np.zeros(self._sizes.inputs + self._sizes.outputs)
        # Each array that crosses from Python costs time, so the constant ones are compiled in.
        changing = _changing_leaves(controller, first, reference)

        def observed(memory: dict[int, Any], sample: Any) -> Any:
            state = jax.tree.unflatten(structure, [memory.get(i, x) for i, x in enumerate(leaves)])
            if sample is None:
                return state
            return controller.observe(state, *jnp.split(sample, [self._sizes.inputs]))

        def remembered(state: Any) -> dict[int, Any]:
            return {i: leaf for i, leaf in enumerate(jax.tree.leaves(state)) if i in changing}

        def call(memory: dict[int, Any], sample: Any, targets: list[Any]) -> tuple[Any, Any, Any]:
            reference = jax.tree.unflatten(self._layout[0], targets)
            u, state, info = controller.step(observed(memory, sample), reference)
            answer = jnp.append(u, info.ok.astype(u.dtype))
            return answer, jax.tree.leaves(info.status)[0], remembered(state)

        self._call = jax.jit(call, donate_argnums=0)
        self._catch_up = jax.jit(lambda *given: remembered(observed(*given)), donate_argnums=0)
        self._targets, self._reference = jax.tree.leaves(reference), reference
        self.ok, self._code, self._pending = True, jax.tree.leaves(Status.solved)[0], None
        # Calls use up the memory that they are given, so compile on one copy and run on another.
        spare, self._memory = (jax.tree.map(jnp.copy, remembered(first)) for _ in range(2))
        for given in (None, sample):
            spare = self._call(spare, given, self._targets)[2]
        jax.block_until_ready(self._catch_up(spare, sample))

    @property
    def reference(self) -> Reference:
        """The reference. Assign a new one of the same shapes to change it."""
        return self._reference

    @reference.setter
    def reference(self, reference: Reference) -> None:
        if _layout(reference) != self._layout:
            raise ValueError(
                "A new reference must give the same fields, in the same shapes, as the first: "
                "another would recompile in the middle of the loop."
            )
        self._targets, self._reference = jax.tree.leaves(reference), reference

    @property
    def status(self) -> Status:
        """How the last solve ended."""
        return jax.tree.map(lambda _: self._code, Status.solved)

    def step(self) -> np.ndarray:
        """Return the input to apply now."""
        answer, self._code, self._memory = self._call(self._memory, self._pending, self._targets)
        answer, was_ok = np.array(answer), self.ok
        self.ok, self._pending = bool(answer[-1]), None
        if was_ok and not self.ok:
            message = f"Applying the fallback input. {Status[self.status]}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return answer[:-1]

    def observe(self, u: ArrayLike, y: ArrayLike) -> None:
        """Record the input that was really applied, and the output measured with it."""
        u, y = np.asarray(u, float), np.asarray(y, float)
        if (u.size, y.size) != self._sizes[:2]:
            raise ValueError(
                f"u and y have {u.size} and {y.size} entries, but one sample has "
                f"{self._sizes.inputs} inputs and {self._sizes.outputs} outputs."
            )
        if self._pending is not None:
            self._memory = self._catch_up(self._memory, self._pending)
        self._pending = np.concatenate((u, y), axis=None)  # It travels with the next step.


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


def _layout(reference: Reference) -> tuple[Any, list[Any]]:
    leaves, structure = jax.tree.flatten(reference)
    return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]
