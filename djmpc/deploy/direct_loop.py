"""A linear controller's state in NumPy arrays, on which the kernel works without JAX."""

import ctypes
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from djmpc.controllers import native
from djmpc.controllers.mpc import MPCState
from djmpc.problem.condensing import Layout
from djmpc.problem.reference import Reference
from djmpc.solvers.kernel.library import library

_targets = eqx.filter_jit(Layout.targets)


class _StepCall(NamedTuple):
    """`step_call` of `operations.c`."""

    law: native.RecordTables
    window: tuple[np.ndarray, np.ndarray]
    targets: np.ndarray
    due: np.ndarray
    plan: Any
    u: np.ndarray
    status: np.ndarray
    iterations: np.ndarray
    workspace: np.ndarray


class _ObserveCall(NamedTuple):
    """`observe_call` of `operations.c`."""

    filter: native.FilterTables
    u: np.ndarray
    y: np.ndarray
    window: tuple[np.ndarray, np.ndarray]
    age: np.ndarray
    workspace: np.ndarray


class DirectLoop:
    """Steps an `MPC` by plain calls of the kernel."""

    def __init__(self, state: MPCState, reference: Reference) -> None:
        record = state.record
        dtype = record.rules.dtype
        memory = _own_copy(state.memory)
        workspace = np.empty(native.step_workspace(record).shape, dtype)
        self._layout = record.layout
        self._step = _StepCall(
            law=_own_copy(native.RecordTables.of(record)),
            window=memory.window,
            targets=np.array(_targets(record.layout, reference, dtype)),
            due=native.AS_SCHEDULED,
            plan=memory._replace(window=None),
            u=np.zeros(record.sizes.inputs, dtype),
            status=np.zeros((), np.int32),
            iterations=np.zeros((), np.int32),
            workspace=workspace,
        )
        self._observe = _ObserveCall(
            filter=_own_copy(native.FilterTables.of(record.filter, memory.window)),
            u=np.zeros(record.sizes.inputs, dtype),
            y=np.zeros(record.sizes.outputs, dtype),
            window=memory.window,
            age=memory.age,
            workspace=workspace,
        )
        self._bind()

    def follow(self, reference: Reference) -> None:
        """Take a reference of the same shapes as the first."""
        targets = self._step.targets
        targets[:] = _targets(self._layout, reference, targets.dtype)

    def step(self) -> tuple[np.ndarray, int]:
        """Return the input and the code of the status."""
        self._call_step(self._step_pointers)
        return self._step.u.copy(), self._step.status.item()

    def observe(self, u: np.ndarray, y: np.ndarray) -> None:
        """Take in one sample."""
        self._observe.u[:] = u
        self._observe.y[:] = y
        self._call_observe(self._observe_pointers)

    def __getstate__(self) -> tuple[Layout, _StepCall, _ObserveCall]:
        # A copy must point into its own arrays.
        return self._layout, self._step, self._observe

    def __setstate__(self, state: tuple[Layout, _StepCall, _ObserveCall]) -> None:
        self._layout, self._step, self._observe = state
        self._bind()

    def _bind(self) -> None:
        dtype = self._step.u.dtype
        self._call_step = library().direct_function("step_directly", dtype)
        self._call_observe = library().direct_function("observe_directly", dtype)
        self._step_pointers = _pointers(self._step)
        self._observe_pointers = _pointers(self._observe)


def _own_copy(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.array(leaf, order="C"), tree)


def _pointers(call: Any) -> ctypes.Array[ctypes.c_void_p]:
    addresses = [array.ctypes.data for array in jax.tree.leaves(call)]
    return (ctypes.c_void_p * len(addresses))(*addresses)
