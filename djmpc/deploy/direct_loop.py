"""A linear controller's state in NumPy arrays, on which the kernel works without JAX."""

import ctypes
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from djmpc.controllers import native, sample
from djmpc.controllers.mpc import MPCState
from djmpc.controllers.record import Record
from djmpc.deploy.schedule import Schedule
from djmpc.problem.reference import Reference
from djmpc.solvers.kernel.library import library

_ZERO = np.zeros(1)


class _StepCall(NamedTuple):
    """`step_call` of `operations.c`."""

    law: native.RecordTables
    window: tuple[np.ndarray, np.ndarray]
    gaps: np.ndarray
    targets: np.ndarray
    due: np.ndarray
    plan: Any
    u: np.ndarray
    status: np.ndarray
    iterations: np.ndarray
    workspace: np.ndarray


class _ObserveCall(NamedTuple):
    """`direct_observe_call` of `operations.c`."""

    filter: native.FilterTables
    u: np.ndarray
    y: np.ndarray
    window: tuple[np.ndarray, np.ndarray]
    gaps: np.ndarray
    age: np.ndarray
    workspace: np.ndarray
    time: np.ndarray


class DirectLoop:
    """Steps an `MPC` by plain calls of the kernel, which no interrupt can leave half done."""

    def __init__(self, state: MPCState, schedule: Schedule, time: int) -> None:
        self.schedule = schedule
        self._first = state
        self._memory = _own_copy(state.memory)
        self._sources = np.asarray(_target_sources(state.record, schedule.at(time)))
        self._holds_disturbances = bool(state.record.rules.given_inputs)
        self._targets_of: Schedule | None = None
        self._step = self._step_call(state.record)
        self._observe = self._observe_call(state.record, time)
        dtype = state.record.rules.dtype
        self._call_step = library().direct_function("step_directly", dtype)
        self._call_observe = library().direct_function("observe_directly", dtype)
        self._step_pointers = _pointers(self._step)
        self._observe_pointers = _pointers(self._observe)

    @property
    def time(self) -> int:
        """The number of samples so far."""
        return self._observe.time.item()

    def state(self) -> MPCState:
        """Return a copy of the controller's state."""
        return self._first._replace(memory=_own_copy(self._memory))

    def step(self) -> tuple[np.ndarray, int]:
        """Return the input and the code of the status."""
        if self._targets_of is not self.schedule:
            self._fill_targets()
        self._call_step(self._step_pointers)
        return self._step.u.copy(), self._step.status.item()

    def observe(self, u: np.ndarray, y: np.ndarray) -> None:
        """Take in one sample."""
        self._observe.u[:] = u
        self._observe.y[:] = y
        self._call_observe(self._observe_pointers)

    def _fill_targets(self) -> None:
        last_input = self._memory.window[0][-1]
        known = np.concatenate([_ZERO, last_input, self.schedule.flat(self.time)])
        self._step.targets[:] = known[self._sources]
        if not (self.schedule.moves or self._holds_disturbances):
            self._targets_of = self.schedule

    def _step_call(self, record: Record) -> _StepCall:
        dtype = record.rules.dtype
        return _StepCall(
            law=_own_copy(native.RecordTables.of(record)),
            window=self._memory.window,
            gaps=self._memory.gaps,
            targets=np.zeros(len(self._sources), dtype),
            due=native.AS_SCHEDULED,
            plan=native.planned_part(self._memory),
            u=np.zeros(record.sizes.inputs, dtype),
            status=np.zeros((), np.int32),
            iterations=np.zeros((), np.int32),
            workspace=np.empty(native.step_workspace(record).shape, dtype),
        )

    def _observe_call(self, record: Record, time: int) -> _ObserveCall:
        dtype = record.rules.dtype
        memory = self._memory
        tables = native.FilterTables.of(record.filter, record.rules.sensors, memory.window)
        return _ObserveCall(
            filter=_own_copy(tables),
            u=np.zeros(record.sizes.inputs, dtype),
            y=np.zeros(record.sizes.outputs, dtype),
            window=memory.window,
            gaps=memory.gaps,
            age=memory.age,
            workspace=np.empty(native.observe_workspace(memory).shape, dtype),
            time=np.array(time, np.int64),
        )


@eqx.filter_jit
def _target_sources(record: Record, reference: Reference) -> jax.Array:
    """Return where each target is in (0, last input, flat reference).

    Targets are only copied from there, so those of the positions themselves give the answer.
    """
    flat, unflatten = ravel_pytree(reference)
    inputs = record.sizes.inputs
    positions = jnp.arange(1, 1 + inputs + len(flat), dtype=float)
    return sample.targets(record, positions[:inputs], unflatten(positions[inputs:])).astype(int)


def _own_copy(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.array(leaf, order="C"), tree)


def _pointers(call: Any) -> ctypes.Array[ctypes.c_void_p]:
    addresses = [array.ctypes.data for array in jax.tree.leaves(call)]
    return (ctypes.c_void_p * len(addresses))(*addresses)
