"""From rows and their times to evenly sampled experiments."""

from typing import NamedTuple

import numpy as np

from djmpc.data.logs.table import Table
from djmpc.data.logs.timing import Times

_GAP = 1.5
"""An interval is a gap beyond this multiple of the usual one."""
_GAP_IF_UNEVEN = 5
"""The same, in a log that has many long intervals."""
_UNEVEN = 0.1
"""The sampling is uneven if the jitter is beyond this share of the sample time."""
_MAX_REFINEMENT = 100


class Pieces(NamedTuple):
    """Stretches of complete, consecutive rows."""

    rows: list[np.ndarray]
    dt: float | None
    jitter: float
    """The largest difference between an interval and `dt`, gaps aside."""
    notes: list[str]


class _Spacing(NamedTuple):
    """How the rows lie in time. `dt` and `jitter` are as in `Pieces`."""

    follows_gap: np.ndarray
    dt: float | None
    jitter: float
    notes: list[str]


def cut(
    table: Table, taken: list[int], values: np.ndarray, times: Times | None, resampled: bool
) -> Pieces:
    """Split the rows at missing values and at gaps in time. `values` are the columns `taken`."""
    if times is None:
        kept, notes = _complete_rows(table, taken, values)
    else:
        kept, notes = _complete_rows(table, [*taken, times.column], np.c_[values, times.values])
    spacing = _spacing(table, times, resampled)
    notes += spacing.notes

    starts_anew = (np.diff(kept) > 1) | spacing.follows_gap[kept[1:]]
    rows = np.split(kept, 1 + np.flatnonzero(starts_anew))
    if len(rows) > 1:
        notes.append(f"The log was split into {len(rows)} experiments.")
    return Pieces(rows=rows, dt=spacing.dt, jitter=spacing.jitter, notes=notes)


def _complete_rows(
    table: Table, columns: list[int], values: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Return the positions of the rows that miss no value, and a note if there are others."""
    present = np.isfinite(values)
    complete = present.all(axis=1)
    notes = []
    if not complete.all():
        position, which = np.argwhere(~present)[0]
        where = table.place(position, columns[which])
        if not complete.any():
            raise ValueError(f"{where} is missing, and no row is complete. Choose other columns.")
        notes.append(f"{where} is missing. {np.sum(~complete)} such rows were left out.")
    return np.flatnonzero(complete), notes


def _spacing(table: Table, times: Times | None, resampled: bool) -> _Spacing:
    follows_gap = np.zeros(len(table.row_numbers), bool)
    if times is None or np.isfinite(times.values).sum() < 2:
        return _Spacing(follows_gap=follows_gap, dt=None, jitter=0.0, notes=[])

    timed = np.flatnonzero(np.isfinite(times.values))
    intervals = np.diff(times.values[timed]) / np.diff(timed)
    if np.any(intervals <= 0):
        where = table.place(timed[1 + np.argmax(intervals <= 0)], times.column)
        raise ValueError(
            f"{where}: the time does not increase. Sort the rows, oldest first, and remove "
            "repeats, or ignore the times with time=False (--no-time)."
        )

    is_gap = _find_gaps(intervals)
    follows_gap[timed[1:][is_gap]] = True
    regular = intervals[~is_gap]
    dt = float(f"{regular.mean():.12g}")
    jitter = float(np.abs(regular - dt).max())

    notes = []
    if is_gap.any():
        row = table.row_numbers[follows_gap.argmax()]
        notes.append(f"Row {row} follows a gap in time ({is_gap.sum()} in all).")
    if jitter > _UNEVEN * dt and not resampled:
        notes.append(
            f"The sampling is uneven: intervals run from {regular.min():.4g} to "
            f"{regular.max():.4g}, and count as {dt:.4g}. Use resample= (--resample)."
        )
    return _Spacing(follows_gap=follows_gap, dt=dt, jitter=jitter, notes=notes)


def _find_gaps(intervals: np.ndarray) -> np.ndarray:
    usual = np.median(intervals)
    long = intervals > _GAP * usual
    if long.mean() > 0.1 and long.sum() > 2:  # That is uneven sampling, with perhaps some gaps.
        return intervals > _GAP_IF_UNEVEN * usual
    return long


def resample(
    times: np.ndarray, u: np.ndarray, y: np.ndarray, dt: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the held inputs' mean over each new interval, and the outputs at its start."""
    count = int((times[-1] - times[0]) / dt + 1e-9) + 1
    if count > _MAX_REFINEMENT * len(times):
        raise ValueError(
            f"resample = {dt:g} is over {_MAX_REFINEMENT} times finer than the log. Check its unit."
        )
    new_edges = times[0] + dt * np.arange(count + 1)
    old_edges = np.r_[times, times[-1] + 2 * dt]  # The last input is held past the last new edge.

    areas = (u - u[0]) * np.diff(old_edges)[:, None]
    integrals = np.vstack([np.zeros_like(u[:1]), np.cumsum(areas, axis=0)])
    new_u = u[0] + np.diff(_interpolate(new_edges, old_edges, integrals), axis=0) / dt
    new_y = _interpolate(new_edges[:-1], times, y)
    return new_u, new_y


def _interpolate(new_times: np.ndarray, times: np.ndarray, signal: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(new_times, times, channel) for channel in signal.T])
