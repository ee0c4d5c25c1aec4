"""A log's columns with their names and units, and how a user's choice is found among them."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from djmpc.data.logs.cells import place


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

    @property
    def row_numbers(self) -> Any:
        """The number that each row has in the log."""
        return self.columns[0].index

    def label(self, index: int) -> str:
        """Return a column's name with its unit."""
        name = self.names[index]
        unit = self.units[index]
        return f"{name} [{unit}]" if unit else name

    def place(self, position: int | np.integer, index: int) -> str:
        """Name the cell of column `index` in the row at `position`, which counts from 0."""
        return place(self.columns[index], self.row_numbers[position])

    def find(self, wanted: int | str) -> list[int]:
        """Return the columns that an index or a name means; a matrix's name means several."""
        if isinstance(wanted, str):
            if found := self._called(wanted) or self._of_matrix(wanted):
                return found
            if wanted.strip().isdecimal():
                return self.find(int(wanted))
        elif isinstance(wanted, int | np.integer) and 0 <= wanted < len(self.columns):
            return [int(wanted)]
        listed = ", ".join(f"{i}: {name!r}" for i, name in enumerate(self.names))
        raise ValueError(f"There is no column {wanted!r}. The columns are {listed}.")

    def _called(self, wanted: str) -> list[int]:
        """Return the one column of that name, if any, comparing ever more loosely."""
        for form in (str, plain, _plain_without_unit):
            matches = [i for i, name in enumerate(self.names) if form(name) == form(wanted)]
            if len(matches) > 1:
                raise ValueError(f"Columns {matches} are all called {wanted!r}. Choose by index.")
            if matches:
                return matches
        return []

    def _of_matrix(self, matrix: str) -> list[int]:
        indexed = re.compile(rf"{re.escape(matrix)}\[\d+\]")
        return [i for i, name in enumerate(self.names) if indexed.fullmatch(name)]


def plain(name: str) -> str:
    """Return a name without case, spaces and underscores."""
    return re.sub(r"[\s_]+", "", name).casefold()


def _plain_without_unit(name: str) -> str:
    return plain(re.sub(r"[\[(][^\d].*[\])]\s*$", "", name))
