"""Many runs of one experiment, alone or at every point of a grid."""

import functools
import itertools
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from djmpc.arrays import Values, as_count, as_finite, as_key
from djmpc.compilation import is_tracing
from djmpc.solvers.kernel.library import backend, use_backend
from djmpc.studies.checkpoint import Checkpoint, OtherResults, stored_block_size
from djmpc.studies.execution import Program, map_runs, progress_bar
from djmpc.studies.summary import merge, summarise

_RESULT_LIMIT = 8 * 2**30
_ARRAY_LIMIT = {True: 2**22, False: 2**29}
"""Bytes of a chunk's largest array, on a CPU (True) and on an accelerator."""
_INDICES = 3
"""The position of `indices` among the arguments of `_block`."""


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
        Returns any pytree of arrays. Calling again with the same function does not recompile;
        to change values without that, bind them as arrays with `equinox.Partial`.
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
    settings = runs, key, summary, checkpoint, chunk_size, devices, progress
    return _study(experiment, [()], (), *settings)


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
    points = [
        (dict(zip(axes, values, strict=True)),) for values in itertools.product(*axes.values())
    ]
    settings = runs, key, summary, checkpoint, chunk_size, devices, progress
    return _study(experiment, points, tuple(map(len, axes.values())), *settings)


def _study(
    experiment: Callable[..., Any],
    points: Sequence[tuple[Any, ...]],
    shape: tuple[int, ...],
    runs: int,
    key: PRNGKeyArray,
    summary: bool,
    checkpoint: str | os.PathLike[str] | None,
    chunk_size: int | None,
    devices: Sequence[Any] | None,
    progress: bool | None,
) -> Any:
    runs, key = as_count(runs, "runs"), as_key(key)
    devices = tuple(jax.devices() if devices is None else devices)
    if chunk_size is None and checkpoint is not None and not is_tracing():
        chunk_size = stored_block_size(checkpoint) // len(devices) or None
    automatic = chunk_size is None
    chunk = _default_chunk(runs, devices) if automatic else as_count(chunk_size, "chunk_size")
    if is_tracing():
        if checkpoint is not None:
            raise ValueError("A checkpoint cannot be written inside jit, vmap or grad. Drop one.")
        stacked = _traced(experiment, points, runs, key, summary, chunk * len(devices), devices)
    else:
        blocks = _Blocks(experiment, points, runs, key, summary, chunk, devices)
        limit = _ARRAY_LIMIT[devices[0].platform == "cpu"]
        if automatic and chunk > 1 and (largest := blocks.program.largest_array(chunk)) > limit:
            chunk = max(1, chunk >> math.ceil(math.log2(largest / limit)))
            blocks = _Blocks(experiment, points, runs, key, summary, chunk, devices)
        try:
            stacked = _collect(blocks, checkpoint, progress)
        except OtherResults:
            if backend() == "jax":
                raise
            # The backends count iterations differently, so a study goes on where it began.
            with use_backend("jax"):
                blocks = _Blocks(experiment, points, runs, key, summary, chunk, devices)
                stacked = _collect(blocks, checkpoint, progress)
    return jax.tree.map(lambda leaf: jax.device_put(leaf.reshape(shape + leaf.shape[1:])), stacked)


