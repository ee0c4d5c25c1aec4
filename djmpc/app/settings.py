"""TOML files, read so that a misspelt key is an error."""

import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any


def read_toml(path: Path) -> dict[str, Any]:
    """Return the file's tables."""
    try:
        return tomllib.loads(path.read_text("utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"{path} is not valid TOML in UTF-8: {error}.") from None


def check_keys(
    table: Any, place: str, required: Collection[str], optional: Collection[str] = ()
) -> None:
    """Raise unless `table` has the required keys, and no unknown one."""
    if not isinstance(table, dict):
        raise ValueError(f"{place} must be a table with the keys {', '.join(required)}.")
    known = [*required, *optional]
    unknown = [key for key in table if key not in known]
    if unknown:
        raise ValueError(
            f"{place} has the unknown key {unknown[0]!r}. Its keys are {', '.join(known)}."
        )
    missing = [key for key in required if key not in table]
    if missing:
        raise ValueError(f"{place} lacks {', '.join(missing)}. Add that.")
