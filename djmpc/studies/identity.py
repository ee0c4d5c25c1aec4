"""What a checkpoint records of an experiment, to recognise it in another process."""

import enum
import functools
import hashlib
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from djmpc.solvers.kernel.library import Backend, backend
from djmpc.studies.fingerprint import Fingerprint

_LIBRARIES = ("djmpc", "jax", "jaxlib", "equinox", "numpy", "scipy")
_NOISE_AT_ZERO = 100
"""In units of the machine's precision: a constant this small may be a rounded zero."""


class Likeness(enum.Enum):
    """How a stored identity compares with the present one."""

    same = enum.auto()
    plausible = enum.auto()
    """They differ by rounding or by an upgrade, or a callback hides part of the program."""
    doubtful = enum.auto()
    """The operations are the same and their numbers are not, but an upgrade may have done that."""
    other_numbers = enum.auto()
    other_operations = enum.auto()


class Identity(NamedTuple):
    """A traced program with its constants, and the software that traced it."""

    software: dict[str, Any]
    backend: Backend
    structure: str
    values: str
    sketches: list[list[float]]
    """For each floating-point constant: what rounding may add, and then a few sums over it."""
    has_callbacks: bool

    def likeness(self, stored: "Identity") -> Likeness:
        """Compare with the identity in a checkpoint."""
        same_software = (self.software, self.backend) == (stored.software, stored.backend)
        if self.structure != stored.structure:
            return Likeness.other_operations if same_software else Likeness.plausible
        if self.values == stored.values:
            certain = same_software and not self.has_callbacks
            return Likeness.same if certain else Likeness.plausible
        if all(map(_within_rounding, self.sketches, stored.sketches)):
            return Likeness.plausible
        return Likeness.other_numbers if same_software else Likeness.doubtful


def identify(program: Fingerprint, devices: Sequence[Any]) -> Identity:
    """Return the identity of a program that has just been traced for `devices`."""
    software = {
        **_versions(),
        "platform": devices[0].platform,
        "devices": len(devices),
        "x64": bool(jax.config.read("jax_enable_x64")),
    }
    return Identity(
        software=software,
        backend=backend(),
        structure=program.structure,
        values=program.values,
        sketches=[_sketch(array) for array in program.numbers],
        has_callbacks=program.has_callbacks,
    )


def _sketch(array: np.ndarray) -> list[float]:
    """Condense a constant of any size to numbers that rounding hardly moves, unlike a digest."""
    precision = float(np.finfo(array.dtype).eps)
    entries = np.concatenate([np.real(array), np.imag(array)], axis=None).astype(float)
    finite = np.isfinite(entries)
    values = np.where(finite, entries, 0)
    largest = float(np.abs(values).max(initial=0))
    allowance = max(precision**0.5 * largest, _NOISE_AT_ZERO * precision)
    # Every entry has a direction of its own, so that changes do not cancel.
    directions = np.exp(1j * np.arange(len(entries), dtype=float) ** 2)
    scale = max(len(entries), 1)  # Keeps the sum of huge entries finite.
    total = np.sum(directions * (values / scale))
    others = np.nan_to_num(np.where(finite, 0, entries), nan=1, posinf=2, neginf=3)
    pattern = float(np.sum(others * np.arange(1, len(entries) + 1)))
    return [allowance / scale, float(total.real), float(total.imag), pattern]


def _within_rounding(present: list[float], stored: list[float]) -> bool:
    allowance, real, imaginary, pattern = present
    _, stored_real, stored_imaginary, stored_pattern = stored
    distance = np.hypot(real - stored_real, imaginary - stored_imaginary)
    return pattern == stored_pattern and distance <= allowance


@functools.cache
def _versions() -> dict[str, str]:
    """The versions, and a digest of djmpc's source, which can change within one version."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    return {name: version(name) for name in _LIBRARIES} | {"source": source.hexdigest()}
