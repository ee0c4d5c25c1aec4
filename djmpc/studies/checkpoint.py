"""Finished blocks of a study on disk, so that it can resume.

Format 1: a folder with a subfolder for each host. That holds `study.json`, with the settings,
and `<block>.npz`, with the leaves of one block's result as `arr_0`, `arr_1` and so on.
"""

import io
import json
import os
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from djmpc.files import write_atomically

_FORMAT = 1
_SETTINGS_FILE = "study.json"


class OtherResults(ValueError):
    """The first block of a checkpoint is not what the experiment gives."""


def stored_block_size(folder: str | os.PathLike[str]) -> int:
    """The runs in each block of the first host's checkpoint, or 0 if it states none."""
    try:
        settings = json.loads((_own_folder(folder) / _SETTINGS_FILE).read_text())
        size = max(int(settings["block size"]), 0)
    except (OSError, KeyError, TypeError, ValueError):
        size = 0
    if jax.process_count() > 1:
        return int(multihost_utils.broadcast_one_to_all(size))
    return size


class Checkpoint:
    """A folder of finished blocks. It refuses to mix the blocks of different studies."""

    def __init__(
        self, folder: str | os.PathLike[str], settings: dict[str, Any], first: Any
    ) -> None:
        """Open or create the folder. `first` is block 0, just computed, as proof of identity."""
        self._folder = _own_folder(folder)
        self._folder.mkdir(parents=True, exist_ok=True)
        self._structure = jax.tree.structure(first)
        self._check_settings({"format": _FORMAT, **settings})
        stored = self._read(0)
        if stored is None:
            self.save(0, first)
        elif not _same(stored, jax.tree.leaves(first)):
            raise OtherResults(self._mismatch("its first runs gave other results"))

    def finished(self, blocks: int) -> np.ndarray:
        """Which blocks every host can read back. A damaged one is computed again."""
        found = np.array([self._read(block) is not None for block in range(blocks)])
        if jax.process_count() > 1:
            found = multihost_utils.process_allgather(found).all(axis=0)
        return found

    def load(self, block: int) -> Any:
        """Return a finished block."""
        return jax.tree.unflatten(self._structure, self._read(block) or [])

    def save(self, block: int, result: Any) -> None:
        """Store a block."""
        buffer = io.BytesIO()
        np.savez(buffer, *jax.tree.leaves(result))
        write_atomically(self._path(block), buffer.getvalue())

    def _path(self, block: int) -> Path:
        return self._folder / f"{block}.npz"

    def _read(self, block: int) -> list[np.ndarray] | None:
        try:
            with self._path(block).open("rb") as file, np.load(file) as arrays:
                return [arrays[f"arr_{i}"] for i in range(len(arrays.files))]
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile):
            return None

    def _check_settings(self, settings: dict[str, Any]) -> None:
        path = self._folder / _SETTINGS_FILE
        if not path.exists():
            write_atomically(path, json.dumps(settings).encode())
            return
        try:
            stored = dict(json.loads(path.read_text()))
        except (TypeError, ValueError):
            raise ValueError(f"{path} is damaged. Delete it to resume from the blocks.") from None
        for name, value in settings.items():
            if stored.get(name) != value:
                raise ValueError(self._mismatch(f"its {name} is {stored.get(name)}, not {value}"))

    def _mismatch(self, reason: str) -> str:
        return (
            f"The checkpoint in {self._folder.parent} belongs to another study: {reason}. "
            "It was left as it is. Repeat the original call, or choose another folder."
        )


def _own_folder(folder: str | os.PathLike[str]) -> Path:
    return Path(folder) / f"host-{jax.process_index()}"


def _same(stored: list[np.ndarray], computed: list[np.ndarray]) -> bool:
    return len(stored) == len(computed) and all(map(_close, stored, computed))


def _close(stored: np.ndarray, computed: np.ndarray) -> bool:
    if stored.shape != computed.shape or stored.dtype != computed.dtype:
        return False
    if stored.dtype.kind != "f":
        return np.array_equal(stored, computed)
    tolerance = np.sqrt(np.finfo(stored.dtype).eps)  # Another machine may round differently.
    size = np.abs(stored[np.isfinite(stored)]).max(initial=0)
    return np.allclose(stored, computed, rtol=0, atol=tolerance * size, equal_nan=True)
