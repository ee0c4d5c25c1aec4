"""From the text of cells to numbers and times. What could mean two things is an error."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

MISSING = {
    "",
    "nan",
    "na",
    "n/a",
    "#n/a",
    "null",
    "none",
    "nat",
    "-",
    "--",
    "?",
    "inf",
    "-inf",
    "+inf",
}
_NUMBER = re.compile(r"[-+−]?(\d[\d.,'’ \u00a0\u202f]*)?[.,]?\d+[.,]?([eEdD][-+−]?\d+)?")
_STAMP = re.compile(
    r"\d{1,4}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{2,4}([T ,].*)?|"
    r"\d+:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M)?"
)
_SPACES = "['’ \u00a0\u202f]"


def is_stamp(cell: str) -> bool:
    """Whether a cell looks like a date or a time of day."""
    return _STAMP.fullmatch(cell) is not None and not re.fullmatch(
        r"\d{1,3}([. ]\d{3}){2}(,\d+)?", cell
    )


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number, in any convention, or a time."""
    return (
        _NUMBER.fullmatch(cell) is not None and not re.search(r"[.,]\d+ |[.,] ", cell)
    ) or is_stamp(cell)


def is_text(cell: str) -> bool:
    """Whether a cell is neither a value nor missing."""
    return cell.lower() not in MISSING and not is_value(cell)


def place(column: Any, row: Any) -> str:
    """Name a cell. A column's index holds the rows' numbers in the file."""
    return f"Row {row}, column {column.name!r}"


def _grouped(mark: str) -> str:
    return rf"[-+−]?[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+"


def decimal_mark(columns: list[Any], separator: str) -> str:
    """Return the decimal mark that the cells prove, or that is the only sensible reading."""
    proofs, doubtful = {}, None
    for column in columns:
        for mark, other in (".,", ",."):
            last = column.str.fullmatch(
                rf"[-+−\d{other}{_SPACES[1:-1]}]*[{mark}]\d*(?:[eEdD][-+−]?\d+)?"
            )
            grouped = column.str.fullmatch(_grouped(mark))
            if (proving := last & ~grouped).any():
                proofs.setdefault(mark, (column, proving.idxmax()))
            elif grouped.any() and doubtful is None:
                # Thousands marks are missing from small values; decimal marks would be on all.
                usual = "," if separator == ";" else "."
                if mark != usual and (mark == "," or not grouped[column != ""].all()):
                    doubtful = column, grouped.idxmax()
    if len(proofs) == 2:
        found = " and ".join(
            f"{place(column, row)} has {column[row]!r}" for column, row in proofs.values()
        )
        raise ValueError(f"{found}: decimal points and commas are mixed. Use one of them.")
    if proofs:
        return next(iter(proofs))
    if doubtful:
        column, row = doubtful
        raise ValueError(
            f"{place(column, row)}: the mark in {column[row]!r} could stand for decimals or for "
            "thousands. Say which is the decimal mark: decimal='.' or ',' (--decimal)."
        )
    return "," if separator == ";" and any(c.str.contains(",").any() for c in columns) else "."


def as_numbers(column: Any, decimal: str) -> np.ndarray:
    """Return a column's numbers, with NaN where one is missing."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "mM":
        raise ValueError(f"Column {column.name!r} holds times, not a signal. Choose another.")
    other, missing = "," if decimal == "." else ".", column.str.lower().isin(MISSING)
    groups = rf"[{other}{_SPACES[1:-1]}]"
    whole = rf"(?:\d+|\d{{1,3}}(?:{groups}\d{{3}})+)"
    valid = column.str.fullmatch(
        rf"[-+−]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eEdD][-+−]?\d+)?"
    )
    if (wrong := ~valid & ~missing).any():
        row = wrong.idxmax()
        raise ValueError(
            f"{place(column, row)}: {column[row]!r} is not a number with the decimal mark "
            f"{decimal!r}. Correct it, or empty the cell to mark it as missing."
        )
    table = str.maketrans(
        {decimal: ".", "−": "-", "d": "e", "D": "e"} | dict.fromkeys(other + _SPACES[1:-1])
    )
    return np.array(
        [
            np.nan if gone else float(cell.translate(table))
            for cell, gone in zip(column, missing, strict=True)
        ]
    )


def as_seconds(column: Any) -> np.ndarray:
    """Return dates or times of day as seconds from the first, with NaN where one is missing."""
    if column.dtype.kind in "mM":
        return _elapsed(column)
    cells = column.mask(column.str.lower().isin(MISSING)).str.replace(
        r"(:\d\d),(\d)", r"\1.\2", regex=True
    )
    if cells.dropna().str.fullmatch(r"\d+:\d\d(?::\d\d(?:\.\d+)?)?").all():
        seconds = _elapsed(
            pd.to_timedelta(cells.str.replace(r"^(\d+:\d\d)$", r"\1:00", regex=True))
        )
        known = np.isfinite(seconds)
        seconds[known] = np.unwrap(seconds[known], period=86400)  # Past midnight.
        return seconds
    readings, failed = [], None
    for form, dayfirst in (("ISO8601", False), (None, True), (None, False)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stamps = pd.to_datetime(
                cells, utc=True, errors="coerce", format=form, dayfirst=dayfirst
            )
        if (bad := stamps.isna() & cells.notna()).any():
            failed = bad if failed is None or bad.sum() < failed.sum() else failed
        elif form:
            return _elapsed(stamps)
        else:
            readings.append(_elapsed(stamps))
    if not readings:
        row = column.index[0] if failed is None else failed.idxmax()
        raise ValueError(
            f"{place(column, row)}: {column[row]!r} is not a time like the others. Correct it."
        )
    even = [
        r for r in readings if np.ptp(steps := np.diff(r[np.isfinite(r)])) < np.abs(steps).min()
    ]
    for options in (readings, even):
        if options and np.array_equal(options[0], options[-1], equal_nan=True):
            return options[0]
    row = column.index[np.argmax(readings[0] != readings[1])]
    raise ValueError(
        f"{place(column, row)}: {column[row]!r} could have the day or the month first. Write dates "
        "as 2024-02-01, or ignore them with time=False (--no-time)."
    )


def _elapsed(stamps: Any) -> np.ndarray:
    return (stamps - stamps.min()).dt.total_seconds().to_numpy(float, copy=True)
