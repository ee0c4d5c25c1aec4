"""What each column of a log holds, before any is chosen as an input or an output."""

from typing import Any, NamedTuple

import numpy as np

from djmpc.data.logs import cells
from djmpc.data.logs.table import Table

_TYPED_KINDS = "biufmM"
"""NumPy's kinds for numbers and times, which have no decimal mark to detect."""


class NumberColumn(NamedTuple):
    """A column's range, and how many of its values are missing."""

    lowest: float
    highest: float
    missing: int

    @property
    def still(self) -> bool:
        """Whether every row has the same value."""
        return self.missing == 0 and self.lowest == self.highest


class OtherColumn(NamedTuple):
    """The first and last cell of a column that does not read as numbers."""

    first: Any
    last: Any


Column = NumberColumn | OtherColumn


def summarise_columns(table: Table, decimal: str | None = None) -> list[Column]:
    """Return a summary of each column. Without `decimal`, each shows its own decimal mark."""
    summaries: list[Column] = []
    for column in table.columns:
        try:
            summaries.append(_as_number_column(column, decimal, table.separator))
        except ValueError:
            summaries.append(OtherColumn(first=column.iloc[0], last=column.iloc[-1]))
    return summaries


def _as_number_column(column: Any, decimal: str | None, separator: str) -> NumberColumn:
    """Raise `ValueError` if a cell is not a number, or if all are missing."""
    texts = [] if column.dtype.kind in _TYPED_KINDS else [column]
    values = cells.as_numbers(column, decimal or cells.decimal_mark(texts, separator))
    known = values[np.isfinite(values)]
    return NumberColumn(
        lowest=float(known.min()), highest=float(known.max()), missing=len(values) - len(known)
    )
