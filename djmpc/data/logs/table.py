"""A log's columns, with their names and units, found among titles, comments and blank rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from djmpc.data.logs.cells import is_stamp, is_text, is_value

COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z]+[!?/])|%|//)\s*")
_UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%/].*|-|deg ?[CFK]?|rad|rpm|sec|min|hours?|bar|psi|ppm|units?|[kmMµuhc]?(s|"
    r"h|m|g|l|L|V|A|W|N|K|Pa|Hz|Nm|Wh)|C|F"
)
_SAMPLE = 300
"""Rows from which the layout is judged."""


@dataclass
class Table:
    """Columns as Pandas series, named as in the log and indexed by their rows' numbers in it."""

    columns: list[Any]
    units: list[str]
    separator: str = ""
    notes: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        """The columns' names."""
        return [column.name for column in self.columns]

    def label(self, index: int) -> str:
        """Return a column's name with its unit."""
        name, unit = self.names[index], self.units[index]
        return f"{name} [{unit}]" if unit else name

    def find(self, wanted: int | str) -> list[int]:
        """Return the columns that an index or a name means; a matrix's name means several."""
        if not isinstance(wanted, str):
            if isinstance(wanted, int | np.integer) and 0 <= wanted < len(self.columns):
                return [int(wanted)]
        else:
            for form in (
                str,
                plain,
                lambda name: plain(re.sub(r"[\[(][^\d].*[\])]\s*$", "", name)),
            ):
                matches = [i for i, name in enumerate(self.names) if form(name) == form(wanted)]
                if len(matches) > 1:
                    raise ValueError(
                        f"Columns {matches} are all called {wanted!r}. Choose by index."
                    )
                if matches:
                    return matches
            if parts := [
                i
                for i, n in enumerate(self.names)
                if re.fullmatch(rf"{re.escape(wanted)}\[\d+\]", n)
            ]:
                return parts
            if wanted.strip().isdecimal():
                return self.find(int(wanted))
        listed = ", ".join(f"{i}: {name!r}" for i, name in enumerate(self.names))
        raise ValueError(f"There is no column {wanted!r}. The columns are {listed}.")


def plain(name: str) -> str:
    """Return a name without case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", name).casefold()


def from_cells(cells: Any, separator: str, wanted: Sequence[str]) -> Table:
    """Find the header and the data in a data frame of text. `wanted` are names to look for."""
    cells = cells.apply(lambda column: column.str.strip())
    cells = cells[(cells != "").any(axis=1)]
    comments = cells.iloc[:, 0].str.match(COMMENT)
    rows = cells[~comments]
    middle = rows.iloc[len(rows) // 3 :].head(_SAMPLE)
    dense = [c for c in rows if middle[c].map(is_value).sum() > len(middle) / 2]
    if not dense:
        raise ValueError(
            "No column of numbers was found. A log has a row a sample and a column a signal."
        )

    def filled(row: Any) -> bool:
        return 2 * row[dense].map(is_value).sum() >= len(dense)

    def clean(position: int) -> bool:
        return filled(row := rows.iloc[position]) and not row[dense].map(is_text).any()

    first = next((i for i in range(len(rows)) if clean(i)), 0)
    while (
        first
        and filled(rows.iloc[first - 1])
        and rows.iloc[first - 1][dense].map(is_text).sum() < len(dense) / 2 + (first > 1)
    ):
        first -= 1  # A row of data with a misprint is no title.
    last = max(
        i
        for i in range(first, len(rows))[-_SAMPLE:]
        if i == len(rows) - _SAMPLE or i == first or rows.iloc[i][dense].map(is_value).any()
    )
    data, above = rows.iloc[first : last + 1], cells.loc[: rows.index[first] - 1]
    notes = [
        f"Row {row} is text after the data, and was skipped." for row in rows.index[last + 1 :]
    ]
    if len(inside := comments[comments].loc[data.index[0] :]):
        notes.append(f"{len(inside)} comment rows, from row {inside.index[0]} on, were skipped.")
    if data.iloc[-1][dense].map(is_text).any():
        raise ValueError(
            f"Row {data.index[-1]}, the last, mixes text and numbers like a total: "
            f"{[cell for cell in data.iloc[-1] if cell]}. Delete it, or correct it."
        )

    used = np.flatnonzero((data != "").any(axis=0))[-1] + 1
    names, units = _header(above, dense, separator, wanted)
    named = max((i + 1 for i, name in enumerate(names) if name), default=0)
    _check_widths(data, named, separator)
    width = max(used, named)
    names, units = ((found + [""] * width)[:width] for found in (names, units))
    data = data.reindex(columns=range(width), fill_value="")
    columns = [data[i].rename(name or f"column {i}") for i, name in enumerate(names)]
    return Table(
        columns, [unit.strip("[]() ") if unit != "-" else "" for unit in units], separator, notes
    )


def _header(
    above: Any, dense: list[int], separator: str, wanted: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Return the names and units, from the rows above the data that span its columns."""
    found: dict[bool, list[list[str]]] = {False: [], True: []}
    for _, row in above.iterrows():
        cells, commented = row.tolist(), COMMENT.match(row.iloc[0]) is not None
        if commented:
            cells[0] = COMMENT.sub("", cells[0], count=1)
            cells = [*cells[1:], ""] if separator == " " and not cells[0] else cells
        count = sum(bool(cells[c]) for c in dense)
        beyond = separator == " " and sum(map(bool, cells)) != dense[-1] + 1
        if count >= max(len(dense) - 1, min(len(dense), 2)) and not beyond:
            found[commented].append(cells)
    rows = found[False] or found[True]
    if len(rows) > 1:
        given = [cell for cell in rows[-1] if cell]
        asked = [len({*map(plain, wanted)} & {*map(plain, row)}) for row in rows[-2:]]
        if asked[0] > asked[1] or (
            not asked[1] and 2 * sum(bool(_UNIT.fullmatch(c)) for c in given) > len(given)
        ):
            return rows[-2], rows[-1]
    return rows[-1] if rows else [], []


def _check_widths(data: Any, named: int, separator: str) -> None:
    """Refuse a row whose cells may have slid into the wrong columns."""
    filled = (data != "").to_numpy(copy=True)
    if (
        named and separator != " "
    ):  # Times or remarks under no name cannot be a number's other half.
        filled[:, named:] &= (
            data.iloc[:, named:].map(lambda c: is_value(c) and not is_stamp(c)).to_numpy(bool)
        )
    widths = filled.shape[1] - np.argmax(filled[:, ::-1], axis=1)
    usual = named or int(np.median(widths))
    wrong = widths != usual if separator == " " else widths > usual
    if separator and wrong.any():
        raise ValueError(
            f"Row {data.index[wrong.argmax()]} has {widths[wrong.argmax()]} cells, but the log has "
            f"{usual} columns. Write NaN for a missing value, and quote a cell that holds "
            "the separator."
        )
