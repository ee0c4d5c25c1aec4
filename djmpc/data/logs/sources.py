"""Open a log of any supported kind as a `Table`."""

import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import scipy.io

from djmpc.data.logs.cells import has_number_type, has_text_type
from djmpc.data.logs.delimited import split_into_cells
from djmpc.data.logs.layout import from_cells
from djmpc.data.logs.table import Table

MAX_BYTES = 256 * 2**20
_SIGNS_OF_DAMAGE = (
    zipfile.BadZipFile,
    NotImplementedError,
    EOFError,
    LookupError,
    TypeError,
    scipy.io.matlab.MatReadError,
)


def open_table(
    source: Any,
    wanted: Sequence[str] = (),
    *,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Return the columns of a file or a data frame. `wanted` names help to find the header."""
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    if hasattr(source, "columns"):  # Polars, Arrow and the like.
        names = getattr(source, "column_names", source.columns)
        return _from_frame(pd.DataFrame({name: np.asarray(source[name]) for name in names}))

    path = Path(source)
    _check_size(path.stat().st_size)
    kind = path.suffix.lower()
    if kind == ".npz":
        with _open_binary(path) as file:
            return _from_arrays(dict(np.load(file, allow_pickle=False)))
    if kind == ".mat":
        with _open_binary(path) as file:
            return _from_arrays(scipy.io.loadmat(file, spmatrix=False))
    if kind in (".xlsx", ".xlsm"):
        return from_cells(_read_sheet(path, sheet), separator="", wanted=wanted)
    cells, separator = split_into_cells(path.read_bytes(), encoding)
    return from_cells(cells, separator, wanted)


def _check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"It holds {size >> 20} MiB and the limit is {MAX_BYTES >> 20} MiB. "
            "Load it yourself and pass a data frame, or keep fewer rows."
        )


@contextmanager
def _open_binary(path: Path) -> Iterator[BinaryIO]:
    """Open a file whose unpacked size is within the limit, and explain a failure to read it."""
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                _check_size(sum(item.file_size for item in archive.infolist()))
        with path.open("rb") as file:
            yield file
    except _SIGNS_OF_DAMAGE as error:
        raise ValueError(
            f"It cannot be read as {path.suffix.lower()} ({error}). Save it again, or as CSV."
        ) from None


def _read_sheet(path: Path, sheet: str | None) -> Any:
    """Return the cells of the sheet named, or of the only one, as text indexed by row number."""
    with _open_binary(path) as file:
        sheets = pd.read_excel(
            file, sheet_name=None, header=None, dtype=object, keep_default_na=False
        )
    filled = [name for name, cells in sheets.items() if len(cells)]
    chosen = filled[0] if sheet is None and len(filled) == 1 else sheet
    if chosen is None or chosen not in filled:
        raise ValueError(f"The sheets with content are {filled}. Name one with sheet= (--sheet).")
    cells = sheets[chosen].map(_as_text)
    return cells.set_axis(cells.index + 1)


def _as_text(cell: Any) -> str:
    return "" if pd.isna(cell) else str(cell).strip()


def _from_frame(frame: Any) -> Table:
    if isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex):
        time_name = str(frame.index.name or "time")
        frame = frame.assign(**{time_name: frame.index})
    frame = frame.reset_index(drop=True)
    columns = []
    for i, name in enumerate(frame.columns):
        column = frame.iloc[:, i].rename(str(name).strip())
        columns.append(column.map(_as_text) if has_text_type(column) else column)
    return Table(columns, units=["" for _ in columns])


def _from_arrays(variables: Mapping[str, Any]) -> Table:
    """Each vector is a column, and each matrix several. The longest axis in the file is time."""
    arrays = {name: value for name, value in variables.items() if _is_vector_or_matrix(value)}
    length = max((max(array.shape) for array in arrays.values()), default=0)
    if length < 2:
        raise ValueError(
            "It holds no real vector or matrix. Save each signal as a variable of its own."
        )
    columns = {}
    skipped = []
    for name, array in arrays.items():
        if length in array.shape:
            columns |= _columns_of(name, array, length)
        elif array.size > 1:
            skipped.append(name)
    table = _from_frame(pd.DataFrame(columns))
    if skipped:
        table.notes.append(
            f"The variables {skipped} do not have {length} samples, and were skipped."
        )
    return table


def _is_vector_or_matrix(value: Any) -> bool:
    return isinstance(value, np.ndarray) and has_number_type(value) and value.ndim in (1, 2)


def _columns_of(name: str, array: np.ndarray, length: int) -> dict[str, np.ndarray]:
    time_first = array if len(array) == length else array.T
    channels = time_first.reshape(length, -1).T
    if len(channels) == 1:
        return {name: channels[0]}
    return {f"{name}[{i}]": channel for i, channel in enumerate(channels)}
