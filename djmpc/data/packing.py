"""Many experiments, stored end to end as one log.

Tracing, compiling and calling a program all cost something for each array that it takes. Code that
may meet hundreds of experiments therefore works on `joined(logs)` and `lengths(logs)`.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from djmpc.arrays import is_concrete

if TYPE_CHECKING:
    from djmpc.data.trajectory import Trajectory

MOST_APART = 16
"""Up to this many experiments keep arrays of their own, which `equinox.tree_at` can replace."""


@jax.tree_util.register_pytree_node_class
class Packed(tuple["Trajectory", ...]):
    """A tuple of experiments whose only leaves are those of one log. Items are cut on demand."""

    log: "Trajectory"
    lengths: tuple[int, ...]

    def __new__(cls, log: "Trajectory", lengths: tuple[int, ...]) -> Self:
        self = tuple.__new__(cls)
        self.log = log
        self.lengths = lengths
        return self

    def tree_flatten(self) -> tuple[tuple["Trajectory"], tuple[int, ...]]:
        return (self.log,), self.lengths

    @classmethod
    def tree_unflatten(cls, lengths: tuple[int, ...], children: tuple["Trajectory"]) -> Self:
        return cls(*children, lengths)

    # The underlying tuple is empty, so each of its methods that reads the items is replaced.

    def __len__(self) -> int:
        return len(self.lengths)

    def __iter__(self) -> Iterator["Trajectory"]:
        ends = itertools.accumulate(self.lengths, initial=0)
        return (_stretch(self.log, start, stop) for start, stop in itertools.pairwise(ends))

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        if isinstance(chosen, range):
            return tuple(self[number] for number in chosen)
        start = sum(self.lengths[:chosen])
        return _stretch(self.log, start, start + self.lengths[chosen])

    def __contains__(self, item: object) -> bool:
        return item in tuple(self)

    def index(self, *arguments: Any) -> int:
        return tuple(self).index(*arguments)

    def count(self, item: Any) -> int:
        return tuple(self).count(item)

    def __add__(self, other: tuple[Any, ...]) -> tuple[Any, ...]:
        return (*self, *other)

    def __radd__(self, other: tuple[Any, ...]) -> tuple[Any, ...]:
        return (*other, *self)

    def __mul__(self, times: Any) -> tuple["Trajectory", ...]:
        return tuple(self) * times

    __rmul__ = __mul__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, tuple) and tuple(self) == tuple(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __reduce__(self) -> tuple[Any, ...]:
        return Packed, (self.log, self.lengths)

    def __repr__(self) -> str:
        return f"<{len(self)} experiments in {self.log!r}>"


def packed(logs: tuple["Trajectory", ...]) -> tuple["Trajectory", ...]:
    """Return the experiments as one `Packed`, if they are many and differ only in their samples."""
    if len(logs) <= MOST_APART or len(set(map(_kind, logs))) > 1:
        return logs
    return Packed(joined(logs), lengths(logs))


def cut(log: "Trajectory", lengths: Sequence[int]) -> tuple["Trajectory", ...]:
    """Undo `joined`."""
    pieces = Packed(log, tuple(lengths))
    return pieces if len(pieces) > MOST_APART else tuple(pieces)


def joined(logs: Sequence["Trajectory"]) -> "Trajectory":
    """Return the experiments end to end, under the names of the first."""
    if isinstance(logs, Packed) or len(logs) == 1:
        return representative(logs)
    u = concatenated([log.u for log in logs])
    y = concatenated([log.y for log in logs])
    return jax.tree.unflatten(jax.tree.structure(logs[0]), [u, y])


def lengths(logs: Sequence["Trajectory"]) -> tuple[int, ...]:
    """Return the number of samples in each experiment."""
    return logs.lengths if isinstance(logs, Packed) else tuple(map(len, logs))


def representative(logs: Sequence["Trajectory"]) -> "Trajectory":
    """Return a log with the class, the channels and the names of the first, at no cost."""
    return logs.log if isinstance(logs, Packed) else logs[0]


def has_concrete_inputs(logs: Sequence["Trajectory"]) -> bool:
    """Whether every input is known now, whatever the outputs are."""
    stored = [logs.log] if isinstance(logs, Packed) else logs
    return is_concrete([log.u for log in stored])


def by_sample(
    convert: Callable[["Trajectory"], "Trajectory"], logs: Sequence["Trajectory"]
) -> tuple["Trajectory", ...]:
    """Apply to each experiment a function that treats every sample by itself."""
    if isinstance(logs, Packed):
        return Packed(convert(logs.log), logs.lengths)
    return tuple(map(convert, logs))


def window_starts(lengths: Sequence[int], depth: int) -> Int[np.ndarray, " windows"]:
    """Return the rows of the joined log at which `depth` samples of one experiment begin."""
    ends = np.repeat(np.cumsum(lengths), lengths)
    return np.flatnonzero(np.arange(len(ends)) + depth <= ends)


def concatenated(signals: Sequence[Array]) -> Array:
    """Join signals in time. NumPy does that for concrete ones, since it compiles nothing."""
    if len(signals) == 1:
        return signals[0]
    if is_concrete(signals):
        return _on_device(np.concatenate(signals, axis=-2))
    return jnp.concatenate(signals, axis=-2)


def _stretch(log: "Trajectory", start: int, stop: int) -> "Trajectory":
    if not is_concrete(log):
        return log[start:stop]
    return jax.tree.map(lambda signal: _on_device(np.asarray(signal)[..., start:stop, :]), log)


def _on_device(array: np.ndarray) -> Array:
    with jax.ensure_compile_time_eval():
        return jax.device_put(array)


def _kind(log: "Trajectory") -> tuple[Any, ...]:
    return jax.tree.structure(log), log.u.dtype, log.y.dtype, log.u.shape[:-2], log.y.shape[:-2]
