"""One sample of a record, in the kernel where it applies and else in JAX.

A derivative is always that of the JAX step, which still solves in the kernel.
"""

import equinox as eqx
from jax import lax
from jaxtyping import Array

from djmpc.controllers import native, receding
from djmpc.controllers.filtering import Filter, Sample
from djmpc.controllers.interface import StepInfo
from djmpc.controllers.record import Memory, Record
from djmpc.controllers.sensors import Sensors
from djmpc.problem.reference import Reference
from djmpc.solvers.kernel.library import backend


@eqx.filter_jit
def step(
    record: Record,
    memory: Memory,
    reference: Reference,
    extra: Array | None = None,
    due: Array | None = None,
) -> tuple[Array, Memory, StepInfo]:
    """Solve if it is due, and return the input of the newest good plan.

    The reference's bounds are not read: they belong in the record, by `Record.with_bounds`.
    """
    given = targets(record, memory.window[0][-1], reference, extra)
    run = native.step if native.applies(record) else receding.step
    new, (u, status, iterations) = run(record, memory, given, due)
    # Without this, reverse mode would carry zeros of the warm start's size through a loop.
    warm_start, violation = lax.stop_gradient((new.warm_start, new.violation))
    new = new._replace(window=memory.window, warm_start=warm_start, violation=violation)
    return u, new, StepInfo(status, iterations, violation)


def targets(
    record: Record, last_input: Array, reference: Reference, extra: Array | None = None
) -> Array:
    """Return the part of the problem's parameter that follows the window."""
    reference = receding.with_held_disturbances(record.rules, last_input, reference)
    return record.layout.targets(reference, record.rules.dtype, extra)


def observe(record: Record, memory: Memory, sample: Sample) -> Memory:
    """Move the memory on by one sample."""
    new = _observe(record.filter, record.rules.sensors, native.observed_part(memory), sample)
    return memory._replace(window=new.window, age=new.age, gaps=new.gaps)


@eqx.filter_jit
def _observe(filter: Filter, sensors: Sensors, memory: Memory, sample: Sample) -> Memory:
    if backend() == "c":
        return native.observe(filter, sensors, memory, sample)
    return receding.observe(sensors, memory, sample, filter.predict, filter.averaging)
