"""From the text of cells to numbers. What could mean two things is an error."""

import re
from typing import Any, NamedTuple

import numpy as np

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
_OTHER_MARK = {".": ",", ",": "."}
_SPACERS = "'’ \u00a0\u202f"
"""What may stand between groups of three digits, besides a point or a comma."""
_SIGN = "[-+−]?"
_EXPONENT = rf"(?:[eEdD]{_SIGN}\d+)?"

_NUMBER = re.compile(rf"{_SIGN}(\d[\d.,{_SPACERS}]*)?[.,]?\d+[.,]?{_EXPONENT}")
_SEVERAL_NUMBERS = re.compile(r"[.,]\d+ |[.,] ")
_STAMP = re.compile(
    r"\d{1,4}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{2,4}([T ,].*)?|"
    r"\d+:\d\d(:\d\d([.,]\d+)?)?( ?[AP]M)?"
)
_MILLIONS = re.compile(r"\d{1,3}([. ]\d{3}){2}(,\d+)?")


def is_stamp(cell: str) -> bool:
    """Whether a cell looks like a date or a time of day."""
    return _STAMP.fullmatch(cell) is not None and not _MILLIONS.fullmatch(cell)


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number, in any convention, or a time."""
    is_number = _NUMBER.fullmatch(cell) is not None and not _SEVERAL_NUMBERS.search(cell)
    return is_number or is_stamp(cell)


def is_text(cell: str) -> bool:
    """Whether a cell is neither a value nor missing."""
    return cell.lower() not in MISSING and not is_value(cell)


def has_number_type(column: Any) -> bool:
    """Whether a column came as numbers, as those of an array do."""
    return column.dtype.kind in "biuf"


def has_time_type(column: Any) -> bool:
    """Whether a column came as dates or durations, as those of a data frame may."""
    return column.dtype.kind in "mM"


def has_text_type(column: Any) -> bool:
    """Whether a column's cells are still to be read."""
    return not has_number_type(column) and not has_time_type(column)


def missing_cells(column: Any) -> Any:
    """Return which cells of a column of text stand for no value."""
    return column.str.lower().isin(MISSING)


def place(column: Any, row: Any) -> str:
    """Name a cell. A column's index holds the rows' numbers in the file."""
    return f"Row {row}, column {column.name!r}"


class _Cell(NamedTuple):
    place: str
    text: str


def _first_cell(column: Any, where: Any) -> _Cell:
    row = where.idxmax()
    return _Cell(place(column, row), column[row])


def decimal_mark(columns: list[Any], separator: str) -> str:
    """Return the decimal mark that the cells prove, or that is the only sensible reading."""
    proofs = _proofs_of_marks(columns)
    if len(proofs) == 2:
        one, other = proofs.values()
        raise ValueError(
            f"{one.place} has {one.text!r} and {other.place} has {other.text!r}: "
            "decimal points and commas are mixed. Use one of them."
        )
    if proofs:
        return next(iter(proofs))
    if doubtful := _first_doubtful_cell(columns, separator):
        raise ValueError(
            f"{doubtful.place}: the mark in {doubtful.text!r} could stand for decimals or for "
            "thousands. Say which is the decimal mark: decimal='.' or ',' (--decimal)."
        )
    if separator == ";" and any(column.str.contains(",").any() for column in columns):
        return ","
    return "."


def _may_mark_thousands(column: Any, mark: str) -> Any:
    """Return which cells could be whole numbers with `mark` between their groups of digits."""
    return column.str.fullmatch(rf"{_SIGN}[1-9]\d{{0,2}}(?:{re.escape(mark)}\d{{3}})+")


def _proofs_of_marks(columns: list[Any]) -> dict[str, _Cell]:
    """Return for each mark the first cell, if any, in which it can only stand for decimals."""
    proofs = {}
    for column in columns:
        for mark, other in _OTHER_MARK.items():
            is_last = column.str.fullmatch(rf"[-+−\d{other}{_SPACERS}]*[{mark}]\d*{_EXPONENT}")
            proving = is_last & ~_may_mark_thousands(column, mark)
            if proving.any():
                proofs.setdefault(mark, _first_cell(column, proving))
    return proofs


def _first_doubtful_cell(columns: list[Any], separator: str) -> _Cell | None:
    """Return a cell whose mark is not the usual decimal one, and may stand for thousands."""
    unusual = "." if separator == ";" else ","
    for column in columns:
        grouped = _may_mark_thousands(column, unusual)
        # Thousands marks are missing from small values; decimal marks would be on all.
        if grouped.any() and (unusual == "," or not grouped[column != ""].all()):
            return _first_cell(column, grouped)
    return None


def as_numbers(column: Any, decimal: str) -> np.ndarray:
    """Return a column's numbers, with NaN where one is missing."""
    if has_number_type(column):
        return column.to_numpy(float, na_value=np.nan)
    if has_time_type(column):
        raise ValueError(f"Column {column.name!r} holds times, not a signal. Choose another.")

    group_marks = ("," if decimal == "." else ".") + _SPACERS
    whole = rf"(?:\d+|\d{{1,3}}(?:[{group_marks}]\d{{3}})+)"
    number = rf"{_SIGN}(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+){_EXPONENT}"
    missing = missing_cells(column)
    wrong = ~column.str.fullmatch(number) & ~missing
    if wrong.any():
        cell = _first_cell(column, wrong)
        raise ValueError(
            f"{cell.place}: {cell.text!r} is not a number with the decimal mark {decimal!r}. "
            "Correct it, or empty the cell to mark it as missing."
        )

    replacements = {decimal: ".", "−": "-", "d": "e", "D": "e"} | dict.fromkeys(group_marks)
    to_python = str.maketrans(replacements)
    numbers = [
        np.nan if is_missing else float(text.translate(to_python))
        for text, is_missing in zip(column, missing, strict=True)
    ]
    return np.array(numbers)
