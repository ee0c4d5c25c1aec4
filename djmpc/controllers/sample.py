"""One sample of a record, in the kernel where it applies and else in JAX.

A derivative is always that of the JAX step, which still solves in the kernel.
"""

import equinox as eqx
from jax import lax
from jaxtyping import Array

from djmpc.controllers import native, receding
from djmpc.controllers.interface import StepInfo
from djmpc.controllers.record import Filter, Memory, Record, Sample, Window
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
    """Solve if it is due, and return the input of the newest good plan."""
    targets = record.layout.targets(reference, record.rules.dtype, extra)
    run = native.step if native.applies(record) else receding.step
    new, (u, status, iterations) = run(record, memory, targets, due)
    # Without this, reverse mode would carry zeros of the warm start's size through a loop.
    warm_start, violation = lax.stop_gradient((new.warm_start, new.violation))
    new = new._replace(window=memory.window, warm_start=warm_start, violation=violation)
    return u, new, StepInfo(status, iterations, violation)


def observe(filter: Filter, memory: Memory, sample: Sample) -> Memory:
    """Move the memory on by one sample."""
    window, age = shift(filter, memory.window, memory.age, sample)
    return memory._replace(window=window, age=age)


@eqx.filter_jit
def shift(filter: Filter, window: Window, age: Array, sample: Sample) -> tuple[Window, Array]:
    """Move a window, and the age of a plan, on by one sample."""
    run = native.observe if backend() == "c" else receding.observe
    return run(filter, window, age, sample)
