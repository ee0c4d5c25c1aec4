"""Many runs of one experiment, alone or at every point of a grid."""

import itertools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from djmpc.arrays import Values, as_count, as_finite, as_key
from djmpc.compilation import is_tracing
from djmpc.solvers.kernel.library import Backend, backend, use_backend
from djmpc.studies.blocks import Blocks, Point, Settings
from djmpc.studies.checkpoint import OtherResults, stored_block_size
from djmpc.studies.execution import as_devices, map_runs
from djmpc.studies.summary import summarise

# The most runs in a default chunk, and the most bytes in its largest array.
_CPU_CHUNK = 128
_CPU_ARRAY_LIMIT = 2**22
_ACCELERATOR_CHUNK = 4096
_ACCELERATOR_ARRAY_LIMIT = 2**29

_SMALL_CPU_CHUNKS = (64, 16, 4)
"""A smaller study takes the first of these that it fills twice."""

_LAST_CUT: dict[Any, tuple[int, str]] = {}
"""For the last study whose chunk was cut: that chunk, and the structure of its program."""


def monte_carlo(
    experiment: Callable[[PRNGKeyArray], Any],
    *,
    runs: int,
    key: PRNGKeyArray,
    summary: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Any:
    """Return `experiment(jax.random.fold_in(key, i))` for each i below `runs`, stacked.

    It uses every core, device and host. Inside `jit`, `vmap` or `grad` it is a plain loop over
    chunks, without threads, progress or a checkpoint.

    Parameters
    ----------
    experiment
        Returns any pytree of arrays. Every call traces it anew, so it sees the present values of
        all that it reads. Other numbers in the same operations do not recompile.
    summary
        Keep only running statistics, and return them as a `Summary`.
    checkpoint
        A folder for finished chunks. The same call resumes from it.
    chunk_size
        Runs in one `vmap` on a device. The default suits the back end and bounds the memory.
    devices
        By default `jax.devices()`. With several hosts, each must make the same call.
    progress
        Show a bar; by default only on a terminal.

    Examples
    --------
    >>> djmpc.monte_carlo(jax.random.normal, runs=1000, key=jax.random.key(0)).shape
    (1000,)
    """
    settings = Settings(
        runs=as_count(runs, "runs"),
        key=as_key(key),
        summary=summary,
        checkpoint=checkpoint,
        chunk_size=chunk_size,
        devices=as_devices(devices),
        progress=progress,
    )
    return _study(experiment, settings, points=[()], grid_shape=())


def sweep(
    experiment: Callable[[dict[str, Array], PRNGKeyArray], Any],
    grid: Mapping[str, Values],
    *,
    runs: int,
    key: PRNGKeyArray,
    summary: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Any:
    """Run `experiment(params, key)` at every combination of the values in `grid`.

    The result has an axis for each entry of `grid`, in its order, and then the runs. Every point
    sees the same keys, so that differences between points are not noise. It compiles once. The
    other arguments are those of `monte_carlo`.
    """
    axes = {name: as_finite(values, f"grid[{name!r}]") for name, values in grid.items()}
    if not axes or any(axis.ndim == 0 or len(axis) == 0 for axis in axes.values()):
        raise ValueError("grid must give each name a list of values: {'lambda_alpha': [0.1, 1]}.")
    combinations = itertools.product(*axes.values())
    points = [(dict(zip(axes, values, strict=True)),) for values in combinations]
    grid_shape = tuple(len(axis) for axis in axes.values())
    settings = Settings(
        runs=as_count(runs, "runs"),
        key=as_key(key),
        summary=summary,
        checkpoint=checkpoint,
        chunk_size=chunk_size,
        devices=as_devices(devices),
        progress=progress,
    )
    return _study(experiment, settings, points, grid_shape)


def _study(
    experiment: Callable[..., Any],
    settings: Settings,
    points: Sequence[Point],
    grid_shape: tuple[int, ...],
) -> Any:
    """Run the experiment at every point, and give the results the axes of the grid."""
    run = _run_traced if is_tracing() else _run_in_blocks
    stacked = run(experiment, points, settings)
    return jax.tree.map(
        lambda leaf: jax.device_put(leaf.reshape(grid_shape + leaf.shape[1:])), stacked
    )


def _run_in_blocks(
    experiment: Callable[..., Any], points: Sequence[Point], settings: Settings
) -> Any:
    """Call one compiled program for each block of runs."""
    prescribed = _given_chunk(settings) or _stored_chunk(settings)
    if prescribed:
        chunk = prescribed
        blocks = Blocks(experiment, points, settings, chunk)
    else:
        chunk, blocks = _fitted_blocks(experiment, points, settings)
    try:
        return blocks.collect()
    except OtherResults as refusal:
        if refusal.backend == backend() or not _is_available(refusal.backend):
            raise
        # The backends count iterations differently, so a study goes on where it began.
        with use_backend(refusal.backend):
            return Blocks(experiment, points, settings, chunk).collect()


def _fitted_blocks(
    experiment: Callable[..., Any], points: Sequence[Point], settings: Settings
) -> tuple[int, Blocks]:
    """Return the default chunk, or a smaller one if memory asks for it, and its blocks."""
    default = _default_chunk(settings)
    # A study that is called again need not be traced a second time only to find its chunk.
    study = default, settings.devices
    if study in _LAST_CUT:
        chunk, structure = _LAST_CUT[study]
        blocks = Blocks(experiment, points, settings, chunk)
        if blocks.program.structure == structure:
            return chunk, blocks
    _LAST_CUT.clear()
    blocks = Blocks(experiment, points, settings, default)
    chunk = _chunk_within_memory(default, blocks, settings)
    if chunk < default:
        blocks = Blocks(experiment, points, settings, chunk)
        _LAST_CUT[study] = chunk, blocks.program.structure
    return chunk, blocks


def _is_available(name: Backend) -> bool:
    try:
        with use_backend(name):
            return True
    except ValueError:
        return False


def _run_traced(experiment: Callable[..., Any], points: Sequence[Point], settings: Settings) -> Any:
    """Loop over points and blocks inside the caller's `jit`, `vmap` or `grad`."""
    chunk = _given_chunk(settings) or _default_chunk(settings)
    if settings.checkpoint is not None:
        raise ValueError("A checkpoint cannot be written inside jit, vmap or grad. Drop one.")
    runs = settings.runs
    block_size = chunk * len(settings.devices)
    padded_runs = math.ceil(runs / block_size) * block_size
    indices = jnp.arange(padded_runs, dtype=jnp.uint32).reshape(-1, block_size)

    def join_blocks(leaf: Array) -> Array:
        return leaf.reshape(padded_runs, *leaf.shape[2:])[:runs]

    def run_point(point: Point) -> Any:
        function = eqx.Partial(experiment, *point)
        by_block = jax.lax.map(
            lambda block: map_runs(function, settings.key, block, settings.devices), indices
        )
        results = jax.tree.map(join_blocks, by_block)
        return summarise(results, jnp.ones(runs, bool)) if settings.summary else results

    grid = jax.tree.map(lambda *leaves: jnp.stack(leaves), *points)
    _, stacked = jax.lax.scan(
        lambda _, point: (None, run_point(point)), None, grid, length=len(points)
    )
    return stacked


def _given_chunk(settings: Settings) -> int | None:
    if settings.chunk_size is None:
        return None
    return as_count(settings.chunk_size, "chunk_size")


def _stored_chunk(settings: Settings) -> int | None:
    """The chunk that gives the blocks of the checkpoint, if there is one."""
    if settings.checkpoint is None:
        return None
    return stored_block_size(settings.checkpoint) // len(settings.devices) or None


def _default_chunk(settings: Settings) -> int:
    """Few sizes, so that a change of `runs` seldom recompiles.

    A batch carries a factorisation for each member, so a CPU does best with what fits its cache,
    and an accelerator with a wide batch.
    """
    runs_a_device = math.ceil(settings.runs / len(settings.devices))
    if settings.devices[0].platform != "cpu":
        next_power_of_two = 1 << (runs_a_device - 1).bit_length()
        return min(_ACCELERATOR_CHUNK, next_power_of_two)
    if runs_a_device > _CPU_CHUNK:
        return _CPU_CHUNK
    for chunk in _SMALL_CPU_CHUNKS:
        if 2 * chunk <= runs_a_device:
            return chunk
    return min(runs_a_device, _SMALL_CPU_CHUNKS[-1])


def _chunk_within_memory(chunk: int, blocks: Blocks, settings: Settings) -> int:
    """Halve the chunk of `blocks` until its largest array keeps the limit."""
    if chunk == 1:
        return chunk
    on_cpu = settings.devices[0].platform == "cpu"
    limit = _CPU_ARRAY_LIMIT if on_cpu else _ACCELERATOR_ARRAY_LIMIT
    largest = blocks.program.largest_array(chunk)
    if largest <= limit:
        return chunk
    halvings = math.ceil(math.log2(largest / limit))
    return max(1, chunk >> halvings)
