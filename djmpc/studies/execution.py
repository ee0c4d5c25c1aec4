"""Run compiled batches on every core, device and host."""

import functools
import operator
import re
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import subjaxprs
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from djmpc.arrays import cores
from djmpc.compilation import quick_options
from djmpc.studies.hoisting import Split, hoist

T = TypeVar("T")
_BATCHED_LAPACK = re.compile(r'@lapack_\w+.*num_batch_dims = "[1-9]')
_PENDING_CALLS_A_THREAD = 2

# By traced program, for as long as JAX's own cache of traces keeps it.
_EXECUTABLES: WeakKeyDictionary[Any, dict[Any, "_Executables"]] = WeakKeyDictionary()
_LARGEST_ARRAYS: WeakKeyDictionary[Any, dict[int, int]] = WeakKeyDictionary()


def as_devices(devices: Sequence[Any] | None) -> tuple[Any, ...]:
    """Return the devices that were given, or by default all of them."""
    return tuple(jax.devices() if devices is None else devices)


def progress_bar(total: int, label: str, unit: str, show: bool | None) -> tqdm:
    """Return a bar on standard error. By default only a terminal gets one."""
    hidden = None if show is None else not show
    if jax.process_index() > 0:
        hidden = True
    return tqdm(total=total, desc=label, unit=unit, disable=hidden, leave=False)


def map_runs(
    function: Callable[[PRNGKeyArray], T], key: PRNGKeyArray, indices: Array, devices: Sequence[Any]
) -> T:
    """Stack `function(fold_in(key, i))` over `indices`, which are split evenly over `devices`."""

    def batch(indices: Array) -> T:
        return jax.vmap(lambda i: function(jax.random.fold_in(key, i)))(indices)

    if len(devices) == 1:
        return batch(indices)
    split = PartitionSpec("runs")
    sharded = jax.shard_map(
        batch, mesh=_mesh(devices), in_specs=split, out_specs=split, check_vma=False
    )
    return sharded(indices)


class Program:
    """`function(*arguments)`, compiled once for arrays like those of `example`.

    Everything else in the arguments is fixed, and shares JAX's compilation cache. Results come
    back as NumPy arrays, whole on every host. If `varying` is the position of an argument,
    consecutive calls that differ in no other share the work that does not depend on it.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        example: tuple[Any, ...],
        devices: Sequence[Any],
        *,
        varying: int | None = None,
    ) -> None:
        self._devices = tuple(devices)
        traced = _trace(function, example)
        self._program = traced.jaxpr
        self._result_structure = jax.tree.structure(traced.out_info)
        self._example = _arrays(example)
        self._varies = [
            varying is None or position == varying
            for position, argument in enumerate(example)
            for _ in _arrays(argument)
        ]
        self._last_shared: _SharedWork | None = None

    def largest_array(self, axis: int) -> int:
        """Bytes of the largest intermediate array that has an axis of this length."""
        known = _LARGEST_ARRAYS.setdefault(self._program.jaxpr, {})
        if axis not in known:
            known[axis] = _largest_array(self._program.jaxpr, axis)
        return known[axis]

    def __call__(self, *arguments: Any) -> Any:
        return self._run(self._inputs(arguments))

    def map(self, calls: Iterable[tuple[Any, ...]]) -> Generator[Any, None, None]:
        """Yield the result of each call in order, with one call in progress on each core."""
        threads = cores() if self._executables.concurrent else 1
        if threads == 1:
            yield from (self(*arguments) for arguments in calls)
            return
        pool = ThreadPoolExecutor(threads)
        pending: deque[Future[Any]] = deque()
        try:
            with _blas().limit(limits=1):  # Threads within small factorisations only contend.
                for arguments in calls:
                    pending.append(pool.submit(self._run, self._inputs(arguments)))
                    if len(pending) > _PENDING_CALLS_A_THREAD * threads:
                        yield pending.popleft().result()
                while pending:
                    yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    @functools.cached_property
    def _executables(self) -> "_Executables":
        known = _EXECUTABLES.setdefault(self._program.jaxpr, {})
        key = self._devices, tuple(self._varies)
        if key not in known:
            split = hoist(self._program, self._varies)
            known[key] = _compile(split, self._placed(self._example), self._devices)
        return known[key]

    def _inputs(self, arguments: tuple[Any, ...]) -> list[Any]:
        """Return the arrays of a call, and then the shared work's results for them."""
        arrays = _arrays(arguments)
        placed = arrays if self._at_home(arrays) else self._placed(arrays)
        if self._executables.shared is None:
            return placed
        steady = [array for array, varies in zip(arrays, self._varies, strict=True) if not varies]
        if self._last_shared is None or not self._last_shared.holds_for(steady):
            self._last_shared = _SharedWork(steady, self._executables.shared(*placed))
        return [*placed, *self._last_shared.results]

    def _at_home(self, arrays: list[Any]) -> bool:
        """Whether a call can take these arrays as they are, which is faster than placing them."""
        own = set(self._devices)
        on_devices = [array for array in arrays if isinstance(array, jax.Array)]
        return len(own) == 1 and all(array.devices() == own for array in on_devices)

    def _placed(self, arrays: list[Any]) -> list[Any]:
        sharding = _everywhere(self._devices)
        if sharding.is_fully_addressable:
            return jax.device_put(arrays, sharding)

        def replicate(array: Any) -> Array:
            return jax.make_array_from_callback(array.shape, sharding, lambda _: array)

        return [replicate(array) for array in arrays]

    def _run(self, inputs: list[Any]) -> Any:
        results = [np.asarray(result) for result in self._executables.rest(*inputs)]
        return jax.tree.unflatten(self._result_structure, results)


