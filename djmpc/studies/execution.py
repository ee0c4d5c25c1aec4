"""Run compiled batches on every core, device and host."""

import functools
import itertools
import operator
import re
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, subjaxprs
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from djmpc.arrays import cores
from djmpc.compilation import quick_options
from djmpc.studies.fingerprint import Fingerprint, fingerprint, fingerprint_of_arrays
from djmpc.studies.hoisting import Split, hoist
from djmpc.studies.tracing import trace

T = TypeVar("T")
_BATCHED_LAPACK = re.compile(r'@lapack_\w+.*num_batch_dims = "[1-9]')
_PENDING_CALLS_A_THREAD = 2
_KEPT_PROGRAMS = 32
_KEPT_SHARED_BYTES = 2**22


def as_devices(devices: Sequence[Any] | None) -> tuple[Any, ...]:
    """Return the devices that were given, or by default all of them."""
    if devices is None:
        return tuple(jax.devices())
    given = tuple(devices) if isinstance(devices, Iterable) else ()
    if not given or not all(isinstance(device, jax.Device) for device in given):
        raise ValueError(
            f"devices must list at least one JAX device, but is {devices!r:.60}. "
            "Pass devices=jax.devices()[:1], or leave it out to use them all."
        )
    return given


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
    """`function(*arguments)` as it is now, compiled for arrays like those of `example`.

    Everything else in the arguments is fixed. Programs that differ only in their constants share
    their executables. Results come back as NumPy arrays, whole on every host. If `varying` is the
    position of an argument, consecutive calls that differ in no other share the work that does
    not depend on it.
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
        self._traced = trace(function, *example)
        self._example = _arrays(example)
        self._varies = [
            varying is None or position == varying
            for position, argument in enumerate(example)
            for _ in _arrays(argument)
        ]
        self._known = _known(self._traced.code.fingerprint, self._devices, tuple(self._varies))
        self._last_shared: _SharedWork | None = None

    @property
    def structure(self) -> str:
        """A digest of the operations and their shapes."""
        return self._traced.code.fingerprint.structure

    def fingerprint(self, arguments: Any) -> Fingerprint:
        """Return the fingerprint with the values of the constants, and of these arguments."""
        values = [*self._traced.constants, *_arrays(arguments)]
        return fingerprint(self._traced.code.jaxpr, values)

    def largest_array(self, axis: int) -> int:
        """Bytes of the largest intermediate array that has an axis of this length."""
        sizes = self._known.largest_arrays
        if axis not in sizes:
            sizes[axis] = _largest_array(self._traced.code.jaxpr, axis)
        return sizes[axis]

    def assemble(self, leaves: Sequence[Any]) -> Any:
        """Return a result with these leaves."""
        return self._traced.result.fill(leaves)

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

    @property
    def _executables(self) -> "_Executables":
        if self._known.executables is None:
            varies = [False] * len(self._constants) + self._varies
            split = hoist(ClosedJaxpr(self._traced.code.jaxpr, []), varies)
            example = self._placed([*self._traced.constants, *self._example])
            self._known.executables = _compile(split, example, self._devices)
        return self._known.executables

    @functools.cached_property
    def _constants(self) -> list[Any]:
        return self._usable(self._traced.constants)

    def _inputs(self, arguments: tuple[Any, ...]) -> list[Any]:
        """Return the constants, the arrays of a call, and the shared work's results for them."""
        arrays = _arrays(arguments)
        placed = [*self._constants, *self._usable(arrays)]
        shared = self._executables.shared
        if shared is None:
            return placed
        steady = [array for array, varies in zip(arrays, self._varies, strict=True) if not varies]
        if self._last_shared is None or not self._last_shared.holds_for(steady):
            self._last_shared = _SharedWork(steady, self._shared_results(shared, arrays, placed))
        return [*placed, *self._last_shared.results]

    def _shared_results(
        self, shared: Callable[..., list[Array]], arrays: list[Any], placed: list[Any]
    ) -> list[Array]:
        """Do the shared work, unless the program last did it for the same values."""
        if self._traced.code.fingerprint.has_callbacks:  # They may read anything.
            return shared(*placed)
        inputs = [*self._traced.constants, *arrays]
        read = fingerprint_of_arrays(itertools.compress(inputs, self._executables.shared_reads))
        digests = read.structure, read.values
        results = self._known.shared_results.get(digests)
        if results is None:
            results = shared(*placed)
            small = sum(result.nbytes for result in results) <= _KEPT_SHARED_BYTES
            self._known.shared_results = {digests: results} if small else {}
        return results

    def _usable(self, arrays: list[Any]) -> list[Any]:
        return arrays if self._at_home(arrays) else self._placed(arrays)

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
        return self.assemble([np.asarray(result) for result in self._executables.rest(*inputs)])


class _SharedWork(NamedTuple):
    """The results of the shared work, and the arrays that it was done for."""

    arrays: list[Any]
    results: list[Array]

    def holds_for(self, arrays: list[Any]) -> bool:
        return all(map(operator.is_, arrays, self.arrays))


class _Executables(NamedTuple):
    shared: Callable[..., list[Array]] | None
    shared_reads: list[bool]
    rest: Callable[..., list[Array]]
    concurrent: bool
    """Whether several threads may call `rest` at once."""


@dataclass
class _Known:
    """What has been worked out for one program, whatever its constants."""

    executables: _Executables | None = None
    largest_arrays: dict[int, int] = field(default_factory=dict)
    shared_results: dict[tuple[str, str], list[Array]] = field(default_factory=dict)
    """The latest, by the digests of the arrays that they depend on."""


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _known(program: Fingerprint, devices: tuple[Any, ...], varies: tuple[bool, ...]) -> _Known:
    return _Known()


def _compile(split: Split, example: list[Any], devices: Sequence[Any]) -> _Executables:
    sharding = _everywhere(devices)
    shared = jax.jit(split.shared, out_shardings=sharding).lower(*example)
    rest = jax.jit(split.rest, out_shardings=sharding).lower(*example, *shared.out_info)
    on_cpu = devices[0].platform == "cpu"
    # See `djmpc.solvers.linalg`: a user's batched factorisations could deadlock our threads.
    concurrent = on_cpu and len(devices) == 1 and not _BATCHED_LAPACK.search(rest.as_text())
    options = quick_options() if on_cpu else {}
    if not shared.out_info:
        return _Executables(None, split.shared_reads, rest.compile(options), concurrent)
    with ThreadPoolExecutor(1) as pool:
        compiling_shared = pool.submit(shared.compile, options)
        compiled_rest = rest.compile(options)
        compiled_shared = compiling_shared.result()
    return _Executables(compiled_shared, split.shared_reads, compiled_rest, concurrent)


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


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
