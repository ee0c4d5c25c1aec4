"""A record as the kernel reads it: the structs of `sample.h` and `filter.h`, and their calls."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import ShapeDtypeStruct
from jaxtyping import Array, Float, Int

from djmpc.controllers import receding
from djmpc.controllers.filtering import Filter, Sample, Window
from djmpc.controllers.receding import Answer
from djmpc.controllers.record import Memory, Record
from djmpc.controllers.sensors import NEVER_READ, Sensors
from djmpc.solvers.active_set import ActiveSet
from djmpc.solvers.kernel.library import backend
from djmpc.solvers.kernel.primitive import COUNT, TILE, call_kernel
from djmpc.solvers.kernel.tables import Counts, Tables
from djmpc.status import Status

AS_SCHEDULED = np.array(-1, np.int32)
"""In place of `due`: solve every `steps_per_solve` samples."""
NO_AVERAGE = -1


class Shape(NamedTuple):
    """The sizes of a record. `observe` needs only the first three."""

    inputs: int
    outputs: int
    lag: int
    horizon: int = 0
    steps_per_solve: int = 0
    kept_outputs: int = 0
    conditions: int = 0
    patience: int = 0

    @classmethod
    def of(cls, record: Record) -> "Shape":
        """Read the sizes off a record."""
        sizes = record.sizes
        return cls(
            *sizes,
            steps_per_solve=record.steps_per_solve,
            kept_outputs=sizes.horizon * sizes.outputs if record.whole_plans else 0,
            conditions=len(record.window.residual),
            patience=min(record.rules.sensors.patience, NEVER_READ - 1),
        )


class RecordTables(NamedTuple):
    """What `step` reads of a record, in the kernel's order."""

    shape: Int[np.ndarray, " 8"]
    problem: Tables
    status: Status
    shift: Float[Array, " t"]
    window_residual: Float[Array, "conditions t"]
    window_size: Float[Array, " t"]
    input_range: Float[Array, "2 horizon m"]
    rate_range: Float[Array, "2 horizon m"]
    travel: Float[Array, " m"]
    given: Int[np.ndarray, " m"]
    overflow: Float[np.ndarray, ""]

    @classmethod
    def of(cls, record: Record) -> "RecordTables":
        """Collect the arrays. Nothing is computed, so a loop may call this every sample."""
        return cls(
            shape=np.array(Shape.of(record), np.int32),
            problem=Tables.of(record.factors, _counts(record)),
            status=record.status,
            shift=record.shift,
            window_residual=record.window.residual,
            window_size=record.window.size,
            input_range=record.rules.input_range,
            rate_range=record.rules.rate_range,
            travel=record.rules.travel,
            given=record.rules.given.astype(np.int32),
            overflow=receding.overflow(record.rules.dtype),
        )


class FilterTables(NamedTuple):
    """What `observe` reads of a record, in the kernel's order."""

    shape: Int[np.ndarray, " 8"]
    averaging: Float[Array | np.ndarray, ""]
    """`NO_AVERAGE` if the window holds none."""
    gain: Float[Array, "p known"]
    possible: Float[Array, "2 channels"]
    usual: Float[Array, "2 channels"]

    @classmethod
    def of(cls, filter: Filter, sensors: Sensors, window: Window) -> "FilterTables":
        """Collect the arrays for a window like this one."""
        u, y = window
        shape = Shape(inputs=u.shape[1], outputs=y.shape[1], lag=len(u))
        averaging = filter.averaging
        return cls(
            shape=np.array(shape, np.int32),
            averaging=np.array(NO_AVERAGE, u.dtype) if averaging is None else averaging,
            gain=filter.gain,
            possible=sensors.possible,
            usual=sensors.usual,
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
        inputs=(RecordTables.of(record), memory.window, memory.gaps, targets, flag),
        state=planned_part(memory),
        results=(u, Status.solved, COUNT),
        workspace=step_workspace(record),
        reference=eqx.Partial(_step_in_jax, record, memory.window, memory.gaps, targets, due),
    )
    return plan._replace(window=memory.window, gaps=memory.gaps), answer


def observe(filter: Filter, sensors: Sensors, memory: Memory, sample: Sample) -> Memory:
    """Like `receding.observe`, for the `observed_part` of a memory."""
    dtype = memory.window[0].dtype
    sample = sample[0].astype(dtype).ravel(), sample[1].astype(dtype).ravel()
    (window, gaps, age), _ = call_kernel(
        "observe",
        inputs=(FilterTables.of(filter, sensors, memory.window), sample),
        state=(memory.window, memory.gaps, memory.age),
        results=(),
        workspace=observe_workspace(memory),
        reference=eqx.Partial(_observe_in_jax, filter, sensors, sample),
    )
    return memory._replace(window=window, gaps=gaps, age=age)


def observe_workspace(memory: Memory) -> ShapeDtypeStruct:
    """The memory that holds a sample while it is mended."""
    return ShapeDtypeStruct(memory.gaps.shape, memory.window[0].dtype)


def planned_part(memory: Memory) -> Memory:
    """Leave only what a step changes."""
    return memory._replace(window=None, gaps=None)


def observed_part(memory: Memory) -> Memory:
    """Leave only what a sample changes."""
    return _observed(memory.window, memory.gaps, memory.age)


def _observed(window: Window, gaps: Array, age: Array) -> Memory:
    nothing = Memory._make(None for _ in Memory._fields)
    return nothing._replace(window=window, gaps=gaps, age=age)


def _counts(record: Record) -> Counts:
    assert isinstance(record.solver, ActiveSet)
    return Counts.of(record.factors, record.solver.iteration_limit(record.factors.rows.of_x))


def _step_in_jax(
    record: Record, window: Window, gaps: Array, targets: Array, due: Array | None, plan: Memory
) -> tuple[Memory, Answer]:
    memory, answer = receding.step(record, plan._replace(window=window, gaps=gaps), targets, due)
    return planned_part(memory), answer


def _observe_in_jax(filter: Filter, sensors: Sensors, sample: Sample, state: Any) -> Any:
    new = receding.observe(sensors, _observed(*state), sample, filter.predict, filter.averaging)
    return (new.window, new.gaps, new.age), ()
