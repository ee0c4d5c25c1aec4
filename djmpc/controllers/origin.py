"""Notice a state that another controller made.

A state keeps what was computed from the controller's parts, so a changed controller must not use it
as it is. The state therefore holds a short sketch of those parts, which each step compares.
"""

import dataclasses
import re
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from djmpc.arrays import is_concrete
from djmpc.controllers.interface import Controller, StepInfo
from djmpc.data.packing import joined
from djmpc.data.trajectory import Trajectory
from djmpc.problem.constraints import Bounds
from djmpc.status import Status, require

T = TypeVar("T")
Step = Callable[[Any], tuple[Array, Any, StepInfo]]

_KEPT_WHOLE = 64
"""The most entries of a leaf that a sketch holds. A larger leaf gives one weighted sum."""
_ROUNDINGS = 64
"""Two programs that compute the same parts may round differently."""


class OtherStructure(ValueError):
    """The parts differ in kind or shape from those that made the state."""


class Origin(eqx.Module):
    """A sketch of the parts that a state was computed from."""

    values: Float[Array, " entries"]
    sizes: Float[Array, " entries"]
    """Of the terms behind each value."""
    structure: str = eqx.field(static=True)
    trusted: bool = eqx.field(static=True, default=False)
    """Whether the loop is known to keep its controller, so that no step need compare."""

    @staticmethod
    def of(parts: Any, dtype: DTypeLike) -> "Origin":
        """Sketch a pytree."""
        numbers, others = eqx.partition(parts, eqx.is_array_like)
        merged = jax.tree.leaves(jax.tree.map(_as_one_log, numbers, is_leaf=_are_logs))
        sketches = [_sketch(jnp.asarray(lax.stop_gradient(leaf), dtype).ravel()) for leaf in merged]
        values, sizes = jnp.hstack([jnp.zeros((2, 0), dtype), *sketches])
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(numbers)]
        described = jax.tree.structure(parts), jax.tree.leaves(others), shapes
        return Origin(values, sizes, re.sub(r" at 0x\w+", "", str(described)))

    def status(self, parts: Any) -> Status:
        """Return `changed_controller` unless these are the parts. Raise if their shapes differ."""
        if self.trusted:
            return Status.solved
        other = Origin.of(parts, self.values.dtype)
        if other.structure != self.structure:
            raise OtherStructure(Status[Status.changed_controller])
        allowed = _ROUNDINGS * jnp.finfo(self.values.dtype).eps * self.sizes
        near = jnp.isfinite(allowed) & (jnp.abs(other.values - self.values) <= allowed)
        both_nan = jnp.isnan(other.values) & jnp.isnan(self.values)
        same = near | both_nan | (other.values == self.values)
        return require(same.all(), Status.changed_controller)

    def surely_is(self, parts: Any) -> bool:
        """Whether these are the parts, as far as that is known without running a program."""
        if not is_concrete((self, parts)):
            return False
        try:
            status = _status(dataclasses.replace(self, trusted=False), parts)
        except OtherStructure:
            return False
        return is_concrete(status) and not _is_changed(status)


def without_bounds(parts: T) -> T:
    """Leave out the values of every `Bounds`, for a controller that reads them at each step."""

    def is_bounds(node: Any) -> bool:
        return isinstance(node, Bounds)

    def emptied(node: Any) -> Any:
        if not is_bounds(node):
            return node
        return eqx.tree_at(lambda bounds: (bounds.lower, bounds.upper), node, (None, None))

    return jax.tree.map(emptied, parts, is_leaf=is_bounds)


def trusted(state: T) -> T:
    """Return a state whose steps skip the comparison, for a loop that keeps its controller."""

    def is_origin(node: Any) -> bool:
        return isinstance(node, Origin)

    def marked(node: Any) -> Any:
        return dataclasses.replace(node, trusted=True) if is_origin(node) else node

    return jax.tree.map(marked, state, is_leaf=is_origin)


def step_up_to_date(controller: Controller, step: Step, state: Any) -> tuple[Array, Any, StepInfo]:
    """Return `step(state)`, after updating a state that is known to be another controller's.

    Traced values are not known, and the step then fails with the status `changed_controller`.
    """
    try:
        u, new, info = step(state)
    except OtherStructure:
        return step(controller.update(state))
    if is_concrete(info.status) and _is_changed(info.status):
        return step(controller.update(state))
    return u, new, info


def _is_changed(status: Status) -> bool:
    codes = jax.tree.leaves((status, Status.changed_controller))
    return np.array_equal(*codes)


def _are_logs(node: Any) -> bool:
    return type(node) is tuple and bool(node) and all(isinstance(item, Trajectory) for item in node)


def _as_one_log(node: Any) -> Any:
    """A sketch for each experiment would take longer to compile than the controller."""
    return joined(node) if _are_logs(node) else node


def _sketch(entries: Float[Array, " n"]) -> Float[Array, "2 kept"]:
    if len(entries) <= _KEPT_WHOLE:
        return jnp.stack([entries, jnp.abs(entries)])
    # Irregular weights, so that entries which change places are noticed too.
    terms = entries * jnp.sin(jnp.arange(1, len(entries) + 1, dtype=entries.dtype))
    return jnp.stack([terms.sum(), jnp.abs(terms).sum()])[:, None]


_status = eqx.filter_jit(Origin.status)
