"""What every command uses: its result, its progress notes, and the check of where it writes."""

import sys
from pathlib import Path
from typing import NamedTuple

from djmpc.app.report import Report


class Result(NamedTuple):
    """A command's report, and the files that it wrote."""

    report: Report
    written: list[Path]


def say(text: str) -> None:
    """Note the progress, if someone is watching."""
    if sys.stderr.isatty():
        print(text, file=sys.stderr)


def output_path(given: Path | None, source: Path, suffix: str) -> Path:
    """Return where to write, and fail now rather than after the work."""
    path = given or Path(source.stem + suffix)
    if not path.resolve().parent.is_dir() or path.is_dir():
        raise ValueError(f"{path} cannot be written: give a file in a folder that exists.")
    if path.resolve() == source.resolve():
        raise ValueError(
            f"Writing {path} would destroy the file that is being read. Choose another name."
        )
    return path
