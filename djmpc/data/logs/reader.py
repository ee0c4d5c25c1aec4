"""`read_log`. Pandas is imported when it is first called, so that importing djmpc stays quick."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from djmpc.data.trajectory import Trajectory

Columns = int | str | Sequence[int | str]


@dataclass(frozen=True)
class Log:
    """The chosen columns of a log, with what the reader found on the way."""

    experiments: list[Trajectory]
    input_labels: list[str]
    """Names with units."""
    output_labels: list[str]
    time_unit: str
    jitter: float
    notes: list[str]


def read_log(
    path: str | os.PathLike[str] | Any,
    *,
    inputs: Columns,
    outputs: Columns,
    time: int | str | bool | None = None,
    resample: float | bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Trajectory | list[Trajectory]:
    """Read inputs and outputs from delimited text, .xlsx, .mat, .npz or a data frame.

    Missing values and gaps in time split the log: the result is then a list of experiments, which
    every predictor takes, and a warning says where. What is ambiguous is an error that names row
    and column. Files may hold up to 256 MiB.

    Parameters
    ----------
    inputs, outputs
        Columns by index from 0, or by name; case, spaces and a unit in brackets do not count.
    time
        The time column. By default the one with timestamps or called time; False for none.
    resample
        A new sample time, or True for the log's mean one. Outputs are interpolated, and inputs
        averaged as they were held.
    decimal, encoding, sheet
        Only for a file that does not show them. Text that is not Unicode is read as Windows-1252.
    """
    options = {
        "time": time,
        "resample": resample,
        "decimal": decimal,
        "encoding": encoding,
        "sheet": sheet,
    }
    log = open_log(path, inputs, outputs, **options)
    if log.notes:
        warnings.warn(" ".join(log.notes), stacklevel=2)
    return log.experiments[0] if len(log.experiments) == 1 else log.experiments


def open_log(path: Any, inputs: Columns, outputs: Columns, **options: Any) -> Log:
    """Like `read_log`, but return the notes too, and do not warn."""
    try:
        return _open(path, _listed(inputs), _listed(outputs), **options)
    except ValueError as error:
        name = path if isinstance(path, str | os.PathLike) else "The data frame"
        raise ValueError(f"{name}: {error}") from None


def _listed(columns: Columns) -> list[int | str]:
    return [columns] if isinstance(columns, int | str) else list(columns)


def _open(
    path: Any,
    inputs: list[int | str],
    outputs: list[int | str],
    *,
    time: int | str | bool | None = None,
    resample: float | bool | None = None,
    decimal: str | None = None,
    **source: Any,
) -> Log:
    from djmpc.data.logs import cells, sampling, sources

    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', but is {decimal!r}.")
    table = sources.open_table(
        path, [name for name in inputs + outputs if isinstance(name, str)], **source
    )
    of_u, of_y = ([i for name in names for i in table.find(name)] for names in (inputs, outputs))
    if not of_u or not of_y or len({*of_u, *of_y}) < len(taken := of_u + of_y):
        raise ValueError("Choose at least one input and one output, and no column twice.")
    text = [table.columns[i] for i in taken if table.columns[i].dtype.kind not in "biufmM"]
    decimal = decimal or cells.decimal_mark(text, table.separator)
    values = np.column_stack([cells.as_numbers(table.columns[i], decimal) for i in taken])

    times = None
    if time is not False:
        chosen = None if time is None or time is True else table.find(time)[0]
        times = sampling.read_times(table, chosen, taken, decimal)
    pieces = sampling.cut(table, taken, values, times, bool(resample))
    dt = pieces.dt if isinstance(resample, bool | None) else resample
    if resample is not None and resample is not False and (times is None or not dt or not dt > 0):
        raise ValueError(
            "Resampling needs a positive sample time and a time column (time=, --time)."
        )

    def experiment(rows: np.ndarray) -> Trajectory:
        u, y = np.split(values[rows], [len(of_u)], axis=1)
        if resample and times and dt:
            u, y = sampling.resample(times.values[rows], u, y, dt)
        names = [[table.names[i] for i in indices] for indices in (of_u, of_y)]
        return Trajectory(u, y, input_names=names[0], output_names=names[1], dt=dt)

    labels = [[table.label(i) for i in indices] for indices in (of_u, of_y)]
    unit, notes = times.unit if times else "", table.notes + pieces.notes
    return Log(list(map(experiment, pieces.rows)), labels[0], labels[1], unit, pieces.jitter, notes)
