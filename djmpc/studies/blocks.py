"""Cut a study into blocks of runs, compute or load each, and put their results together."""

import contextlib
import functools
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from tqdm import tqdm

from djmpc.studies.checkpoint import Checkpoint
from djmpc.studies.execution import Program, map_runs, progress_bar
from djmpc.studies.identity import identify
from djmpc.studies.summary import Summary, merge, summarise

_GIB = 2**30
_RESULT_LIMIT = 8 * _GIB
_INDICES = 3
"""The position of `indices` among the arguments of `_run_block`."""

Point = tuple[Any, ...]
"""What an experiment takes before its key: nothing, or the parameters at one point of a grid."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How a study is run: the keywords that `monte_carlo` and `sweep` share."""

    runs: int
    key: PRNGKeyArray
    summary: bool
    checkpoint: str | os.PathLike[str] | None
    chunk_size: int | None
    devices: tuple[Any, ...]
    progress: bool | None


class _Block(NamedTuple):
    """The runs from `first` up to `stop`, at the point with the number `point`."""

    point: int
    first: int
    stop: int

    @property
    def runs(self) -> int:
        return self.stop - self.first


class Blocks:
    """A study cut into blocks of consecutive runs, each of one chunk a device."""

    def __init__(
        self,
        experiment: Callable[..., Any],
        points: Sequence[Point],
        settings: Settings,
        chunk: int,
    ) -> None:
        self._experiment = experiment
        self._points = points
        self._settings = settings
        self._size = chunk * len(settings.devices)
        self._runs = np.asarray(settings.runs, np.uint32)
        self._blocks = [
            _Block(point, first, stop=min(first + self._size, settings.runs))
            for point in range(len(points))
            for first in range(0, settings.runs, self._size)
        ]
        example = self._arguments(self._blocks[0])
        self.program = Program(_run_block, example, settings.devices, varying=_INDICES)

    def collect(self) -> Any:
        """Return the runs' results or their `Summary`, with a first axis for the points."""
        total = len(self._points) * self._settings.runs
        with progress_bar(total, "runs", "run", self._settings.progress) as bar:
            return self._summarised(bar) if self._settings.summary else self._stacked(bar)

    def _summarised(self, bar: tqdm) -> Summary:
        summaries = []
        for block, summary in zip(self._blocks, self._results(), strict=True):
            if block.first == 0:
                summaries.append(summary)
            else:
                summaries[-1] = merge(summaries[-1], summary)
            bar.update(block.runs)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *summaries)

    def _stacked(self, bar: tqdm) -> Any:
        stacked = None
        for block, result in zip(self._blocks, self._results(), strict=True):
            if stacked is None:
                stacked = _allocate(result, len(self._points), self._settings.runs)
            for whole, part in zip(jax.tree.leaves(stacked), jax.tree.leaves(result), strict=True):
                whole[block.point, block.first : block.stop] = part[: block.runs]
            bar.update(block.runs)
        return stacked

    def _results(self) -> Iterator[Any]:
        """Yield each block's result in order."""
        if self._settings.checkpoint is None:
            return self.program.map(map(self._arguments, self._blocks))
        return self._resume(self._settings.checkpoint)

    def _resume(self, folder: str | os.PathLike[str]) -> Iterator[Any]:
        """Load the blocks that the checkpoint has, and compute and save the others."""
        identity = identify(self.program.fingerprint(self._experiment), self._settings.devices)
        points = [block.point for block in self._blocks]
        checkpoint = Checkpoint(folder, self._recorded_settings(), identity, points)
        self._verify(checkpoint)
        checkpoint.restore_record()
        finished = checkpoint.finished
        missing = [block for block, done in zip(self._blocks, finished, strict=True) if not done]
        computed = self.program.map(map(self._arguments, missing))
        try:
            for number, done in enumerate(finished):
                if done:
                    yield self.program.assemble(checkpoint.load(number))
                else:
                    result = next(computed)
                    checkpoint.save(number, result)
                    yield result
        finally:
            computed.close()

    def _verify(self, checkpoint: Checkpoint) -> None:
        """Compute again as much of what is stored as the checkpoint asks for, and compare."""
        numbers = checkpoint.to_recompute
        calls = (self._arguments(self._blocks[number]) for number in numbers)
        with contextlib.closing(self.program.map(calls)) as results:
            for number, result in zip(numbers, results, strict=True):
                checkpoint.compare(number, jax.tree.leaves(result))
        if self._settings.summary:
            return
        for point, group in itertools.groupby(checkpoint.to_sample, self._point_of):
            numbers = list(group)
            for start in range(0, len(numbers), self._size):
                self._verify_first_runs(checkpoint, point, numbers[start : start + self._size])

    def _verify_first_runs(self, checkpoint: Checkpoint, point: int, numbers: list[int]) -> None:
        """Compare the first run of each of these blocks, all in one call of the program."""
        firsts = np.array([self._blocks[number].first for number in numbers], np.uint32)
        result = self.program(*self._arguments_for(point, np.resize(firsts, self._size)))
        for row, number in enumerate(numbers):
            checkpoint.compare_first_run(number, [leaf[row] for leaf in jax.tree.leaves(result)])

    def _point_of(self, number: int) -> int:
        return self._blocks[number].point

    def _recorded_settings(self) -> dict[str, Any]:
        """The settings that a checkpoint must have been made with."""
        return {
            "key": np.asarray(jax.random.key_data(self._settings.key)).tolist(),
            "runs": self._settings.runs,
            "block size": self._size,
            "summary": bool(self._settings.summary),
            "grid": [_as_lists(point) for point in self._points],
        }

    def _arguments(self, block: _Block) -> tuple[Any, ...]:
        """Return the arguments of `_run_block`. A short block is filled up with further runs."""
        indices = np.arange(block.first, block.first + self._size, dtype=np.uint32)
        return self._arguments_for(block.point, indices)

    def _arguments_for(self, point: int, indices: np.ndarray) -> tuple[Any, ...]:
        return (
            self._experiment,
            self._points[point],
            self._settings.key,
            indices,
            self._runs,
            self._settings.summary,
            self._settings.devices,
        )


def _run_block(
    experiment: Callable[..., Any],
    point: Point,
    key: PRNGKeyArray,
    indices: Array,
    runs: Array,
    summary: bool,
    devices: tuple[Any, ...],
) -> Any:
    results = map_runs(functools.partial(experiment, *point), key, indices, devices)
    return summarise(results, indices < runs) if summary else results


def _as_lists(point: Point) -> list[Any]:
    return [np.asarray(value).tolist() for value in jax.tree.leaves(point)]


def _allocate(result: Any, points: int, runs: int) -> Any:
    """Return empty arrays for the whole study, given the result of one block."""
    bytes_a_run = sum(leaf[:1].nbytes for leaf in jax.tree.leaves(result))
    size = points * runs * bytes_a_run
    if size > _RESULT_LIMIT:
        raise ValueError(
            f"The results would take {size / _GIB:.1f} GiB; "
            f"the limit is {_RESULT_LIMIT // _GIB} GiB. "
            "Return less from the experiment, or pass summary=True."
        )
    return jax.tree.map(lambda leaf: np.empty((points, runs, *leaf.shape[1:]), leaf.dtype), result)
