"""A controller with its state inside, for a Python loop around a real plant."""

import warnings
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from djmpc.controllers import native
from djmpc.controllers.interface import Controller
from djmpc.controllers.mpc import MPC
from djmpc.data.trajectory import Trajectory
from djmpc.deploy.compiled_loop import CompiledLoop
from djmpc.deploy.direct_loop import DirectLoop
from djmpc.problem.reference import Reference
from djmpc.status import Status

_SOLVED = int(jax.tree.leaves(Status.solved)[0])


class RealTime:
    """Call `step`, apply its input, then call `observe`: NumPy in and out.

    All compilation happens in the constructor. When a solve fails, `step` returns the fallback
    input, sets `ok` to false, and warns once until a solve succeeds again. An `MPC` with the
    default solver runs in the C kernel without passing through JAX, if `backend()` is `"c"`.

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

    def __init__(self, controller: Controller, past: Trajectory, reference: Reference) -> None:
        if controller.senses:
            raise ValueError(
                f"{type(controller).__name__} needs the present output before it steps. Call its "
                "own sense, step and observe."
            )
        self._channels = controller.sizes.inputs, controller.sizes.outputs
        self._layout = _layout(reference)
        self._reference = reference
        self._code = _SOLVED
        state = controller.init(past, reference)
        if type(controller) is MPC and native.applies(state.record):
            self._loop = DirectLoop(state, reference)
        else:
            self._loop = CompiledLoop(controller, state, reference)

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
        self._loop.follow(reference)
        self._reference = reference

    @property
    def ok(self) -> bool:
        """False if the last input was a fallback."""
        return self._code == _SOLVED

    @property
    def status(self) -> Status:
        """How the last solve ended."""
        return jax.tree.map(lambda _: np.asarray(self._code, np.int32), Status.solved)

    def step(self) -> np.ndarray:
        """Return the input to apply now."""
        was_ok = self._code == _SOLVED
        u, self._code = self._loop.step()
        if was_ok and self._code != _SOLVED:
            message = f"Applying the fallback input. {Status[self.status]}"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
        return u

    def observe(self, u: ArrayLike, y: ArrayLike) -> None:
        """Record the input that was really applied, and the output measured with it."""
        u = np.asarray(u, float).ravel()
        y = np.asarray(y, float).ravel()
        if (u.size, y.size) != self._channels:
            inputs, outputs = self._channels
            raise ValueError(
                f"u and y have {u.size} and {y.size} entries, but one sample has "
                f"{inputs} inputs and {outputs} outputs."
            )
        self._loop.observe(u, y)


def _layout(reference: Reference) -> tuple[bool, list[Any]]:
    fields = reference.u, reference.y, reference.price
    forms = [None if field is None else (field.shape, field.dtype) for field in fields]
    return reference.preview, forms