def _default_chunk(runs: int, devices: Sequence[Any]) -> int:
    """Few sizes, so that a change of `runs` seldom recompiles.

    A batch carries a factorisation for each member, so a CPU does best with what fits its cache,
    and an accelerator with a wide batch.
    """
    each = -(-runs // len(devices))
    if devices[0].platform != "cpu":
        return min(4096, 1 << (each - 1).bit_length())
    if each > 128:
        return 128
    return next((size for size in (64, 16, 4) if 2 * size <= each), min(each, 4))


def _block(
    experiment: Callable[..., Any],
    point: tuple[Any, ...],
    key: PRNGKeyArray,
    indices: Array,
    runs: Array,
    summary: bool,
    devices: tuple[Any, ...],
) -> Any:
    results = map_runs(functools.partial(experiment, *point), key, indices, devices)
    return summarise(results, indices < runs) if summary else results


class _Blocks:
    """A study cut into blocks of consecutive runs, each of one chunk a device."""

    def __init__(
        self,
        experiment: Callable[..., Any],
        points: Sequence[tuple[Any, ...]],
        runs: int,
        key: PRNGKeyArray,
        summary: bool,
        chunk: int,
        devices: tuple[Any, ...],
    ) -> None:
        self.points, self.runs, self.summary, self.size = (
            points,
            runs,
            summary,
            chunk * len(devices),
        )
        self.starts = list(itertools.product(range(len(points)), range(0, runs, self.size)))
        self._experiment, self._key, self._devices = experiment, key, devices
        self._runs = np.asarray(runs, np.uint32)
        self.program = Program(_block, self._arguments(0), devices, varying=_INDICES)

    def _arguments(self, block: int) -> tuple[Any, ...]:
        point, first = self.starts[block]
        indices = np.arange(first, first + self.size, dtype=np.uint32)
        return (
            self._experiment,
            self.points[point],
            self._key,
            indices,
            self._runs,
            self.summary,
            self._devices,
        )

    def results(self, folder: str | os.PathLike[str] | None) -> Iterator[Any]:
        """Yield each block's result in order, from the checkpoint where it has one."""
        count = len(self.starts)
        if folder is None:
            yield from self.program.map(map(self._arguments, range(count)))
            return
        settings = {
            "key": np.asarray(jax.random.key_data(self._key)).tolist(),
            "runs": self.runs,
            "block size": self.size,
            "summary": bool(self.summary),
            "grid": [[np.asarray(v).tolist() for v in jax.tree.leaves(p)] for p in self.points],
        }
        stored = Checkpoint(folder, settings, first=self.program(*self._arguments(0)))
        finished = stored.finished(count)
        computed = self.program.map(self._arguments(b) for b in range(count) if not finished[b])
        try:
            for block in range(count):
                if finished[block]:
                    yield stored.load(block)
                else:
                    stored.save(block, result := next(computed))
                    yield result
        finally:
            computed.close()


def _collect(
    blocks: _Blocks, checkpoint: str | os.PathLike[str] | None, progress: bool | None
) -> Any:
    points, runs = len(blocks.points), blocks.runs
    summaries, stacked = [], None
    with progress_bar(points * runs, "runs", "run", progress) as bar:
        for (point, first), result in zip(blocks.starts, blocks.results(checkpoint), strict=True):
            kept = min(blocks.size, runs - first)
            if blocks.summary:
                summaries.append(result if first == 0 else merge(summaries.pop(), result))
            else:
                stacked = _allocate(result, points, runs) if stacked is None else stacked
                for whole, part in zip(*map(jax.tree.leaves, (stacked, result)), strict=True):
                    whole[point, first : first + kept] = part[:kept]
            bar.update(kept)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *summaries) if summaries else stacked


def _allocate(block: Any, points: int, runs: int) -> Any:
    size = points * runs * sum(leaf[:1].nbytes for leaf in jax.tree.leaves(block))
    if size > _RESULT_LIMIT:
        raise ValueError(
            f"The results would take {size / 2**30:.1f} GiB; the limit is {_RESULT_LIMIT >> 30} "
            "GiB. Return less from the experiment, or pass summary=True."
        )
    return jax.tree.map(lambda leaf: np.empty((points, runs, *leaf.shape[1:]), leaf.dtype), block)


def _traced(
    experiment: Callable[..., Any],
    points: Sequence[tuple[Any, ...]],
    runs: int,
    key: PRNGKeyArray,
    summary: bool,
    size: int,
    devices: tuple[Any, ...],
) -> Any:
    indices = jnp.arange(-(-runs // size) * size, dtype=jnp.uint32).reshape(-1, size)

    def at(point: tuple[Any, ...]) -> Any:
        function = eqx.Partial(experiment, *point)
        blocks = jax.lax.map(lambda block: map_runs(function, key, block, devices), indices)
        results = jax.tree.map(
            lambda leaf: leaf.reshape(indices.size, *leaf.shape[2:])[:runs], blocks
        )
        return summarise(results, jnp.ones(runs, bool)) if summary else results

    grid = jax.tree.map(lambda *leaves: jnp.stack(leaves), *points)
    return jax.lax.scan(lambda _, point: (None, at(point)), None, grid, length=len(points))[1]
