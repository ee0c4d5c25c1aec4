"""From the bytes of delimited text to its cells, finding the encoding and the separator."""

import codecs
import csv
import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from djmpc.data.logs.cells import is_value
from djmpc.data.logs.layout import COMMENT

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE_BYTES = 200
"""Bytes at the start from which the encoding is judged."""
_SAMPLE_LINES = 200
"""Lines at the end from which the separator is judged."""
_SEPARATORS = "\t;|, "
"""Of those that fit equally well, the first is taken."""


def split_into_cells(content: bytes, encoding: str | None) -> tuple[Any, str]:
    """Return a data frame of text, indexed by line number, and the separator."""
    lines = re.split(r"\r\r\n|\r\n|\r|\n", _decode(content, encoding))
    sample = [line for line in lines if line.strip() and not COMMENT.match(line)][-_SAMPLE_LINES:]
    if not sample:
        raise ValueError("It is empty.")

    past_titles = sample[len(sample) // 3 :]
    separator = max(_SEPARATORS, key=lambda candidate: _plausibility(candidate, past_titles))
    if separator != " ":
        return _parse(lines, separator), separator
    width = int(np.median([len(line.split()) for line in sample]))
    with_tabs = ["\t".join(_split_at_spaces(line, width)) for line in lines]
    return _parse(with_tabs, "\t"), separator


def _decode(content: bytes, encoding: str | None) -> str:
    for name in [encoding] if encoding else _likely_encodings(content):
        try:
            text = content.decode(name)
        except (UnicodeDecodeError, LookupError):
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a")
    raise ValueError(
        "It is not text in a known encoding. Save it as CSV, or give encoding= (--encoding)."
    )


def _likely_encodings(content: bytes) -> list[str]:
    for mark, name in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return [name]
    start = content[:_SAMPLE_BYTES]
    if start.count(0) > len(start) / 4:
        return ["utf-16-be" if start.startswith(b"\0") else "utf-16-le"]
    return ["utf-8", "cp1252"]  # Digits are alike in every code page.


def _plausibility(separator: str, lines: Sequence[str]) -> tuple[bool, float]:
    """Rank a separator by whether it makes several columns, then by the share of values."""
    rows = [_split(line, separator) for line in lines]
    cells = [cell.strip() for row in rows for cell in row if cell.strip()]
    several_columns = bool(np.median([len(row) for row in rows]) > 1)
    share_of_values = sum(map(is_value, cells)) / max(len(cells), 1)
    return several_columns, round(share_of_values, 1)


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return line.split()
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _split_at_spaces(line: str, width: int) -> list[str]:
    """Names may hold single spaces if wider ones part them into `width` cells."""
    cells = re.split(r"\s{2,}|\t", line.strip())
    return cells if len(cells) == width else line.split()


def _parse(lines: Sequence[str], delimiter: str) -> Any:
    most_cells = 1 + max(line.count(delimiter) for line in lines)
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join(lines)),
            sep=delimiter,
            names=range(most_cells),
            dtype=str,
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            index_col=False,
        )
    except pd.errors.ParserError as error:
        raise ValueError(f"{str(error).strip()}. Close or remove the quotation mark.") from None
    return cells.fillna("").set_axis(cells.index + 1)
