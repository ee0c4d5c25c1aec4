"""A controller with its state inside, for a Python loop around a real plant."""

import warnings
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from djmpc.arrays import with_gaps
from djmpc.controllers import native, receding
from djmpc.controllers.interface import Controller
from djmpc.controllers.mpc import MPC
from djmpc.data.trajectory import Trajectory
from djmpc.deploy.compiled_loop import CompiledLoop
from djmpc.deploy.direct_loop import DirectLoop
from djmpc.deploy.schedule import Schedule
from djmpc.problem.formulation import checked, expect
from djmpc.problem.reference import Reference
from djmpc.status import Status, code_of
from djmpc.studies.present import trusted_if_own

_SOLVED = code_of(Status.solved)
_SENSOR_LOST = code_of(Status.sensor_lost)


class Snapshot(NamedTuple):
    """All that a `RealTime` needs to go on."""

    controller: Controller
    state: Any
    reference: Reference
    elapsed: int
    """The samples since the reference was given."""
    code: int
    """Of the last status."""


class RealTime:
    """Call `step`, apply its input, then call `observe`: NumPy in and out.

    The constructor compiles what the loop needs. When a solve fails, `step` returns the fallback
    input, sets `ok` to false, and warns once until a solve succeeds again. In manual mode, call
    `observe` alone. An `MPC` with the default solver runs in the C kernel without passing through
    JAX, if `backend()` is `"c"`.

    It survives Ctrl-C, and can be copied, pickled, and written by `save`.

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

    _controller: Controller
    _loop: DirectLoop | CompiledLoop

    def __init__(self, controller: Controller, past: Trajectory, reference: Reference) -> None:
        _check_controller(controller)
        expect(reference, Reference, "reference", "Reference(u=..., y=...)")
        state = controller.init(past, reference)
        self.__setstate__(Snapshot(controller, state, reference, elapsed=0, code=_SOLVED))

    @property
    def reference(self) -> Reference:
        """The reference. Assign a new one of the same form to change it.

        One with a row a sample moves on at each `observe`, from row 0 at the time it was given.
        """
        return self._loop.schedule.reference

    @reference.setter
    def reference(self, reference: Reference) -> None:
        old = self._loop.schedule
        time = self._loop.time
        new = Schedule(reference, self._controller.sizes, start=time)
        if new.form() != old.form():
            raise ValueError(
                "A new reference must give the same fields, in the same shapes, as the first: "
                "another would recompile in the middle of the loop. Only the number of samples in "
                "a time-varying field may differ."
            )
        if _applies_several_steps(self._controller) and new.departs_from(old, time):
            self._start(self._controller, self._controller.update(self._loop.state()), new, time)
        else:
            self._loop.schedule = new

    @property
    def controller(self) -> Controller:
        """The controller. Assign one of the same kind and lag to go on with it, without a bump.

        Other values of the bounds need no factorisation and no compilation.
        """
        return self._controller

    @controller.setter
    def controller(self, controller: Controller) -> None:
        _check_controller(controller)
        if type(controller) is not type(self._controller):
            raise ValueError(
                f"A running {type(self._controller).__name__} cannot become a "
                f"{type(controller).__name__}. Make a new RealTime."
            )
        schedule = Schedule(self.reference, controller.sizes, self._loop.schedule.start)
        self._start(controller, controller.update(self._loop.state()), schedule, self._loop.time)

    @property
    def ok(self) -> bool:
        """False if the last input was a fallback, or rested on a lost sensor."""
        return self._code == _SOLVED

    @property
    def status(self) -> Status:
        """How the last solve ended."""
        return jax.tree.map(lambda _: np.asarray(self._code, np.int32), Status.solved)

    @property
    def missing(self) -> np.ndarray:
        """Which outputs of the latest sample were missing, and replaced by their prediction."""
        return np.asarray(self._controller.missing(self._loop.state()))

    @property
    def plan(self) -> Trajectory:
        """The rest of the last good plan, with the outputs that the controller expects of it.

        After `step`, row 0 is the input to apply. The first use compiles.
        """
        state = self._loop.state()
        if self._controller.memory_of(state) is None:
            raise ValueError(f"{type(self._controller).__name__} keeps no single plan.")
        return Trajectory(*_rest_of_plan(self._controller, state))

    def step(self) -> np.ndarray:
        """Return the input to apply now."""
        before = self._code
        u, self._code = self._loop.step()
        if self._code != _SOLVED and self._code != before and before in (_SOLVED, _SENSOR_LOST):
            action = "" if self._code == _SENSOR_LOST else "Applying the fallback input. "
            warnings.warn(action + Status[self.status], RuntimeWarning, stacklevel=2)
        return u

    def observe(self, u: Any, y: Any) -> None:
        """Record the input that was really applied, and the output measured with it.

        Give NaN, None or a masked value for a reading that is missing, or None for all of them.
        """
        inputs, outputs = self._channels
        u = _as_reading(u, inputs, "u")
        y = _as_reading(y, outputs, "y")
        if (u.size, y.size) != self._channels:
            raise ValueError(
                f"u and y have {u.size} and {y.size} entries, but one sample has "
                f"{inputs} inputs and {outputs} outputs."
            )
        self._loop.observe(u, y)

    def __getstate__(self) -> Snapshot:
        return Snapshot(
            controller=self._controller,
            state=self._loop.state(),
            reference=self.reference,
            elapsed=self._loop.time - self._loop.schedule.start,
            code=self._code,
        )

    def __setstate__(self, snapshot: Snapshot) -> None:
        controller = snapshot.controller
        self._channels = controller.sizes.inputs, controller.sizes.outputs
        self._code = snapshot.code
        schedule = Schedule(snapshot.reference, controller.sizes, start=0)
        self._start(controller, snapshot.state, schedule, snapshot.elapsed)
        controller.update(self._loop.state())  # Compiles what a change of the bounds will need.

    def _start(self, controller: Controller, state: Any, schedule: Schedule, time: int) -> None:
        state = trusted_if_own(controller, state)
        has_fixed_bounds = not schedule.reference.bounded()
        if type(controller) is MPC and has_fixed_bounds and native.applies(state.record):
            checked(schedule.reference, controller.terminal)
            loop = DirectLoop(state, schedule, time)
        else:
            loop = CompiledLoop(controller, state, schedule, time)
        # One call, so that an interrupt leaves both or neither.
        vars(self).update(_controller=controller, _loop=loop)


def _check_controller(controller: Controller) -> None:
    expect(controller, Controller, "controller", "MPC(predictor, cost)")
    if controller.senses:
        raise ValueError(
            f"{type(controller).__name__} needs the present output before it steps. Call its own "
            "sense, step and observe."
        )


def _applies_several_steps(controller: Controller) -> bool:
    return isinstance(controller, MPC) and controller.steps_per_solve > 1


def _as_reading(value: Any, channels: int, name: str) -> np.ndarray:
    if type(value) is np.ndarray and value.dtype.kind == "f":
        return value.ravel()
    if value is None or value is np.ma.masked:
        return np.full(channels, np.nan)
    reading = with_gaps(value)
    if reading.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, but is {value!r:.60}.")
    return reading.astype(float).ravel()


@eqx.filter_jit
def _rest_of_plan(controller: Controller, state: Any) -> tuple[Array, Array]:
    """Apply the plan with every output missing, so that the window fills with predictions."""

    def advance(state: Any, u: Array) -> tuple[Any, Array]:
        state = controller.observe(state, u, jnp.full(controller.sizes.outputs, jnp.nan))
        memory = controller.memory_of(state)
        assert memory is not None
        return state, memory.window[1][-1]

    memory = controller.memory_of(state)
    assert memory is not None
    u = receding.rest_of(memory.plan, memory.age)
    return u, lax.scan(advance, state, u)[1]
