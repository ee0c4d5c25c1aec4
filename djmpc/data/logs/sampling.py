"""From rows and their times to evenly sampled experiments."""

import re
from typing import NamedTuple

import numpy as np

from djmpc.data.logs.cells import as_numbers, as_seconds, is_stamp, place
from djmpc.data.logs.table import Table

_TIME_NAME = re.compile(
    r"t([\s_]*[\[(].*)?|(?i:(time|timestamp|zeit|temps|elapsed|seconds)([\s_]*[\[(].*|[\s_]+(s|"
    r"sec|ms|min|h))?)"
)
_GAP, _UNEVEN = 1.5, 0.1
"""An interval is a gap beyond the first multiple of the usual one, and uneven beyond the second."""


class Times(NamedTuple):
    """The time of each row."""

    values: np.ndarray
    column: int
    unit: str


def read_times(table: Table, chosen: int | None, taken: list[int], decimal: str) -> Times | None:
    """Read the column `chosen`, or else the one that holds timestamps or is called time."""

    def stamped(i: int) -> bool:
        column = table.columns[i]
        return column.dtype.kind in "mM" or (
            column.dtype.kind not in "biuf" and column.head(20).map(is_stamp).mean() > 0.5
        )

    free = [i for i in range(len(table.columns)) if i not in taken] if chosen is None else [chosen]
    if stamps := [i for i in free if stamped(i)]:
        column = table.columns[stamps[0]]
        if len(stamps) > 1 and column.dtype.kind not in "mM" and ":" not in column.iloc[0]:
            column = (column + " " + table.columns[stamps[1]].astype(str)).rename(
                column.name
            )  # A date, then a time.
        return Times(as_seconds(column), stamps[0], "s")
    for i in free:
        if chosen is not None or _TIME_NAME.fullmatch(table.names[i]):
            unit = re.search(r"[\[(](.*)[\])]", table.label(i))
            return Times(as_numbers(table.columns[i], decimal), i, unit[1] if unit else "")
    return None


class Pieces(NamedTuple):
    """Stretches of complete, consecutive rows."""

    rows: list[np.ndarray]
    dt: float | None
    jitter: float
    """The largest difference between an interval and `dt`, gaps aside."""
    notes: list[str]


def cut(
    table: Table, taken: list[int], values: np.ndarray, times: Times | None, resampled: bool
) -> Pieces:
    """Split the rows at missing values and at gaps in time."""
    numbers, notes = table.columns[0].index, []
    stamps = np.arange(len(values), dtype=float) if times is None else times.values
    present = np.isfinite(np.c_[values, stamps])
    if not (complete := present.all(axis=1)).all():
        row, which = np.argwhere(~present)[0]
        where = place(table.columns[[*taken, times.column if times else 0][which]], numbers[row])
        if not complete.any():
            raise ValueError(f"{where} is missing, and no row is complete. Choose other columns.")
        notes.append(f"{where} is missing. {np.sum(~complete)} such rows were left out.")

    timed = np.flatnonzero(present[:, -1])
    intervals, dt, jitter = np.diff(stamps[timed]) / np.diff(timed), None, 0.0
    gaps = np.zeros(len(values), bool)
    if times is not None and len(intervals):
        if np.any(intervals <= 0):
            where = place(
                table.columns[times.column], numbers[timed[1 + np.argmax(intervals <= 0)]]
            )
            raise ValueError(
                f"{where}: the time does not increase. Sort the rows, oldest first, and remove "
                "repeats, or ignore the times with time=False (--no-time)."
            )
        long = intervals > _GAP * np.median(intervals)
        if long.mean() > 0.1 and long.sum() > 2:  # That is uneven sampling, with perhaps some gaps.
            long = intervals > 5 * np.median(intervals)
        gaps[timed[1:][long]] = True
        dt = float(f"{intervals[~long].mean():.12g}")
        jitter = float(np.abs(intervals[~long] - dt).max())
        if long.any():
            notes.append(
                f"Row {numbers[gaps.argmax()]} follows a gap in time ({long.sum()} in all)."
            )
        if jitter > _UNEVEN * dt and not resampled:
            notes.append(
                f"The sampling is uneven: intervals run from {intervals[~long].min():.4g} to "
                f"{intervals[~long].max():.4g}, and count as {dt:.4g}. Use resample= (--resample)."
            )
    kept = np.flatnonzero(complete)
    rows = np.split(kept, 1 + np.flatnonzero((np.diff(kept) > 1) | gaps[kept[1:]]))
    if len(rows) > 1:
        notes.append(f"The log was split into {len(rows)} experiments.")
    return Pieces(rows, dt, jitter, notes)


def resample(
    times: np.ndarray, u: np.ndarray, y: np.ndarray, dt: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the held inputs' mean over each new interval, and the outputs at its start."""
    count = int((times[-1] - times[0]) / dt + 1e-9) + 1
    if count > 100 * len(times):
        raise ValueError(f"resample = {dt:g} is over 100 times finer than the log. Check its unit.")
    edges, ends = times[0] + dt * np.arange(count + 1), np.r_[times, times[-1] + 2 * dt]
    integrals = np.vstack([0 * u[:1], np.cumsum((u - u[0]) * np.diff(ends)[:, None], axis=0)])
    held = np.column_stack([np.diff(np.interp(edges, ends, column)) / dt for column in integrals.T])
    return u[0] + held, np.column_stack([np.interp(edges[:-1], times, column) for column in y.T])
