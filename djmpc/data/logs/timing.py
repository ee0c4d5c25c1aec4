"""The time of each row: which column holds it, and its stamps as seconds."""

import re
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from djmpc.data.logs.cells import (
    as_numbers,
    has_text_type,
    has_time_type,
    is_stamp,
    missing_cells,
    place,
)
from djmpc.data.logs.table import Table

_TIME_NAME = re.compile(
    r"t([\s_]*[\[(].*)?|"
    r"(?i:(time|timestamp|zeit|temps|elapsed|seconds)([\s_]*[\[(].*|[\s_]+(s|sec|ms|min|h))?)"
)
_SAMPLE = 20
"""Rows from which a column is judged to hold stamps."""
_SECONDS_A_DAY = 86400


class Times(NamedTuple):
    """The time of each row."""

    values: np.ndarray
    column: int
    unit: str


def read_times(
    table: Table, time: int | str | bool | None, taken: list[int], decimal: str
) -> Times | None:
    """Read the column `time`, or else one not `taken` that holds timestamps or is called time."""
    if time is False:
        return None
    if time is None or time is True:
        candidates = [i for i in range(len(table.columns)) if i not in taken]
        named = [i for i in candidates if _TIME_NAME.fullmatch(table.names[i])]
    else:
        candidates = named = table.find(time)[:1]

    if stamped := [i for i in candidates if _holds_stamps(table.columns[i])]:
        stamps = _whole_stamps([table.columns[i] for i in stamped])
        return Times(_as_seconds(stamps), stamped[0], "s")
    if named:
        index = named[0]
        unit = re.search(r"[\[(](.*)[\])]", table.label(index))
        return Times(as_numbers(table.columns[index], decimal), index, unit[1] if unit else "")
    return None


def _holds_stamps(column: Any) -> bool:
    if has_text_type(column):
        return column.head(_SAMPLE).map(is_stamp).mean() > 0.5
    return has_time_type(column)


def _whole_stamps(columns: list[Any]) -> Any:
    """Return the first column, joined to the second if they are a date and then a time."""
    first = columns[0]
    if len(columns) == 1 or has_time_type(first) or ":" in first.iloc[0]:
        return first
    return (first + " " + columns[1].astype(str)).rename(first.name)


def _as_seconds(column: Any) -> np.ndarray:
    """Return dates or times of day as seconds from the first, with NaN where one is missing."""
    if has_time_type(column):
        return _elapsed(column)
    cells = column.mask(missing_cells(column))
    cells = cells.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)  # A decimal comma.
    if cells.dropna().str.fullmatch(r"\d+:\d\d(?::\d\d(?:\.\d+)?)?").all():
        return _read_times_of_day(cells)
    return _read_dates(cells, column)


def _read_times_of_day(cells: Any) -> np.ndarray:
    with_seconds = cells.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True)
    seconds = _elapsed(pd.to_timedelta(with_seconds))
    known = np.isfinite(seconds)
    seconds[known] = np.unwrap(seconds[known], period=_SECONDS_A_DAY)  # Past midnight.
    return seconds


def _read_dates(cells: Any, column: Any) -> np.ndarray:
    """Read ISO dates, or else with the day or the month first. Messages quote `column`."""

    def unread(stamps: Any) -> Any:
        return stamps.isna() & cells.notna()

    iso = _parse_dates(cells, format="ISO8601")
    if not unread(iso).any():
        return _elapsed(iso)

    attempts = [_parse_dates(cells, dayfirst=True), _parse_dates(cells, dayfirst=False)]
    readings = [_elapsed(stamps) for stamps in attempts if not unread(stamps).any()]
    if not readings:
        fewest_unread = min(map(unread, [iso, *attempts]), key=np.count_nonzero)
        row = fewest_unread.idxmax()
        raise ValueError(
            f"{place(column, row)}: {column[row]!r} is not a time like the others. Correct it."
        )

    even_readings = [seconds for seconds in readings if _is_even(seconds)]
    for options in (readings, even_readings):
        if options and np.array_equal(options[0], options[-1], equal_nan=True):
            return options[0]
    row = column.index[np.argmax(readings[0] != readings[1])]
    raise ValueError(
        f"{place(column, row)}: {column[row]!r} could have the day or the month first. "
        "Write dates as 2024-02-01, or ignore them with time=False (--no-time)."
    )


def _parse_dates(cells: Any, **convention: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return pd.to_datetime(cells, utc=True, errors="coerce", **convention)


def _is_even(seconds: np.ndarray) -> bool:
    steps = np.diff(seconds[np.isfinite(seconds)])
    return np.ptp(steps) < np.abs(steps).min()


def _elapsed(stamps: Any) -> np.ndarray:
    return (stamps - stamps.min()).dt.total_seconds().to_numpy(float, copy=True)