class _SharedWork(NamedTuple):
    """The results of the shared work, and the arrays that it was done for."""

    arrays: list[Any]
    results: list[Array]

    def holds_for(self, arrays: list[Any]) -> bool:
        return all(map(operator.is_, arrays, self.arrays))


class _Executables(NamedTuple):
    shared: Callable[..., list[Array]] | None
    rest: Callable[..., list[Array]]
    concurrent: bool
    """Whether several threads may call `rest` at once."""


def _compile(split: Split, example: list[Any], devices: Sequence[Any]) -> _Executables:
    sharding = _everywhere(devices)
    shared = jax.jit(split.shared, out_shardings=sharding).lower(*example)
    rest = jax.jit(split.rest, out_shardings=sharding).lower(*example, *shared.out_info)
    on_cpu = devices[0].platform == "cpu"
    # See `djmpc.solvers.linalg`: a user's batched factorisations could deadlock our threads.
    concurrent = on_cpu and len(devices) == 1 and not _BATCHED_LAPACK.search(rest.as_text())
    options = quick_options() if on_cpu else {}
    if not shared.out_info:
        return _Executables(shared=None, rest=rest.compile(options), concurrent=concurrent)
    with ThreadPoolExecutor(1) as pool:
        compiling_shared = pool.submit(shared.compile, options)
        compiled_rest = rest.compile(options)
        compiled_shared = compiling_shared.result()
    return _Executables(shared=compiled_shared, rest=compiled_rest, concurrent=concurrent)


def _arrays(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]


def _largest_array(jaxpr: Any, axis: int) -> int:
    arrays = [variable.aval for equation in jaxpr.eqns for variable in equation.outvars]
    with_axis = [array for array in arrays if axis in getattr(array, "shape", ())]
    own_sizes = [array.size * array.dtype.itemsize for array in with_axis]
    inner_sizes = [_largest_array(inner, axis) for inner in subjaxprs(jaxpr)]
    return max(own_sizes + inner_sizes, default=0)


def _mesh(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), ("runs",))


def _everywhere(devices: Sequence[Any]) -> Any:
    if len(devices) == 1:
        return jax.sharding.make_single_device_sharding(devices[0])
    return NamedSharding(_mesh(devices), PartitionSpec())


def _trace(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """Trace `function` in the arrays among its arguments. Every other leaf is static."""
    leaves, structure = jax.tree.flatten(arguments)
    fixed = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    return _jit(function).trace(structure, fixed, arrays)


@functools.cache
def _jit(function: Callable[..., Any]) -> Any:
    def call(structure: Any, fixed: tuple[Any, ...], arrays: list[Any]) -> Any:
        leaves = [
            leaf if array is None else array for leaf, array in zip(fixed, arrays, strict=True)
        ]
        return function(*jax.tree.unflatten(structure, leaves))

    return jax.jit(call, static_argnums=(0, 1))


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
