"""A record as the kernel reads it: the structs of `sample.h`, and its two calls from JAX."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct
from jaxtyping import Array, Float, Int

from djmpc.controllers import receding
from djmpc.controllers.receding import Answer
from djmpc.controllers.record import Filter, Memory, Record, Sample, Window
from djmpc.solvers.active_set import ActiveSet
from djmpc.solvers.kernel.library import backend
from djmpc.solvers.kernel.primitive import COUNT, TILE, call_kernel
from djmpc.solvers.kernel.tables import Counts, Tables
from djmpc.status import Status

AS_SCHEDULED = np.array(-1, np.int32)
"""In place of `due`: solve every `steps_per_solve` samples."""


class Shape(NamedTuple):
    """The sizes of a record. `observe` needs only the first three."""

    inputs: int
    outputs: int
    lag: int
    horizon: int = 0
    steps_per_solve: int = 0
    kept_outputs: int = 0
    conditions: int = 0


class RecordTables(NamedTuple):
    """What `step` reads of a record, in the kernel's order."""

    shape: Int[np.ndarray, " 7"]
    problem: Tables
    status: Status
    window_residual: Float[Array, "conditions t"]
    window_size: Float[Array, " t"]
    input_range: tuple[Array, Array]
    given: Int[np.ndarray, " m"]
    overflow: Float[np.ndarray, ""]

    @classmethod
    def of(cls, record: Record) -> "RecordTables":
        """Collect the arrays. Nothing is computed, so a loop may call this every sample."""
        sizes = record.sizes
        shape = Shape(
            *sizes,
            steps_per_solve=record.steps_per_solve,
            kept_outputs=sizes.horizon * sizes.outputs if record.whole_plans else 0,
            conditions=len(record.window.residual),
        )
        return cls(
            shape=np.array(shape, np.int32),
            problem=Tables.of(record.factors, _counts(record)),
            status=record.status,
            window_residual=record.window.residual,
            window_size=record.window.size,
            input_range=record.rules.input_range,
            given=np.isin(np.arange(sizes.inputs), record.rules.given_inputs).astype(np.int32),
            overflow=receding.overflow(record.rules.dtype),
        )


class FilterTables(NamedTuple):
    """What `observe` reads of a record, in the kernel's order."""

    shape: Int[np.ndarray, " 7"]
    averages: Int[np.ndarray, ""]
    averaging: Float[Array | np.ndarray, ""]

    @classmethod
    def of(cls, filter: Filter, window: Window) -> "FilterTables":
        """Collect the arrays for a window like this one."""
        u, y = window
        shape = Shape(inputs=u.shape[1], outputs=y.shape[1], lag=len(u))
        return cls(
            shape=np.array(shape, np.int32),
            averages=np.array(filter.averaging is not None, np.int32),
            averaging=np.zeros((), u.dtype) if filter.averaging is None else filter.averaging,
        )


def applies(record: Record) -> bool:
    """Whether the kernel is in use, and can take whole samples of this record."""
    return type(record.solver) is ActiveSet and backend() == "c"


def step_workspace(record: Record) -> ShapeDtypeStruct:
    """The memory that a step works in."""
    length = _counts(record).workspace(members=TILE) + len(record.window.residual)
    return ShapeDtypeStruct((length,), record.rules.dtype)


def step(
    record: Record, memory: Memory, targets: Array, due: Array | None
) -> tuple[Memory, Answer]:
    """Like `receding.step`."""
    flag = AS_SCHEDULED if due is None else due.astype(jnp.int32)
    u = ShapeDtypeStruct((record.sizes.inputs,), record.rules.dtype)
    plan, answer = call_kernel(
        "step",
        inputs=(RecordTables.of(record), memory.window, targets, flag),
        state=_without_window(memory),
        results=(u, Status.solved, COUNT),
        workspace=step_workspace(record),
        reference=eqx.Partial(_step_in_jax, record, memory.window, targets, due),
    )
    return plan._replace(window=memory.window), answer


def observe(filter: Filter, window: Window, age: Array, sample: Sample) -> tuple[Window, Array]:
    """Like `receding.observe`."""
    dtype = window[0].dtype
    sample = sample[0].astype(dtype), sample[1].astype(dtype)
    moved, _ = call_kernel(
        "observe",
        inputs=(FilterTables.of(filter, window), sample),
        state=(window, age),
        results=(),
        workspace=ShapeDtypeStruct((0,), dtype),
        reference=eqx.Partial(_observe_in_jax, filter, sample),
    )
    return moved


def _counts(record: Record) -> Counts:
    assert isinstance(record.solver, ActiveSet)
    return Counts.of(record.factors, record.solver.iteration_limit(record.factors.rows.of_x))


def _without_window(memory: Memory) -> Memory:
    return memory._replace(window=None)


def _step_in_jax(
    record: Record, window: Window, targets: Array, due: Array | None, plan: Memory
) -> tuple[Memory, Answer]:
    memory, answer = receding.step(record, plan._replace(window=window), targets, due)
    return _without_window(memory), answer


def _observe_in_jax(filter: Filter, sample: Sample, state: tuple[Window, Array]) -> Any:
    return receding.observe(filter, *state, sample), ()
