"""Keep `jit` from reusing an old trace of a user's code.

`jit` knows a function by its identity and a module by its class, and sees no change in what they
read. So such code is traced by itself at each call, which is cheap, and `jit` is given the outcome.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array

from djmpc.arrays import precise
from djmpc.compilation import Skeleton, quick_jit, separate
from djmpc.controllers.interface import Controller
from djmpc.controllers.origin import trusted
from djmpc.plants.interface import Plant
from djmpc.plants.linear import LinearPlant
from djmpc.studies.fingerprint import Fingerprint, fingerprint
from djmpc.studies.tracing import Traced, trace, trace_flat

T = TypeVar("T")

_KEPT_FUNCTIONS = 128


def present_plant(plant: Plant, x0: Array | None, dtype: Any) -> tuple[Plant, Array | None]:
    """Return a plant that steps as `plant` does now, and the `x0` to give it."""
    if type(plant) is LinearPlant:
        return plant, x0
    x = jax.ShapeDtypeStruct((plant.states,), dtype)
    u = jax.ShapeDtypeStruct((plant.inputs,), dtype)
    pair = Skeleton(jax.tree.structure((x, u)), (None, None))
    step = trace_flat(plant.step, pair, [x, u])
    # Code cannot stand in for custom rules, nor adapt to what varies within a `shard_map`.
    if step.code.fingerprint.has_rules or jax.sharding.get_abstract_mesh().manual_axes:
        step = _watched(eqx.Partial(_step, plant))
    present = _PresentPlant(
        function=step, states=plant.states, inputs=plant.inputs, outputs=plant.outputs
    )
    return present, plant.initial_state(x0)


def present_controller(controller: Controller) -> Controller:
    """Return `controller` with a watch on each function that it holds, such as a policy."""
    if not any(map(_is_foreign, jax.tree.leaves(controller, is_leaf=_is_foreign))):
        return controller
    return jax.tree.map(_with_watches, controller, is_leaf=_is_foreign)


def present_jit(function: Callable[..., T]) -> Callable[..., T]:
    """Like `quick_jit`, for a function whose first argument may be of a user's own class."""

    def stamped(stamp: Fingerprint | None, *arguments: Any) -> T:
        return function(*arguments)

    stamped.__name__ = function.__name__
    jitted = quick_jit(stamped)

    @functools.wraps(function)
    def wrapper(*arguments: Any) -> T:
        if has_foreign_class(arguments[0]):
            return jitted(_with_values(trace(function, *arguments)), *arguments)
        return jitted(None, *arguments)

    return wrapper


def has_foreign_class(tree: Any) -> bool:
    """Whether `tree` holds a module of a user's own class, other than a function."""
    nodes = jax.tree.leaves(tree, is_leaf=_is_foreign)
    return any(_is_foreign(node) and not _is_function(node) for node in nodes)


def trusted_if_own(controller: Controller, state: T) -> T:
    """Return the state for a loop that keeps `controller`.

    A controller of a user's class may change those inside it, which must then go on checking.
    """
    return state if has_foreign_class(controller) else trusted(state)


class _PresentPlant(Plant):
    function: Callable[[Array, Array], tuple[Array, Array]]
    states: int = eqx.field(static=True)
    inputs: int = eqx.field(static=True)
    outputs: int = eqx.field(static=True)

    def step(self, x: Array, u: Array) -> tuple[Array, Array]:
        return self.function(x, u)


def _step(plant: Plant, x: Array, u: Array) -> tuple[Array, Array]:
    return plant.step(x, u)


class _Call(NamedTuple):
    """A function with its arguments, of whose arrays only the shapes and types are kept."""

    skeleton: Skeleton
    arrays: tuple[jax.ShapeDtypeStruct, ...]


class _Watch:
    """The calls of a function that `jit` has traced, and what each of them computed."""

    def __init__(self) -> None:
        self.revision = object()
        self.calls: dict[_Call, Any] = {}

    def note(self, call: _Call) -> None:
        if call not in self.calls:
            self.calls[call] = _stamp(call)

    def update(self) -> None:
        """Begin a new revision if the function no longer computes the same."""
        try:
            unchanged = all(_stamp(call) == stamp for call, stamp in list(self.calls.items()))
        except Exception:  # It need not accept its earlier arguments any more.
            unchanged = False
        if not unchanged:
            self.revision = object()
            self.calls = {}


class _Watched(eqx.Module):
    """A function whose arguments are not known beforehand. To `jit` each revision is another."""

    function: Callable[..., Any]
    watch: _Watch = eqx.field(static=True)
    revision: object = eqx.field(static=True)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        skeleton, arrays = separate((self.function, args, kwargs))
        shapes = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays)
        self.watch.note(_Call(skeleton, shapes))
        return self.function(*args, **kwargs)


def _watched(function: Callable[..., Any]) -> _Watched:
    skeleton, _ = separate(function)
    watch = _watch_of(skeleton)
    watch.update()
    return _Watched(function, watch, watch.revision)


@functools.lru_cache(maxsize=_KEPT_FUNCTIONS)
def _watch_of(function: Skeleton) -> _Watch:
    return _Watch()


@precise  # So that the stamp does not depend on where it is taken.
def _stamp(call: _Call) -> tuple[Fingerprint, Fingerprint | None]:
    """Return what the call computes now, and what its custom derivatives do."""
    value = _with_values(trace_flat(_apply, *call))
    if not value.has_rules:
        return value, None
    try:
        return value, _with_values(trace_flat(_pull_back, *call))
    except (ValueError, TypeError, NotImplementedError):  # It has no reverse derivative.
        return value, None


def _apply(function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
    return function(*args, **kwargs)


def _pull_back(*call: Any) -> Any:
    def floats(call: Any) -> Any:
        return eqx.filter(_apply(*call), eqx.is_inexact_array)

    result, pull_back = eqx.filter_vjp(floats, call)
    return pull_back(result)


def _with_values(traced: Traced) -> Fingerprint:
    return fingerprint(traced.code.jaxpr, traced.constants)


def _with_watches(node: Any) -> Any:
    if _is_function(node):
        return _watched(node)
    # A user's module may look inside its own functions, so only djmpc's within it get watches.
    return jax.tree.map(
        lambda inner: present_controller(inner) if _is_own_controller(inner) else inner,
        node,
        is_leaf=_is_own_controller,
    )


def _is_function(node: Any) -> bool:
    if not callable(node) or isinstance(node, Controller | type):
        return False
    return isinstance(node, _Watched) or not _is_own(node)


def _is_foreign(node: Any) -> bool:
    """Whether `node` brings code from outside djmpc."""
    return _is_function(node) or (isinstance(node, eqx.Module) and not _is_own(node))


def _is_own_controller(node: Any) -> bool:
    return isinstance(node, Controller) and _is_own(node)


def _is_own(node: Any) -> bool:
    return type(node).__module__.startswith("djmpc.")
