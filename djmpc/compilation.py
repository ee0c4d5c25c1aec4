"""Compile top-level programs quickly.

A controller's set-up is hundreds of small operations, and on a CPU their compilation is most of
the wait for a first result. These options halve it, at no cost in run time that the
benchmarks can measure.
"""

import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jax.core import Tracer
from jax.extend.core import get_opaque_trace_state

T = TypeVar("T")
P = ParamSpec("P")

_QUICK = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}


@jax.tree_util.register_static
@dataclass(frozen=True)
class Skeleton:
    """All of a pytree but its arrays."""

    structure: Any
    leaves: tuple[Any, ...]
    """With None in the place of each array."""

    def fill(self, arrays: Iterable[Any]) -> Any:
        """Return the pytree with these arrays."""
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.leaves]
        return jax.tree.unflatten(self.structure, leaves)


class Jittable(eqx.Module):
    """A module whose bound methods `jax.jit` takes. That hashes it, which arrays would prevent."""

    def __hash__(self) -> int:
        try:
            return super().__hash__()
        except TypeError:
            return id(self)


def separate(tree: Any) -> tuple[Skeleton, list[Any]]:
    """Return what is static in `tree`, and its arrays."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = []
    static = []
    for leaf in leaves:
        if isinstance(leaf, Tracer) or eqx.is_array(leaf):
            arrays.append(leaf)
            static.append(None)
        else:
            static.append(leaf)
    return Skeleton(structure, tuple(static)), arrays


def is_tracing() -> bool:
    """Whether the caller runs inside `jit`, `vmap` or `grad`."""
    return get_opaque_trace_state() != _state_outside_transformations()


def quick_options() -> dict[str, Any]:
    """Return the `compiler_options` for a top-level `jit`."""
    return _known_options() if jax.default_backend() == "cpu" else {}


def quick_jit(function: Callable[P, T]) -> Callable[P, T]:
    """Like `equinox.filter_jit`, with `quick_options` when it is called at the top level."""
    nested = nested_jit(function)

    @functools.cache
    def top_level() -> Callable[P, T]:
        options: dict[str, Any] = {"compiler_options": quick_options()}
        return eqx.filter_jit(function, **options)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        compiled = nested if is_tracing() else top_level()
        return compiled(*args, **kwargs)

    return wrapper


def nested_jit(function: Callable[..., T], *, inline: bool = False) -> Callable[..., T]:
    """A lean `equinox.filter_jit`, since a study traces its experiment at every call.

    With `inline` the caller's program gets the operations themselves, in place of a call.
    """

    def flat(skeleton: Skeleton, *arrays: Any) -> tuple[Skeleton, list[Any]]:
        args, kwargs = skeleton.fill(arrays)
        return separate(function(*args, **kwargs))

    flat.__name__ = function.__name__
    jitted = jax.jit(flat, static_argnums=0, inline=inline)

    def call(*args: Any, **kwargs: Any) -> T:
        skeleton, arrays = separate((args, kwargs))
        result_skeleton, results = jitted(skeleton, *arrays)
        return result_skeleton.fill(results)

    return call


@functools.cache
def _state_outside_transformations() -> Any:
    with ThreadPoolExecutor(1) as new_thread:
        return new_thread.submit(get_opaque_trace_state).result()


@functools.cache
def _known_options() -> dict[str, Any]:
    """XLA's options come and go, and it refuses one that it does not know."""
    known = {}
    for name, value in _QUICK.items():
        if name in os.environ.get("XLA_FLAGS", ""):  # The user's own choice stands.
            continue
        try:
            jax.jit(lambda: ()).lower().compile({name: value})
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known
