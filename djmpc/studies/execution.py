"""Run compiled batches on every core, device and host."""

import functools
import os
import re
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state, take_current_trace
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PRNGKeyArray
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

T = TypeVar("T")
_BATCHED_LAPACK = re.compile(r'@lapack_\w+.*num_batch_dims = "[1-9]')


def is_tracing() -> bool:
    """Whether the caller runs inside `jit`, `vmap` or `grad`."""
    current = get_opaque_trace_state()
    with take_current_trace():
        return current != get_opaque_trace_state()


def as_key(key: Any) -> PRNGKeyArray:
    """Accept one key of either of JAX's kinds."""
    if eqx.is_array(key) and key.dtype == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    if (
        isinstance(key, jax.Array)
        and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
        and not key.ndim
    ):
        return key
    raise ValueError(f"key must be one JAX key, such as jax.random.key(0), but is {key!r:.60}.")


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
    back as NumPy arrays, whole on every host.
    """

    def __init__(
        self, function: Callable[..., Any], example: tuple[Any, ...], devices: Sequence[Any]
    ) -> None:
        self._devices = tuple(devices)
        leaves, structure = jax.tree.flatten(example)
        fixed = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        jitted = _jit(function, self._devices)
        lowered = jitted.lower(structure, fixed, self._arrays(example))
        self._compiled = lowered.compile()
        self._threads = 1
        if len(devices) == 1 and devices[0].platform == "cpu":
            # See `djmpc.linalg`: a user's batched factorisations could deadlock our threads.
            self._threads = 1 if _BATCHED_LAPACK.search(lowered.as_text()) else _cores()

    @property
    def working_memory(self) -> int:
        """Bytes that one call needs on a device, besides its arguments."""
        sizes = self._compiled.memory_analysis()
        return sizes.temp_size_in_bytes + sizes.output_size_in_bytes if sizes else 0

    def __call__(self, *arguments: Any) -> Any:
        return self._run(self._arrays(arguments))

    def map(self, calls: Iterable[tuple[Any, ...]]) -> Generator[Any, None, None]:
        """Yield the result of each call in order, with one call in progress on each core."""
        if self._threads == 1:
            yield from (self(*arguments) for arguments in calls)
            return
        pool, pending = ThreadPoolExecutor(self._threads), []
        try:
            with _blas().limit(limits=1):  # Threads within small factorisations only contend.
                for arguments in calls:
                    pending.append(pool.submit(self._run, self._arrays(arguments)))
                    if len(pending) > 2 * self._threads:
                        yield pending.pop(0).result()
                while pending:
                    yield pending.pop(0).result()
        finally:
            pool.shutdown(cancel_futures=True)

    def _arrays(self, arguments: tuple[Any, ...]) -> list[Any]:
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in jax.tree.leaves(arguments)]
        return jax.device_put(arrays, _everywhere(self._devices))

    def _run(self, arrays: list[Any]) -> Any:
        return jax.tree.map(np.asarray, self._compiled(arrays))


def _mesh(devices: Sequence[Any]) -> Mesh:
    return Mesh(np.array(devices), ("runs",))


def _everywhere(devices: Sequence[Any]) -> Any:
    if len(devices) == 1:
        return jax.sharding.SingleDeviceSharding(devices[0])
    return NamedSharding(_mesh(devices), PartitionSpec())


@functools.cache
def _jit(function: Callable[..., Any], devices: tuple[Any, ...]) -> Any:
    def call(structure: Any, fixed: tuple[Any, ...], arrays: list[Any]) -> Any:
        leaves = [f if a is None else a for f, a in zip(fixed, arrays, strict=True)]
        return function(*jax.tree.unflatten(structure, leaves))

    return jax.jit(call, static_argnums=(0, 1), out_shardings=_everywhere(devices))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
