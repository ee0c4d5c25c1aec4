"""Read a logged experiment from a delimited text file."""

import csv
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from djmpc.data.trajectory import Trajectory

Columns = int | str | Sequence[int | str]


def read_log(path: str | os.PathLike[str], *, inputs: Columns, outputs: Columns) -> Trajectory:
    """Read columns, by name or by index from 0, from a file with an optional header row."""
    lines = [line for line in Path(path).read_text("utf-8-sig").splitlines() if line.strip()]
    if not lines:
        raise ValueError(f"{path} is empty.")
    rows = list(csv.reader(lines)) if "," in lines[0] else [line.split() for line in lines]
    named = not all(map(_is_number, filter(None, rows[0])))
    header = [name.strip() for name in rows[0]] if named else [str(i) for i in range(len(rows[0]))]

    def read(columns: Columns) -> tuple[np.ndarray, list[str]]:
        chosen = [columns] if isinstance(columns, int | str) else list(columns)
        for column in chosen:
            if column not in (*header, *range(len(header))):
                raise ValueError(f"{path} has no column {column!r}. Its columns are {header}.")
        indices = [header.index(c) if isinstance(c, str) else c for c in chosen]
        for number, row in enumerate(rows[named:], start=1):
            for i in indices:
                if i >= len(row) or not _is_number(row[i]):
                    raise ValueError(
                        f"{path}: data row {number}, column {header[i]!r} is no number."
                    )
        values = np.array([[float(row[i]) for i in indices] for row in rows[named:]])
        return values, [header[i] for i in indices]

    (u, input_names), (y, output_names) = read(inputs), read(outputs)
    return Trajectory(u, y, input_names=input_names, output_names=output_names)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
