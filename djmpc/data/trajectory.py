"""A logged input-output trajectory."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from djmpc.arrays import Values, as_count, as_finite, as_floats, is_concrete
from djmpc.data.drawing import plot_signals
from djmpc.data.packing import Packed, cut, lengths, packed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Trajectory(eqx.Module):
    """Inputs and the outputs measured with them, a row a sample.

    Parameters
    ----------
    u, y
        Shapes `(N, m)` and `(N, p)`. A 1-D array is one channel.
    input_names, output_names
        Names of the channels, for messages and plots.
    dt
        The sample time, for plots. The mathematics counts in samples.
    input_units, output_units, time_unit
        Text for the header of an exported controller. Nothing is converted.

    Examples
    --------
    >>> data = djmpc.Trajectory([0.0, 1.0, 1.0], [0.0, 0.0, 0.5], output_names=["level"])
    >>> len(data), data[-2:].y.shape
    (3, (2, 1))
    """

    u: Float[Array, "N m"]
    y: Float[Array, "N p"]
    input_names: tuple[str, ...] = eqx.field(static=True)
    output_names: tuple[str, ...] = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    input_units: tuple[str, ...] = eqx.field(static=True)
    output_units: tuple[str, ...] = eqx.field(static=True)
    time_unit: str = eqx.field(static=True)

    def __init__(
        self,
        u: Values,
        y: Values,
        *,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        dt: float | None = None,
        input_units: Sequence[str] | None = None,
        output_units: Sequence[str] | None = None,
        time_unit: str = "",
    ) -> None:
        self.u = as_signal(u, "u")
        self.y = as_signal(y, "y")
        _check_shapes(self.u.shape, self.y.shape, named=input_names is not None)
        self.input_names = _names(input_names, "u", self.u.shape[1])
        self.output_names = _names(output_names, "y", self.y.shape[1])
        if dt is not None and not 0 < dt < np.inf:
            raise ValueError(f"dt must be a positive sample time or None, but is {dt}.")
        self.dt = None if dt is None else float(dt)
        self.input_units = _units(input_units, "u", self.u.shape[1])
        self.output_units = _units(output_units, "y", self.y.shape[1])
        self.time_unit = str(time_unit)
        _check_finite(self.u, self.input_names)
        _check_finite(self.y, self.output_names)

    def __len__(self) -> int:
        return self.u.shape[-2]

    def __getitem__(self, rows: slice) -> Self:
        """Return consecutive samples, such as `data[-lag:]`."""
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise ValueError("Index a Trajectory with a slice of consecutive rows: data[10:20].")
        with jax.ensure_compile_time_eval():
            return jax.tree.map(lambda signal: signal[..., rows, :], self)

    def pages(self, depth: int) -> tuple["Trajectory", ...]:
        """Cut the log into experiments of `depth` samples, and drop what is left at its end.

        With `depth = lag + horizon`, a predictor on them uses the Page matrix, in which no two
        columns share a sample.

        Examples
        --------
        >>> data = djmpc.Trajectory([1.0, 2.0, 3.0, 4.0, 5.0], np.zeros(5))
        >>> print(djmpc.hankel(data.pages(2), 2)[:2])
        [[1. 3.]
         [2. 4.]]
        """
        depth = as_count(depth, "depth")
        count = len(self) // depth
        if count == 0:
            raise ValueError(
                f"A page of depth {depth} needs {depth} samples, but there are only {len(self)}. "
                "Lower the depth."
            )
        return cut(self[: count * depth], [depth] * count)

    def plot(self) -> "Figure":
        """Draw the outputs above the inputs, and return the Matplotlib figure."""
        return plot_signals(self.u, self.y, self.input_names, self.output_names, self.dt)


Data = Trajectory | Sequence[Trajectory]
"""One experiment or several."""


def as_signal(values: Values, name: str) -> Float[Array, "N channels"]:
    """Convert to an array with a row a sample and a column a channel."""
    array = as_floats(values, name)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            f"{name} has shape {array.shape}. Give a row a sample and a column a channel, and "
            "pass several experiments as a list of Trajectory."
        )
    with jax.ensure_compile_time_eval():
        return array[:, None] if array.ndim == 1 else array


def experiments(data: Data) -> tuple[Trajectory, ...]:
    """Return `data` as a tuple of experiments that have the same channels."""
    if isinstance(data, Packed):
        return data
    given = tuple(data) if isinstance(data, list | tuple) else (data,)
    trajectories = tuple(item for item in given if isinstance(item, Trajectory))
    if not given or len(trajectories) < len(given):
        raise ValueError("data must be a Trajectory or a list of them: djmpc.Trajectory(u, y).")
    channels = {(item.u.shape[-1], item.y.shape[-1]) for item in trajectories}
    if len(channels) > 1:
        raise ValueError(
            f"The experiments differ in their numbers of (inputs, outputs): {sorted(channels)}. "
            "Log the same channels in each."
        )
    return packed(trajectories)


def aligned(values: Any, data: Data, name: str) -> list[Array]:
    """Convert a further signal of a log: an array, or a list with one for each experiment."""
    given = [values] if isinstance(data, Trajectory) else list(values)
    signals = [as_signal(as_finite(signal, name), name) for signal in given]
    samples = list(lengths(experiments(data)))
    widths = {signal.shape[1] for signal in signals}
    if [len(signal) for signal in signals] != samples or len(widths) > 1:
        shapes = [signal.shape for signal in signals]
        raise ValueError(
            f"{name} has shapes {shapes[:5]}, but the experiments have {samples[:5]} samples. "
            "Give a row a sample, and the same columns in each."
        )
    return signals


def default_names(symbol: str, channels: int) -> tuple[str, ...]:
    """Return names such as `u[0]`, `u[1]`."""
    return tuple(f"{symbol}[{i}]" for i in range(channels))


def _check_shapes(u_shape: tuple[int, ...], y_shape: tuple[int, ...], *, named: bool) -> None:
    u_rows, u_columns = u_shape
    y_rows, y_columns = y_shape
    transpose = "Time must be the first axis: transpose with .T"
    if u_rows != y_rows:
        one_transposed = u_columns == y_rows or y_columns == u_rows
        both_transposed = u_columns == y_columns > max(u_rows, y_rows)
        remedy = transpose if one_transposed or both_transposed else "Cut both to the same samples"
        raise ValueError(
            f"u has {u_rows} rows and y has {y_rows} (shapes {u_shape} and {y_shape}), "
            f"but their lengths must be equal. {remedy}."
        )
    suspiciously_wide = u_columns == y_columns >= max(20, 5 * u_rows)
    if suspiciously_wide and not named:
        raise ValueError(
            f"u and y have shape {u_shape}, so they look transposed. "
            f"{transpose}, or give input_names if there really are {u_columns} inputs."
        )


def _names(names: Sequence[str] | None, symbol: str, channels: int) -> tuple[str, ...]:
    if names is None:
        return default_names(symbol, channels)
    return _one_each(names, "names", symbol, channels)


def _units(units: Sequence[str] | None, symbol: str, channels: int) -> tuple[str, ...]:
    return channels * ("",) if units is None else _one_each(units, "units", symbol, channels)


def _one_each(texts: Sequence[str], what: str, symbol: str, channels: int) -> tuple[str, ...]:
    given = (texts,) if isinstance(texts, str) else tuple(map(str, texts))
    if len(given) != channels:
        raise ValueError(f"{symbol} has {channels} channels but the {what} {given}. Give one each.")
    return given


def _check_finite(signal: Array, names: tuple[str, ...]) -> None:
    if not is_concrete(signal):
        return
    bad = np.argwhere(~np.isfinite(np.asarray(signal)))
    if len(bad):
        row, channel = bad[0]
        raise ValueError(
            f"{names[channel]} is NaN or inf in row {row} ({len(bad)} such values in all). "
            "Cut those rows out and pass the pieces as a list of experiments."
        )
