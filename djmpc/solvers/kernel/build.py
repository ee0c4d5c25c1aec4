"""Compile the kernel into a shared library.

Installation runs this file by itself, so it imports the standard library only. After a change to
the C sources of a checkout, run `python djmpc/solvers/kernel/build.py`.
"""

import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

FOLDER = Path(__file__).parent
SOURCES = FOLDER / "c"

PRECISIONS = {"float64": [], "float32": ["-DDJMPC_FLOAT32"]}
INSTRUCTION_SETS = {
    "baseline": ["-DDJMPC_VECTOR_BYTES=16"],
    "avx2": ["-DDJMPC_VECTOR_BYTES=32", "-mavx2", "-mfma"],
    "avx512": [
        "-DDJMPC_VECTOR_BYTES=64",
        "-mfma",
        "-mavx512f",
        "-mavx512vl",
        "-mavx512dq",
        "-mavx512bw",
        "-mprefer-vector-width=512",
    ],
}
"""The library holds the kernel once for each, and the processor that loads it chooses."""

# Never -ffast-math: the checks rely on NaN and inf.
_FLAGS = [
    "-std=c99",
    "-O2",
    "-ftree-vectorize",
    "-fPIC",
    "-fopenmp-simd",
    "-ffp-contract=fast",
    "-fno-trapping-math",
    "-fno-builtin",  # Else short loops become calls of memcpy, which take longer.
]


class BuildError(Exception):
    """There is no compiler, or it failed."""


def library_path() -> Path:
    """Where the library belongs. Its name follows the sources, so a stale one is never loaded."""
    digest = hashlib.sha256()
    for source in sorted(SOURCES.glob("*.[ch]")):
        digest.update(source.read_bytes())
    return FOLDER / f"kernel-{digest.hexdigest()[:12]}.so"


def compiler() -> list[str]:
    """The command that the variable CC names, or `cc`."""
    return shlex.split(os.environ.get("CC") or "cc")


def variants() -> dict[str, list[str]]:
    """The name and the flags of each copy of the kernel for this kind of processor."""
    is_x86 = platform.machine().lower() in ("x86_64", "amd64")
    instruction_sets = list(INSTRUCTION_SETS) if is_x86 else ["baseline"]
    return {
        f"{precision}_{instructions}": [*PRECISIONS[precision], *INSTRUCTION_SETS[instructions]]
        for precision in PRECISIONS
        for instructions in instruction_sets
    }


def compile_library(target: Path, flags: Sequence[str] = ()) -> None:
    """Write the library to `target`, with `flags` added to every command."""
    units = {"processor": [str(SOURCES / "processor.c")]}
    for name, own in variants().items():
        units[name] = [f"-DDJMPC_VARIANT={name}", *own, str(SOURCES / "operations.c")]
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(os.cpu_count()) as pool:
        objects = [str(Path(folder, f"{name}.o")) for name in units]
        commands = [
            [*_FLAGS, *flags, "-c", *unit, "-o", output]
            for unit, output in zip(units.values(), objects, strict=True)
        ]
        list(pool.map(_run, commands))
        _run(["-shared", *flags, *objects, "-o", str(target), "-lm"])


def build() -> Path:
    """Replace the package's library by one of the present sources, and return its path."""
    for old in FOLDER.glob("kernel-*.so"):
        old.unlink()
    compile_library(library_path())
    return library_path()


def _run(arguments: list[str]) -> None:
    command = [*compiler(), *arguments]
    try:
        finished = subprocess.run(command, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise BuildError(f"{command[0]} cannot be run: {error.strerror}.") from None
    if finished.returncode:
        raise BuildError(f"{shlex.join(command)} failed.\n{finished.stderr}")


if __name__ == "__main__":
    print(build())
