"""Find a log's header and data among its titles, comments and blank rows.

The cells are a data frame of text, indexed by the rows' numbers in the file. A column is dense if
most of its cells are values, and only the dense columns tell a row of data from other rows.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from djmpc.data.logs.cells import is_stamp, is_text, is_value
from djmpc.data.logs.table import Table, plain

COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z]+[!?/])|%|//)\s*")
_UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%/].*|-|"
    r"deg ?[CFK]?|rad|rpm|sec|min|hours?|bar|psi|ppm|units?|"
    r"[kmMµuhc]?(s|h|m|g|l|L|V|A|W|N|K|Pa|Hz|Nm|Wh)|C|F"
)
_SAMPLE = 300
"""Rows from which the layout is judged."""


def from_cells(cells: Any, separator: str, wanted: Sequence[str]) -> Table:
    """Find the header and the data in a data frame of text. `wanted` are names to look for."""
    cells = cells.apply(lambda column: column.str.strip())
    cells = cells[(cells != "").any(axis=1)]
    is_comment = cells.iloc[:, 0].str.match(COMMENT)
    rows = cells[~is_comment]

    dense = _dense_columns(rows)
    dense_cells = rows[dense]
    first = _first_data_row(dense_cells)
    last = _last_data_row(dense_cells, first)
    data = rows.iloc[first : last + 1]
    _check_no_total(data.iloc[-1], dense)

    above = cells.loc[: data.index[0] - 1]
    names, units = _names_and_units(_header_rows(above, dense, separator), wanted)
    named_width = max((i + 1 for i, name in enumerate(names) if name), default=0)
    _check_widths(data, named_width, separator)

    used_width = np.flatnonzero((data != "").any(axis=0))[-1] + 1
    width = max(used_width, named_width)
    data = data.reindex(columns=range(width), fill_value="")
    names = [name or f"column {i}" for i, name in enumerate(_to_width(names, width))]
    units = ["" if unit == "-" else unit.strip("[]() ") for unit in _to_width(units, width)]
    comments = is_comment[is_comment].loc[data.index[0] :]
    return Table(
        columns=[data[i].rename(name) for i, name in enumerate(names)],
        units=units,
        separator=separator,
        notes=_notes_on_skipped(rows.index[last + 1 :], comments.index),
    )


def _dense_columns(rows: Any) -> list[int]:
    middle = rows.iloc[len(rows) // 3 :].head(_SAMPLE)
    dense = [column for column in rows if middle[column].map(is_value).sum() > len(middle) / 2]
    if not dense:
        raise ValueError(
            "No column of numbers was found. A log has a row a sample and a column a signal."
        )
    return dense


def _first_data_row(dense_cells: Any) -> int:
    """Return the position of the row at which the data start."""
    clean = (i for i in range(len(dense_cells)) if _is_data(dense_cells.iloc[i], text_below=1))
    first = next(clean, 0)
    # A row of data with a misprint is no title. The top row is the likeliest to be a title.
    half = dense_cells.shape[1] / 2
    while first > 0:
        text_below = half if first == 1 else half + 1
        if not _is_data(dense_cells.iloc[first - 1], text_below=text_below):
            break
        first -= 1
    return first


def _is_data(row: Any, *, text_below: float) -> bool:
    """Whether at least half of the cells are values, and fewer than `text_below` are text."""
    return 2 * row.map(is_value).sum() >= len(row) and row.map(is_text).sum() < text_below


def _last_data_row(dense_cells: Any, first: int) -> int:
    """Return the position of the last row with a value, looking only near the end."""
    earliest = max(first, len(dense_cells) - _SAMPLE)
    last = len(dense_cells) - 1
    while last > earliest and not dense_cells.iloc[last].map(is_value).any():
        last -= 1
    return last


def _check_no_total(last_row: Any, dense: list[int]) -> None:
    if last_row[dense].map(is_text).any():
        filled = [cell for cell in last_row if cell]
        raise ValueError(
            f"Row {last_row.name}, the last, mixes text and numbers like a total: {filled}. "
            "Delete it, or correct it."
        )


def _header_rows(above: Any, dense: list[int], separator: str) -> list[list[str]]:
    """Return the rows above the data that span its columns; comments only if no others do."""
    ordinary = []
    commented = []
    for _, row in above.iterrows():
        cells = row.tolist()
        if COMMENT.match(cells[0]):
            commented.append(_uncommented(cells, separator))
        else:
            ordinary.append(cells)

    def spanning(rows: list[list[str]]) -> list[list[str]]:
        return [cells for cells in rows if _spans_data(cells, dense, separator)]

    return spanning(ordinary) or spanning(commented)


def _uncommented(cells: list[str], separator: str) -> list[str]:
    first = COMMENT.sub("", cells[0], count=1)
    if separator == " " and not first:  # The comment sign was split off as a cell of its own.
        return [*cells[1:], ""]
    return [first, *cells[1:]]


def _spans_data(cells: list[str], dense: list[int], separator: str) -> bool:
    filled = [cell for cell in cells if cell]
    if separator == " " and len(filled) != dense[-1] + 1:
        return False
    named = [column for column in dense if cells[column]]
    needed = len(dense) - 1 if len(dense) > 2 else len(dense)
    return len(named) >= needed


def _names_and_units(header: list[list[str]], wanted: Sequence[str]) -> tuple[list[str], list[str]]:
    if not header:
        return [], []
    if len(header) > 1 and _holds_units(header[-1], header[-2], wanted):
        return header[-2], header[-1]
    return header[-1], []


def _holds_units(row: list[str], row_above: list[str], wanted: Sequence[str]) -> bool:
    """Judge by which row has the names that were asked for, and else by the look of the cells."""
    asked = set(map(plain, wanted))
    asked_here = asked.intersection(map(plain, row))
    asked_above = asked.intersection(map(plain, row_above))
    if len(asked_above) > len(asked_here):
        return True
    filled = [cell for cell in row if cell]
    units = [cell for cell in filled if _UNIT.fullmatch(cell)]
    return not asked_here and 2 * len(units) > len(filled)


def _check_widths(data: Any, named_width: int, separator: str) -> None:
    """Refuse a row whose cells may have slid into the wrong columns."""
    filled = (data != "").to_numpy(copy=True)
    if named_width and separator != " ":
        # Times or remarks under no name cannot be a number's other half.
        is_number = data.iloc[:, named_width:].map(lambda c: is_value(c) and not is_stamp(c))
        filled[:, named_width:] &= is_number.to_numpy(bool)
    widths = filled.shape[1] - np.argmax(filled[:, ::-1], axis=1)
    usual = named_width or int(np.median(widths))
    wrong = widths != usual if separator == " " else widths > usual
    if separator and wrong.any():
        first = wrong.argmax()
        raise ValueError(
            f"Row {data.index[first]} has {widths[first]} cells, but the log has {usual} columns. "
            "Write NaN for a missing value, and quote a cell that holds the separator."
        )


def _to_width(cells: list[str], width: int) -> list[str]:
    """Cut a row to `width` cells, or fill it up with empty ones."""
    return [cells[i] if i < len(cells) else "" for i in range(width)]


def _notes_on_skipped(text_rows: Sequence[int], comment_rows: Sequence[int]) -> list[str]:
    notes = [f"Row {row} is text after the data, and was skipped." for row in text_rows]
    if len(comment_rows):
        notes.append(
            f"{len(comment_rows)} comment rows, from row {comment_rows[0]} on, were skipped."
        )
    return notes
